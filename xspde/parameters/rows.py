"""The named quantities that users read, fix and put priors on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.model.process import Process, SystemSum

REAL, POSITIVE, CORRELATION = (-np.inf, np.inf), (0.0, np.inf), (-1.0, 1.0)


@dataclass(frozen=True)
class Link:
    """A map from an interval onto the real line."""

    low: float
    high: float

    def forward(self, value: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.log(value - self.low) if np.isfinite(self.low) else 0
            below = np.log(self.high - value) if np.isfinite(self.high) else 0
        return value if (self.low, self.high) == REAL else above - below

    def backward(self, free: Any) -> Any:
        if np.isfinite(self.low) and np.isfinite(self.high):
            return self.low + (self.high - self.low) * special.expit(free)
        with np.errstate(over="ignore"):
            if np.isfinite(self.low):
                return self.low + np.exp(free)
            return self.high - np.exp(-free) if np.isfinite(self.high) else free

    def slope(self, free: float) -> float:
        """The derivative of `backward`."""
        value = self.backward(free)
        gaps = [gap for gap in (value - self.low, self.high - value) if np.isfinite(gap)]
        return float(np.prod(gaps) / (sum(gaps) if len(gaps) == 2 else 1))


@dataclass(frozen=True)
class Quantity:
    """`read` takes the process and the nugget's covariance."""

    link: Link
    read: Callable[[Any, Array], float]


def quantities(names: Sequence[str], process: Process, correlated: bool) -> dict[str, Quantity]:
    """Everything worth naming in models shaped like `process`, in the order of the summary."""
    pairs = list(combinations(range(len(names)), 2))
    found: dict[str, Quantity] = {}

    def add(name: str, domain: tuple[float, float], read: Callable[..., Any], *given: Any) -> None:
        found[name] = Quantity(Link(*domain), partial(read, *given))

    scales = process.scales if isinstance(process, SystemSum) else (process,)
    several = len(scales) > 1
    for s in [None, *range(len(scales) * several)]:
        tag = "" if s is None else f"@{s + 1}"
        for attribute, label in (("ranges", "range"), ("sd", "sd")):
            for j, name in enumerate(names):
                add(f"{label}[{name}]{tag}", POSITIVE, _of_scale, s, attribute, j)
        for i, j in pairs:
            name = f"correlation[{names[i]},{names[j]}]{tag}"
            add(name, CORRELATION, _of_scale, s, "correlation", (i, j))
    for j, name in enumerate(names):
        add(f"nugget[{name}]", POSITIVE, _nugget, j)
    for i, j in pairs if correlated else []:
        add(f"nugget_correlation[{names[i]},{names[j]}]", CORRELATION, _nugget_correlation, i, j)
    if isinstance(process, SystemSum):
        for name, domain, *reader in _of_systems(names, process):
            add(name, domain, *reader)
    else:
        for j, name in enumerate(names):
            add(f"nu[{name}]", POSITIVE, _of_scale, None, "nu", (j, j))
        for (i, j), (label, attribute) in product(pairs, (("range", "cross_ranges"), ("nu", "nu"))):
            add(f"{label}[{names[i]},{names[j]}]", POSITIVE, _of_scale, None, attribute, (i, j))
    return found


def _of_systems(names: Sequence[str], process: SystemSum) -> Iterator[tuple[Any, ...]]:
    tags = [f"@{s + 1}" * (len(process.systems) > 1) for s in range(len(process.systems))]
    for s, system in enumerate(process.systems):
        if system.stretch is not None:
            yield f"ratio{tags[s]}", POSITIVE, _ratio, s
            yield f"angle{tags[s]}", REAL, _angle, s
    for j, name in enumerate(names if process.shift is not None else []):
        for k, axis in enumerate("xyz"[: process.dim] if j else ""):
            yield f"shift_{axis}[{name}]", REAL, _shift, j, k
    for s, system in enumerate(process.systems):
        for i, j in np.argwhere(system.coupled):
            domain = POSITIVE if i == j and system.b[i, j] > 0 else REAL
            yield f"b[{names[i]},{names[j]}]{tags[s]}", domain, _of_system, s, "b", (i, j)
        for i, j in np.argwhere(system.coupled & (system.alpha > 0)):
            name = f"kappa[{names[i]},{names[j]}]{tags[s]}"
            yield name, POSITIVE, _of_system, s, "kappa", (i, j)
        for j in np.flatnonzero(system.noise_alpha).tolist():
            yield f"noise_kappa[{names[j]}]{tags[s]}", POSITIVE, _of_system, s, "noise_kappa", j


def _of_scale(scale: int | None, attribute: str, index: Any, process: Any, _: Array) -> float:
    return getattr(process if scale is None else process.scales[scale], attribute)[index]


def _of_system(scale: int, attribute: str, index: Any, process: SystemSum, _: Array) -> float:
    return getattr(process.systems[scale], attribute)[index]


def _ratio(scale: int, process: SystemSum, _: Array) -> float:
    return process.systems[scale].anisotropy[0]


def _angle(scale: int, process: SystemSum, _: Array) -> float:
    return process.systems[scale].anisotropy[1]


def _shift(j: int, axis: int, process: Any, _: Array) -> float:
    return process.shift[j, axis] - process.shift[0, axis]


def _nugget(j: int, _: Process, nugget: Array) -> float:
    return np.sqrt(nugget[j, j])


def _nugget_correlation(i: int, j: int, _: Process, nugget: Array) -> float:
    return nugget[i, j] / np.sqrt(nugget[i, i] * nugget[j, j]) if nugget[i, j] else 0.0
