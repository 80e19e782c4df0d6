"""The optimiser's coordinates θ: of order one, free of units, and valid anywhere in a box."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xspde.common import Array
from xspde.model import matern
from xspde.model.process import Process, SystemSum
from xspde.model.system import System
from xspde.parameters.start import Guess

_CORRELATION = 4.5  # the bound on atanh of a partial correlation: 0.99975
_SOFT = 0.02


class Coordinate(NamedTuple):
    """`name` is the row of the summary that it moves most directly."""

    name: str
    start: float
    lower: float
    upper: float


class Family(ABC):
    """Maps some coordinates to a part of the model."""

    coordinates: list[Coordinate]

    @abstractmethod
    def build(self, theta: Array) -> Any: ...


def correlation_coordinates(names: Sequence[str], root: Array, label: str) -> list[Coordinate]:
    """The atanh of the partial correlations behind a Cholesky factor with unit rows."""
    left = np.sqrt(np.maximum(1 - np.cumsum(root**2, axis=1) + root**2, 1e-12))
    angle = np.arctanh(np.clip(root / left, -0.9995, 0.9995))
    pairs = np.transpose(np.tril_indices(len(names), -1)).tolist()
    return [
        Coordinate(label.format(names[j], names[i]), angle[i, j], -_CORRELATION, _CORRELATION)
        for i, j in pairs
    ]


def correlation_root(theta: Array, size: int) -> Array:
    partial = np.eye(size)
    partial[np.tril_indices(size, -1)] = np.tanh(theta)
    left = np.cumprod(np.sqrt(1 - partial**2), axis=1)
    return partial * np.hstack([np.ones((size, 1)), left[:, :-1]])


def margin_coordinates(
    names: Sequence[str], kappa: Array, sd: Array, limits: tuple[Array, Array], tag: str = ""
) -> list[Coordinate]:
    """log(1/κ) for each variable, then log sd."""
    lengths = zip(names, -np.log(kappa), *np.log(limits), strict=True)
    spreads = zip(names, np.log(sd), strict=True)
    return [Coordinate(f"range[{n}]{tag}", *rest) for n, *rest in lengths] + [
        Coordinate(f"sd[{n}]{tag}", value, value - 9, value + 9) for n, value in spreads
    ]


@dataclass(frozen=True, eq=False)
class Shape:
    """What is settled about a system before it is estimated. NaN in `noise_kappa` ties it."""

    structure: str
    alpha: Array
    noise_alpha: Array
    noise_kappa: Array
    free_noise: bool
    anisotropic: bool
    dim: int

    @property
    def nu(self) -> Array:
        return self.alpha.diagonal() + self.noise_alpha - self.dim / 2


class SystemFamily(Family):
    """Systems as departures from the "matern" one, whose coordinates are range, sd, correlation.

    "triangular" frees each κ_ij below the diagonal, holding the entry's size at ‖k‖ = κ_jj.
    "full" adds entries above the diagonal of an order lower than their column's. That
    identifies it where `FullFamily`, which reaches more systems, does not apply.
    """

    def __init__(
        self,
        names: Sequence[str],
        shape: Shape,
        start: Guess | System,
        limits: tuple[float, float],
        tag: str = "",
    ) -> None:
        p, self._shape = len(names), shape
        # The smoothest noise goes first, so that it drives the rough variables and not the reverse.
        ranked = shape.structure == "matern"
        self._order = np.argsort(-shape.noise_alpha * ranked, kind="stable")
        self._back = np.ix_(*[np.argsort(self._order)] * 2)
        self._lower = np.tri(p, dtype=bool)[self._back]
        if shape.structure == "independent":
            self._lower = np.eye(p, dtype=bool)
        below = self._lower & ~np.eye(p, dtype=bool)
        self._bent = below & (shape.alpha > 0) & (shape.structure in ("triangular", "full"))
        self._above = ~self._lower & (shape.structure == "full")
        self._free_noise = (shape.noise_alpha > 0) & shape.free_noise

        kappa, sd, root, bend, feedback, noise = self._read(start)
        factor = np.sqrt(8 * shape.nu)
        groups = [
            margin_coordinates(names, kappa, sd, (limits[0] / factor, limits[1] / factor), tag),
            correlation_coordinates(
                [names[j] for j in self._order], root, "correlation[{},{}]" + tag
            )
            if below.any()
            else [],
            [
                Coordinate(f"kappa[{names[i]},{names[j]}]{tag}", bend[i, j], -5, 5)
                for i, j in np.argwhere(self._bent)
            ],
            [
                Coordinate(f"b[{names[i]},{names[j]}]{tag}", feedback[i, j], -30, 30)
                for i, j in np.argwhere(self._above)
            ],
            [
                Coordinate(f"noise_kappa[{names[j]}]{tag}", noise[j], -4, 4)
                for j in np.flatnonzero(self._free_noise).tolist()
            ],
            [
                Coordinate(f"ratio{tag}", part, -2.5, 2.5)
                for part in getattr(start, "stretch", None) or (0.0, 0.0)
                if shape.anisotropic
            ],
        ]
        self.coordinates = [coordinate for group in groups for coordinate in group]
        self._cuts = np.cumsum([p, p] + [len(group) for group in groups[1:-1]])

    def build(self, theta: Array) -> System:
        shape, p = self._shape, len(self._order)
        length, spread, angles, bend, feedback, noise, stretch = np.split(theta, self._cuts)
        own, sd = np.exp(-length), np.exp(spread)
        noise_kappa = np.where(np.isnan(shape.noise_kappa), own, shape.noise_kappa)
        noise_kappa[self._free_noise] *= np.exp(noise)
        root = correlation_root(angles, p)[self._back] if len(angles) else np.eye(p)
        tied = matern.tied_system(
            sd[:, None] * root,
            own,
            shape.alpha.diagonal(),
            shape.noise_alpha,
            noise_kappa,
            self._lower,
            shape.dim,
        )
        kappa, b = tied.kappa.copy(), tied.b.copy()
        kappa[self._bent] *= np.exp(bend)
        b[self._above] = feedback * self._feedback_unit(b, own, sd)[self._above]
        b *= (2 * own**2) ** (tied.alpha / 2) / (kappa**2 + own**2) ** (shape.alpha / 2)
        return replace(
            tied,
            b=b,
            kappa=kappa,
            alpha=shape.alpha,
            coupled=self._lower | self._above,
            stretch=(float(stretch[0]), float(stretch[1])) if len(stretch) else None,
        )

    def _read(self, start: Guess | System) -> tuple[Array, ...]:
        """κ, sd, the correlations' root, and the three kinds of departure, near a start."""
        shape, p = self._shape, len(self._order)
        none = np.zeros((p, p)), np.zeros((p, p)), np.zeros(p)
        if isinstance(start, System) and not self._contains(start):
            process = SystemSum((start,))
            start = Guess(process.ranges, process.sd, none[2], none[2], process.correlation)
        if isinstance(start, Guess):
            root = np.linalg.cholesky(start.correlation[np.ix_(self._order, self._order)])
            return np.sqrt(8 * shape.nu) / start.range, start.sd, root, *none

        alpha = shape.alpha.diagonal()
        own = np.where(alpha > 0, start.kappa.diagonal(), start.noise_kappa)
        b = start.b * np.sign(start.b.diagonal())[:, None]
        b = b * (start.kappa**2 + own**2) ** (start.alpha / 2) / (2 * own**2) ** (alpha / 2)
        overlaps = matern.overlaps(own, alpha, shape.noise_alpha, start.noise_kappa, shape.dim)
        mixing = np.linalg.inv(b * self._lower) * np.sqrt(np.einsum("jji->ji", overlaps))
        sd = np.linalg.norm(mixing, axis=1)
        root = np.tril((mixing / sd[:, None])[np.ix_(self._order, self._order)])
        bend = np.log(np.where(start.coupled, np.maximum(start.kappa / own, 1e-9), 1))
        noise = np.log(np.where(shape.noise_alpha > 0, start.noise_kappa / own, 1))
        return own, sd, root, bend, b / self._feedback_unit(b, own, sd), noise

    def _feedback_unit(self, b: Array, kappa: Array, sd: Array) -> Array:
        """The b_ij at which x_j weighs a third as much in equation i as x_i does."""
        weight = kappa ** self._shape.alpha.diagonal() * sd
        return (b.diagonal() * weight)[:, None] / (3 * weight)

    def _contains(self, system: System) -> bool:
        shape = self._shape
        return bool(
            system.coupled.diagonal().all()
            and not (system.coupled & ~(self._lower | self._above)).any()
            and (system.alpha == shape.alpha)[system.coupled].all()
            and (system.noise_alpha == shape.noise_alpha).all()
        )


