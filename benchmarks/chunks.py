"""Ten million sites from one Zarr store to another, on two workers of 2 GB: chunks.py [SITES]."""

import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from distributed import Client, LocalCluster
from problem import NUGGET
from processes import apart
from surveys import grid

import xspde

MODEL = xspde.Model.from_matern("u", sd=1, range=0.02, nu=0.5)


def make(folder, sites):
    """Sites in no order at a quarter of the cells of a draw, and that draw on every second line."""
    rng, side = np.random.default_rng(0), 2 * int(np.sqrt(sites))
    field = grid(side).spde.simulate(MODEL, seed=0)
    y, x = np.divmod(rng.choice(side**2, sites, replace=False), side)
    columns = {"x": field.x.values[x], "y": field.y.values[y], "u": field.u.values[y, x]}
    columns["u"] += rng.normal(0, NUGGET, sites)
    ds = xr.Dataset({name: ("site", values) for name, values in columns.items()})
    ds.chunk(site=500_000).to_zarr(folder / "sites.zarr", consolidated=False)
    truth = field.isel(x=slice(None, None, 2), y=slice(None, None, 2))
    truth.chunk(1000).to_zarr(folder / "truth.zarr", consolidated=False)


def watch(peaks, stop):
    """The most memory that this process and each of its workers has held."""
    while not stop.wait(0.1):
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
            peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss / 1e9)


def main(sites=10_000_000):
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with tempfile.TemporaryDirectory() as name:
        folder, peaks, stop = Path(name), {}, threading.Event()
        apart(make, folder, int(sites))
        ds, truth = (
            xr.open_zarr(folder / f"{n}.zarr", consolidated=False) for n in ("sites", "truth")
        )
        with LocalCluster(**options, dashboard_address=None) as cluster, Client(cluster) as client:
            watcher = threading.Thread(target=watch, args=(peaks, stop), daemon=True)
            watcher.start()
            start = time.perf_counter()
            fit = ds.spde.fit("u", nu=0.5, client=client, progress=False)
            fitted = time.perf_counter()
            fit.predict(truth).to_zarr(folder / "maps.zarr", consolidated=False)
            mapped = time.perf_counter()
            stop.set()
            watcher.join()
        maps = xr.open_zarr(folder / "maps.zarr", consolidated=False)
        covered = float((abs(maps.u - truth.u) < 1.96 * maps.u_sd).mean())
    here = peaks.pop(psutil.Process().pid)
    print(fit)
    print(
        f"{int(sites):,} sites: fit {fitted - start:.0f} s, and {truth.u.size:,} cells "
        f"{mapped - fitted:.0f} s; a worker's peak {max(peaks.values()):.2f} GB, and the caller's "
        f"{here:.2f}; coverage {covered:.3f}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
