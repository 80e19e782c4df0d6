"""autofit with and without its question of a varying nugget: rules.py [FOLDER].

It prints the figures of docs/selection.md. FOLDER holds real data, as CSV files with the columns
x, y, v and test.

A rule earns its place if, in some simulated setting, it lowers the held-out CRPS by 1%, raises the
log-likelihood by 3 or saves a fifth of the time, and by over two standard errors. In no setting,
nor over the real data, may it raise the CRPS by 1%, take the coverage 0.01 further from 0.95, or
add half to the time.
"""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import xspde
from xspde.fitting.selection.questions import RegionalNugget

SITES, TARGETS, NOISE = 500, 1000, 0.2
LEVELS = (np.arange(100) + 0.5) / 100
LONG = xspde.Model.from_matern("v", sd=3, range=8)
FINE = xspde.Model.from_matern("v", sd=0.5, range=0.15)
BROAD = xspde.Model.from_matern("v", sd=2, range=1)


def survey(model: xspde.Model, seed: int, ratio: float = 1, df: float = 1e6) -> pd.DataFrame:
    """Sites in the unit square. The noise is Student's t, and its sd varies by a `ratio`."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, SITES + TARGETS))
    table = pd.DataFrame({"x": x, "y": y})
    field = (table - 0.5).spde.simulate(model, seed=seed).v.values
    wave = np.sin(2 * np.pi * (y + rng.random())) / 2
    noise = NOISE * ratio**wave * rng.standard_t(df, len(table))
    return table.assign(v=field + noise, test=table.index >= SITES)


def scores(table: pd.DataFrame, held: dict[str, int]) -> dict[str, float]:
    held_out = table.test.astype(bool)
    train, test = (table.loc[rows, ["x", "y", "v"]] for rows in (~held_out, held_out))
    start = time.process_time()
    fit = train.spde.autofit("v", progress=False, **held)
    seconds = time.process_time() - start
    maps = fit.predict(test, noise=True, quantiles=[0.025, 0.975, *LEVELS])
    (low, high, *quantiles), truth = maps.v_quantile.values, test.v.to_numpy()
    # The CRPS is twice the mean of the quantiles' pinball losses.
    excess = truth - np.array(quantiles)
    return {
        "crps": 2 * np.mean(excess * (LEVELS[:, None] - (excess < 0))),
        "coverage": np.mean((low <= truth) & (truth <= high)),
        "log_likelihood": fit.log_likelihood,
        "seconds": seconds,
    }


def compare(name: str, tables: list[pd.DataFrame], **held: int) -> None:
    """Print what the rule changes, as means with their standard errors."""
    on = pd.DataFrame([scores(table, held) for table in tables])
    with mock.patch.object(RegionalNugget, "is_open", return_value=False):
        off = pd.DataFrame([scores(table, held) for table in tables])
    crps, gain = 100 * np.log(on.crps / off.crps), on.log_likelihood - off.log_likelihood
    slowdown = np.exp(np.log(on.seconds / off.seconds).mean())
    print(
        f"{name}: {(gain != 0).sum()} of {len(on)} fits differ; "
        f"CRPS {crps.mean():+.1f} ± {crps.sem():.1f}%, at worst {crps.max():+.1f}%; "
        f"coverage {off.coverage.mean():.3f} to {on.coverage.mean():.3f}; "
        f"log-likelihood {gain.mean():+.1f} ± {gain.sem():.1f}; time × {slowdown:.1f}",
        flush=True,
    )


def main(folder: str | None = None) -> None:
    scores(survey(LONG, 0, ratio=8), {})  # loads the kernels
    for name, noise in {"uneven": {"ratio": 8}, "even": {}, "long-tailed": {"df": 3}}.items():
        tables = [survey(FINE + BROAD, seed, **noise) for seed in range(8)]
        compare(f"Two scales, {name} noise", tables, scales=2, nu=1)
    for name, ratio in {"uneven": 8, "even": 1}.items():
        compare(f"A long range, {name} noise", [survey(LONG, seed, ratio) for seed in range(12)])
    if folder is not None:
        files = map(pd.read_csv, sorted(Path(folder).glob("*.csv")))
        tables = [table for table in files if "test" in table]
        compare("Real data", tables)
        compare("Real data, two scales", tables, scales=2, nu=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    main(*sys.argv[1:])