class ShiftFamily(Family):
    """The shifts of all variables but the first, in units of `length`."""

    def __init__(self, names: Sequence[str], start: Array, length: float) -> None:
        self.length, self._dim = length, start.shape[1]
        self.coordinates = [
            Coordinate(f"shift_{axis}[{name}]", value / length, -20, 20)
            for name, row in zip(names[1:], start[1:] - start[0], strict=True)
            for axis, value in zip("xyz", row, strict=False)
        ]

    def build(self, theta: Array) -> Array:
        return np.vstack([np.zeros(self._dim), self.length * theta.reshape(-1, self._dim)])


class NuggetFamily(Family):
    """The nugget's covariance. NaN in `known` marks a standard deviation to estimate.

    θ = log(τ² / local² + SOFT) is logarithmic for a large nugget and linear in τ² for a small one,
    so that zero is within reach, and the way back from it is not flat.
    """

    def __init__(self, names: Sequence[str], known: Array, start: Guess, correlated: bool) -> None:
        self._known, self._free = known, np.flatnonzero(np.isnan(known))
        self._local = start.local[self._free]
        first = np.log((start.nugget / start.local) ** 2 + _SOFT)
        self.coordinates = [
            Coordinate(f"nugget[{names[j]}]", first[j], np.log(_SOFT + 1e-4), 12)
            for j in self._free.tolist()
        ]
        if correlated:
            label = "nugget_correlation[{},{}]"
            self.coordinates += correlation_coordinates(names, np.eye(len(names)), label)

    def build(self, theta: Array) -> Array:
        sd, count = self._known.copy(), len(self._free)
        sd[self._free] = self._local * np.sqrt(np.exp(theta[:count]) - _SOFT)
        if len(theta) == count:
            return np.diag(sd**2)
        root = sd[:, None] * correlation_root(theta[count:], len(sd))
        return root @ root.T


class Parameters:
    """All the coordinates: those of each scale, the shifts if any, and the nugget."""

    def __init__(self, fields: Sequence[Family], shift: Family | None, nugget: Family) -> None:
        self.fields, self.shift = fields, shift
        self._families = [*fields, *([shift] if shift else []), nugget]
        coordinates = [c for family in self._families for c in family.coordinates]
        self.names = [coordinate.name for coordinate in coordinates]
        self.start, self.lower, self.upper = np.array([c[1:] for c in coordinates], float).T
        self.start = np.clip(self.start, self.lower, self.upper)
        self._cuts = np.cumsum([len(family.coordinates) for family in self._families])[:-1]

    def build(self, theta: Array) -> tuple[Process, Array]:
        """The process, and the nugget's covariance."""
        pairs = zip(self._families, np.split(theta, self._cuts), strict=True)
        *parts, nugget = (family.build(part) for family, part in pairs)
        if isinstance(parts[0], Process):
            return parts[0], nugget
        shift = parts.pop() if self.shift else None
        return SystemSum(tuple(parts), shift), nugget
