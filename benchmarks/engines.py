"""Time the engines on small data, beside the estimates by which `engines/choice.py` picks one.

python benchmarks/engines.py
"""

import time
import warnings

import numpy as np
import xarray as xr

import xspde
from xspde.engines import choice
from xspde.engines.plan import Plan

# Variables, sites, replicates with differing gaps, and the options of the fit.
CASES = [
    (1, 100, 1, {}),
    (1, 1000, 1, {}),
    (2, 150, 1, {}),
    (2, 640, 1, {}),
    (3, 300, 1, {}),
    (4, 800, 1, {}),
    (1, 300, 1, {"nu": "estimate"}),
    (1, 1500, 1, {"nu": "estimate"}),
    (2, 640, 1, {"nu": "estimate", "anisotropic": True}),
    (1, 600, 1, {"scales": 2}),
    (2, 70, 100, {}),
    (1, 4000, 1, {}),
]


def stations(variables, sites, replicates=1):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, sites))
    names = [f"v{j}" for j in range(variables)]
    ranges = np.linspace(0.3, 0.4, variables)
    model = xspde.Model.from_matern(names, sd=1, range=ranges, correlation=0.5)
    places = xr.Dataset(coords={"x": ("site", x), "y": ("site", y)})
    field = places.spde.simulate(model, size=replicates, seed=0)
    ds = field.map(lambda values: values + rng.normal(0, 0.2, values.shape))
    return ds if replicates == 1 else ds.map(lambda v: v.where(rng.random(v.shape) < 0.8))


def timed(ds, **options):
    """The fit, its seconds, and the seconds of each step."""
    steps = []
    start = time.perf_counter()
    fit = ds.spde.fit(progress=steps.append, **options)
    seconds = time.perf_counter() - start
    return fit, seconds, seconds / len(steps)


def main():
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    for method in ("sparse", "dense", "neighbours"):
        timed(stations(2, 30), method=method, nu="estimate", anisotropic=True)  # compiles
    print("case: seconds for a step, measured and estimated")
    for *sizes, options in CASES:
        ds = stations(*sizes)
        fit, _, on_mesh = timed(ds, method="sparse", **options)
        _, _, dense = timed(ds, method="dense", **options)
        _, _, near = timed(ds, method="neighbours", **options)
        data, process = fit._fitted.posterior.data, fit._fitted.posterior.process
        print(
            f"{sizes} {options}: mesh {on_mesh:.3f}, {choice.mesh_step(data, process):.3f}; "
            f"dense {dense:.3f}, {choice.dense_step(data, process):.3f}; "
            f"neighbours {near:.3f}, {choice.neighbour_step(data, process):.3f}; "
            f"takes {Plan.of(data, process, None, None).engine}",
            flush=True,
        )
    fit, seconds, _ = timed(stations(12, 250))
    print(f"Twelve variables at 250 sites: {seconds:.1f} s, converged: {fit.converged}")


if __name__ == "__main__":
    main()
