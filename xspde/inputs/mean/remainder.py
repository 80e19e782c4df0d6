"""What a finite basis lacks at a target, as a few columns of which the data say nothing.

They are short waves in random directions. So each target gets exactly the variance that it lacks,
and that error averages out over many different targets, as it should.
"""

import numpy as np

from xspde.common import Array

COLUMNS = 8
_WAVENUMBER = 30.0  # for coordinates that spread by about 1


def columns(variance: Array, coordinates: Array) -> Array:
    """(m, COLUMNS), whose squares add up to the `variance` (m,) where that is positive."""
    waves = COLUMNS // 2
    directions = np.random.default_rng(0).normal(0, _WAVENUMBER, (coordinates.shape[1], waves))
    angles = coordinates @ directions
    amplitude = np.sqrt(np.maximum(variance, 0) / waves)
    return amplitude[:, None] * np.hstack([np.cos(angles), np.sin(angles)])
