"""Families in docs/accuracy.md: families.py calibration | rain | peers | real FOLDER."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import special, stats
from scipy.spatial import Delaunay

import xspde

SEEDS = range(12)
CONSTANTS = {
    "poisson": {},
    "negative_binomial": {"dispersion": 0.4},
    "binomial": {},
    "gamma": {"dispersion": 0.3},
    "tweedie": {"dispersion": 1.5, "tweedie_power": 1.4},
    "student_t": {"dispersion": 0.3, "df": 3.5},
}
LEVELS = [0.025, 0.1, 0.9, 0.975]


def field(count, seed, range_=0.2):
    """Sites in the unit square, and a field with the sd 1 and ν = 1 there."""
    rng = np.random.default_rng([seed, 1])
    x, y = rng.random((2, count))
    ds = xr.Dataset(coords={"x": ("site", x), "y": ("site", y)})
    return ds.spde.simulate(xspde.Model.from_matern("u", sd=1, range=range_), seed=seed), rng


def draw(family, eta, rng):
    mu, (dispersion, other) = np.exp(eta), [*CONSTANTS[family].values(), 0, 0][:2]
    match family:
        case "poisson":
            return rng.poisson(mu)
        case "negative_binomial":
            return rng.poisson(mu * rng.gamma(1 / dispersion, dispersion, len(mu)))
        case "binomial":
            return rng.binomial(1, special.expit(eta))
        case "gamma":
            return rng.gamma(1 / dispersion, dispersion * mu)
        case "tweedie":
            events = rng.poisson(mu ** (2 - other) / (dispersion * (2 - other)))
            scale = dispersion * (other - 1) * mu ** (other - 1)
            return rng.gamma(events * (2 - other) / (other - 1), scale)
    return eta + dispersion * rng.standard_t(other, len(eta))


def covered(quantiles, values):
    """By the 80% and the 95% intervals."""
    q, values = np.asarray(quantiles), np.asarray(values)
    return [np.mean((low <= values) & (values <= high)) for low, high in (q[1:3], q[::3])]


def calibration():
    """500 sites are fitted, and 1,000 others predicted."""
    lines = {}
    for family, constants in CONSTANTS.items():
        rows = []
        for seed in SEEDS:
            ds, rng = field(1500, seed)
            eta = ds.u.values
            ds["u"] = ("site", draw(family, eta, rng).astype(float))
            train, test = ds.isel(site=slice(500)), ds.isel(site=slice(500, None))
            start = time.perf_counter()
            fit = train.spde.fit("u", family=family, progress=False)
            seconds = time.perf_counter() - start
            inverse = {"binomial": special.expit, "student_t": np.positive}.get(family, np.exp)
            of_field = covered(fit.predict(test, quantiles=LEVELS).u_quantile, inverse(eta[500:]))
            pit = ds.spde.condition(
                fit.model, nugget=fit.nugget, family=family,
                **{name: fit.summary().estimate[f"{name}[u]"] for name in constants},
            ).cross_validate(ds.site >= 500).u_pit.dropna("site")  # fmt: skip
            table = fit.summary()
            truth = {
                f"{name}[u]": own for name, own in (constants | {"sd": 1, "range": 0.2}).items()
            }
            inside = [table.lower[row] <= own <= table.upper[row] for row, own in truth.items()]
            of_values = [float((abs(pit - 0.5) < level / 2).mean()) for level in (0.8, 0.95)]
            rows.append([*of_field, *of_values, np.mean(inside), fit.converged, seconds])
        lines[family] = np.mean(rows, axis=0)
    columns = ["field 80", "field 95", "values 80", "values 95", "rows 95", "converged", "seconds"]
    print(pd.DataFrame(lines, columns).T.round(3).to_string())


def rain():
    """Half the values are zero. An interval covers a zero in part, as by a randomised PIT."""
    models = {
        "zeros as censored": lambda ds: ds.spde.fit("u", transform="sqrt", censored="zeros"),
        "autofit": lambda ds: ds.spde.autofit("u", progress=False),
        "a plain root": lambda ds: ds.spde.fit("u", transform="sqrt"),
    }
    for label, fitted in models.items():
        rows, chances, wets = [], [], []
        for seed in SEEDS:
            ds, rng = field(1500, seed)
            latent = ds.u + 0.2 * rng.standard_normal(1500)
            ds["u"] = 10 * np.maximum(latent - latent.median(), 0) ** 2
            test = ds.isel(site=slice(500, None))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xspde.SPDEWarning)
                fit = fitted(ds.isel(site=slice(500)))
            maps = fit.predict(test, noise=True, quantiles=LEVELS, exceed=0)
            chance, y = maps.u_exceedance.values, test.u.values
            below = np.where(
                y > 0, y < maps.u_quantile, rng.random(1000) * (1 - chance) < np.c_[LEVELS]
            )
            below = below if chance.min() < 1 else (y < maps.u_quantile.values)
            rows.append([np.mean(below[2] & ~below[1]), np.mean(below[3] & ~below[0])])
            chances.append(chance)
            wets.append(y > 0)
        table = pd.DataFrame({"chance": np.concatenate(chances), "wet": np.concatenate(wets)})
        bins = table.groupby(pd.cut(table.chance, np.linspace(-1e-9, 1, 6)), observed=True).mean()
        print(f"{label}: coverage {np.mean(rows, axis=0).round(3)}\n{bins.round(3)}\n", flush=True)


def log_score(family, values, mean, variance):
    """For a Gaussian on the link's scale."""
    z, weights = special.roots_hermitenorm(80)
    eta = mean + np.sqrt(variance) * z[:, None]
    law = stats.poisson(np.exp(eta)) if family == "poisson" else stats.bernoulli(special.expit(eta))
    return -np.log(weights @ law.pmf(values) / weights.sum()).mean()


