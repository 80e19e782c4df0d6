"""The tiny data, the call and the target of a case of `recipes.py`."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from recipes import FIXED_NUGGET, ONLY_OF_FIT, RANGES
from scipy import special, stats
from scipy.spatial.distance import cdist

import xspde

SITES = 24
DATES = pd.to_datetime(["2020-01-01", "2020-04-15", "2020-09-20"])
RANGE, SD, NUGGET = 0.6, 0.35, 0.12  # in the unit cube, and on the model's scale
# Where the unit cube goes: each coordinate's start and length.
PLACES = {
    "plane": {"x": (0, 1), "y": (0, 1)},
    "line": {"x": (0, 1)},
    "volume": {"x": (0, 1), "y": (0, 1), "z": (0, 1)},
    "sphere": {"lon": (10, 12), "lat": (40, 9)},
    "wide": {"lon": (-20, 75), "lat": (-10, 60)},
    "polar": {"lon": (10, 40), "lat": (79, 5)},
    "wide and polar": {"lon": (10, 75), "lat": (76, 9)},
}
KM_ACROSS = {"sphere": 1000, "wide": 7000, "polar": 600, "wide and polar": 1200}
PENINSULA = 0.6, 0.66  # in the first coordinate, between two columns of the target
WATER = shapely.box(-0.2, -0.2, 1.2, 1.2) - shapely.box(PENINSULA[0], -0.2, PENINSULA[1], 0.5)
MEANS = {
    "height": ["height"],
    "by crew": [xspde.terms.group("crew")],
    "smooth": [xspde.terms.smooth("height")],
    "local": [xspde.terms.local("height")],
}
VARYING = {
    "sd": ["sd"],
    "sd and nugget by height": {"sd": ["height"], "nugget": ["height"]},
    "range": ["range"],
    "range by height": {"range": ["height"]},
}


class Problem:
    def __init__(self, settings):
        self.settings = settings
        self.names = list("uvw")[: settings["variables"]]
        self.axes = PLACES[settings["place"]]
        self.dim = len(self.axes)
        self.across = KM_ACROSS.get(settings["place"], 1)
        self.data = self._data()

    def fit(self):
        keywords, data = self._keywords(), self._with_sources()
        if self.settings["call"] == "fit":
            return data.spde.fit(self.names, max_steps=1, progress=False, **keywords)
        given = {key: value for key, value in keywords.items() if key not in ONLY_OF_FIT}
        correlation = 0.4 * (given.pop("nugget") == "correlated")
        constants = {
            "student_t": {"dispersion": 0.1, "df": 5},
            "tweedie": {"dispersion": 0.5, "tweedie_power": 1.4},
            "gamma": {"dispersion": 0.1},
            "negative_binomial": {"dispersion": 0.1},
        }.get(self.settings["family"], {})
        return data.spde.condition(
            self._model(), nugget=NUGGET, nugget_correlation=correlation, **given, **constants
        )

    def target(self):
        """A grid of equal steps in the water, with a covariate, an exposure and trials."""
        steps = {1: [9], 2: [3, 3], 3: [3, 2, 2]}[self.dim]
        # No target lies a hair from a site, where two coarse meshes differ most in their sd.
        cube = {
            name: np.linspace(0.2, 0.8, count) if self.dim > 1 else np.linspace(0.1, 0.93, count)
            for name, count in zip(self.axes, steps, strict=True)
        }
        grid = xr.Dataset(coords={name: self._placed(name, unit) for name, unit in cube.items()})
        units = xr.broadcast(*(xr.DataArray(unit, dims=name) for name, unit in cube.items()))
        layer = {"top": 5, "bottom": 25} if self.settings["depth"] else {}
        return grid.assign(_companions(units[0], units[-1])).assign_coords(layer)

    def _with_sources(self):
        """The data, in squares round their sites, and beside half of them once more."""
        ds = self.data
        if self.settings["areas"]:
            east, north = (ds[name] for name in self.axes)
            half = [length / 60 for _, length in self.axes.values()]
            squares = shapely.box(east - half[0], north - half[1], east + half[0], north + half[1])
            ds = ds.drop_vars(self.axes).assign(geometry=(east.dims, np.array(squares)))
        if not self.settings["sources"]:
            return ds
        name, (_, length) = next(iter(self.axes.items()))
        other = self.data.drop_vars(["v", "w"], errors="ignore").thin({self.data[name].dims[0]: 2})
        other = other.assign_coords({name: other[name] + length / 20})
        return xr.DataTree.from_dict({"stations": ds, "other": other})

    def _placed(self, name, unit):
        start, length = self.axes[name]
        return start + length * unit

    def _data(self):
        settings, rng = self.settings, np.random.default_rng(1)
        cube = stats.qmc.Halton(self.dim, seed=2).random(SITES)
        on_land = (cube[:, 0] > PENINSULA[0] - 0.01) & (cube[:, 0] < PENINSULA[1] + 0.01)
        cube[on_land, 0] += 0.085
        if settings["depth"]:
            ranks = np.linspace(0, SITES - 1, SITES // 2).astype(int)
            cube = cube[np.argsort(cube[:, 0])[ranks].repeat(2)]  # profiles, which span as much
        coords = {
            n: ("site", self._placed(n, unit)) for n, unit in zip(self.axes, cube.T, strict=True)
        }
        if settings["depth"]:
            top = np.tile([0, 10, 0, 20, 5, 30], SITES // 6)
            coords |= {
                "top": ("site", top),
                "bottom": ("site", top + np.tile([10, 20], SITES // 2)),
            }
        first, last = (xr.DataArray(cube[:, k], dims="site") for k in (0, -1))
        ds = xr.Dataset(_companions(first, last), coords | {"date": DATES})

        # Matérn fields, of which part lasts, and part is common to the variables.
        scaled = np.sqrt(12) * cdist(cube, cube) / RANGE
        root = np.linalg.cholesky((1 + scaled) * np.exp(-scaled) + 1e-9 * np.eye(SITES))
        fields = root @ rng.standard_normal((4, SITES, 1 + len(DATES)))
        fields = 0.6 * fields[..., :1] + 0.8 * fields[..., 1:]
        for name, field in zip("uvw", fields, strict=False):
            noise = NUGGET * rng.standard_normal(field.shape)
            ds[name] = ("site", "date"), SD * (0.7 * field + 0.7 * fields[-1]) + noise
        ds = ds.assign(self._measured(ds, ds.u + 0.3 * ds.height, rng))
        if settings["transform"]:
            ds["error"] = ds.error * ds.u  # a transform takes an error to be small beside its value
        if settings["zeros_in_v"]:
            ds["v"] = np.maximum(ds.v - _limit(ds.v), 0)
        if settings["screen"]:
            gross = ds[settings["screen"]]
            gross[gross.values[:, 0].argmax(), 0] = 1000 * float(gross.max())
        ds.u[3, 0] = ds.v[7, 0] = np.nan

        if settings["replicates"]:
            return ds.stack(row=["site", "date"]).reset_index("row").drop_vars("site")
        several = [settings[key] for key in ("time", "persistent", "season")]
        if any(several) or settings["replicate_mean"] == "separate":
            return ds
        return ds.isel(date=0, drop=True)

    def _measured(self, ds, field, rng):
        """u on the data's scale, with the flags of any limits."""
        settings = self.settings
        rate = (3 * np.exp(field) * (ds.effort if settings["exposure"] else 1)).values
        trials = ds.tested.values.astype(int)[:, None] if settings["trials"] else 1
        values = {
            "poisson": lambda: rng.poisson(3 * rate),
            "negative_binomial": lambda: rng.poisson(3 * rate * rng.gamma(10, 0.1, rate.shape)),
            "binomial": lambda: rng.binomial(trials, special.expit(3 * field.values)),
            "gamma": lambda: rate * rng.gamma(20, 1 / 20, rate.shape),
            "tweedie": lambda: rng.gamma(3 * rng.poisson(rate), 1 / 3),
        }.get(settings["family"], lambda: rate if settings["transform"] else 3 + field.values)()
        u = field.copy(data=values.astype(float))
        limit = _limit(u)
        if settings["censored"] == "zeros":
            return {"u": (u if settings["transform"] else u - limit).where(u > limit, 0)}
        if settings["censored"] == "flags":
            return {"u": np.maximum(u, limit), "low": u < limit}
        return {"u": u}

    def _keywords(self):
        settings = self.settings
        as_they_are = (
            "structure", "nugget", "nu", "alpha", "noise_alpha", "noise_kappa", "scales",
            "anisotropic", "asymmetric", "replicate_mean", "method", "replicates", "time",
            "persistent", "season", "calibrate", "prior",
        )  # fmt: skip
        keywords = {key: settings[key] for key in as_they_are} | {
            "coords": tuple(self.axes),
            "family": {"u": settings["family"]},
            "transform": {"u": settings["transform"]},
            "censored": {"u": {"flags": "low"}.get(settings["censored"], settings["censored"])},
            "mean": MEANS.get(settings["mean"], settings["mean"]),
            "varying": VARYING.get(settings["varying"]),
            "screen": settings["screen"] is not None,
            "covariates": ["height", "crew"] if settings["covariates"] else None,
        }
        for key, column in {"error": "error", "exposure": "effort", "trials": "tested"}.items():
            if settings[key]:
                keywords[key] = {"u": column}
        if settings["areas"]:
            del keywords["coords"]
            keywords["geometry"] = "plane" if settings["place"] == "plane" else "sphere"
        if settings["depth"]:
            keywords["depth"] = "top", "bottom"
        if settings["sources"]:
            keywords["reference"] = "stations"
        if settings["zeros_in_v"]:
            keywords["censored"]["v"] = "zeros"
        if settings["nu"] == "whole":
            keywords["nu"] = 3 - self.dim / 2
        if settings["prior"] == "on the mean":
            keywords["prior"] = {"mean[u]": stats.norm(1, 2)}
        if "nugget" in (keywords["varying"] or ()) and keywords["nugget"] == "estimate":
            keywords["nugget"] = {"u": "estimate"}  # some families have none unless it is named
        if settings["fixed"]:
            keywords["fixed"] = {"nugget[u]": FIXED_NUGGET}
        if settings["boundary"]:
            keywords["boundary"] = self._water()
        if settings["mesh"]:
            keywords["mesh"] = self._mesh()
        elif (
            settings["method"] == "sparse" or settings["boundary"] or settings["varying"] in RANGES
        ):
            # Maps and draws may be on different meshes, which agree only if they resolve the field.
            keywords["max_nodes"] = 800 if settings["boundary"] and settings["anisotropic"] else 200
        return keywords

    def _water(self):
        starts, lengths = np.transpose([*self.axes.values(), (0, 1)][:2])
        return shapely.transform(WATER, lambda points: starts + lengths * points)

    def _mesh(self):
        edge = self.across * {1: 0.04, 2: 0.2, 3: 0.6}[self.dim]
        closed = self.settings["mesh"] == "closed"
        mesh = self.data.spde.mesh(
            max_edge=edge,
            extension=0.3 * self.across,
            boundary=self._water() if closed and self.dim == 2 else None,
            coords=tuple(self.axes),
        )
        return xspde.Mesh(mesh.nodes, mesh.cells, closed=closed) if self.dim != 2 else mesh

    def _model(self):
        settings, kind = self.settings, self.settings["model"]
        margins = {"sd": SD, "range": RANGE * self.across, "dim": self.dim}
        if len(self.names) > 1:
            margins["correlation"] = 0.5
        if kind == "Matérn":
            return xspde.MultivariateMatern(self.names, nu=1.2, **margins)
        if kind in ("stretched", "both") and self.dim == 2:
            margins["anisotropy"] = 1.6, 30
        if kind in ("shifted", "both") and len(self.names) > 1:
            margins["shift"] = {"v": (0.04 * self.across, 0, 0)[: self.dim]}
        model = xspde.Model.from_matern(self.names, **margins)
        if not (settings["time"] or settings["persistent"]):
            return model
        lasting = {"persistent": model, "site_sd": 0.05} if settings["persistent"] else {}
        return model.with_time(
            [100, 200, 150][: len(self.names)] if settings["time"] else None, **lasting
        )


def _limit(values):
    """Some values lie under it, also if only the first date is kept."""
    return max(float(values.quantile(0.1)), float(values[:, 0].quantile(0.07)))


def _companions(first, last):
    """From the first and the last coordinate in the unit cube."""
    return {
        "height": np.sin(7 * first) * np.cos(3 * last),
        "error": 0.05 + 0.1 * first,
        "crew": np.round(40 * first) % 4,
        "effort": 1 + first,
        "tested": np.round(6 + 8 * first),
    }
