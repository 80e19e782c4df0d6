"""The rows of a summary: the named quantities that users read, fix and put priors on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import combinations
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.model.parameters import Parameters

Values = TypeVar("Values", float, Array)
Reader: TypeAlias = Callable[[Parameters], Array]  # gives the values of one kind of row


@dataclass(frozen=True)
class Link:
    """A map from the interval (low, high) onto the real line: the identity, a log or a logit."""

    low: float
    high: float

    def check(self, row: str, value: float, be: str = "be") -> None:
        if not self.low < value < self.high:
            raise SPDEValueError(
                f"{row} cannot {be} {value:g}. It lies between {self.low:g} and {self.high:g}, "
                "ends excluded.",
                names=[row],
            )

    def forward(self, value: Values) -> Values:
        with np.errstate(divide="ignore", invalid="ignore"):
            if np.isfinite(self.low) and np.isfinite(self.high):
                return np.log(value - self.low) - np.log(self.high - value)
            if np.isfinite(self.low):
                return np.log(value - self.low)
            if np.isfinite(self.high):
                return -np.log(self.high - value)
        return value

    def backward(self, linked: Values) -> Values:
        with np.errstate(over="ignore"):
            if np.isfinite(self.low) and np.isfinite(self.high):
                return self.low + (self.high - self.low) * special.expit(linked)
            if np.isfinite(self.low):
                return self.low + np.exp(linked)
            if np.isfinite(self.high):
                return self.high - np.exp(-linked)
        return linked

    def slope(self, linked: float) -> float:
        """The derivative of `backward`."""
        value = self.backward(linked)
        gaps = [gap for gap in (value - self.low, self.high - value) if np.isfinite(gap)]
        if len(gaps) == 2:
            return float(gaps[0] * gaps[1] / (gaps[0] + gaps[1]))
        return float(gaps[0]) if gaps else 1.0


REAL = Link(-np.inf, np.inf)
POSITIVE = Link(0.0, np.inf)
CORRELATION = Link(-1.0, 1.0)


class Section(IntEnum):
    """The parts of a summary, in their order."""

    MARGINS = 0
    DEPTH = 1
    TIME = 2
    SOURCES = 3
    NOISE = 4
    SHAPE = 5
    EQUATIONS = 6  # left out when a fit is displayed


@dataclass(frozen=True)
class Labels:
    """The names and units that rows are written with. A unit that is not known is empty."""

    names: tuple[str, ...]
    units: tuple[str, ...]  # of each variable, on the model's scale
    length: str
    time: str = ""
    depth: str = ""

    def first(self, count: int) -> "Labels":
        return replace(self, names=self.names[:count], units=self.units[:count])


@dataclass(frozen=True)
class Row:
    """One quantity. Its 95% interval is symmetric on the scale of its `link`."""

    name: str
    values: Reader
    index: int | tuple[int, ...]  # of the row among those values
    link: Link
    section: Section
    unit: str = ""
    alias: str | None = None  # another name that users may give it by
    period: float | None = None  # after which it repeats, as a direction does
    draws: float | None = None  # for an sd that may be zero: how many draws tell of it

    def read(self, parameters: Parameters) -> float:
        return self.values(parameters)[self.index]

    def difference(self, value: float, reference: float) -> float:
        """value − reference, by the shorter way round if it repeats."""
        if self.period is None:
            return value - reference
        return (value - reference + self.period / 2) % self.period - self.period / 2


def variable_rows(
    pattern: str, labels: Labels, values: Reader, section: Section, unit: str = ""
) -> list[Row]:
    """A positive row for each variable, whose name fills a `pattern` such as "range[{}]"."""
    return [
        Row(pattern.format(name), values, j, POSITIVE, section, unit)
        for j, name in enumerate(labels.names)
    ]


def sd_rows(
    pattern: str, labels: Labels, values: Reader, section: Section, *, may_vanish: bool
) -> list[Row]:
    """A row for each variable's sd, in its unit."""
    draws = np.inf if may_vanish else None
    return [
        Row(pattern.format(name), values, j, POSITIVE, section, unit, draws=draws)
        for j, (name, unit) in enumerate(zip(labels.names, labels.units, strict=True))
    ]


def correlation_rows(pattern: str, labels: Labels, values: Reader, section: Section) -> list[Row]:
    """A row for each pair of variables, which users may name in either order."""
    return [
        Row(pattern.format(a, b), values, (i, j), CORRELATION, section, alias=pattern.format(b, a))
        for (i, a), (j, b) in combinations(enumerate(labels.names), 2)
    ]
