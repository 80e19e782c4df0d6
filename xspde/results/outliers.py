"""The result of `Fit.outliers`, and the values that a map marks as doubtful."""

import pandas as pd

from xspde.common import Array
from xspde.fitting.fitted import Fitted
from xspde.inputs import naming
from xspde.plotting.overlay import MOST_STATIONS


def marked_outliers(fitted: Fitted) -> Array:
    """(n, p, R): the outliers, or with too many places to draw, only the values set aside."""
    inputs = fitted.inputs
    marked = inputs.set_aside.copy()
    if len(inputs.data.places[0]) <= MOST_STATIONS:
        for j, found in enumerate(fitted.outliers):
            marked[found.rows, j, found.replicates] = True
    return marked


def outlier_table(fitted: Fitted) -> pd.DataFrame:
    inputs, places, findings = fitted.inputs, [], []
    for j, (rows, replicates, expected, surprise) in enumerate(fitted.outliers):
        places.append(naming.labels(inputs, j, rows, replicates))
        columns = {
            "variable": [inputs.names[j]] * len(rows),
            "measured": inputs.values[rows, j, replicates],
            "expected": expected,
            "surprise": surprise,
            "set_aside": inputs.set_aside[rows, j, replicates],
        }
        findings.append(pd.DataFrame(columns))
    where, what = (pd.concat(frames, ignore_index=True) for frames in (places, findings))
    table = where.rename(columns={name: f"{name}_" for name in what}).join(what)
    return table.sort_values("surprise", key=abs, ascending=False, ignore_index=True)
