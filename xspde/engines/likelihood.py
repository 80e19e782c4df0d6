"""The Gaussian log-likelihood with the mean profiled out, its gradient and its information.

Each replicate's N values y, with the design X and the covariance V, add

    −½ (N log 2π + log|V| + (y − Xβ)ᵀ V⁻¹ (y − Xβ)),

where the k coefficients β are estimated by generalised least squares. Derivatives are taken in q
parameters.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from xspde.common import Array
from xspde.common.threads import Runner, parallel_map, serial_blas
from xspde.engines import footprint
from xspde.engines.chain import Chain
from xspde.engines.data import NULL_EIGENVALUE, Data, ReplicateGroup
from xspde.engines.derivatives import (
    OVER_VALUES,
    ConditionedGroup,
    GroupDerivatives,
    GroupTerms,
    MeanEstimate,
    StandInTerms,
)
from xspde.engines.engine import (
    CONSTANTS,
    POWER,
    LikelihoodSolver,
    LikelihoodState,
    Solution,
)
from xspde.model.variation import Scaling

# From the generalised least-squares coefficients and their precision, to the posterior mode, its
# precision and the log prior density there.
MeanPrior: TypeAlias = Callable[[Array, Array], tuple[Array, Array, float]]
_Result = TypeVar("_Result")

_CLUSTER_TASKS = 32


@dataclass(frozen=True, eq=False)
class _Statistics:
    """All that the likelihood needs of one group."""

    deviance: float  # −2 × the log-likelihood at a mean of zero
    gram: Array  # (k, k): XᵀV⁻¹X
    projections: Array  # (k, replicates): XᵀV⁻¹y


class Derivatives(NamedTuple):
    gradient: Array
    information: Array  # (q, q)
    shares: Array  # (n, p, 2), for scaled sites: the sums of `ScalingDerivatives.shares`
    moments: Array  # (3, p): and of its `moments`


class Conditioned:
    """Data under given parameters. With `run`, the groups are shared out over a cluster."""

    def __init__(
        self,
        data: Data,
        state: LikelihoodState,
        mean_prior: MeanPrior | None = None,
        run: Runner | None = None,
        scaling: Scaling | None = None,
    ) -> None:
        self.data = data
        self.state = state
        self.scaling = scaling
        self.groups = [group.scaled(scaling) for group in state.groups(data)]
        # Linked replicates are one column, whose design has the coefficients of them all.
        self._separate = data.separate and data.linking is None
        self._run = run
        self._kept: dict[int, tuple[LikelihoodSolver, Solution]] = {}
        self._at_once = state.groups_at_once(len(self.groups))
        self._kept_bytes = footprint.kept_bytes()
        self._information_bytes = footprint.information_bytes() / self._at_once
        statistics = self.over_groups(Conditioned._statistics)
        if self._separate:
            self._means = _separate_means(self.groups, statistics)
            self.log_prior = 0.0
        else:
            self._means, self.log_prior = _shared_mean(self.groups, statistics, mean_prior)

        deviance = sum(terms.deviance for terms in statistics)
        for terms, mean in zip(statistics, self._means, strict=True):
            beta = mean.coefficients
            deviance += np.vdot(beta, terms.gram @ beta - 2 * terms.projections)
        self._gaussian = -float(deviance) / 2 + data.log_jacobian
        self.of_stand_ins: StandInTerms | None = None  # set once they have settled

    @property
    def log_likelihood(self) -> float:
        extra = self.of_stand_ins
        return self._gaussian if extra is None else self._gaussian + extra.log_likelihood

    def __getstate__(self) -> dict[str, object]:
        # A cluster's client cannot be sent to its workers.
        return vars(self) | {"_run": None}

    def means(self) -> list[MeanEstimate]:
        """The estimate of the mean, for replicates that together are all of them."""
        data = self.data
        if data.linking is None:
            return self._means
        _, coefficients, covariance = self.shared_mean
        count = data.replicate_count
        if not data.separate:
            return [MeanEstimate(np.arange(count), np.tile(coefficients, count), covariance)]
        return [
            MeanEstimate(np.array([r]), coefficients[own], covariance[np.ix_(own, own)])
            for r, own in enumerate(np.arange(len(covariance)).reshape(count, -1))
        ]

    @property
    def shared_mean(self) -> MeanEstimate:
        """That of linked replicates."""
        return self._means[0]

    def parts(self, replicates: Container[int] | None = None) -> Iterator[ConditionedGroup]:
        """All the groups, or those that hold some of the `replicates`."""
        for index, group in enumerate(self.groups):
            if replicates is None or any(r in replicates for r in group.replicates.tolist()):
                yield self.part(index)

    def residuals(self) -> Array:
        """The scaled plain values less their mean: (n, p, R), and 0 where there is none."""
        residuals = np.zeros(self.data.values.shape)
        for group, mean in zip(self.groups, self._means, strict=True):
            residuals[group.index] = group.columns @ mean.to_residuals
            if self.data.responses is not None:
                residuals[group.index] += group.part_of(self.data.plain_values) - group.values
        return residuals

    def warm(self) -> None:
        """Do now what predictions from the kept factors would each wait for."""
        for solver, _ in self._kept.values():
            solver.warm()

    def derivatives(self, chain: Chain) -> Derivatives:
        """The gradient, and the average information ½ rᵀP V_a P V_b P r (q, q).

        V_a is the derivative of V in parameter a, and P = V⁻¹ − V⁻¹X (XᵀV⁻¹X)⁻¹ XᵀV⁻¹.
        """
        by_group = self.over_groups(partial(Conditioned._derivatives, chain=chain))
        signs = [group.sign for group in self.groups]
        gradient = np.tensordot(signs, [terms.gradient for terms in by_group], 1)
        shared_gradient = chain.gradient(self.state.sensitivity())
        gradient = gradient + self.data.replicate_count * shared_gradient
        if POWER in chain.tangents:
            gradient += chain.gradient({POWER: self.data.log_jacobian_slope})

        twice_information = np.tensordot(signs, [terms.twice_information for terms in by_group], 1)
        overlap = np.tensordot(signs, [terms.mean_overlap for terms in by_group], 1)
        twice_information -= overlap.T @ self._means[0].covariance @ overlap
        if self.of_stand_ins is not None and CONSTANTS in chain.tangents:
            gradient += chain.gradient({CONSTANTS: self.of_stand_ins.gradient})
            tangents, own = chain.tangents[CONSTANTS], self.of_stand_ins.information
            twice_information += 2 * np.einsum("ajk,jkl,bjl->ab", tangents, own, tangents)

        shares = np.zeros((len(self.data.points), self.data.size, 2))
        for group, terms in zip(self.groups, by_group, strict=True):
            if terms.shares is not None:
                np.add.at(shares, group.rows, group.sign * terms.shares)
        moments = np.tensordot(signs, [terms.moments for terms in by_group], 1)
        return Derivatives(gradient, (twice_information + twice_information.T) / 4, shares, moments)

    def over_groups(self, method: Callable[["Conditioned", int], _Result]) -> list[_Result]:
        """Call `method(self, index)` for each group, in threads or on the cluster."""
        count = len(self.groups)
        if self._run is None or count == 1:
            return parallel_map(partial(method, self), range(count), threaded=self._at_once > 1)
        batches = np.array_split(np.arange(count), min(count, _CLUSTER_TASKS))
        results: list[_Result] = []
        for batch_results in self._run(_run_batch, batches, self, method):
            results.extend(batch_results)
        return results

    def _solve(self, index: int) -> tuple[LikelihoodSolver, Solution]:
        """Factor a group's V and solve for its columns. The result is kept while there is room."""
        if index in self._kept:
            return self._kept[index]
        group = self.groups[index]
        solver = self.state.solver(group)
        solution = solver.solve(group.columns)
        if len(self.groups) == 1 or (len(self._kept) + 1) * solver.nbytes < self._kept_bytes:
            self._kept[index] = solver, solution
        return solver, solution

    def part(self, index: int) -> ConditionedGroup:
        solver, solution = self._solve(index)
        return ConditionedGroup(self.groups[index], solver, solution, self._means[index])

    def _statistics(self, index: int) -> _Statistics:
        group = self.groups[index]
        solver, solution = self._solve(index)
        count = len(group.replicates)
        deviance = count * (solver.log_determinant + group.observed.sum() * np.log(2 * np.pi))
        if group.sd is not None:
            deviance += 2 * count * np.log(group.sd).sum()
        with serial_blas():  # once woken, its threads would spin beside ours for 0.1 s
            deviance += np.vdot(group.values, solution.weights[..., :count])
            products = group.sign * np.tensordot(group.design, solution.weights, OVER_VALUES)
        return _Statistics(
            group.sign * deviance, gram=products[:, count:], projections=products[:, :count]
        )

    def _derivatives(self, index: int, chain: Chain) -> GroupTerms:
        of_group = GroupDerivatives(self.data, self.part(index), self.state.nugget, chain)
        return of_group.terms(self._information_bytes, self.of_stand_ins, separate=self._separate)


