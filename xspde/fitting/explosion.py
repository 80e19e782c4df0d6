"""Means that explode on the way back from a transformed scale.

The mean of a log-normal value is exp(m + v / 2), so a large variance v or an extrapolated m can put
a map far above everything that was measured.
"""

import numpy as np

from xspde.common import Array, warn
from xspde.inputs.transforms import IDENTITY, Transform

_FAR_ABOVE = 10  # times the largest observed value


def explosion_message(name: str, transform: Transform, largest: float, means: Array) -> str | None:
    """What to tell the user if some `means`, on the data's scale, lie far above all the data."""
    if transform is IDENTITY or largest <= 0 or not np.any(means > _FAR_ABOVE * largest):
        return None
    # It quotes no predicted value, so that all the chunks of a lazy map give the same warning.
    return (
        f"The back-transform of {name!r} explodes: predicted means are over {_FAR_ABOVE} times its "
        f"largest value, {largest:.4g}. Under a log, values near zero do that, such as zeros with "
        "a small constant added: use transform='sqrt', or map the median with quantiles=0.5. So "
        "does a mean that is extrapolated: keep the target and its covariates near the data's."
    )


def warn_if_exploded(name: str, transform: Transform, largest: float, means: Array) -> None:
    message = explosion_message(name, transform, largest, means)
    if message is not None:
        warn(message)
