"""Areas, sources and depth: averages.py CASE [FOLDER].

The cases `dense`, `downscaling` and `fusion` are simulated. The others read public data from the
folder, and docs/accuracy.md says where to get those. Maps are saved in the current folder.
"""

import itertools
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from processes import peak_gigabytes
from scipy import special, stats

import xspde
from xspde.inputs.areas import reading

matplotlib.use("Agg")


def fitted(data, name, method, **options):
    start = time.perf_counter()
    fit = getattr(data.spde, method)(name, progress=False, **options)
    print(f"{fit}\n[{method} took {time.perf_counter() - start:.1f} s]", flush=True)
    return fit


def score(what, truth, mean, low=None, high=None):
    truth, mean = np.ravel(truth), np.ravel(mean)
    known = ~np.isnan(truth + mean)
    words = f"{what}: RMSE {np.sqrt(np.mean((truth - mean)[known] ** 2)):.3f}"
    if low is not None:
        inside = (np.ravel(low) <= truth) & (truth <= np.ravel(high))
        words += f", coverage {inside[known].mean():.3f}"
    print(words, flush=True)


def score_map(what, fit, at, truth):
    start, name = time.perf_counter(), fit.variables[0]
    maps = fit.predict(at, noise=True, quantiles=[0.025, 0.975], progress=False)
    seconds = time.perf_counter() - start
    score(f"{what}, mapped in {seconds:.1f} s", truth, maps[name], *maps[f"{name}_quantile"])
    return maps


def simulated(nu, range_, count, seed):
    """A Matérn field on so many cells along each side of the unit square, by Fourier transform."""
    lags = np.abs(np.fft.fftfreq(4 * count, 1 / 4))
    scaled = np.maximum(np.sqrt(8 * nu) * np.hypot(lags[:, None], lags) / range_, 1e-12)
    correlation = 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)
    white = np.fft.fft2(np.random.default_rng(seed).normal(size=scaled.shape))
    values = np.fft.ifft2(np.sqrt(np.fft.fft2(correlation).real.clip(0)) * white).real
    axis = (np.arange(count) + 0.5) / count
    return xr.DataArray(values[:count, :count], {"y": axis, "x": axis}, name="u")


def downscaling():
    """Means of 10 × 10 points, by default and with a nugget: RMSE and coverage over six fields."""
    for side, (nu, noise) in itertools.product((5, 14), [(0.4, 0), (1, 0), (2, 0), (1, 0.3)]):
        scores = np.zeros((2, 2))
        for seed, k in itertools.product(range(6), range(2)):
            fine = simulated(nu, 0.4, 10 * side, seed)
            coarse = fine.coarsen(x=10, y=10).mean()
            coarse += noise * np.random.default_rng([seed, 1]).normal(size=coarse.shape)
            options = {"support": "cells", "calibrate": True, "nugget": [{}, {"u": "estimate"}][k]}
            maps = coarse.to_dataset().spde.fit(progress=False, **options).predict(fine[1::3, 1::3])
            error = maps.u - fine
            scores[k] += np.array(
                [np.sqrt((error**2).mean()), (abs(error) < 1.96 * maps.u_sd).mean()]
            )
        print(f"{side**2} cells, ν {nu}, noise {noise}: {(scores / 6).round(3).tolist()}")


def fusion():
    """80 stations and 20 × 20 biased cells, against a fit that is told the true parameters."""
    true = {"range[u]": 0.3, "sd[u]": 1, "nugget[u]": 0.2, "nugget[model/u]": 0.1}
    true |= {"slope[model/u]": 0.7, "bias_sd[model/u]@broad": 0.4, "bias_sd[model/u]@field": 0.02}
    true |= {"bias_range[model/u]@broad": 0.8, "bias_sd[model/u]@short": 0.01}
    rows = []
    for seed in range(10):
        rng, fine = np.random.default_rng([seed, 1]), simulated(1, 0.3, 100, seed)
        x, y = (xr.DataArray(own, dims="station") for own in rng.integers(100, size=(2, 80)))
        stations = (fine.isel(x=x, y=y) + 0.2 * rng.normal(size=80)).to_dataset()
        grid = (3 + 0.7 * fine + 0.4 * simulated(1.5, 0.8, 100, seed + 99)).coarsen(x=5, y=5).mean()
        grid += 0.1 * rng.normal(size=grid.shape)
        tree = xr.DataTree.from_dict({"stations": stations, "model": grid.to_dataset()})
        fit, best = (
            tree.spde.fit("u", reference="stations", fixed=fixed, progress=False)
            for fixed in (None, true)
        )
        maps = [own.predict(fine) for own in (fit, best, stations.spde.fit(progress=False))]
        errors = [np.sqrt(((own.u - fine) ** 2).mean()).item() for own in maps]
        inside = (abs(maps[0].u - fine) < 1.96 * maps[0].u_sd).mean().item()
        found = fit.summary().estimate.filter(regex=r"^(offset|slope|bias_sd).*\]$").to_dict()
        ratios = {"over the best": errors[0] / errors[1], "over stations": errors[0] / errors[2]}
        rows.append(found | ratios | {"coverage": inside})
    print(pd.DataFrame(rows).agg(["mean", "std", "max"]).T.round(3))


