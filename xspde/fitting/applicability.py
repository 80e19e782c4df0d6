"""Where a fit's covariates are like the data's: the area of applicability (Meyer and Pebesma 2021).

Each covariate is standardised, and weighted by its importance. A target's *dissimilarity* is then
its distance from the nearest of the data, over the mean distance between the data. The fit applies
up to the upper whisker of the dissimilarities that the data have from those at other places.
"""

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.fitting.effects import Effects
from xspde.inputs.mean.term import Source
from xspde.model.relevance import distances

_MOST_ROWS, _CHECKED_ROWS = 5000, 1000
_ROWS_AT_ONCE = 500
_WHISKER = 1.5  # times the distance between the quartiles
# With one or two covariates that matter, the data lie so close together that the whisker would
# rule out every small gap between them. A tenth of their typical distance is no extrapolation.
_LEAST_THRESHOLD = 0.1
_NOTABLE = 0.1  # of a map, beyond the share of the data themselves that the whisker leaves out
_CHANCE = 0.001


class Domain:
    """The covariates of one variable's data. Readings are (m, c), in the order of `sources`."""

    def __init__(self, effects: Effects, places: Array) -> None:
        """`places` numbers the distinct place of each site."""
        names = [name for name in effects.sources if not effects.is_group(name)]
        self.sources: list[Source] = [effects.sources[name] for name in names]
        some = sample(len(effects.rows), _MOST_ROWS)
        readings = np.column_stack([effects.values[name][some] for name in names])
        known = np.ma.masked_invalid(readings)
        self._means, sds = known.mean(axis=0).filled(0), known.std(axis=0).filled(0)
        self._sds = np.where(sds > 0, sds, np.inf)
        weights = np.array([effects.importance[name].mean for name in names])
        self._weights = weights / weights.max() if weights.any() else np.ones(len(names))
        self._data, unknown = self._coordinates(readings)

        checked, place = sample(len(some), _CHECKED_ROWS), places[effects.rows[some]]
        between = distances(self._data[checked], self._data)
        self._unit = float(between.mean()) or 1.0
        nearest = np.where(place[checked, None] == place, np.inf, between).min(axis=1)
        own = np.nan_to_num(np.sqrt(nearest**2 + unknown[checked]) / self._unit, posinf=0)
        low, high = np.quantile(own, [0.25, 0.75])
        self.threshold = float(max(high + _WHISKER * (high - low), _LEAST_THRESHOLD))
        self._usual_share = np.mean(own > self.threshold)

    def dissimilarity(self, readings: Array) -> Array:
        found = []
        for part in np.array_split(readings, 1 + len(readings) // _ROWS_AT_ONCE):
            coordinates, unknown = self._coordinates(part)
            found.append(np.sqrt(distances(coordinates, self._data).min(axis=1) ** 2 + unknown))
        return np.concatenate(found) / self._unit

    def is_left(self, dissimilarity: Array) -> bool:
        """Whether clearly more of some targets lie outside than new sites like the data's do."""
        count, total = np.count_nonzero(dissimilarity > self.threshold), len(dissimilarity)
        usual = max(self._usual_share, _NOTABLE / 2)
        is_chance = special.bdtrc(count - 1, total, usual) > _CHANCE
        return bool(count > (usual + _NOTABLE) * total and not is_chance)

    def most_unlike(self, readings: Array) -> tuple[str, bool]:
        """The covariate in which some targets differ most from the data, and if by its gaps."""
        coordinates, _ = self._coordinates(readings)
        nearest = self._data[distances(coordinates, self._data).argmin(axis=1)]
        widths = [1 if own.categories is None else len(own.categories) + 1 for own in self.sources]
        owner = np.repeat(np.arange(len(widths)), widths)
        squares = np.bincount(owner, np.square(coordinates - nearest).sum(axis=0))
        of_gaps = np.isnan(readings).sum(axis=0) * self._weights**2
        worst = (squares + of_gaps).argmax()
        return self.sources[worst].name, bool(of_gaps[worst] > squares[worst])

    def _coordinates(self, readings: Array) -> tuple[Array, Array]:
        """The weighted coordinates, and the squared distance that a row's gaps may hide."""
        columns = []
        for k, source in enumerate(self.sources):
            if source.categories is None:
                own = np.nan_to_num((readings[:, [k]] - self._means[k]) / self._sds[k])
            else:
                own = readings[:, [k]] == np.arange(-1, len(source.categories))
            columns.append(self._weights[k] * own)
        return np.hstack(columns), np.isnan(readings) @ self._weights**2
