"""The Gaussian log-likelihood with the mean profiled out, its gradient and its information."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from xspde.common import Array
from xspde.common.threads import Runner, cores, parallel_map
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.engine import Coefficients, Solution, Solver, State

# From the generalised least-squares coefficients and their precision, to the posterior mode, its
# precision and the log prior density there.
MeanPrior = Callable[[Array, Array], tuple[Array, Array, float]]

_KEPT_BYTES = 5e8  # of factors; further groups are factored again when they are needed
_INFORMATION_NUMBERS = 2e7
_TASKS = 32


@dataclass(frozen=True, eq=False)
class Part:
    """One group, conditioned on."""

    group: ReplicateGroup
    solver: Solver
    solved: Solution  # for the group's columns
    coefficients: Array  # (k, replicates)
    covariance: Array  # (k, k): of the coefficients

    @property
    def mix(self) -> Array:
        """Turns the columns into the residuals from the mean."""
        return np.vstack([np.eye(len(self.group.replicates)), -self.coefficients])


class Conditioned:
    """Data under given parameters. With `run`, the groups are shared out over a cluster."""

    def __init__(
        self,
        data: Data,
        state: State,
        mean_prior: MeanPrior | None = None,
        run: Runner | None = None,
    ) -> None:
        self.data, self.state, self._run = data, state, run
        self._kept: dict[int, tuple[Solver, Solution]] = {}
        deviances, grams, sums = zip(*self._over_groups(Conditioned._statistics), strict=True)
        deviance = sum(deviances)
        self.log_prior = 0.0
        if data.separate:
            self._covariances = [pseudo_inverse(gram) for gram in grams]
            self._coefficients = [c @ s for c, s in zip(self._covariances, sums, strict=True)]
        else:
            precision = np.tensordot([s.shape[1] for s in sums], grams, 1)
            shared = pseudo_inverse(precision) @ np.hstack(sums).sum(axis=1)
            if mean_prior is not None:
                shared, precision, self.log_prior = mean_prior(shared, precision)
            self._covariances = [pseudo_inverse(precision)] * len(grams)
            self._coefficients = [np.tile(shared[:, None], s.shape[1]) for s in sums]
        for gram, total, beta in zip(grams, sums, self._coefficients, strict=True):
            deviance += np.vdot(beta, gram @ beta - 2 * total)
        self.log_likelihood = -float(deviance) / 2

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_run": None}

    def _over_groups(self, method: Callable[..., Any], *arguments: Any) -> list[Any]:
        count = len(self.data.groups)
        if self._run is None or count == 1:
            # Small meshes cannot keep several cores busy each, but their groups together can.
            many = count >= 8 * cores()
            return parallel_map(
                lambda index: method(self, index, *arguments), range(count), worth=many
            )
        batches = np.array_split(np.arange(count), min(count, _TASKS))
        return [
            found
            for batch in self._run(_batch, batches, self, method, arguments)
            for found in batch
        ]

    def _factor(self, index: int) -> tuple[Solver, Solution]:
        if index in self._kept:
            return self._kept[index]
        solver = self.state.given(self.data.groups[index])
        found = solver, solver.solve(self.data.groups[index].columns)
        if len(self._kept) * solver.size < _KEPT_BYTES:
            self._kept[index] = found
        return found

    def _statistics(self, index: int) -> tuple[float, Array, Array]:
        """The deviance at a mean of zero, XᵀV⁻¹X, and XᵀV⁻¹y for each replicate."""
        group, (solver, solved) = self.data.groups[index], self._factor(index)
        count = len(group.replicates)
        deviance = count * (solver.log_determinant + group.observed.sum() * np.log(2 * np.pi))
        deviance += np.vdot(group.columns[..., :count], solved.weights[..., :count])
        products = np.tensordot(group.columns[..., count:], solved.weights, ((0, 1), (0, 1)))
        return deviance, products[:, count:], products[:, :count]

    def _part(self, index: int) -> Part:
        mean = self._coefficients[index], self._covariances[index]
        return Part(self.data.groups[index], *self._factor(index), *mean)

    def parts(self, replicates: range | None = None) -> Iterator[Part]:
        """All the groups, or those that hold some of the `replicates`."""
        for index, group in enumerate(self.data.groups):
            if replicates is None or any(r in replicates for r in group.replicates.tolist()):
                yield self._part(index)

    def warm(self) -> None:
        """Do now what predictions from the kept factors would each wait for."""
        for solver, _ in self._kept.values():
            solver.inverse_blocks(cross=False)

    def means(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each group: its replicates, their coefficients and the covariance of those."""
        replicates = [group.replicates for group in self.data.groups]
        return zip(replicates, self._coefficients, self._covariances, strict=True)

    def derivatives(self, tangents: Coefficients) -> tuple[Array, Array]:
        """The gradient, and the average information ½ rᵀP V_a P V_b P r.

        `tangents` holds the derivatives of the engine's coefficients, parameters first.
        """
        found = self._over_groups(Conditioned._slopes, tangents)
        gradient, information, leak = (np.sum(part, axis=0) for part in zip(*found, strict=True))
        gradient = gradient + self.data.values.shape[2] * _chain(self.state.sensitivity(), tangents)
        information -= leak.T @ self._covariances[0] @ leak
        return gradient, (information + information.T) / 4

    def _slopes(self, index: int, tangents: Coefficients) -> tuple[Array, Array, Array]:
        """A group's gradient, twice its information, and what a shared mean takes from that."""
        part, q = self._part(index), len(tangents["nugget"])
        residual, count = part.solved.combine(part.mix), len(part.group.replicates)
        gradient = _chain(part.solver.sensitivity(residual), tangents)
        # The information is an average, which some of many replicates estimate well enough.
        room = _INFORMATION_NUMBERS / (q * max(residual.field[..., 0].size, 1))
        used = int(np.clip(room, 1, count))
        changes = part.solver.changes(
            Solution(residual.weights[..., :used], residual.field[..., :used]), tangents
        )
        solved = part.solver.solve(changes.reshape(*changes.shape[:2], used * q)).weights
        solved = solved.reshape(changes.shape)
        information = changes.reshape(-1, q).T @ solved.reshape(-1, q)
        overlap = np.tensordot(part.group.columns[..., count:], solved, ((0, 1), (0, 1)))
        if self.data.separate:
            information -= np.einsum(
                "kca,kl,lcb->ab", overlap, part.covariance, overlap, optimize=True
            )
        leak = overlap.sum(axis=1) * (used == count and not self.data.separate)
        return gradient, information * count / used, leak


def _batch(
    indices: Array, conditioned: Conditioned, method: Callable[..., Any], arguments: Any
) -> list[Any]:
    return [method(conditioned, index, *arguments) for index in indices.tolist()]


def _chain(sensitivity: Coefficients, tangents: Coefficients) -> Array:
    terms = (np.tensordot(tangents[key], value, value.ndim) for key, value in sensitivity.items())
    return sum(terms, np.zeros(()))


def pseudo_inverse(matrix: Array) -> Array:
    """The inverse of a positive semi-definite matrix, whatever the scales of its rows."""
    if not matrix.size:
        return matrix
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    scales = np.outer(scale, scale)
    return np.linalg.pinv((matrix + matrix.T) / (2 * scales), 1e-12, hermitian=True) / scales
