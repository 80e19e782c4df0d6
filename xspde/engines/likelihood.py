"""The Gaussian log-likelihood with the mean profiled out, its gradient and its information.

Each replicate's N values y, with the design X and the covariance V, add

    −½ (N log 2π + log|V| + (y − Xβ)ᵀ V⁻¹ (y − Xβ)),

where the k coefficients β are estimated in `mean.py`. Derivatives are taken in q parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xspde.common import Array
from xspde.common.threads import Runner, parallel_map, serial_blas
from xspde.engines import footprint
from xspde.engines.chain import Chain
from xspde.engines.coefficients import CONSTANTS, POWER
from xspde.engines.data import Data
from xspde.engines.derivatives import (
    OVER_VALUES,
    ConditionedGroup,
    GroupDerivatives,
    GroupTerms,
    PseudoObservationTerms,
    shifts_of,
)
from xspde.engines.engine import Solution, Solver, State
from xspde.engines.mean import (
    MeanEstimate,
    MeanPrior,
    RandomPart,
    SharedMean,
    pseudo_inverse,
    shared_mean,
)
from xspde.model.parameters import Parameters
from xspde.model.variation import SdFactors

_Result = TypeVar("_Result")

_CLUSTER_TASKS = 32


@dataclass(frozen=True, eq=False)
class _Statistics:
    """All that the likelihood needs of one group."""

    deviance: float  # −2 × the log-likelihood at a mean of zero
    gram: Array  # (k, k): XᵀV⁻¹X
    projections: Array  # (k, replicates): XᵀV⁻¹y
    of_shift: Array  # (k,): XᵀV⁻¹ times the shifts of Laplace's method


class LikelihoodDerivatives(NamedTuple):
    gradient: Array
    information: Array  # (q, q)
    shares: Array  # (n, p, 2), for scaled sites: the sums of `SdFactorDerivatives.shares`
    moments: Array  # (3, p): and of its `moments`


class Conditioned:
    """Data under given parameters. With `run`, the groups are shared out over a cluster."""

    def __init__(
        self,
        data: Data,
        state: State[Any],
        mean_prior: MeanPrior | None = None,
        run: Runner | None = None,
        sd_factors: SdFactors | None = None,
    ) -> None:
        self.data = data
        self.state = state
        self.sd_factors = sd_factors
        self.groups = [group.scaled(sd_factors) for group in state.groups(data)]
        self.separate = data.separate and not data.stacks_means  # a mean for each column
        self._mean_prior, self._run = mean_prior, run
        self._kept: dict[int, tuple[Solver, Solution]] = {}
        self._at_once = state.groups_at_once(len(self.groups))
        self._kept_bytes = footprint.kept_bytes()
        self._information_bytes = footprint.information_bytes() / self._at_once
        statistics = self.over_groups(Conditioned._statistics)
        self.log_prior, self.random = 0.0, RandomPart.none(self.groups[0].design.shape[2])
        if self.separate:
            self._means = [_separate_means(terms) for terms in statistics]
        else:
            self._means = self._shared_means(statistics)

        deviance = self.random.deviance + sum(terms.deviance for terms in statistics)
        for terms, mean in zip(statistics, self._means, strict=True):
            beta = mean.coefficients
            deviance += np.vdot(beta, terms.gram @ beta - 2 * terms.projections)
        self._gaussian = -float(deviance) / 2 + data.log_jacobian
        # It is set once they have settled.
        self.of_pseudo_observations: PseudoObservationTerms | None = None

    @property
    def log_likelihood(self) -> float:
        extra = self.of_pseudo_observations
        return self._gaussian if extra is None else self._gaussian + extra.log_likelihood

    def __getstate__(self) -> dict[str, object]:
        # A cluster's client cannot be sent to its workers.
        return vars(self) | {"_run": None}

    def mean_for(self, replicate: int) -> tuple[Array, MeanEstimate]:
        """The coefficients of a replicate's `Data.design_columns`, and the estimate with them."""
        group, column = self._column_of.get(replicate, (0, 0))  # stacked ones have one column
        return self._means[group].coefficients[:, column], self._means[group]

    def mean_of(self, replicate: int) -> tuple[Array, Array]:
        """The k coefficients of `Data.design` in one replicate, and their covariance."""
        coefficients, estimate = self.mean_for(replicate)
        count = len(self.data.owner)
        first = replicate * count if self.data.stacks_means else 0
        span = slice(first, first + count)
        return coefficients[span], estimate.covariance[span, span]

    @cached_property
    def _column_of(self) -> dict[int, tuple[int, int]]:
        return {
            replicate: (index, column)
            for index, group in enumerate(self.groups)
            if len(group.slots) == 1
            for column, replicate in enumerate(group.replicates.tolist())
        }

    def mean_under(self, parameters: Parameters) -> tuple[SharedMean, float]:
        """The shared mean under other basis effects, and its part of the log-likelihood."""
        gram, projection = self._gram, self._projection
        mean = shared_mean(
            self.data, parameters, gram, projection, self._of_shift, self._mean_prior
        )
        deviance = mean.coefficients @ (gram @ mean.coefficients - 2 * projection)
        return mean, mean.log_prior - float(deviance + mean.random.deviance) / 2

    def _shared_means(self, statistics: list[_Statistics]) -> list[MeanEstimate]:
        counts = [group.count for group in self.groups]
        self._gram = np.tensordot(counts, [terms.gram for terms in statistics], 1)
        self._projection = np.hstack([terms.projections for terms in statistics]).sum(axis=1)
        self._of_shift = np.sum([terms.of_shift for terms in statistics], axis=0)
        mean, _ = self.mean_under(self.state.parameters)
        coefficients, covariance, self.log_prior, self.random = mean
        return [MeanEstimate(np.tile(coefficients[:, None], c), covariance) for c in counts]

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

    def derivatives(self, chain: Chain) -> LikelihoodDerivatives:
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
        gradient += chain.gradient(self.random.sensitivity)

        twice_information = np.tensordot(signs, [terms.twice_information for terms in by_group], 1)
        overlap = np.tensordot(signs, [terms.mean_overlap for terms in by_group], 1)
        twice_information -= overlap.T @ self._means[0].covariance @ overlap
        if self.of_pseudo_observations is not None and CONSTANTS in chain.tangents:
            gradient += chain.gradient({CONSTANTS: self.of_pseudo_observations.gradient})
            tangents, remainder = chain.tangents[CONSTANTS], self.of_pseudo_observations.information
            twice_information += 2 * np.einsum("ajk,jkl,bjl->ab", tangents, remainder, tangents)

        shares = np.zeros((len(self.data.points), self.data.size, 2))
        for group, terms in zip(self.groups, by_group, strict=True):
            if terms.shares is not None:
                np.add.at(shares, group.rows, group.sign * terms.shares)
        moments = np.tensordot(signs, [terms.moments for terms in by_group], 1)
        return LikelihoodDerivatives(
            gradient, (twice_information + twice_information.T) / 4, shares, moments
        )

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

    def solved(self, index: int) -> tuple[Any, Solution]:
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
        solver, solution = self.solved(index)
        return ConditionedGroup(
            self.groups[index], solver, solution, self._means[index], self.random
        )

    def _statistics(self, index: int) -> _Statistics:
        group = self.groups[index]
        solver, solution = self.solved(index)
        count = group.count
        deviance = count * (solver.log_determinant + group.observed.sum() * np.log(2 * np.pi))
        if group.sd is not None:
            deviance += 2 * count * np.log(group.sd).sum()
        with serial_blas():  # once woken, its threads would spin beside ours for 0.1 s
            deviance += np.vdot(group.values, solution.weights[..., :count])
            products = group.sign * np.tensordot(group.design, solution.weights, OVER_VALUES)
            shift = shifts_of(self.data, group).sum(axis=2)
            of_shift = group.sign * np.tensordot(shift, solution.weights[..., count:], 2)
        return _Statistics(
            group.sign * deviance, products[:, count:], products[:, :count], of_shift
        )

    def _derivatives(self, index: int, chain: Chain) -> GroupTerms:
        of_group = GroupDerivatives(self.data, self.part(index), self.state.nugget, chain)
        return of_group.terms(
            self._information_bytes, self.of_pseudo_observations, separate=self.separate
        )


def _run_batch(
    indices: Array, conditioned: Conditioned, method: Callable[[Conditioned, int], _Result]
) -> list[_Result]:
    return [method(conditioned, index) for index in indices.tolist()]


def _separate_means(statistics: _Statistics) -> MeanEstimate:
    """β = (XᵀV⁻¹X)⁻¹ XᵀV⁻¹y for each of a group's replicates."""
    covariance = pseudo_inverse(statistics.gram)
    return MeanEstimate(covariance @ statistics.projections, covariance)
