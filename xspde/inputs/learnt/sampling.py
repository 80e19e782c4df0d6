"""The values from which the weights of a variable's covariates are learnt, in blocks."""

import numpy as np
from scipy.spatial.distance import cdist

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines.data import Data
from xspde.engines.functional import in_slots
from xspde.estimation.relevance import Block
from xspde.inputs.learnt.stack import Stack
from xspde.mesh.sizing import compact_parts

# A block's work grows as the cube of its size. So many values determine the weights far better
# than they need be, and the coefficients are estimated from all the values.
_BLOCK, _MOST_VALUES = 1000, 8000
_LEAST_REPLICATES = 50
_WILD = 3.0  # sds
_PERSISTENT_RANGE = 0.15  # of the extent


def blocks_of(data: Data, j: int, stack: Stack) -> list[Block]:
    """Compact blocks of variable j. `data` lack the term of these covariates."""
    rows, replicates = _sampled(data.observed[:, j])
    values = data.residuals[rows, j, replicates]
    errors = in_slots(data.known_error, rows, replicates)[:, j]
    # Or a few wild values would choose whichever covariates happen to set them apart.
    values = np.clip(values, *(_WILD * values.std() * np.array([-1, 1])))
    variance = np.mean(values**2)
    features = stack.encoder(in_slots(stack.readings, rows, replicates))
    design = in_slots(data.design, rows, replicates)
    fixed = design[:, (data.owner == j) & ~data.is_random]
    points = data.points[rows] / data.extent

    blocks = []
    for part in compact_parts(points, _BLOCK):
        others = [
            basis.covariance_of(design[part], data.extent)
            for basis in data.bases
            if basis.variable == j
        ]
        if data.replicate_count > 1:
            # What a station or a time has of its own must not pass for an effect of covariates.
            apart, when = cdist(points[part], points[part]), replicates[part]
            others += [np.exp(-apart / _PERSISTENT_RANGE), apart == 0, when[:, None] == when]
        known = fixed[part] @ fixed[part].T + np.diag(errors[part] / variance)
        scaled = values[part] / np.sqrt(variance)
        blocks.append(
            Block(scaled, features.of_rows(part), points[part], replicates[part], known, others)
        )
    return blocks


def _sampled(observed: Array) -> tuple[Array, Array]:
    """Whole replicates as far as may be, because only within those can a field be seen."""
    seen = np.flatnonzero(observed.any(axis=0))
    count = max(int(_MOST_VALUES * len(seen) / observed.sum()), _LEAST_REPLICATES)
    kept = seen[sample(len(seen), count)]
    rows, columns = np.nonzero(observed[:, kept])
    some = sample(len(rows), _MOST_VALUES)
    return rows[some], kept[columns[some]]
