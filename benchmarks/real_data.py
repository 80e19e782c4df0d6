"""Fit, score and map public data sets with default settings: real_data.py FOLDER [NAME ...].

docs/accuracy.md says where to get each file. Maps are saved in the current folder.
"""

import sys
import time
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from processes import peak_gigabytes

import xspde

matplotlib.use("Agg")
BASELINE_AND_DEFAULT = [{"structure": "independent"}, {}]
LEVELS = (np.arange(100) + 0.5) / 100
SCORES = ["rmse", "crps", "coverage"]


def fitted(ds, *variables, automatic=False, **options):
    start = time.perf_counter()
    fit = (ds.spde.autofit if automatic else ds.spde.fit)(*variables, progress=False, **options)
    print(f"{fit}\n[{time.perf_counter() - start:.1f} s]\n", flush=True)
    return fit


def held_out_stations(ds, names, models, **options):
    """A fifth of the stations are not seen by the fit, but for their other variables."""
    held = xr.DataArray(np.random.default_rng(0).random(ds.sizes["station"]) < 0.2, dims="station")
    train = ds.assign({names[0]: ds[names[0]].where(~held)})
    for model in models:
        fit = fitted(train, names, **model, **options)
        maps = fit.predict(ds.isel(station=held), noise=True)
        error = maps[names[0]] - ds[names[0]][held]
        inside = abs(error) < 1.96 * maps[f"{names[0]}_sd"]
        print(f"{model}: RMSE {np.sqrt((error**2).mean()):.3f}, coverage {inside.mean():.3f}\n")
    print(fit.cross_validate("site")[SCORES].to_dataframe())
    return fit


def jura(folder):
    train, test = (
        xspde.read_stations(folder / f"jura_{part}.csv") for part in ("train", "validation")
    )
    ds = xr.concat([train, test.assign(Cd=test.Cd * np.nan)], "station")
    fitted(train, ["Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"], coords=("Xloc", "Yloc"))
    logs = {"transform": "log"}
    for options in (logs, logs | {"nugget": "correlated"}, {"automatic": True}):
        fit = fitted(ds, ["Cd", "Ni", "Zn"], coords=("Xloc", "Yloc"), **options)
        median = fit.predict(test, quantiles=0.5).Cd_quantile[0]
        print(f"{options}: MAE of the median of Cd {abs(median - test.Cd).mean():.4f}\n")
    return fit


def ghcn(folder):
    ds = (
        xspde.read_stations(folder / "ghcn_conus.csv")
        .rename(station="name")
        .rename_dims(site="station")
    )
    models = [*BASELINE_AND_DEFAULT, *(model | {"scales": 2} for model in BASELINE_AND_DEFAULT)]
    return held_out_stations(ds, ["tmin_median", "tmax_median"], models, mean=["elev"])


def argo(folder):
    return held_out_stations(
        xspde.read_stations(folder / "argo2016.csv"), ["temp150", "temp100"], BASELINE_AND_DEFAULT
    )


def colorado(folder):
    ds = xr.open_dataset(folder / "colorado_monthly.nc")
    fit = fitted(ds, ["tmin", "tmax", "ppt"], mean=["elev"], replicate_mean="separate")
    print(fit.cross_validate("site")[SCORES].to_dataframe())
    return fit


def gps(folder):
    ds = xspde.read_stations(folder / "california_gps.csv")
    errors = {f"velocity_{axis}": f"std_{axis}" for axis in ("east", "north")}
    fit = fitted(ds, list(errors), error=errors)
    print(fit.cross_validate("site")[SCORES].to_dataframe())
    return fit


def era(folder):
    ds = xr.open_dataset(folder / "eraint_jan_500hpa.nc")
    return fitted(ds, ["z", "u"])


def reports(folder):
    """Each line of cleaning follows one error or warning."""
    ds = xspde.read_stations(folder / "sao_19950318_messy.csv")
    ds["lon"] = ds["lon"].where(abs(ds["lon"]) <= 360)
    ds = ds.to_dataframe().drop_duplicates(["lon", "lat"]).to_xarray()
    return fitted(ds, ["T", "TD", "PSL"])


def modis(folder):
    ds, fits = xr.open_dataset(folder / "heaton_modis_lst.nc"), []
    for options in ({}, {"scales": 2}, {"automatic": True}):
        fits.append(fitted(ds, "train", **options))
    for own in fits:
        start = time.perf_counter()
        maps = own.predict(noise=True, quantiles=[0.025, 0.975, *LEVELS])
        seconds = time.perf_counter() - start
        truth = ds.truth.where(ds.train.isnull())
        low, high, quantiles = (
            maps.train_quantile[0],
            maps.train_quantile[1],
            maps.train_quantile[2:],
        )
        # The CRPS is twice the mean of the quantiles' pinball losses.
        excess = truth - quantiles
        crps = 2 * (excess * (quantiles["quantile"] - (excess < 0))).mean()
        inside = ((low <= truth) & (truth <= high)).sum() / truth.count()
        print(
            f"AIC {own.aic:.0f}: RMSE {np.sqrt(((truth - maps.train) ** 2).mean()):.3f}, CRPS "
            f"{crps:.3f}, coverage {inside:.3f}, predicted in {seconds:.0f} s"
        )
    print(f"Peak of memory: {peak_gigabytes():.2f} GB")
    return fits[-1]


CASES = {case.__name__: case for case in (jura, ghcn, argo, colorado, gps, era, reports, modis)}

if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        print(f"== {name}")
        CASES[name](Path(sys.argv[1])).plot().savefig(f"{name}.png", dpi=80)
