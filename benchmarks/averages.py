"""Areas, sources and depth: averages.py CASE [FOLDER].

The cases `dense` and `fusion` are simulated. The others read public data from the folder, and
docs/accuracy.md says where to get those. Maps are saved in the current folder.
"""

import sys
import time
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from processes import peak_gigabytes
from scipy import stats

import xspde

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
    stations = pd.read_csv(folder / "support/europe_pm10_stations.csv")
    model = pd.read_csv(folder / "support/europe_pm10_model.csv")
    import pyproj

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


CASES = {case.__name__: case for case in (modis, newcastle, europe, edgeroi, babbitt, atlantic)}

if __name__ == "__main__":
    warnings.simplefilter("once", xspde.SPDEWarning)
    name, *rest = sys.argv[1:]
    fit = CASES[name](*map(Path, rest))
    print(f"Peak of memory: {peak_gigabytes():.2f} GB")
    if fit is not None:
        fit.plot().savefig(f"{name}.png", dpi=80)
