"""Ranges, sds and correlations: the coordinates, rows and priors that every field has."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xspde.common import Array
from xspde.common.messages import Note
from xspde.model.parameters import Parameters
from xspde.model.process import Process
from xspde.model.temporal import TIMELESS, Temporal
from xspde.parameters import weak
from xspde.parameters.bounds import UNDETERMINED, BoundNotes, at_lowest
from xspde.parameters.correlations import correlation_coordinates
from xspde.parameters.group import Coordinate, Setup
from xspde.parameters.rows import (
    Labels,
    Row,
    Section,
    correlation_rows,
    sd_rows,
    variable_rows,
)
from xspde.priors import Distribution, pc_range, pc_sd

_OF_RANGE = BoundNotes.meaning(
    "at these sites, so short a pattern cannot be told from noise.",
    "so long a pattern acts as a level or a trend, and the data do not determine its range.",
    alarm=True,
)
_OF_SD = BoundNotes(at_lowest("this field has next to no variance.", alarm=True), UNDETERMINED)
_CORRELATION_AT_BOUND = Note(
    "is at its bound: one field follows from the other, or from several, as closely as the model "
    "allows. Variables may repeat each other, or differ too much in range.",
    alarm=True,
)
LEEWAY = 10.0  # of a fixed range or sd past the bounds, in its logarithm
# An estimated mean takes up the field's longest wave, whose log variance still counts. That gives
# a curvature of 2α, which is all there is where the range is longer than the region.
_CURVATURE = 4.0
_SD_SPAN = 9  # of an estimated sd about its start, in its logarithm


def scale_tags(count: int) -> list[str]:
    """What ends the names of each scale's rows: nothing for one scale, or else @1, @2 and so on."""
    if count == 1:
        return [""]
    return [f"@{s + 1}" for s in range(count)]


def range_coordinates(
    names: Sequence[str], kappa: Array, shortest: Array, longest: Array, tag: str = ""
) -> list[Coordinate]:
    """log(1/κ) for each variable, with 1/κ between `shortest` and `longest`."""
    logs = zip(names, -np.log(kappa), np.log(shortest), np.log(longest), strict=True)
    return [
        Coordinate(f"range[{name}]{tag}", start, low, high, _OF_RANGE, LEEWAY, curvature=_CURVATURE)
        for name, start, low, high in logs
    ]


def sd_coordinates(names: Sequence[str], sd: Array, tag: str = "") -> list[Coordinate]:
    """log sd for each variable."""
    return [
        Coordinate(f"sd[{name}]{tag}", start, start - _SD_SPAN, start + _SD_SPAN, _OF_SD, LEEWAY)
        for name, start in zip(names, np.log(sd), strict=True)
    ]


def pair_coordinates(names: Sequence[str], root: Array, tag: str = "") -> list[Coordinate]:
    """The correlations, starting from their Cholesky factor."""
    return correlation_coordinates(names, root, "correlation[{},{}]" + tag, _CORRELATION_AT_BOUND)


class Margins(NamedTuple):
    """A field, and the time scales that weaken its correlations."""

    process: Process
    temporal: Temporal = TIMELESS


Finder: TypeAlias = Callable[[Parameters], Margins]


def whole_field(parameters: Parameters) -> Margins:
    return Margins(parameters.process, parameters.temporal)


def one_scale(scale: int, parameters: Parameters) -> Margins:
    return Margins(parameters.spde.scales[scale], parameters.temporal)


def margin_rows(labels: Labels, find: Finder = whole_field, tag: str = "") -> list[Row]:
    """The rows of the field that `find` picks from any parameters."""

    def ranges(parameters: Parameters) -> Array:
        return find(parameters).process.ranges

    def sds(parameters: Parameters) -> Array:
        return find(parameters).process.sd

    def correlations(parameters: Parameters) -> Array:
        process, temporal = find(parameters)
        return process.correlation * temporal.coupling(len(process.sd))

    return [
        *variable_rows("range[{}]" + tag, labels, ranges, Section.MARGINS, labels.length),
        *sd_rows("sd[{}]" + tag, labels, sds, Section.MARGINS, may_vanish=False),
        *correlation_rows("correlation[{},{}]" + tag, labels, correlations, Section.MARGINS),
    ]


def pc_priors(setup: Setup, tag: str = "") -> dict[str, Distribution]:
    """5% on a range below the sites' spacing, and 5% on an sd above three times the data's."""
    priors = {}
    for j, name in enumerate(setup.names):
        sd = float(np.nanstd(setup.data.residuals[:, j]))
        priors[f"range[{name}]{tag}"] = pc_range(setup.spacing, dim=setup.data.dim)
        priors[f"sd[{name}]{tag}"] = pc_sd(3 * sd)
    return priors


def weak_priors(setup: Setup, tag: str = "") -> dict[str, Distribution]:
    priors = {}
    for j, name in enumerate(setup.names):
        priors[f"range[{name}]{tag}"] = weak.of_range(setup.data)
        priors[f"sd[{name}]{tag}"] = weak.of_sd(setup.data, j)
    return priors
