"""The figures of docs/covariates.md.

    python benchmarks/covariates.py forest FOLDER    # six surveys, against a random forest
    python benchmarks/covariates.py soils FOLDER     # six fields of LimeSoDa, in their own folds
    python benchmarks/covariates.py cod FOLDER       # a curve in depth
    python benchmarks/covariates.py noise            # what useless covariates cost
    python benchmarks/covariates.py bands            # whether the bands of effects hold
    python benchmarks/covariates.py trends           # whether a map of trends holds
    python benchmarks/covariates.py speed SITES COVARIATES

That page says which files the folder must hold.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import xspde
from xspde import terms

NOTEBOOK_DATA = Path(__file__).parents[1] / "notebooks" / "data"
FIELD = xspde.Model.from_matern(["u"], sd=1, range=0.3)
CURVES = (lambda c: 0.7 * c, lambda c: np.sin(7 * c), lambda c: 0.5 * np.log(c))


def held_out(table, variable, is_test, covariates):
    """The predictions of the test rows, whether their intervals hold them, and their CRPS."""
    train, test = table[~is_test], table[is_test]
    fit = train.spde.autofit(variable, covariates=covariates, coords=("x", "y"), progress=False)
    levels = np.append([0.025, 0.975], np.arange(0.5, 50) / 50)
    found = fit.predict(test.drop(columns=variable), noise=True, quantiles=levels, progress=False)
    values, quantiles = test[variable].to_numpy(), found[f"{variable}_quantile"].values
    (low, high), above = quantiles[:2], values - quantiles[2:]
    crps = 2 * np.mean(above * (levels[2:, None] - (above < 0)), axis=0)
    return found[variable].values, (low <= values) & (values <= high), crps


def forest(folder):
    folder = Path(folder) / "covariates"
    rows = {}
    for name, rival in pd.read_csv(folder / "forest.csv", index_col="name").iterrows():
        table = pd.read_csv(folder / f"{name}.csv")
        covariates = table.columns.difference(["x", "y", "v", "test"])
        is_test, start = table.test == 1, time.perf_counter()
        mean, holds, crps = held_out(table, "v", is_test, covariates)
        rows[name] = {
            "sites": (~is_test).sum(),
            "covariates": len(covariates),
            "rmse": np.sqrt(np.mean((mean - table.v[is_test]) ** 2)) / rival.rmse,
            "crps": crps.mean() / rival.crps,
            "coverage": holds.mean(),
            "seconds": time.perf_counter() - start,
        }
    scores = pd.DataFrame(rows).T
    print(scores.round(3).to_string())
    rmse, crps = stats.gmean(scores[["rmse", "crps"]])
    print(f"Over the forest's: RMSE {rmse:.3f}, CRPS {crps:.3f}")
    print(f"Coverage {scores.coverage.mean():.3f}")


def soils(folder):
    rows = {}
    for path in sorted((Path(folder) / "soils").glob("*.csv")):
        table = pd.read_csv(path)
        variables = [name for name in table if name.startswith("v_")]
        covariates = table.columns.difference(["x", "y", "fold", *variables])
        for variable in variables:
            found = np.empty((2, len(table)))
            for fold in table.fold.unique():
                is_test = (table.fold == fold).to_numpy()
                found[:, is_test] = held_out(table, variable, is_test, covariates)[:2]
            skill = 1 - np.mean((found[0] - table[variable]) ** 2) / table[variable].var(ddof=0)
            rows[path.stem, variable] = {"r2": skill, "coverage": found[1].mean()}
    scores = pd.DataFrame(rows).T
    print(scores.groupby(level=0).mean().round(3), scores.mean().round(3), sep="\n")


def cod(folder):
    table = pd.read_csv(Path(folder) / "pcod.csv")[["X", "Y", "depth", "density"]]
    mean = [terms.smooth("depth")]
    fit = table.spde.fit("density", family="tweedie", mean=mean, coords=("X", "Y"), progress=False)
    print(fit)
    print(fit.effect("depth", at=np.arange(50, 451, 25)).to_dataframe().round(2))


def survey(sites, covariates, seed, *, curves=True, interaction=True):
    """A field, a line, a wave, a log and an interaction. The other covariates are noise."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(sites, 2)), columns=["x", "y"])
    names = [f"c{k}" for k in range(covariates)]
    c = rng.normal(size=(covariates, sites))
    c[1], c[2] = rng.uniform(size=sites), np.exp(c[2])
    u = table.spde.simulate(FIELD, seed=seed).u.values + rng.normal(0, 0.3, sites)
    u += curves * sum(curve(c[k]) for k, curve in enumerate(CURVES))
    u += interaction * 0.5 * c[3] * c[4]
    return table.assign(u=u, **dict(zip(names, c, strict=True))), names


