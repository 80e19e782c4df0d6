"""Score `autofit` against `fit` on seeded simulations: autofit.py [SEEDS [KIND ...]].

Each field is drawn on a fine grid without a mesh. 400 noisy cells are fitted, and 1,000 predicted.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import xspde

SITES, TARGETS, CELLS = 400, 1000, 600
LEVELS = (np.arange(100) + 0.5) / 100
# The model, the sd of the noise, and what is made of their sum.
KINDS = {
    "skewed": ({}, 0.15, np.exp),
    "rough": ({"nu": 0.3}, 0.05, None),
    "rough, in clusters": ({"nu": 0.3}, 0.05, None),
    "smooth": ({"nu": 3}, 0.02, None),
    "anisotropic": ({"anisotropy": (5, 30)}, 0.1, None),
    "plain": ({}, 0.15, None),
}


def true_model(kind):
    return xspde.Model.from_matern("u", sd=1, range=0.3, **KINDS[kind][0])


def knowing(kind, train, progress):
    """Exact kriging with the true model, which no estimate can beat on average."""
    _, noise, change = KINDS[kind]
    transform = None if change is None else "log"
    return train.spde.condition(true_model(kind), nugget=noise, transform=transform, method="dense")


def clusters(rng, axis):
    """Each cell's chance in a survey of 30 plots, each about a fiftieth of the region across."""
    y, x = (np.exp(-0.5 * ((axis - rng.random((30, 1))) / 0.01) ** 2) for _ in "yx")
    chance = (y.T @ x).ravel()
    return chance / chance.sum()


def simulated(kind, seed):
    _, noise, change = KINDS[kind]
    rng, model = np.random.default_rng(seed), true_model(kind)
    axis = np.linspace(0, 1, CELLS)
    field = xr.Dataset(coords={"y": axis, "x": axis}).spde.simulate(model, seed=seed)
    chance = clusters(rng, axis) if "clusters" in kind else None
    cells = rng.choice(CELLS**2, SITES + TARGETS, replace=False, p=chance)
    rows, columns = np.divmod(cells if chance is None else rng.permutation(cells), CELLS)
    ds = field.isel(y=xr.DataArray(rows, dims="site"), x=xr.DataArray(columns, dims="site"))
    ds["u"] = ds.u + rng.normal(0, noise, ds.u.shape)
    ds = ds if change is None else change(ds)
    return ds.isel(site=slice(SITES)), ds.isel(site=slice(SITES, None))


def scores(call, test):
    start = time.perf_counter()
    fit = call(progress=False)
    seconds = time.perf_counter() - start
    maps = fit.predict(test, noise=True, quantiles=[0.025, 0.975, *LEVELS])
    low, high, quantiles = maps.u_quantile[0], maps.u_quantile[1], maps.u_quantile[2:]
    # The CRPS is twice the mean of the quantiles' pinball losses.
    excess = test.u - quantiles
    return {
        "rmse": float(np.sqrt(((maps.u - test.u) ** 2).mean())),
        "crps": float(2 * (excess * (quantiles["quantile"] - (excess < 0))).mean()),
        "coverage": float(((low <= test.u) & (test.u <= high)).mean()),
        "seconds": seconds,
    }


def main(seeds, kinds):
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    train, _ = simulated("plain", 0)
    train.spde.fit(progress=False), train.spde.autofit(progress=False)  # loads the kernels
    print("autofit over fit, as geometric means; and each one's coverage of 95% intervals")
    for kind in kinds:
        plain, automatic, best = [], [], []
        for seed in range(seeds):
            train, test = simulated(kind, seed)
            plain.append(scores(train.spde.fit, test))
            automatic.append(scores(train.spde.autofit, test))
            best.append(scores(partial(knowing, kind, train), test))
        plain, automatic, best = (pd.DataFrame(own) for own in (plain, automatic, best))
        ratio, limit = (np.exp(np.log(own / plain).mean()) for own in (automatic, best))
        print(
            f"{kind}: RMSE {ratio.rmse:.3f}, CRPS {ratio.crps:.3f}, time {ratio.seconds:.1f}; "
            f"the true model {limit.rmse:.3f}, {limit.crps:.3f}; "
            f"autofit {automatic.coverage.mean():.3f}, fit {plain.coverage.mean():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20, sys.argv[2:] or KINDS)