def peers():
    """10,000 sites are fitted, and 10,000 others scored. Both have a constant mean and ν = 1."""
    import gpboost

    for family, likelihood in (("poisson", "poisson"), ("binomial", "bernoulli_logit")):
        ds, rng = field(20_000, 0)
        ds["u"] = ("site", draw(family, ds.u.values, rng).astype(float))
        train, test = ds.isel(site=slice(10_000)), ds.isel(site=slice(10_000, None))
        train.isel(site=slice(3000)).spde.fit("u", family=family, progress=False)  # compiles
        start = time.perf_counter()
        fit = train.spde.fit("u", family=family, progress=False)
        seconds = time.perf_counter() - start
        # The chance of each value, from the public exceedances of a new measurement.
        y = test.u.values.astype(int)
        maps = fit.predict(test, noise=True, exceed=np.arange(-1, y.max() + 1))
        chances = -np.diff(maps.u_exceedance, axis=0)[y, np.arange(len(y))]
        print(f"{family}, xspde: {seconds:.2f} s, log score {-np.log(chances).mean():.5f}")

        sites, others = (np.column_stack([own.x, own.y]) for own in (train, test))
        # Its ν = 1 needs Bessel functions, so its quicker ν = 1.5 is timed too.
        for nu in (1.0, 1.5):
            start = time.perf_counter()
            model = gpboost.GPModel(
                gp_coords=sites, cov_fct_shape=nu, gp_approx="vecchia", likelihood=likelihood
            )
            model.fit(y=train.u.values, X=np.ones((len(sites), 1)))
            own = time.perf_counter() - start
            found = model.predict(
                gp_coords_pred=others, X_pred=np.ones((len(others), 1)),
                predict_var=True, predict_response=False,
            )  # fmt: skip
            score = log_score(family, y, found["mu"], found["var"])
            print(
                f"  GPBoost, ν = {nu}: {own:.1f} s ({own / seconds:.1f}×), log score {score:.5f}",
                flush=True,
            )


def shown(ds, name, **options):
    start = time.perf_counter()
    fit = ds.spde.fit(name, progress=False, **options)
    print(f"{fit}\n[{time.perf_counter() - start:.1f} s]\n", flush=True)
    return fit


def real(folder):
    folder = Path(folder)
    ds = xspde.read_stations(folder / "rongelap.csv")
    shown(ds, "count", family="poisson", exposure="seconds", nu=0.5)

    ds = xspde.read_stations(folder / "missouri_tcdd.csv")
    fit = shown(
        ds.assign_coords(x=ds.x / 100), "tcdd", transform="log", censored="censored", nu=0.5
    )
    jacobian = np.log(ds.tcdd.where(ds.censored == 0)).sum().item()
    print(f"log-likelihood of the logs {fit.log_likelihood + jacobian:.2f}\n")

    cod = pd.read_csv(folder / "pcod.csv")
    options = {"family": "tweedie", "coords": ("X", "Y"), "persistent": True}
    options |= {"replicates": "year", "replicate_mean": "separate"}
    parts = (pd.read_csv(folder / f"pcod_mesh_2011_{part}.csv") for part in ("nodes", "triangles"))
    mesh = xspde.Mesh(*(part.to_numpy() for part in parts))
    ranges = {"range[density]": 13.32, "range[density]@persistent": 13.32}
    shown(cod[cod.year >= 2011], "density", mesh=mesh, submesh=False, fixed=ranges, **options)

    grid = pd.read_csv(folder / "qcs_grid.csv")
    survey = shapely.union_all(shapely.box(grid.X - 1, grid.Y - 1, grid.X + 1, grid.Y + 1))
    coarse = {"mesh": coarse_mesh(cod[["X", "Y"]].to_numpy()), "submesh": False}
    for own in ({}, coarse | {"fixed": dict.fromkeys(ranges, 24)}):
        fit = shown(cod, "density", **options, **own)
        totals = fit.aggregate(survey, at=grid, statistic="total", progress=False)
        held_out = fit.cross_validate()
        score, ratio = held_out.log_score.item(), held_out.density.sum().item() / cod.density.sum()
        print(f"{totals.to_dataframe().round()}\nlog score {score:.2f}, held-out sum {ratio:.2f}")


def coarse_mesh(sites):
    """As sdmTMB's vignette has it: nodes at sites that lie 10 km apart, and a ring round them."""
    kept = sites[:1]
    for site in sites:
        if np.linalg.norm(kept - site, axis=1).min() > 10:
            kept = np.vstack([kept, site])
    ring = shapely.MultiPoint(sites).convex_hull.buffer(20).simplify(1).exterior.coords[:-1]
    nodes = np.vstack([kept, ring])
    return xspde.Mesh(nodes, Delaunay(nodes).simplices)


if __name__ == "__main__":
    {"calibration": calibration, "rain": rain, "peers": peers, "real": real}[sys.argv[1]](
        *sys.argv[2:]
    )