def dense():
    """Maps against exact kriging at the same parameters. For cells that has 49 nodes in each."""
    rng, fine = np.random.default_rng(0), simulated(1, 0.3, 120, 0)
    targets = xr.Dataset(coords={axis: ("target", rng.random(1000)) for axis in "xy"})
    model, cells = (
        xspde.Model.from_matern(["u"], sd=1, range=0.3),
        fine.coarsen(x=4, y=4).mean().to_dataset(),
    )
    maps = cells.spde.condition(model, nugget=0.05, support="cells").predict(targets)
    with mock.patch.object(reading, "_AFFORDABLE", np.inf):
        exact = cells.spde.condition(model, nugget=0.05, support="cells", method="dense")
    compare("900 cells", maps, exact.predict(targets))

    x, y = (xr.DataArray(own, dims="site") for own in rng.integers(120, size=(2, 400)))
    layers = [simulated(1, 0.3, 120, seed).isel(x=x, y=y) for seed in range(12)]
    profiles = xr.concat(layers, "layer").rolling(layer=5).mean()[4:].to_dataset()
    profiles += 0.1 * rng.normal(size=profiles.u.shape)
    top = xr.DataArray(np.arange(8) ** 1.5 * 10, dims="layer")
    profiles = profiles.assign_coords(top=top, bottom=top + 10)
    fit = profiles.spde.fit("u", depth=("top", "bottom"), progress=False)
    fixed = fit.summary().estimate.filter(regex=r"^(?!mean|b\[|kappa)").to_dict()
    exact = profiles.spde.fit("u", depth=("top", "bottom"), fixed=fixed, method="dense")
    top = rng.uniform(0, 170, 1000)
    targets = targets.assign_coords(top=("target", top), bottom=("target", top + 20))
    compare("400 profiles of 8 layers", fit.predict(targets), exact.predict(targets))


def compare(what, maps, exact):
    gaps = abs(maps.u - exact.u) / exact.u_sd, abs(maps.u_sd / exact.u_sd - 1)
    mean, sd = (own.quantile(0.9).item() for own in gaps)
    print(f"{what}: at nine targets in ten, the mean within {mean:.3f} sd, and the sd {sd:.1%}")


def modis(folder):
    """The whole scene, averaged over blocks of 10 × 10 cells."""
    fine = xr.load_dataset(folder / "heaton_modis_lst.nc").truth.rename("lst").astype(float)
    coarse = fine.coarsen(x=10, y=10).mean()
    beyond = {"fill_value": None}
    score("bilinear", fine, coarse.interp(x=fine.x, y=fine.y, kwargs=beyond))
    for method in ("fit", "autofit"):
        fit = fitted(coarse.to_dataset(), "lst", method, support="cells")
        maps = score_map(method, fit, fine.to_dataset(), fine)
        score("its means over the blocks", coarse, maps.lst.coarsen(x=10, y=10).mean())
    return fit


def newcastle(folder):
    """The cases of 545 small areas, from their sums over 120 large ones."""
    import geopandas

    small = geopandas.read_file(folder / "support/newcastle_pbc.gpkg")
    large = small[["msoa", "cases", "pop", "geometry"]].dissolve("msoa", "sum")
    people = pd.read_csv(folder / "support/newcastle_pbc_population.csv")
    share = small["pop"] / large["pop"][small.msoa].values
    score("in proportion to people", small.cases, large.cases[small.msoa].values * share)
    score("one rate", small.cases, small["pop"] * small.cases.sum() / small["pop"].sum())
    for method in ("fit", "autofit"):
        options = {"family": "poisson"} if method == "fit" else {}
        fit = fitted(large, "cases", method, exposure="pop", weights=people, **options)
        score_map(method, fit, small, small.cases)
        counts = np.arange(-0.5, small.cases.max() + 1)
        above = fit.predict(small, noise=True, exceed=counts).cases_exceedance.values
        ends = [1 - above[small.cases.astype(int) + k, np.arange(len(small))] for k in (0, 1)]
        pit = np.random.default_rng(0).uniform(*ends)
        shares = [np.mean(abs(pit - 0.5) < level / 2) for level in (0.5, 0.8, 0.95)]
        chance = stats.kstest(pit, "uniform").pvalue
        print(f"randomised coverage of 50, 80 and 95%: {np.round(shares, 3)}, KS p {chance:.2f}")
    return fit


