"""What a release promises, in a form that can be recorded and compared.

`python tests/release/pinned.py N`, run at a release, records the interface and a sample of each
kind of fit in format version N. Recorded files are never changed.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xspde
from xspde.fitting.fitted import SelectionLine
from xspde.fitting.progress import Step

DATA = Path(__file__).parent / "data"
PAIR = xspde.Model.from_matern(["u", "v"], sd=[1, 2], range=[0.3, 0.45], correlation=0.6)
WATER = shapely.box(-0.3, -0.3, 1.3, 1.3) - shapely.box(0.49, -0.3, 0.51, 0.6)


def interface():
    """Each public name, with its parameters if it is called."""
    owners = {
        "xspde": xspde,
        "datasets": xspde.datasets,
        "priors": xspde.priors,
        "Dataset.spde": type(xr.Dataset().spde),
        "Fit": xspde.Fit,
        "GMRF": xspde.GMRF,
        "Mesh": xspde.Mesh,
        "Model": xspde.Model,
        "MultivariateMatern": xspde.MultivariateMatern,
    }
    # Users get these from a call, and never build them.
    not_built = (xspde.Fit, xspde.GMRF, xspde.SPDEWarning)
    found = {}
    for title, owner in owners.items():
        names = owner.__all__ if inspect.ismodule(owner) else dir(owner)
        for name in names:
            if name.startswith("_"):
                continue
            member = getattr(owner, name)
            called = callable(member) and member not in not_built
            found[f"{title}.{name}"] = parameters(member) if called else None
    return found | dict.fromkeys(fields())


def fields():
    """The names on what users are handed: a match, a step, a candidate and the widgets."""
    explorer = xr.Dataset().spde.explore()
    state = ["model", "dataset", "code"]
    owners = {
        "match": (PAIR.to_matern(), ["model", "exact", "error"]),
        "step": (Step(1, 0.0, 0, 0), [own.name for own in dataclasses.fields(Step)]),
        "selection": (SelectionLine, SelectionLine._fields),
        "explore": (explorer, [*state, "fit", "fitting", "simulation", "covariance"]),
        "fit_widget": (explorer.fitting, [*state, "fit", "run", "message"]),
        "simulation_widget": (explorer.simulation, [*state, "message"]),
        "covariance_widget": (explorer.covariance, [*state, "fit", "point", "message"]),
    }
    return [
        f"{title}.{name}"
        for title, (owner, names) in owners.items()
        for name in names
        if name in dir(owner)
    ]


def parameters(function):
    """A line for each: its name, its kind and its default."""
    lines = []
    for own in inspect.signature(function).parameters.values():
        default = "required" if own.default is own.empty else repr(own.default)
        lines.append(f"{own.name} {own.kind.name} {default}")
    return lines


def stations(model=PAIR, count=40, size=None):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, count))
    x = np.where(np.abs(x - 0.5) < 0.02, x + 0.05, x)  # off the peninsula
    sites = xr.Dataset(coords={"x": ("site", x), "y": ("site", y)})
    field = sites.spde.simulate(model, size=size, seed=1)
    return field.map(lambda values: values + rng.normal(0, 0.2, values.shape))


def sphere():
    ds = stations()
    return ds.assign_coords(lon=170 + 20 * ds.x, lat=40 + 15 * ds.y).drop_vars(["x", "y"])


def replicates():
    ds = stations(size=4).rename(sample="year").assign_coords(year=[2001, 2002, 2003, 2004])
    ds.u[0, :6] = ds.v[2, 10:20] = np.nan
    return ds.assign(u=np.exp(ds.u), height=ds.x**2, error=0.1 * ds.y)


def table():
    """A long table in metres, with zoned dates and a flag for a covariate."""
    days = pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin")
    rows = stations(size=3).to_dataframe().reset_index()[10:]
    ds = xspde.read_stations(rows.assign(date=days[rows["sample"]]), crs="EPSG:32632")
    flags = {"flag_values": [1, 5], "flag_meanings": "clay sand"}
    return ds.assign(
        soil=xr.where(ds.x < 0.5, 1, 5).assign_attrs(flags), x=1e4 * ds.x, y=1e4 * ds.y
    )


def record_of_days():
    model = PAIR.with_time([20, 50], persistent=PAIR, site_sd=0.3)
    dates = pd.date_range("2020-01-01", periods=30, freq="12D")
    sites = stations(count=12).drop_vars(["u", "v"]).assign_coords(date=dates)
    field = sites.spde.simulate(model, time="date", seed=1)
    rng = np.random.default_rng(2)
    return field.map(lambda values: values + rng.normal(0, 0.2, values.shape)).where(field.u < 2)


def scales():
    return stations(PAIR + xspde.Model.from_matern(["u", "v"], sd=1, range=2), 60)


def directions():
    model = xspde.Model.from_matern(
        ["u", "v"], sd=1, range=0.4, correlation=0.9, anisotropy=(2, 30), shift={"v": (0.08, 0)}
    )
    return stations(model, 120)


def coast():
    ds = stations()
    return ds, {"mesh": ds.spde.mesh(max_edge=0.07, boundary=WATER)}


def regions():
    ds = stations(count=150)
    return (ds * np.exp(2 * ds.x)).assign(height=ds.x**2)


def counts():
    ds = stations(count=80)
    drawn = np.random.default_rng(3).negative_binomial(4, 4 / (4 + np.exp(1 + ds.u) * (1 + ds.x)))
    return ds.assign(u=("site", drawn), effort=1 + ds.x)


def limits():
    ds = stations(count=80)
    return ds.assign(u=np.maximum(ds.u, 0) ** 2, v=np.exp(np.maximum(ds.v, -1) / 2), low=ds.v < -1)


# The data of each kind of fit, and the options that it is fitted with.
CASES = {
    "plane": lambda: (stations(), {"structure": "triangular", "max_nodes": 800}),
    "sphere": lambda: (sphere(), {"nugget": "correlated", "max_nodes": 800}),
    "dense": lambda: (stations(), {"structure": "parsimonious", "prior": "pc"}),
    "scales": lambda: (scales(), {"scales": 2, "prior": "pc", "max_nodes": 700}),
    "replicates": lambda: (
        replicates(),
        {
            "mean": ["height"],
            "error": {"v": "error"},
            "transform": {"u": "log"},
            "replicate_mean": "separate",
            "max_nodes": 800,
        },
    ),
    "table": lambda: (table(), {"replicates": "date", "mean": ["soil"], "max_nodes": 800}),
    "coast": coast,
    "varying": lambda: (
        regions(),
        {"varying": {"sd": True, "range": "height", "nugget": "height"}, "max_nodes": 800},
    ),
    "boundary": lambda: (stations(), {"boundary": WATER, "max_nodes": 800}),
    "time": lambda: (record_of_days(), {"time": "date", "season": 1}),
    "fractional": lambda: (
        np.exp(stations() / 2),
        {"nu": [0.6, "estimate"], "transform": "boxcox", "max_nodes": 800},
    ),
    "families": lambda: (
        counts(),
        {"family": {"u": "negative_binomial"}, "exposure": "effort", "max_nodes": 800},
    ),
    "limits": lambda: (
        limits(),
        {"transform": {"u": "sqrt", "v": "log"}, "censored": {"u": "zeros", "v": "low"}},
    ),
    "directions": lambda: (
        directions(),
        {"anisotropic": True, "asymmetric": True, "max_nodes": 1200},
    ),
}


def tested():
    ds, rng = stations(count=60), np.random.default_rng(4)
    cases = rng.poisson(30 * np.exp(ds.u + 0.3 * rng.normal(size=60)))
    positive = rng.binomial(12, 1 / (1 + np.exp(-ds.v)))
    return ds.assign(u=("site", cases), v=("site", positive), effort=30 + 0 * ds.x, n=12 + 0 * ds.x)


def catches():
    ds, rng = stations(count=80), np.random.default_rng(5)
    hauls = rng.gamma(2 * rng.poisson(np.exp(ds.u)), 0.5)
    return ds.assign(u=("site", hauls), v=("site", rng.gamma(5, np.exp(ds.v / 3) / 5)))


def blunders():
    ds = stations(count=60)
    ds.u[7] += 12
    return ds


def presence():
    ds = stations(count=120)
    return ds.assign(u=(ds.u > 0).astype(float))


# The kinds that were first recorded in version 2, by the release itself.
CASES |= {
    "rates": lambda: (
        tested(),
        {
            "family": {"u": "poisson", "v": "binomial"},
            "exposure": {"u": "effort"},
            "trials": {"v": "n"},
            "method": "dense",
        },
    ),
    "amounts": lambda: (catches(), {"family": {"u": "tweedie", "v": "gamma"}, "method": "dense"}),
    "student": lambda: (blunders(), {"family": {"u": "student_t"}, "method": "dense"}),
    "presence": lambda: (presence(), {"family": {"u": "binomial"}, "max_nodes": 800}),
    "persistent": lambda: (replicates(), {"persistent": True, "structure": "independent"}),
}


def slip():
    ds = np.exp(3 + stations(count=60) / 8)
    ds.u[7] *= 10
    return ds


# And in version 3.
CASES["guarded"] = lambda: (
    slip(),
    {"transform": "log", "family": {"v": "student_t"}, "screen": True, "calibrate": True},
)
CASES["grouped"] = lambda: (
    (ds := stations(count=60)).assign(lab=("site", np.arange(60) % 4), u=ds.u + np.arange(60) % 4),
    {"mean": {"u": [xspde.terms.group("lab")]}},
)
CASES["learnt"] = lambda: (
    (ds := stations(count=60))
    .assign(a=np.sin(90 * ds.x), b=np.cos(70 * ds.y))
    .pipe(lambda ds: ds.assign(u=ds.u + ds.a**2 + ds.b, v=ds.v + 2 * ds.a**2 + 3 * ds.x * ds.b)),
    {
        "covariates": {"u": ["a", "b"]},
        "mean": {"v": [xspde.terms.smooth("a"), xspde.terms.local("b")]},
        "calibrate": True,
    },
)
CASES["neighbours"] = lambda: (stations(count=700), {"nu": 0.5, "method": "neighbours"})


def averages():
    """Profiles, and a weighted grid of one layer."""
    places, rng = stations(count=20).isel(site=np.arange(60) // 3), np.random.default_rng(6)
    ds = np.exp(places.map(lambda values: values / 3 + rng.normal(0, 0.1, 60)))
    top = xr.DataArray(np.tile([0, 10, 30], 20), dims="site")
    profiles = ds.assign_coords(top=top, bottom=2 * top + 10)
    axis = np.linspace(0.1, 0.9, 5)
    cells = xr.Dataset(coords={"x": axis, "y": axis, "top": 0, "bottom": 30})
    cells = np.exp(cells.spde.simulate(PAIR, seed=1)[["u"]] / 2).assign_coords(cells.coords)
    fine = xr.DataArray(np.arange(0.05, 1, 0.1), dims="x")
    people = (1 + fine * fine.rename(x="y")).assign_coords(x=fine.values, y=fine.values)
    options = {"depth": ("top", "bottom"), "reference": "pits", "weights": people}
    tree = xr.DataTree.from_dict({"pits": profiles, "model": cells})
    return tree, options | {"transform": {"u": "log"}, "calibrate": True}


CASES["averages"] = averages


def sums(fit, **options):
    """Its means over a region and its chances of passing a limit, as one Dataset."""
    target = target_of(fit)
    half = xr.ones_like(target[fit.coords["u"][0]] * target[fit.coords["u"][1]], bool)
    half[:2] = False
    means = fit.aggregate(half, at=target, **options)
    chance = fit.predict(target, exceed={"u": 0.8}).u_exceedance
    arrays = {name: array.variable for name, array in means.data_vars.items()}
    return xr.Dataset(arrays | {"chance": chance.variable})


def target_of(fit):
    if "top" in fit.dataset:
        return fit.dataset[["u"]].spde.grid(shape=5).assign_coords(top=5, bottom=25)
    target = fit.dataset.spde.grid(shape=5)
    if "height" in fit.dataset:
        target["height"] = target.x**2 + 0 * target.y
    if "a" in fit.dataset:
        target["a"], target["b"] = xr.broadcast(np.sin(90 * target.x), np.cos(70 * target.y))
    if "soil" in fit.dataset:
        target["soil"] = xr.where(target.x < 5000, 1, 5)
    return target


def results(fit):
    """What a fit predicts, draws and reports, as one Dataset."""
    target = target_of(fit)
    parts = {
        "map": fit.predict(target, quantiles=0.9),
        "mixed": fit.predict(target, noise=True, parameter_uncertainty=True),
        "draw": fit.simulate(target, seed=0),
        "check": fit.cross_validate("site"),
        "summary": fit.summary().to_xarray(),
    }
    arrays = {
        f"{kind}_{name}": array.variable
        for kind, part in parts.items()
        for name, array in part.data_vars.items()
    }
    arrays["likelihood"] = ("measure", [fit.log_likelihood, fit.aic])
    return xr.Dataset(arrays, {"parameter": list(fit.summary().index)}, {"text": repr(fit)})


def record(version):
    (DATA / f"interface-v{version}.json").write_text(json.dumps(interface(), indent=1) + "\n")
    for name, case in CASES.items():
        ds, options = case()
        store(ds.spde.fit(["u", "v"], progress=False, **options), f"{name}-v{version}")
    # It goes dense by itself, on the sphere.
    store(np.exp(sphere()).spde.autofit(nu=0.7, progress=False), f"autofit-v{version}")


def store(fit, name):
    fit.to_netcdf(DATA / f"{name}.nc")
    results(fit).to_netcdf(DATA / f"{name}-results.nc")
    sums(fit, noise=False).to_netcdf(DATA / f"{name}-sums.nc")


if __name__ == "__main__":
    record(int(sys.argv[1]))
