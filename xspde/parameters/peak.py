"""The peak of a function that ripples on a small scale.

A shift slides the sites across the cells, and the likelihood gains or loses a little by where they
fall. Its gradient follows those ripples, and so finds a nearby crest and too sharp a curvature. A
quadratic through values a few edges apart sees the hill beneath them.
"""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from xspde.common import Array

_ROUNDS = 4


def smooth_peak(
    function: Callable[[Array], float], centre: Array, radius: float
) -> tuple[Array, Array]:
    """The peak, and the information there, less what the ripples leave uncertain."""
    size = len(centre)
    rows, columns = np.triu_indices(size)
    cube = qmc.Halton(size + 1, scramble=False).random(2 * (len(rows) + size + 1) + 1)[1:]
    ball = special.ndtri(cube[:, 1:])
    ball *= cube[:, :1] ** (1 / size) / np.linalg.norm(ball, axis=1, keepdims=True)
    ball = np.vstack([ball, -ball])
    terms = np.column_stack([np.ones(len(ball)), ball, ball[:, rows] * ball[:, columns]])
    for _ in range(_ROUNDS):
        values = np.array([function(centre + radius * point) for point in ball])
        kept = np.isfinite(values)
        fitted = np.linalg.lstsq(terms[kept], values[kept] - values[kept].max())[0]
        upper = np.zeros((size, size))
        upper[rows, columns] = fitted[size + 1 :]
        strengths, directions = np.linalg.eigh(-(upper + upper.T))
        inverse = directions / np.maximum(strengths, 0.1) @ directions.T
        step = inverse @ fitted[1 : size + 1]
        centre = centre + radius * step / max(1, np.linalg.norm(step))
        ripple = (
            np.var(terms[kept] @ fitted - values[kept])
            * kept.sum()
            / max(kept.sum() - len(fitted), 1)
        )
        # Neighbouring values share a ripple, so only about half of them count.
        slope_variance = 2 * ripple * size / np.sum(ball[kept] ** 2)
        covariance = radius**2 * (inverse + slope_variance * inverse @ inverse)
        if strengths[0] < 3 * (1 + np.sqrt(ripple)):
            radius *= 2  # the hill hardly shows above the ripples
        elif np.linalg.norm(step) < 0.5:
            break
    return centre, np.linalg.inv(covariance)