def noise():
    for useful in (0, 3, 5):
        for sites, seeds in ((100, 20), (300, 10)):
            ratios = []
            for seed in range(seeds):
                table, names = survey(
                    sites + 1000, 25, seed, curves=useful > 0, interaction=useful > 3
                )
                is_test, few = np.arange(len(table)) >= sites, names[:useful]
                scores = [
                    held_out(table, "u", is_test, own)[2].mean() for own in (few, few + names[5:])
                ]
                ratios.append(100 * (scores[1] / scores[0] - 1))
            cost = f"{np.mean(ratios):.1f} ± {stats.sem(ratios):.1f}%"
            print(f"{sites} sites, {useful} useful covariates: twenty of noise cost {cost}")


def bands():
    rows = []
    for seed in range(30):
        table, names = survey(300, 8, seed)
        smooths = [terms.smooth(name) for name in names[:3]]
        for how, options in {
            "covariates": {"covariates": names},
            "smooth": {"mean": smooths},
        }.items():
            fit = table.spde.fit("u", calibrate=True, progress=False, **options)
            for name, curve in zip(names, CURVES, strict=False):
                at = table[name].quantile(np.linspace(0.02, 0.98, 25)).to_numpy()
                found = fit.effect(name, at)
                error = found.u.values - (curve(at) - curve(table[name]).mean())
                holds = np.mean(np.abs(error) < 1.96 * found.u_sd.values)
                rows.append((how, name, np.sqrt(np.mean(error**2)), holds))
    scores = pd.DataFrame(rows, columns=["how", "covariate", "rmse", "coverage"])
    print(scores.groupby(["how", "covariate"]).mean().round(3))


def trends():
    """Records like the notebook's summer heat, drawn from its fitted model with a known trend."""
    table = pd.read_csv(NOTEBOOK_DATA / "summer_heat.csv", parse_dates=["date"])
    table = table[table.date.dt.year.between(1921, 1960)][["lon", "lat", "date", "tmax"]]
    options = {"time": "date", "mean": [terms.local("date")], "calibrate": True, "progress": False}
    fit, rng = table.spde.fit("tmax", **options), np.random.default_rng(0)
    years, drift_sd = table.date.dt.year - 1940, fit.summary().estimate["drift_sd[tmax,date]"]
    station = table.groupby(["lon", "lat"]).ngroup()
    patterns = {"none": 0 * table.lon, "uneven": 0.04 * np.sin((table.lon + 90) / 4)}
    for label, slope in patterns.items():
        holds = []
        for seed in range(60):
            values = table.spde.simulate(fit.model, time="date", seed=seed).tmax.values
            own = slope + rng.normal(0, drift_sd, station.max() + 1)[station]
            values = values + own * years + rng.normal(0, fit.nugget.item(), len(table))
            found = table.assign(tmax=values).spde.fit("tmax", **options).effect("date")
            holds.append(np.mean(np.abs(found.tmax.values - slope) < 1.96 * found.tmax_sd.values))
        print(f"Trend {label}: 95% intervals hold {np.mean(holds):.3f} ± {stats.sem(holds):.3f}")


def speed(sites, covariates):
    warm, names = survey(500, 5, 0)
    warm.spde.autofit("u", covariates=names, progress=False)
    table, names = survey(int(sites), int(covariates), 1)
    start = time.perf_counter()
    fit = table.spde.autofit("u", covariates=names, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{time.perf_counter() - start:.1f} s, {peak:.2f} GB",
        fit,
        fit.importance().head(7),
        sep="\n",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    parts = forest, soils, cod, noise, bands, trends, speed
    {part.__name__: part for part in parts}[sys.argv[1]](*sys.argv[2:])
