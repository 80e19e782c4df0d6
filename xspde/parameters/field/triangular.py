"""Coordinates for one system, as departures from the "matern" one.

The "matern" system ties each column of κ, and its coordinates are each variable's log(1/κ_jj) and
log sd, and the correlations. The other structures depart from it:

- "triangular" frees each κ_ij below the diagonal, as log(κ_ij / κ_jj). The entry's size at
  ‖k‖ = κ_jj is held, so that the sds and correlations hardly move with it.
- "full" adds feedback above the diagonal, of an order lower than its column's. That identifies
  it where the form in `full.py`, which reaches more systems, does not apply.
- A noise's own κ_j is freed as log(κ_j / κ_jj).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.messages import Argument, Note, Phrase
from xspde.common.types import Structure
from xspde.model import matern
from xspde.model.process import SystemSum
from xspde.model.system import System
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.correlations import correlation_root
from xspde.parameters.field import margins
from xspde.parameters.group import Coordinate
from xspde.parameters.orders import Orders
from xspde.parameters.start import Guess

_FAR_FROM_TIED = Note(
    Phrase(
        "is at its bound: it is as far from the κ that ",
        Argument("structure", "matern"),
        " would give it as the model allows, and the data do not determine how far.",
    )
)


@dataclass(frozen=True, eq=False)
class Template:
    """All that one scale's coordinates depend on, besides their start."""

    names: tuple[str, ...]
    structure: Structure
    orders: Orders
    range_limits: tuple[float, float]
    tag: str


class _Start(NamedTuple):
    kappa: Array  # (p,)
    sd: Array  # (p,)
    root: Array  # (p, p): of the correlations, in the order in which the noises enter
    log_kappa_ratio: Array  # (p, p)
    feedback: Array  # (p, p)
    log_noise_ratio: Array  # (p,)


