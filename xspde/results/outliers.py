"""The result of `Fit.outliers`."""

import pandas as pd

from xspde.common.errors import conditioning_explained
from xspde.engines.posterior import Posterior
from xspde.fitting.outliers import find_outliers
from xspde.inputs import naming
from xspde.inputs.inputs import Inputs


def outlier_table(inputs: Inputs, posterior: Posterior) -> pd.DataFrame:
    with conditioning_explained():
        found = find_outliers(inputs, posterior)
    places, findings = [], []
    for j, (rows, replicates, expected, surprise) in enumerate(found):
        places.append(naming.labels(inputs, j, rows, replicates))
        columns = {
            "variable": [inputs.names[j]] * len(rows),
            "measured": inputs.values[rows, j, replicates],
            "expected": expected,
            "surprise": surprise,
            "set_aside": inputs.set_aside[rows, j, replicates],
        }
        findings.append(pd.DataFrame(columns))
    where, what = (pd.concat(own, ignore_index=True) for own in (places, findings))
    table = where.rename(columns={name: f"{name}_" for name in what}).join(what)
    return table.sort_values("surprise", key=abs, ascending=False, ignore_index=True)
