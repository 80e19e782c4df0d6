"""The space-time model on real records and on a simulated grid.

    python benchmarks/spacetime.py FOLDER [piemonte] [germany] [colorado] [grid] [clouds] [length]
                                          [tiles]

FOLDER holds the files that docs/accuracy.md lists. Run one case at a time to see its peak memory.
"""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

import xspde
from xspde.engines.linked import cost
from xspde.engines.timeline import Tiles

GRID_MODEL = xspde.Model.from_matern("u", sd=1, range=25).with_time(
    4, persistent=xspde.Model.from_matern("u", sd=0.7, range=40), site_sd=0.1
)
GRID_NUGGET = 0.2


@contextmanager
def timed(what: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{what}: {time.perf_counter() - start:.1f} s, peak so far {peak:.2f} GB", flush=True)


def score(mean: xr.DataArray, sd: xr.DataArray, truth: np.ndarray) -> str:
    errors = (np.asarray(mean) - truth).ravel()
    seen = ~np.isnan(errors)
    inside = np.abs(errors[seen]) < 1.96 * np.ravel(sd)[seen]
    return f"RMSE {np.sqrt(np.mean(errors[seen] ** 2)):.4f}, coverage {inside.mean():.3f}"


def piemonte(folder: Path) -> None:
    table = pd.read_csv(folder / "piemonte.csv", parse_dates=["date"])
    table["log_pm10"] = np.log(table.pm10)
    train, test = table[table["set"] == "fit"], table[table["set"] != "fit"]
    mean = ["altitude", "x", "y", "ws", "temp", "hmix", "prec", "emi"]
    with timed("Piemonte, fit and validation"):
        fit = train.spde.fit("log_pm10", time="date", mean=mean, nu=0.5, persistent=False)
        found = fit.predict(test, noise=True)
    truth = test.log_pm10.to_numpy()
    print(
        f"log-likelihood {fit.log_likelihood:.2f},", score(found.log_pm10, found.log_pm10_sd, truth)
    )


def germany(folder: Path) -> None:
    table = pd.read_csv(folder / "de_rb_2005.csv", parse_dates=["date"])
    day, station = (pd.factorize(table[name], sort=True)[0] for name in ("date", "station"))
    hidden = (day // 3 + 3 * station) % 10 == 0
    train, test = table[~hidden], table[hidden]
    for name, fitter in (("fit", train.spde.fit), ("autofit", train.spde.autofit)):
        with timed(f"German PM10, hidden cells, {name}"):
            found = fitter("pm10", time="date").predict(test, noise=True, quantiles=[0.025, 0.975])
        truth, (low, high) = test.pm10.to_numpy(), found.pm10_quantile.values
        rmse = np.sqrt(np.mean((found.pm10.values - truth) ** 2))
        print(f"RMSE {rmse:.3f}, coverage {np.mean((low <= truth) & (truth <= high)):.3f}")
    with timed("German PM10, autofit on all"):
        fit = table.spde.autofit("pm10", time="date")
    print(fit, fit.selection.to_string(), fit.code, sep="\n")
    with timed("Leaving each station out"):
        scores = fit.cross_validate("station", progress=False)
    print(scores[["rmse", "mae", "coverage"]].to_dataframe())


def colorado(folder: Path) -> None:
    ds = xr.load_dataset(folder / "colorado_monthly.nc")
    with timed("Colorado, fit"):
        fit = ds.spde.fit(["tmin", "tmax", "ppt"], time="time", progress=print)
    print(fit)
    with timed("Colorado, all gaps filled"):
        fit.predict(progress=False)


def _simulated(side: int, clouds: bool) -> tuple[xr.DataArray, xr.DataArray]:
    """The field and its measurements, at as many times as the grid has cells along a side."""
    axis = np.arange(float(side))
    ds = xr.Dataset(coords={"time": axis, "y": axis, "x": axis})
    truth = ds.spde.simulate(GRID_MODEL, time="time", seed=1).u
    values = truth + GRID_NUGGET * np.random.default_rng(1).standard_normal(truth.shape)
    if clouds:
        weather = xspde.Model.from_matern("u", sd=1, range=30, time_scale=2)
        cover = ds.spde.simulate(weather, time="time", seed=2).u
        values = values.where(cover < cover.quantile(0.7).item())
    return truth, values


def _grid(clouds: bool) -> None:
    truth, values = _simulated(100, clouds)
    with timed("Grid, fit"):
        fit = values.to_dataset().spde.fit(time="time", progress=print)
    print(fit)
    with timed("Grid, every cell at every time"):
        found = fit.predict(progress=False)
    print(score(found.u, found.u_sd, truth.where(values.isnull() if clouds else True).values))


def grid(folder: Path) -> None:
    _grid(clouds=False)


def clouds(folder: Path) -> None:
    _grid(clouds=True)


def length(folder: Path) -> None:
    x, y = 100 * np.random.default_rng(0).random((2, 50))
    for steps in (1000, 1000, 10_000):  # the first run loads the kernels
        ds = xr.Dataset(coords={"x": ("site", x), "y": ("site", y), "time": np.arange(steps)})
        drawn = ds.spde.simulate(GRID_MODEL, time="time", seed=1)
        drawn["u"] += GRID_NUGGET * np.random.default_rng(1).standard_normal(drawn.u.shape)
        with timed(f"50 stations at {steps:,} times, fitted and filled"):
            drawn.spde.fit(time="time", progress=False).predict(progress=False)


def tiles(folder: Path) -> None:
    """Tiles as small as the large data get, against the exact filter on a part of those data."""
    months = xr.load_dataset(folder / "colorado_monthly.nc").isel(time=slice(-240, -180))
    for ds, size in ((_simulated(25, clouds=True)[1].to_dataset(), 45), (months, 32)):
        small = max(round(36 / len(ds.data_vars) ** 0.5), 16)
        with mock.patch.object(cost, "tiles_for", return_value=Tiles(small, size)):
            tiled = ds.spde.fit(time="time", progress=False)
        with mock.patch.object(cost, "tiles_for", return_value=Tiles()):
            exact = ds.spde.condition(tiled.model, nugget=tiled.nugget, time="time")
            near = ds.spde.condition(
                tiled.model, nugget=tiled.nugget, time="time", method="neighbours"
            )
        values = sum(int(ds[name].count()) for name in tiled.variables)
        loss = (exact.log_likelihood - tiled.log_likelihood) / values
        print(f"Tiles of {small}: the log-likelihood is {loss:.4f} lower for each value")
        print(f"Nearest neighbours: {(exact.log_likelihood - near.log_likelihood) / values:.4f}")
        found, expected = (fit.predict(progress=False) for fit in (tiled, exact))
        for name in tiled.variables:
            gaps, sd = ds[name].isnull(), expected[f"{name}_sd"]
            error = float(np.sqrt((((found[name] - expected[name]) / sd).where(gaps) ** 2).mean()))
            wider = (found[f"{name}_sd"] / sd).where(gaps)
            print(f"{name} in gaps: RMS {error:.3f} sd off; sd at most {wider.max():.3f} times")


if __name__ == "__main__":
    cases = [piemonte, germany, colorado, grid, clouds, length, tiles]
    for case in cases:
        if len(sys.argv) == 2 or case.__name__ in sys.argv[2:]:
            case(Path(sys.argv[1]))
