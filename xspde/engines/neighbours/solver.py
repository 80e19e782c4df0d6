"""One group's V in Vecchia's approximation, and its derivatives in the engine's coefficients."""

import numpy as np

from xspde.common import Array
from xspde.engines.coefficients import NUGGET, Coefficients
from xspde.engines.data import ReplicateGroup
from xspde.engines.engine import ReverseSolver, Solution, site_noise
from xspde.engines.linked.covariance import RATES
from xspde.engines.neighbours.blocks import Blocks
from xspde.engines.neighbours.factor import BlockFactor
from xspde.engines.neighbours.fields import (
    Fields,
    by_value,
    places_key,
    places_move,
    table_key,
)
from xspde.engines.neighbours.gradients import Sensitivity, Tangents
from xspde.engines.neighbours.kernels import Covariance
from xspde.engines.timeline import Timeline
from xspde.model.parameters import Parameters

_INFORMING_VALUES = 20_000  # which estimate an average information well
_TANGENT_NUMBERS = 10_000_000  # in the tangents of one batch of parameters


def covariance_of(
    parameters: Parameters, fields: Fields, group: ReplicateGroup, timeline: Timeline | None
) -> Covariance:
    """A group's V as the kernels take it. Linked replicates have the `timeline` of their rows."""
    rows, variables = (own.copy() for own in np.nonzero(group.observed))
    variance, moments = fields.variances.sum(axis=0).diagonal(), np.empty((2, 0))
    if timeline is not None:
        moments = np.array([timeline.series[rows], timeline.times[rows]], float)
    return Covariance(
        pieces=fields.terms,
        first=fields.pieces.first,
        places=by_value(fields.places, group.rows[rows], variables),
        variables=variables,
        rows=rows,
        noise=site_noise(group.nugget_blocks(parameters.nugget), group, variance),
        fading=0 if timeline is None else len(parameters.process.scales),
        rates=parameters.temporal.rates(len(variance)),
        moments=moments,
    )


class NeighbourSolver(ReverseSolver):
    """A `Solution.field` is B itself, with a row for each observed value."""

    def __init__(
        self,
        parameters: Parameters,
        fields: Fields,
        group: ReplicateGroup,
        blocks: Blocks,
        timeline: Timeline | None,
    ) -> None:
        self._group, self._fields, self._places_move = group, fields, places_move(parameters)
        self.covariance = covariance_of(parameters, fields, group, timeline)
        self._sites = group.rows[self.covariance.rows]
        self._factor = BlockFactor(self.covariance, blocks)
        self.log_determinant, self.nbytes = self._factor.log_determinant, self._factor.nbytes
        self.most_informing = 1 + _INFORMING_VALUES // len(self._sites)
        self._inverse_blocks: Array | None = None
        self._latest: tuple[Solution, int, Sensitivity] | None = None

    def solve(self, columns: Array) -> Solution:
        values = columns[self._group.observed]
        return Solution(self._at_sites(self._factor.solve(values)), values)

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        if self._inverse_blocks is None:
            self._inverse_blocks = self._factor.inverse_blocks()
        return self._inverse_blocks

    def field_product(self, columns: Array) -> Array:
        product = self._at_sites(self._factor.times(columns[self._group.observed]))
        return product - self.covariance.noise @ columns

    def sensitivity(self, residual: Solution, count: int) -> Coefficients:
        found, fields = self._sensitivity(residual, count), self._fields
        sensitivity = {
            NUGGET: self._group.nugget_blocks(found.noise).sum(axis=0),
            RATES: found.rates,
        }
        for number, places in enumerate(fields.places):
            sensitivity[table_key(number)] = fields.pieces.back(found.pieces[number])
            if self._places_move:
                in_places = sensitivity[places_key(number)] = np.zeros(places.shape)
                index = self._sites, np.minimum(self.covariance.variables, places.shape[1] - 1)
                np.add.at(in_places, index, found.places[number, : places.shape[2]].T)
        return sensitivity

    def noise_sensitivity(self, residual: Solution, count: int) -> Array:
        return self._sensitivity(residual, count).noise

    def _sensitivity(self, residual: Solution, count: int) -> Sensitivity:
        """The two methods above are called in turn, and share one pass over the blocks."""
        latest = self._latest
        if latest is None or latest[0] is not residual or latest[1] != count:
            found = self._factor.sensitivity(residual.field, count, in_places=self._places_move)
            latest = self._latest = residual, count, found
        return latest[2]

    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        count, covariance = len(tangents[NUGGET]), self.covariance
        each = covariance.pieces.size + self._places_move * covariance.places.size
        batches = np.array_split(np.arange(count), min(count, 1 + count * each // _TANGENT_NUMBERS))
        parts = [
            self._factor.derivatives(residual.field, self._tangents(tangents, batch))
            for batch in batches
        ]
        return self._at_sites(np.concatenate(parts, axis=2))

    def _tangents(self, tangents: Coefficients, batch: Array) -> Tangents:
        fields, covariance, group = self._fields, self.covariance, self._group
        numbers = range(len(fields.places))
        tables = np.stack([tangents[table_key(number)][batch] for number in numbers], axis=1)
        moves_table = np.asarray(tables.any(axis=(2, 3, 4)))
        terms = np.zeros((len(batch), *fields.terms.shape))
        for index in zip(*np.nonzero(moves_table), strict=True):
            terms[index] = fields.pieces.of(tables[index])
        places = np.empty((len(batch), len(numbers), 3, 0))
        if self._places_move:
            of_sites = [tangents[places_key(number)][batch] for number in numbers]
            places = by_value(of_sites, self._sites, covariance.variables)
        factor = (
            np.ones(group.observed.shape) if group.nugget_factor is None else group.nugget_factor
        )
        return Tangents(
            terms,
            moves_table,
            places,
            np.asarray(places.any(axis=(2, 3))),
            tangents[RATES][batch],
            tangents[NUGGET][batch],
            np.ascontiguousarray(factor),
        )

    def _at_sites(self, columns: Array) -> Array:
        at_sites = np.zeros((*self._group.observed.shape, *columns.shape[1:]))
        at_sites[self._group.observed] = columns
        return at_sites
