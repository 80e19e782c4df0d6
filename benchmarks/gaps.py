"""autofit with and without its test in hidden gaps: gaps.py [FOLDER].

It prints the figures of docs/selection.md. Clouds hide 35% of a raster, which is then filled. The
rule must earn its place as in `rules.py`. FOLDER holds `heaton_modis_lst.nc`.
"""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, stats
from surveys import grid

import xspde
from xspde.fitting.selection.gaps import Gaps

SIDE, SEEDS = 130, 6
matern = xspde.Model.from_matern
FINE = [matern("u", sd=1, range=0.04, nu=2, anisotropy=(5, angle)) for angle in (30, 120)]
BROAD = matern("u", sd=1.5, range=1)
FIELDS = {
    "Two fine textures on a broad field": FINE[0] + FINE[1] + BROAD,
    "The textures alone": FINE[0] + FINE[1],
    "One plain scale": matern("u", sd=1, range=0.15),
}


def simulated(model, seed):
    field = grid(SIDE).spde.simulate(model, seed=seed).u
    return field + np.random.default_rng(seed).normal(0, 0.02, field.shape)


def scores(truth, seed):
    noise = np.random.default_rng([seed, 1]).normal(size=truth.shape)
    clouds = ndimage.gaussian_filter(noise, min(truth.shape) / 15)
    is_hidden = truth.notnull() & (clouds > np.quantile(clouds, 0.65))
    start = time.process_time()
    fit = truth.where(~is_hidden).to_dataset(name="u").spde.autofit(transform=None, progress=False)
    seconds = time.process_time() - start
    maps = fit.predict(noise=True, progress=False)
    z = ((truth - maps.u) / maps.u_sd).values[is_hidden]
    crps = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    crps = np.mean(crps * maps.u_sd.values[is_hidden])
    return {"crps": crps, "coverage": np.mean(abs(z) < 1.96), "seconds": seconds}


def compare(name, rasters):
    on = pd.DataFrame([scores(raster, seed) for seed, raster in enumerate(rasters)])
    with mock.patch.object(Gaps, "of", return_value=None):
        off = pd.DataFrame([scores(raster, seed) for seed, raster in enumerate(rasters)])
    crps = 100 * np.log(on.crps / off.crps)
    print(
        f"| {name} | {(abs(crps) > 1e-6).sum()} of {len(on)} | {crps.mean():+.1f} ± "
        f"{crps.sem():.1f}% | {off.coverage.mean():.3f}, {on.coverage.mean():.3f} | "
        f"{np.exp(np.log(on.seconds / off.seconds).mean()):.1f} |",
        flush=True,
    )


def main(folder=None):
    for name, model in FIELDS.items():
        compare(name, [simulated(model, seed) for seed in range(SEEDS)])
    if folder is not None:
        ds = xr.load_dataset(Path(folder, "heaton_modis_lst.nc"))
        south = ds.truth.sortby("y").isel(y=slice(SIDE))
        squares = [south.isel(x=slice(first, first + SIDE)) for first in (0, 125, 250)]
        compare("Squares of MODIS", squares * 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    main(*sys.argv[1:])