class TriangularForm:
    def __init__(self, template: Template, start: Guess | System) -> None:
        structure, orders, p = template.structure, template.orders, len(template.names)
        self._orders = orders
        self._sequence = np.arange(p)
        if structure == "matern":
            # The smoothest noise goes first, to drive the rough variables and not the reverse.
            self._sequence = np.argsort(-orders.noise_alpha, kind="stable")
        place = np.argsort(self._sequence)
        self._to_given_order = np.ix_(place, place)

        # Masks of the entries that each kind of coordinate moves.
        diagonal = np.eye(p, dtype=bool)
        self._lower = np.tri(p, dtype=bool)[self._to_given_order]
        if structure == "independent":
            self._lower = diagonal
        self._below = self._lower & ~diagonal
        self._free_kappa = self._below & (orders.alpha > 0) & (structure != "matern")
        self._feedback = ~self._lower & (structure == "full")
        self._free_noise = (orders.noise_alpha > 0) & orders.free_noise_kappa

        kinds = self._coordinates(template, self._start(start))
        self.coordinates = [coordinate for kind in kinds for coordinate in kind]
        self._cuts = np.cumsum([len(kind) for kind in kinds[:-1]])

    def _coordinates(self, template: Template, start: _Start) -> list[list[Coordinate]]:
        """The coordinates of each kind, in the order in which `build` takes them."""
        names, tag = template.names, template.tag
        shortest, longest = (
            limit / np.sqrt(8 * self._orders.nu) for limit in template.range_limits
        )
        correlations = []
        if self._below.any():
            sequence = [names[j] for j in self._sequence]
            correlations = margins.pair_coordinates(sequence, start.root, tag)
        ratios, notes = start.log_kappa_ratio, BoundNotes.both(_FAR_FROM_TIED)
        kappas = [
            Coordinate(f"kappa[{names[i]},{names[j]}]{tag}", ratios[i, j], -5, 5, notes)
            for i, j in np.argwhere(self._free_kappa)
        ]
        feedback = [
            Coordinate(f"b[{names[i]},{names[j]}]{tag}", start.feedback[i, j], -30, 30)
            for i, j in np.argwhere(self._feedback)
        ]
        noise_kappas = [
            Coordinate(f"noise_kappa[{names[j]}]{tag}", start.log_noise_ratio[j], -4, 4)
            for j in np.flatnonzero(self._free_noise)
        ]
        return [
            margins.range_coordinates(names, start.kappa, shortest, longest, tag),
            margins.sd_coordinates(names, start.sd, tag),
            correlations,
            kappas,
            feedback,
            noise_kappas,
        ]

    def sd(self, theta: Array) -> Array:
        """The sds of the "matern" system that θ departs from."""
        return np.exp(np.split(theta, self._cuts)[1])

    def build(self, theta: Array) -> System:
        orders, p = self._orders, len(self._sequence)
        log_length, log_sd, correlations, log_kappa_ratio, feedback, log_noise_ratio = np.split(
            theta, self._cuts
        )
        kappa_jj, sd = np.exp(-log_length), np.exp(log_sd)
        noise_kappa = np.where(np.isnan(orders.noise_kappa), kappa_jj, orders.noise_kappa)
        noise_kappa[self._free_noise] *= np.exp(log_noise_ratio)
        root = np.eye(p)
        if len(correlations):
            root = correlation_root(correlations, p)[self._to_given_order]
        tied = matern.tied_system(
            sd[:, None] * root,
            kappa_jj,
            orders.alpha.diagonal(),
            orders.noise_alpha,
            noise_kappa,
            self._lower,
            orders.dim,
        )

        kappa, b = tied.kappa.copy(), tied.b.copy()
        kappa[self._free_kappa] *= np.exp(log_kappa_ratio)
        b[self._feedback] = feedback * self._feedback_unit(b, kappa_jj, sd)[self._feedback]
        tied_size = (2 * kappa_jj**2) ** (tied.alpha / 2)
        b *= tied_size / (kappa**2 + kappa_jj**2) ** (orders.alpha / 2)
        coupled = self._lower | self._feedback
        return replace(tied, b=b, kappa=kappa, alpha=orders.alpha, coupled=coupled)

    def _start(self, start: Guess | System) -> _Start:
        if isinstance(start, Guess):
            return self._start_at_margins(start.range, start.sd, start.correlation)
        if self._contains(start):
            return self._start_at_system(start)
        process = SystemSum((start,))
        return self._start_at_margins(process.ranges, process.sd, process.correlation)

    def _start_at_margins(self, ranges: Array, sd: Array, correlation: Array) -> _Start:
        p = len(sd)
        kappa = np.sqrt(8 * self._orders.nu) / ranges
        root = np.linalg.cholesky(correlation[np.ix_(self._sequence, self._sequence)])
        return _Start(kappa, sd, root, np.zeros((p, p)), np.zeros((p, p)), np.zeros(p))

    def _start_at_system(self, system: System) -> _Start:
        """The inverse of `build`."""
        orders, alpha = self._orders, self._orders.alpha.diagonal()
        kappa_jj = np.where(alpha > 0, system.kappa.diagonal(), system.noise_kappa)
        b = system.b * np.sign(system.b.diagonal())[:, None]
        size = (system.kappa**2 + kappa_jj**2) ** (system.alpha / 2)
        b = b * size / (2 * kappa_jj**2) ** (alpha / 2)

        overlaps = matern.overlaps(
            kappa_jj, alpha, orders.noise_alpha, system.noise_kappa, orders.dim
        )
        mixing = np.linalg.inv(b * self._lower) * np.sqrt(np.einsum("jji->ji", overlaps))
        sd = np.linalg.norm(mixing, axis=1)
        root = np.tril((mixing / sd[:, None])[np.ix_(self._sequence, self._sequence)])
        kappa_ratio = np.where(system.coupled, np.maximum(system.kappa / kappa_jj, 1e-9), 1)
        noise_ratio = np.where(orders.noise_alpha > 0, system.noise_kappa / kappa_jj, 1)
        feedback = b / self._feedback_unit(b, kappa_jj, sd)
        return _Start(kappa_jj, sd, root, np.log(kappa_ratio), feedback, np.log(noise_ratio))

    def _feedback_unit(self, b: Array, kappa: Array, sd: Array) -> Array:
        """The b_ij at which x_j weighs a third as much in equation i as x_i does."""
        weight = kappa ** self._orders.alpha.diagonal() * sd
        return (b.diagonal() * weight)[:, None] / (3 * weight)

    def _contains(self, system: System) -> bool:
        """Whether some θ gives exactly this system."""
        return bool(
            system.coupled.diagonal().all()
            and not (system.coupled & ~(self._lower | self._feedback)).any()
            and np.isclose(system.alpha, self._orders.alpha)[system.coupled].all()
            and (system.noise_alpha == self._orders.noise_alpha).all()
        )

    def with_real_kappa(self, theta: Array) -> "TriangularForm":
        """Every κ of this form is real already."""
        return self