def europe(folder):
    """Ten folds of the stations, alone and with the model's grid."""
    import pyproj

    stations = pd.read_csv(folder / "support/europe_pm10_stations.csv")
    model = pd.read_csv(folder / "support/europe_pm10_model.csv")
    to_degrees = pyproj.Transformer.from_crs(3035, 4326, always_xy=True)
    stations["lon"], stations["lat"] = to_degrees.transform(1e3 * stations.x, 1e3 * stations.y)
    points = stations[["lon", "lat", "v"]].to_xarray()
    grid = model.set_index(["lat", "lon"])[["v"]].to_xarray().sortby(["lat", "lon"])
    tree = xr.DataTree.from_dict({"stations": points, "model": grid})
    score("the model", stations.v, stations.ctm)
    for data, method, options in [
        (points, "autofit", {}),
        (points.assign(ctm=stations.ctm.to_xarray()), "autofit", {"mean": ["ctm"]}),
        (tree, "fit", {"reference": "stations"}),
        (tree, "autofit", {"reference": "stations"}),
    ]:
        fit = fitted(data, "v", method, **options)
        for folds in ("loo", "block"):
            checks = fit.cross_validate(folds, progress=False)
            print(
                folds, {key: round(checks[key].item(), 3) for key in ("rmse", "crps", "coverage")}
            )
    return fit


def edgeroi(folder):
    """pH above 200 cm. Every third place is held out, in sorted order from the first."""
    table = pd.read_csv(folder / "depth/edgeroi_profiles.csv").dropna(subset="pH")
    table = table[table.top + table.bottom < 400]
    is_held = table.groupby(["x", "y"]).ngroup() % 3 == 0
    train, test = table[~is_held], table[is_held]
    cubic = np.polynomial.Polynomial.fit(train.top + train.bottom, train.pH, 3)
    score("a cubic in depth", test.pH, cubic(test.top + test.bottom))
    for method in ("fit", "autofit"):
        fit = fitted(train, "pH", method, depth=("top", "bottom"))
        score_map(method, fit, test, test.pH)
    return fit


def babbitt(folder):
    """Copper in all the assays, mapped on 50 × 50 × 20 cells; then without a fifth of the holes."""
    table = pd.read_csv(folder / "depth/babbitt_drillholes.csv")
    for method in ("fit", "autofit"):
        options = {"transform": "sqrt"} if method == "fit" else {}
        fit = fitted(table, "Cu", method, depth="z", **options)
        start = time.perf_counter()
        levels = np.linspace(table.z.min(), table.z.max(), 20)
        grid = table.spde.grid(shape=(50, 50), coords=("x", "y")).assign_coords(z=levels)
        fit.predict(grid, noise=None, progress=False)
        print(f"[mapped in {time.perf_counter() - start:.1f} s]")
    is_held = table.groupby("hole").ngroup() % 5 == 0
    train, test = table[~is_held], table[is_held]
    score("the mean", test.Cu, np.full(len(test), train.Cu.mean()))
    score_map("new holes", fitted(train, "Cu", "fit", depth="z", transform="sqrt"), test, test.Cu)
    return fit


def atlantic(folder):
    """Temperature in ocean casts, of which every third is held out."""
    table = pd.read_csv(folder / "depth/atlantic_a03_casts.csv").dropna(subset="temperature")
    is_held = table.groupby("station").ngroup() % 3 == 1
    for method in ("fit", "autofit"):
        fit = fitted(table[~is_held], "temperature", method, depth="pressure")
        score_map(method, fit, table[is_held], table.temperature[is_held])
    return fit


SIMULATED = dense, downscaling, fusion
CASES = {
    own.__name__: own for own in (*SIMULATED, modis, newcastle, europe, edgeroi, babbitt, atlantic)
}

if __name__ == "__main__":
    warnings.simplefilter("once", xspde.SPDEWarning)
    name, *rest = sys.argv[1:]
    fit = CASES[name](*map(Path, rest))
    print(f"Peak of memory: {peak_gigabytes():.2f} GB")
    if fit is not None:
        fit.plot().savefig(f"{name}.png", dpi=80)
