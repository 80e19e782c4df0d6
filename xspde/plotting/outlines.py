"""Coastlines and national borders, from Natural Earth at 1:50 million. See `datasets/NOTICE`.

The file holds each kind's steps in longitude and latitude, and how many points each line has.
"""

from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Literal, TypeAlias

import numpy as np

from xspde.common import Array

Kind: TypeAlias = Literal["coasts", "borders"]
Ends: TypeAlias = tuple[float, float] | Array

TICK = 0.005  # degrees
_LEAST_SPAN = 1.0  # degrees; on a smaller map, lines that are kilometres off would mislead


@cache
def _lines(kind: Kind) -> Array:
    """The longitudes and latitudes (n, 2), with a row of NaN after each line."""
    with (
        (resources.files(__package__) / "outlines.npz").open("rb") as file,
        np.load(file) as stored,
    ):
        points = TICK * np.cumsum(stored[kind].T, axis=0)
        return np.insert(points, np.cumsum(stored[f"{kind}_lengths"]), np.nan, axis=0)


def suit(longitudes: Ends, latitudes: Ends) -> bool:
    """Whether a box is large enough for lines of this precision."""
    return bool(max(np.ptp(longitudes), np.ptp(latitudes)) >= _LEAST_SPAN)


def within(
    kind: Kind, longitudes: Ends, latitudes: Ends, move: Callable[[Array], Array] | None = None
) -> Array:
    """The lines (n, 2) that reach into a box, in its convention of longitude, parted by NaN.

    `move` leads to the box's degrees, if those are about another pole or meridian.
    """
    if not suit(longitudes, latitudes):
        return np.empty((0, 2))
    low, high = np.sort([longitudes, latitudes]).T
    lines = _lines(kind) if move is None else move(_lines(kind))
    lines = np.insert(lines, np.flatnonzero(np.abs(np.diff(lines[:, 0])) > 180) + 1, np.nan, axis=0)
    west, east = np.nanmin(lines[:, 0]), np.nanmax(lines[:, 0])
    turns = np.arange(np.floor((low[0] - east) / 360), np.ceil((high[0] - west) / 360) + 1)
    points = np.concatenate([lines + np.array([360 * turn, 0]) for turn in turns])
    starts, ends = points[:-1], points[1:]
    reaches = ((np.maximum(starts, ends) >= low) & (np.minimum(starts, ends) <= high)).all(axis=1)
    kept = np.append(reaches, False) | np.append(False, reaches)
    goes_on = np.append(reaches, False)[kept]
    return np.insert(points[kept], np.flatnonzero(~goes_on) + 1, np.nan, axis=0)
