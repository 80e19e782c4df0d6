"""Whether intervals hold, for docs/accuracy.md: intervals.py small | presence | league FOLDER."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from autofit import scores
from scipy import special
from scipy.spatial.distance import cdist

import xspde

TARGETS = 150
# The range, the nugget and ν of fields whose sd is 1, in the unit square.
FIELDS = [
    (0.4, 0.3, 1),
    (0.2, 0.3, 1),
    (0.8, 0.1, 1),
    (0.4, 0.7, 1),
    (0.5, 0.2, 2),
    (0.4, 0.2, 0.5),
]
LEAGUE = [
    "coalash",
    "fulmar",
    "joker",
    "meuse",
    "narain",
    "oxford",
    "rmprecip",
    "sic2004",
    "sic97",
    "walkerV",
]
SPLITS = 4


def field(count, range_, nu, rng):
    """An exact draw at random sites."""
    points = rng.random((count, 2))
    z = np.maximum(cdist(points, points) * np.sqrt(8 * nu) / range_, 1e-10)
    covariance = 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
    values = np.linalg.cholesky(covariance + 1e-9 * np.eye(count)) @ rng.standard_normal(count)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "u": values})


def covered(fit, truth):
    low, high = fit.predict(truth[["x", "y"]], quantiles=[0.025, 0.975]).u_quantile.values
    return np.mean((low <= truth.u) & (truth.u <= high))


def small(seeds=25):
    """The share of the true field inside its 95% intervals."""
    for sites in (10, 20, 40):
        rows = []
        for kind, (range_, nugget, nu) in enumerate(FIELDS):
            for seed in range(int(seeds)):
                rng = np.random.default_rng([seed, kind, sites])
                truth = field(sites + TARGETS, range_, nu, rng)
                truth["u"] += 10  # so that a transform is among the candidates
                data = truth[:sites].assign(u=truth.u[:sites] + rng.normal(0, nugget, sites))
                fits = (
                    call("u", method="dense", progress=False)
                    for call in (data.spde.fit, data.spde.autofit)
                )
                rows.append([kind, *(covered(fit, truth[sites:]) for fit in fits)])
        by_kind = pd.DataFrame(rows, columns=["kind", "fit", "autofit"]).groupby("kind").mean()
        print(f"{sites} sites:", by_kind.agg(["mean", "min", "max"]).round(3).to_dict(), flush=True)


def presence(seeds=20):
    """The same for the probability behind 500 values of 0 and 1."""
    rows = []
    for seed in range(int(seeds)):
        rng = np.random.default_rng(seed)
        truth = field(500 + TARGETS, 0.2, 1, rng).assign(u=lambda own: special.expit(own.u))
        data = truth[:500].assign(u=rng.binomial(1, truth.u[:500]))
        fits = (
            data.spde.fit("u", family="binomial", progress=False),
            data.spde.autofit("u", progress=False),
        )
        rows.append([covered(fit, truth[500:]) for fit in fits])
    print("fit and autofit:", np.mean(rows, axis=0).round(3))


def league(folder, *splits):
    """Each set's own test rows, and then as many at random."""
    rows = []
    for split in map(int, splits or range(SPLITS)):
        for name in LEAGUE:
            table = pd.read_csv(Path(folder, f"{name}.csv")).rename(columns={"v": "u"})
            held = table.pop("test").to_numpy() == 1
            held = np.random.default_rng(split).permutation(held) if split else held
            train, test = table[~held].to_xarray(), table[held].to_xarray()
            plain, chosen = (scores(call, test) for call in (train.spde.fit, train.spde.autofit))
            ratios = {f"{key} ratio": chosen[key] / plain[key] for key in ("rmse", "crps")}
            rows.append({"name": name, "split": split, **chosen, **ratios})
            print(rows[-1], flush=True)
    found = pd.DataFrame(rows)
    print(found.groupby("name").mean().round(3), found.groupby("split").coverage.mean(), sep="\n")
    print("over 5% worse than fit:", (found.filter(like="ratio") > 1.05).sum().to_dict())


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    {"small": small, "presence": presence, "league": league}[sys.argv[1]](*sys.argv[2:])