def _run_batch(
    indices: Array, conditioned: Conditioned, method: Callable[[Conditioned, int], _Result]
) -> list[_Result]:
    return [method(conditioned, index) for index in indices.tolist()]


def _separate_means(
    groups: list[ReplicateGroup], statistics: list[_Statistics]
) -> list[MeanEstimate]:
    """β = (XᵀV⁻¹X)⁻¹ XᵀV⁻¹y for each replicate."""
    means = []
    for group, terms in zip(groups, statistics, strict=True):
        covariance = pseudo_inverse(terms.gram)
        means.append(MeanEstimate(group.replicates, covariance @ terms.projections, covariance))
    return means


def _shared_mean(
    groups: list[ReplicateGroup], statistics: list[_Statistics], mean_prior: MeanPrior | None
) -> tuple[list[MeanEstimate], float]:
    """One β for all the replicates, and the log of its prior density."""
    counts = [len(group.replicates) for group in groups]
    precision = np.tensordot(counts, [terms.gram for terms in statistics], 1)
    projection = np.hstack([terms.projections for terms in statistics]).sum(axis=1)
    beta = pseudo_inverse(precision) @ projection
    log_prior = 0.0
    if mean_prior is not None:
        beta, precision, log_prior = mean_prior(beta, precision)
    covariance = pseudo_inverse(precision)
    means = [
        MeanEstimate(group.replicates, np.tile(beta[:, None], len(group.replicates)), covariance)
        for group in groups
    ]
    return means, log_prior


def pseudo_inverse(matrix: Array) -> Array:
    """The inverse of a positive semi-definite matrix, whatever the units of its rows."""
    if matrix.size == 0:
        return matrix
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    units = np.outer(roots, roots)
    unit_free = (matrix + matrix.T) / (2 * units)
    return np.linalg.pinv(unit_free, NULL_EIGENVALUE, hermitian=True) / units
