"""What every layer needs: the array type, the warning class and the Earth's radius."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
EARTH_RADIUS = 6371.0  # km

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


class SPDEWarning(UserWarning):
    """A result may be less accurate than it looks, or some of the input was not used."""


def warn(message: str) -> None:
    """Issue an `SPDEWarning` that points at the user's line, however deep we are."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SPDEWarning, stacklevel=level)
