"""Sums in docs/accuracy.md: totals.py coverage [FIELDS] | runaway [FIELDS] | real FOLDER."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import special, stats

import xspde
from xspde.results.fit import Fit, fitted_of

AXIS = (np.arange(16) + 0.5) / 16
GRID = xr.Dataset(coords={"y": AXIS, "x": AXIS})
CELLS = np.stack(np.meshgrid(AXIS, AXIS), axis=2).reshape(-1, 2)
WHOLE = xr.ones_like(GRID.y * GRID.x, bool)
REGIONS = xr.concat([WHOLE, WHOLE & (GRID.x < 0.5) & (GRID.y < 0.5)], "region")
MASKS = REGIONS.transpose("region", "y", "x").values.reshape(2, -1)


def fields(count, rng, range_):
    """Sites in the unit square, and two exact fields (sd 1, ν = 1) there and then at the cells."""
    sites = rng.random((count, 2))
    points = np.vstack([sites, CELLS])
    h = np.maximum(np.linalg.norm(points[:, None] - points, axis=2) * 8**0.5 / range_, 1e-12)
    root = np.linalg.cholesky(h * special.k1(h) + 1e-9 * np.eye(len(h)))
    return pd.DataFrame(sites, columns=["x", "y"]), (root @ rng.standard_normal((len(h), 2))).T


# The way back from a field with the sd 0.7 plus a nugget of 0.9, and the options that suit it.
TRANSFORMED = {
    "log-normal": (np.exp, {"transform": "log"}),
    "Box–Cox": (lambda z: np.maximum(2 + 0.3 * z, 0) ** (1 / 0.3), {"transform": "boxcox"}),
    "censored zeros": (lambda z: np.maximum(z, 0) ** 2, {"transform": "sqrt", "censored": "zeros"}),
    "non-detects": (np.exp, {"transform": "log", "censored": "low"}),
}


def coverage(count=150):
    """200 sites of each field, with all the parameters estimated."""
    nugget = 0.9 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    for number, (kind, (backward, options)) in enumerate(TRANSFORMED.items()):
        rows = []
        for seed in range(int(count)):
            rng = np.random.default_rng([seed, number])
            table, (z, _) = fields(200, rng, 0.3)
            table["u"] = backward(0.7 * z[:200] + 0.9 * rng.standard_normal(200))
            if kind == "non-detects":
                table = table.assign(low=table.u < 0.6, u=np.maximum(table.u, 0.6))
            expected = backward(0.7 * z[200:, None] + nugget).mean(axis=1)
            truth = MASKS @ expected / MASKS.sum(axis=1)
            fit = table.spde.fit("u", method="dense", progress=False, **options)
            found = fit.aggregate(REGIONS, progress=False)
            alone = fit.predict(GRID, progress=False).u.mean().item()
            inside = np.abs(found.u.values - truth) < 1.96 * found.u_sd.values
            rows.append([alone / truth[0], *(found.u.values / truth), *inside])
        alone, whole, quarter, *covered = np.mean(rows, axis=0)
        print(
            f"{kind}: over the truth, the field alone {alone:.3f}, the whole {whole:.3f} and a "
            f"quarter {quarter:.3f}; covered {covered[0]:.3f} and {covered[1]:.3f}",
            flush=True,
        )


def poisson(mu, rng):
    return rng.poisson(mu)


def tweedie(mu, rng):
    return rng.gamma(rng.poisson(mu**0.7 / 2.8) * 7 / 3, 1.2 * mu**0.3)


def log_normal(mu, rng):
    return mu * np.exp(0.5 * rng.standard_normal(len(mu)) - 0.125)


def half_empty(mu, rng):
    return rng.poisson(2 * mu) * (rng.random(len(mu)) < 0.5)


POISSON, TWEEDIE, LOG = {"family": "poisson"}, {"family": "tweedie"}, {"transform": "log"}
# The expected value from two fields, its noise, and the model. The first three are true models.
ON_LOG_SCALE = {
    "Poisson": (lambda z, w: np.exp(1 + z), poisson, POISSON),
    "Tweedie, sd 2": (lambda z, w: np.exp(1 + 2 * z), tweedie, TWEEDIE),
    "log-normal, sd 1.5": (lambda z, w: np.exp(1.5 * z), log_normal, LOG),
    "Poisson, empty regions": (lambda z, w: 20 * np.exp(w / 2) * (z > 0), poisson, POISSON),
    "Tweedie, saturating": (lambda z, w: 200 * special.expit(5 * z - 2), tweedie, TWEEDIE),
    "logs, saturating": (lambda z, w: special.expit(4 * z), log_normal, LOG),
    "Poisson, scattered zeros": (lambda z, w: 15 * np.exp(0.6 * z), half_empty, POISSON),
    "logs, exponential noise": (lambda z, w: np.exp(z), lambda mu, rng: rng.exponential(mu), LOG),
}


def runaway(count=20):
    """300 sites of each field. The ratios are geometric means over the fields."""
    for number, (kind, (expected, noise, options)) in enumerate(ON_LOG_SCALE.items()):
        rows = []
        for seed in range(int(count)):
            rng = np.random.default_rng([seed, number, 1])
            table, both = fields(300, rng, 0.2)
            mu = expected(*both)
            table["u"], truth = noise(mu[:300], rng), mu[300:].mean()
            fit = table.spde.fit("u", method="dense", progress=False, **options)
            found = fit.aggregate(WHOLE, progress=False)
            fitted = fitted_of(fit)
            posterior = replace(fitted.posterior, tempering=None)
            plain = Fit(replace(fitted, estimate=replace(fitted.estimate, posterior=posterior)))
            before = plain.predict(GRID, noise=True, progress=False).u.mean().item()
            inside = abs(found.u.item() - truth) < 1.96 * found.u_sd.item()
            is_tempered = fitted.posterior.tempering is not None
            rows.append([*np.log([before / truth, found.u.item() / truth]), is_tempered, inside])
        before, after, share, covered = np.mean(rows, axis=0)
        print(
            f"{kind}: {np.exp(before):.2f} times the truth without tempering, and "
            f"{np.exp(after):.2f} with it; tempered {share:.2f}, covered {covered:.2f}",
            flush=True,
        )


def real(folder):
    folder = Path(folder)
    moss = pd.read_csv(next(folder.rglob("kola_moss.csv")))[["x", "y", "Al"]]
    hull = shapely.concave_hull(shapely.MultiPoint(moss[["x", "y"]].to_numpy()), 0.15)
    print(f"aluminium: the samples average {moss.Al.mean():.0f} ± {moss.Al.sem():.0f}")
    for transform in ("log", "boxcox"):
        compared(moss.spde.fit("Al", transform=transform, progress=False), hull, "Al")

    rain = pd.read_csv(folder / "noaa_daily.csv", parse_dates=["date"]).dropna(subset="Precip")
    rain = rain.loc[rain.date.dt.month == 7, ["lon", "lat", "date", "Precip"]]
    hull = shapely.MultiPoint(rain[["lon", "lat"]].to_numpy()).convex_hull
    print(f"rain in July: the gauges average {rain.groupby('date').Precip.mean().sum():.2f} inches")
    options = {"transform": "sqrt", "censored": "zeros", "replicates": "date"}
    compared(rain.spde.fit("Precip", progress=False, **options), hull, "Precip")


def compared(fit, region, name):
    for noise in (False, None):
        found = fit.aggregate(region, noise=noise, progress=False)
        sd = np.sqrt((found[f"{name}_sd"] ** 2).sum().item())  # as if days were independent
        print(f"  noise={noise}: {found[name].sum().item():.4g} ± {sd:.2g}", flush=True)
    print(*fit.notes, sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    {"coverage": coverage, "runaway": runaway, "real": real}[sys.argv[1]](*sys.argv[2:])
