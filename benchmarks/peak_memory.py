"""Compare the estimates of `engines/footprint.py` with measured peaks, on Linux.

Each job runs in a process of its own. Arguments select jobs by name. With MEM_LIMIT=2000000000 in
the environment, the meshes are those of a machine with 2 GB, and no peak may pass that.
"""

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import psutil
import xarray as xr

import xspde
from xspde.common import memory
from xspde.engines import footprint
from xspde.results.fit import fitted_of


@dataclass(frozen=True)
class Job:
    sites: int
    variables: int
    dim: int = 2
    replicates: int = 1
    gaps: float = 0.0  # the share of the values
    options: dict[str, object] = field(default_factory=dict)


JOBS = {
    "one": Job(100_000, 1),
    "two": Job(60_000, 2),
    "five": Job(20_000, 5),
    "smooth": Job(60_000, 2, options={"nu": 2}),
    "fractional": Job(60_000, 2, options={"nu": 0.7}),
    "anisotropic": Job(60_000, 2, options={"anisotropic": True}),
    "scales": Job(30_000, 2, options={"scales": 2}),
    "volume": Job(30_000, 1, dim=3, options={"nu": 0.5}),
    "range": Job(30_000, 1, options={"varying": ["range", "sd"]}),
    "robust": Job(60_000, 2, options={"family": "student_t"}),
    "sites": Job(800_000, 2),
    "replicates": Job(10_000, 1, replicates=400),
    "gaps": Job(10_000, 2, replicates=20, gaps=0.05),
    "mesh": Job(60_000, 2, options={"method": "sparse"}),
    "dense": Job(1500, 2, replicates=50, options={"method": "dense"}),
}


def stations(job: Job) -> xr.Dataset:
    """Sums of waves with little noise, which call for a fine mesh."""
    rng = np.random.default_rng(0)
    points = rng.random((job.sites, job.dim))
    ds = xr.Dataset(coords={axis: ("site", x) for axis, x in zip("xyz", points.T, strict=False)})
    for j in range(job.variables):
        wavenumbers = rng.normal(size=(job.dim, 40)) * np.geomspace(4, 400, 40)
        heights = rng.normal(size=(40, job.replicates)) * np.geomspace(1, 0.02, 40)[:, None]
        values = np.cos(points @ wavenumbers + rng.uniform(0, 7, 40)) @ heights
        values += rng.normal(0, 0.02, values.shape)
        values[rng.random(values.shape) < job.gaps] = np.nan
        ds[f"u{j}"] = ("site", "time"), values
    return ds


def measure(name: str) -> None:
    job = JOBS[name]
    ds = stations(job)
    warnings.simplefilter("ignore", xspde.SPDEWarning)  # a few steps show the peak
    before = psutil.Process().memory_info().rss
    fit = ds.spde.fit(coords=list(ds.coords), max_steps=2, progress=False, **job.options)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    posterior = fitted_of(fit).estimate.posterior
    load = footprint.Load.of(posterior.data)
    if posterior.plan.neighbours is not None:
        sizes = len(posterior.process.scales), posterior.plan.neighbours
        nodes, estimate = [], footprint.neighbour_bytes(posterior.data, *sizes)
    elif posterior.meshing is None:
        nodes, estimate = [], footprint.dense_bytes(posterior.process, load)
    else:
        nodes = [len(mesh.nodes) for mesh in posterior.meshing.meshes]
        estimate = footprint.sparse_bytes(nodes, posterior.parameters.spde, load)
    print(
        f"{name}: {sum(nodes):,} nodes, estimated {estimate / 1e9:.2f} GB, took "
        f"{(peak - before) / 1e9:.2f} GB, peak {peak / 1e9:.2f} GB",
        flush=True,
    )
    assert peak < memory.limit()


if __name__ == "__main__":
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        list(pool.map(measure, sys.argv[1:] or JOBS))
