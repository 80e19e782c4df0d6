"""Fitting smooth surfaces, whose coefficients and smoothing parameters are estimated in turn.

The optimiser's position is the usual one, followed by the coefficients α of the surfaces that are
not flat. It maximises the objective plus the log prior of α. Callers see only the usual part.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.engines.data import Data
from xspde.estimation import optimiser
from xspde.estimation.maximiser import Maximiser, StageRun
from xspde.estimation.objective import Evaluation
from xspde.estimation.optimiser import Optimum
from xspde.estimation.regions import sd_may_vary
from xspde.estimation.surfaces.layout import SurfaceLayout, SurfacePrior
from xspde.estimation.surfaces.smoothing import Quadratic
from xspde.model.parameters import Parameters
from xspde.model.variation import Surface

_MOST_ROUNDS, _FEW_STEPS = 6, 10
_HOPELESS = 20.0  # a prior that is so far behind the best in evidence is not tried again
# Tolerances in log-likelihood: while the smoothing moves, and more for each effective parameter.
_ROUGH, _EACH = 0.3, 0.005
_OF_CHANGE = 0.03  # of the last gain from the smoothing


@dataclass(eq=False)
class _Known:
    """The objective where its derivatives were last taken. It holds no factor."""

    position: Array  # with all the surfaces
    value: float
    gradient: Array
    information: Array
    kurtoses: Array

    def kurtosis(self) -> Array:
        return self.kurtoses

    def derivatives(self) -> tuple[Array, Array]:
        return self.gradient, self.information


def maximiser_for(data: Data) -> Maximiser:
    has_surfaces = data.varying is not None and data.varying.smooth
    return SurfaceMaximiser(SurfaceLayout(data)) if has_surfaces else Maximiser()


class SurfaceMaximiser(Maximiser):
    """Estimates smooth surfaces beside θ, and keeps them from one stage to the next."""

    layout: SurfaceLayout

    def __init__(self, layout: SurfaceLayout) -> None:
        self.layout = layout
        self._coefficients = np.zeros(layout.shape)
        self._amplitudes = np.zeros(len(layout.owners))
        self._prior = layout.priors[0]
        # The priors that may yet prove the best, with the amplitudes that each would have.
        self._rivals = dict.fromkeys(layout.priors, self._amplitudes)
        self._effective = np.zeros(len(layout.owners))
        self._known: _Known | None = None
        self._allowed: Array | None = None  # which surfaces may bend, once that is known

    @property
    def count(self) -> float:
        """The effective parameters, with one for each amplitude."""
        return float(self._effective.sum() + np.count_nonzero(self._amplitudes))

    def extended(self, position: Array) -> Array:
        return np.append(position, self._coefficients)

    def for_engine(self, parameters: Parameters) -> Parameters:
        return parameters.with_surfaces(self._surfaces())

    def for_result(self, parameters: Parameters) -> Parameters:
        pairs = zip(self._surfaces(), self._amplitudes, strict=True)
        return parameters.with_surfaces(
            self.layout.within_sites(surface) for surface, amplitude in pairs if amplitude > 0
        )

    def _surfaces(self) -> list[Surface]:
        return self.layout.surfaces(self.layout.centred(self._coefficients))

    def maximise(
        self, run: StageRun, start: Array, bounds: tuple[Array, Array], tolerance: float
    ) -> Optimum:
        objective, steps = run.evaluate, run.steps
        self._known, change = None, 0.0
        for _ in range(_MOST_ROUNDS):
            rough = _ROUGH + _EACH * self.count
            # No need to go right to the top while the smoothing is still far from its own.
            near = max(rough, min(_OF_CHANGE * change, self.count / 2))
            start = self._optimise(objective, start, bounds, near, self._few(steps)).position
            if self._allowed is None:
                may = sd_may_vary(run.posterior(start))
                self._allowed = np.array([kind != "sd" or may[j] for kind, j in self.layout.owners])
            change = self._choose_smoothing(self._allowed)
            if change < rough and near == rough:
                break
        if tolerance >= _ROUGH:  # a finer stage follows
            steps = self._few(steps)
        return self._optimise(objective, start, bounds, tolerance + _EACH * self.count, steps)

    def _few(self, steps: int) -> int:
        """While the smoothing will change, the optimiser may creep along a ridge to no purpose."""
        return min(steps, _FEW_STEPS) if self._amplitudes.any() else steps

    def _optimise(
        self,
        objective: Callable[[Array], Evaluation],
        start: Array,
        bounds: tuple[Array, Array],
        tolerance: float,
        steps: int,
    ) -> Optimum:
        usual, kept = len(start), self._amplitudes > 0
        moving = np.append(np.ones(usual, bool), kept.repeat(self.layout.shape[1]))
        precisions = [self._prior.precision / amplitude**2 for amplitude in self._amplitudes[kept]]
        penalty = linalg.block_diag(np.zeros((usual, usual)), *precisions)

        def penalised(position: Array) -> _Penalised:
            whole = np.zeros(len(moving))
            whole[moving] = position
            point: Evaluation | _Known | None = self._known
            if point is None or not np.array_equal(point.position, whole):
                point = objective(whole)
            value = point.value - position @ penalty @ position / 2
            return _Penalised(position, value, point, moving, penalty, self._remember)

        unbounded = np.full(moving.sum() - usual, np.inf)
        wide = np.append(bounds[0], -unbounded), np.append(bounds[1], unbounded)
        position = self.extended(start)[moving]
        if not len(position):  # all is fixed or flat, but the smoothing needs derivatives
            penalised(position).derivatives()
        optimum = optimiser.maximise(penalised, position, wide, tolerance=tolerance, steps=steps)
        self._coefficients[kept] = optimum.position[usual:].reshape(-1, self.layout.shape[1])
        return replace(
            optimum,
            position=optimum.position[:usual],
            information=optimum.information[:usual, :usual],
        )

    def _remember(self, known: _Known) -> None:
        self._known = known

    def _choose_smoothing(self, allowed: Array) -> float:
        """Set the prior and amplitudes from the latest derivatives. Returns how much that gains."""
        quadratics = {prior: self._quadratic(prior) for prior in self._rivals}
        before = quadratics[self._prior].at(self._amplitudes)
        found = {
            prior: quadratic.best(self._rivals[prior], allowed)
            for prior, quadratic in quadratics.items()
        }
        self._prior = max(found, key=lambda prior: found[prior].evidence)
        best = found[self._prior]
        # From flat surfaces the quadratic is too far off to rule a prior out.
        least = best.evidence - _HOPELESS if self._amplitudes.any() else -np.inf
        self._rivals = {
            key: smoothing.amplitudes
            for key, smoothing in found.items()
            if smoothing.evidence > least
        }

        self._amplitudes, self._effective = best.amplitudes, best.effective
        self._coefficients[best.amplitudes == 0] = 0
        return abs(best.evidence - before.evidence)

    def _quadratic(self, prior: SurfacePrior) -> Quadratic:
        """The log-likelihood in the coordinates that this prior makes independent."""
        assert self._known is not None
        count, b = self.layout.shape
        alpha = slice(-count * b, None)
        information = self._known.information[alpha, alpha]
        slope = self._known.gradient[alpha] + information @ self._coefficients.ravel()
        blocks = information.reshape(count, b, count, b).transpose(0, 2, 1, 3)
        curvature = prior.root.T @ np.ascontiguousarray(blocks) @ prior.root
        # Heavy tails make the slope so much noisier, and would let outliers pass for regions.
        kurtosis = self._known.kurtosis()[[j for _, j in self.layout.owners]]
        noise = np.sqrt(np.maximum((kurtosis - 1) / 2, 1))[:, None]
        return Quadratic(
            slope.reshape(count, b) @ prior.root / noise, curvature.transpose(0, 2, 1, 3)
        )


@dataclass(eq=False)
class _Penalised:
    """A `Point` of the coordinates that are `moving`."""

    position: Array
    value: float
    point: Evaluation | _Known
    moving: Array
    penalty: Array
    remember: Callable[[_Known], None]

    def derivatives(self) -> tuple[Array, Array]:
        point = self.point
        gradient, information = point.derivatives()
        self.remember(_Known(point.position, point.value, gradient, information, point.kurtosis()))
        information = information[np.ix_(self.moving, self.moving)] + self.penalty
        return gradient[self.moving] - self.penalty @ self.position, information
