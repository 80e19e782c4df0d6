"""The neighbours and the mesh against exact cokriging, and the cost and result of estimating ν."""

import time
import warnings

import numpy as np
from problem import CORRELATION, NUGGET, RANGE
from surveys import grid, noisy_cells

import xspde

CELLS = 1500


def simulated(nu, sites, variables):
    """Noisy values at random cells of a fine mesh-free draw, and their model."""
    names = list("uv"[:variables])
    model = xspde.Model.from_matern(names, sd=1, range=RANGE, correlation=CORRELATION, nu=nu)
    return noisy_cells(grid(CELLS).spde.simulate(model, seed=0), sites), model


def accuracy(name, ds, model, nugget=NUGGET):
    cells = grid(50)
    exact = ds.spde.condition(model, nugget=nugget, method="dense")
    expected, found = exact.predict(cells), []
    for method in ("neighbours", "sparse"):
        fit = ds.spde.condition(model, nugget=nugget, method=method)
        maps = fit.predict(cells)
        error = (maps.u - expected.u) / expected.u_sd
        found.append(
            f"{np.sqrt((error**2).mean()):.2f}, {abs(error).max():.1f} | "
            f"{(abs(maps.u_sd / expected.u_sd - 1) < 0.15).mean():.0%} | "
            f"{fit.log_likelihood - exact.log_likelihood:+.0f}"
        )
    print("|", " | ".join([name, *found]), "|", flush=True)


def hard_cases():
    ds, model = simulated(1, 6000, 2)
    noisy = ds.isel(site=slice(3000)).map(
        lambda values: values + np.random.default_rng(1).normal(0, 1, 3000)
    )
    accuracy("ν = 1, with noise as large as the field", noisy, model, np.hypot(1, NUGGET))
    outside = np.flatnonzero(np.hypot(ds.x - 0.5, ds.y - 0.5) > 0.3)[:3000]
    accuracy("ν = 1, round a gap of three ranges", ds.isel(site=outside), model)


def estimation(nu, variables):
    ds, _ = simulated(nu, 10_000, variables)
    seconds = []
    for options in ({}, {"nu": "estimate"}):
        start = time.perf_counter()
        fit = ds.spde.fit(progress=False, **options)
        seconds.append(time.perf_counter() - start)
    row = fit.summary().loc["nu[u]"]
    print(
        f"ν = {nu}, {variables} variable(s): estimated {row.estimate:.2f} ± {row.sd:.2f} in "
        f"{seconds[1]:.1f} s, {seconds[1] / seconds[0]:.1f} fits of ν = 1",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    for nu in (0.2, 0.5, 1, 1.5, 3.5):
        accuracy(f"ν = {nu}", *simulated(nu, 3000, 2))
    hard_cases()
    for variables in (1, 2):
        for nu in (0.3, 0.5, 1, 1.5, 2.5):
            estimation(nu, variables)
