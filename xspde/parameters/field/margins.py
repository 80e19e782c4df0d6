"""Ranges, sds and correlations: the coordinates, rows and priors that every field has."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from xspde.common import Array
from xspde.model.parameters import Parameters
from xspde.model.process import Process
from xspde.parameters.correlations import correlation_coordinates
from xspde.parameters.group import Coordinate, Setup, undetermined
from xspde.parameters.rows import CORRELATION, POSITIVE, Labels, Row, Section
from xspde.priors import Distribution, pc_range, pc_sd

RANGE_AT_BOUND = undetermined(
    "A very long range suggests a trend (try mean='linear'), and a short one pure noise."
)
_CORRELATION_AT_BOUND = undetermined(
    "Two variables may repeat each other, or differ too much in range."
)
LEEWAY = 10.0  # of a fixed range or sd past the bounds, in its logarithm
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
    start, lower, upper = -np.log(kappa), np.log(shortest), np.log(longest)
    return [
        Coordinate(f"range[{name}]{tag}", start[j], lower[j], upper[j], RANGE_AT_BOUND, LEEWAY)
        for j, name in enumerate(names)
    ]


def sd_coordinates(names: Sequence[str], sd: Array, tag: str = "") -> list[Coordinate]:
    """log sd for each variable."""
    return [
        Coordinate(f"sd[{name}]{tag}", start, start - _SD_SPAN, start + _SD_SPAN, leeway=LEEWAY)
        for name, start in zip(names, np.log(sd), strict=True)
    ]


def pair_coordinates(names: Sequence[str], root: Array, tag: str = "") -> list[Coordinate]:
    """The correlations, starting from their Cholesky factor."""
    row_name = partial(_correlation_name, tag=tag)
    return correlation_coordinates(names, root, row_name, _CORRELATION_AT_BOUND)


def margin_rows(labels: Labels, scale: int | None = None, tag: str = "") -> list[Row]:
    """The rows of the whole field, or of one of its scales."""
    names, reader = labels.names, _Reader(scale)
    rows = []
    for j, name in enumerate(names):
        read = partial(reader.range, j)
        rows.append(Row(f"range[{name}]{tag}", read, POSITIVE, Section.MARGINS, labels.length))
    for j, name in enumerate(names):
        read = partial(reader.sd, j)
        rows.append(Row(f"sd[{name}]{tag}", read, POSITIVE, Section.MARGINS, labels.units[j]))
    for i, j in combinations(range(len(names)), 2):
        name = _correlation_name(names[i], names[j], tag)
        alias = _correlation_name(names[j], names[i], tag)
        read = partial(reader.correlation, i, j)
        rows.append(Row(name, read, CORRELATION, Section.MARGINS, alias=alias))
    return rows


def pc_priors(setup: Setup, tag: str = "") -> dict[str, Distribution]:
    """5% on a range below the sites' spacing, and 5% on an sd above three times the data's."""
    priors = {}
    for j, name in enumerate(setup.names):
        sd = float(np.nanstd(setup.data.residuals[:, j]))
        priors[f"range[{name}]{tag}"] = pc_range(setup.spacing, dim=setup.data.dim)
        priors[f"sd[{name}]{tag}"] = pc_sd(3 * sd)
    return priors


def _correlation_name(first: str, second: str, tag: str) -> str:
    return f"correlation[{first},{second}]{tag}"


@dataclass(frozen=True)
class _Reader:
    scale: int | None

    def range(self, j: int, parameters: Parameters) -> float:
        return self._process(parameters).ranges[j]

    def sd(self, j: int, parameters: Parameters) -> float:
        return self._process(parameters).sd[j]

    def correlation(self, i: int, j: int, parameters: Parameters) -> float:
        return self._process(parameters).correlation[i, j]

    def _process(self, parameters: Parameters) -> Process:
        if self.scale is None:
            return parameters.process
        return parameters.spde.scales[self.scale]
