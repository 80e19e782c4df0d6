"""What a linked computation costs, and the choices that follow from that.

Times are seconds on one core for a step of the optimiser. They are fitted to the timings of
`benchmarks/spacetime.py`, and count sizes as those of `choice.py` do.
"""

from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array, memory
from xspde.common.indexing import sample
from xspde.engines import footprint
from xspde.engines.data import Data
from xspde.engines.linked.groups import Layout
from xspde.engines.timeline import Tiles
from xspde.mesh.sizing import compact_parts

MOST_WHOLE = 6000  # values in one matrix
_PATIENCE = 10.0  # seconds that a step may take in any case, for the tiles of a map
_QUICK, _WORTH_TILES = 0.5, 2.5  # a quicker step is exact, as is one that tiles speed up less
# Places of one variable. Smaller tiles are no quicker, and these lose about 0.002 in
# log-likelihood for each value: see `benchmarks/spacetime.py`.
_LIKELIHOOD_TILE = 36
_FOR_EACH_VALUE = 3.5e-5  # and more for large data, for each value and variable
_MOST_NEIGHBOURS, _LEAST_NEIGHBOURS = 500, 16
_SHRINK = 0.9
_MOST_GAIN_BYTES = 7e8
_GAIN_SHARE = 0.1  # of the limit

# A sample keeps so many places before it takes fewer times, and these in patches and stretches.
_LEAST_PLACES, _PATCH = 400, 100
_LEAST_STEPS, _STRETCH = 40, 20


@dataclass(frozen=True, eq=False)
class Shape:
    """The sizes of one group."""

    entries: float  # N
    counts: Array  # (T,): of the values at each step
    persistent: bool

    @classmethod
    def of(cls, layout: Layout, persistent: bool) -> "Shape":
        return cls(len(layout.variables), np.diff(layout.starts), persistent)

    @classmethod
    def of_all(cls, data: Data) -> "Shape":
        assert data.linking is not None
        entries = data.present.sum() * len(data.places[0]) / len(data.points)
        return cls(float(entries), data.observed.sum(axis=(0, 1)), data.linking.persistent)

    def part(self, share: float) -> "Shape":
        """The shape of a typical share of the places."""
        return replace(self, entries=self.entries * share, counts=self.counts * share)

    @property
    def values(self) -> float:
        return float(self.counts.sum())

    @property
    def _state(self) -> float:
        return self.entries * (2 if self.persistent else 1)

    @property
    def _steps(self) -> float:
        return float(np.minimum(self.counts, 1).sum())

    @property
    def _filter_seconds(self) -> float:
        m, size = self.counts.astype(float), self._state
        operations = np.sum(4 * m * size**2 + 4 * m**2 * size + m**3)
        return float(operations / 3e10 + self._steps * (8e-9 * size**2 + 1e-4))

    @property
    def _whole_seconds(self) -> float:
        if self.values > MOST_WHOLE:
            return np.inf
        return 3.5e-11 * self.values**3 + 1.5e-7 * self.values**2

    @property
    def is_whole(self) -> bool:
        """Whether one matrix of all the values is cheaper than a filter through the steps."""
        return self._whole_seconds < self._filter_seconds

    @property
    def seconds(self) -> float:
        return min(self._whole_seconds, self._filter_seconds) + 2e-7 * self.entries**2

    @property
    def gain_bytes(self) -> float:
        """What a filter would keep, so as not to run again for each pass."""
        return memory.NUMBER * float(np.sum(self.counts * (self.counts + self._state)))

    @property
    def keeps_gains(self) -> bool:
        return self.gain_bytes <= min(_MOST_GAIN_BYTES, _GAIN_SHARE * memory.limit())

    @property
    def peak_bytes(self) -> float:
        keeps_gains = self.keeps_gains and not self.is_whole
        return self.needed_bytes + (self.gain_bytes if keeps_gains else 0)

    @property
    def needed_bytes(self) -> float:
        """The peak, without what only saves time."""
        spatial = 8 * self.entries**2
        if self.is_whole:
            return memory.NUMBER * (spatial + 7 * self.values**2)
        # A checkpoint for each of √T stretches, all the steps of one, and sums at every step.
        checkpoints = 4 * (np.sqrt(self._steps) + 2) * self._state**2
        numbers = spatial + checkpoints + 8 * self._steps * self.entries
        return memory.NUMBER * numbers


def step_seconds(data: Data) -> float:
    assert data.linking is not None
    return _seconds(Shape.of_all(data), len(data.places[0]), data.linking.tiles.likelihood)


def _seconds(shape: Shape, places: int, neighbours: int | None) -> float:
    if neighbours is None or places <= 2 * neighbours:
        return shape.seconds
    share = neighbours / places
    return (shape.part(2 * share).seconds + shape.part(share).seconds) / share


def largest_group(data: Data) -> Shape:
    assert data.linking is not None
    shape, neighbours = Shape.of_all(data), data.linking.tiles.kriging
    return shape if neighbours is None else shape.part(min(2 * neighbours / len(data.places[0]), 1))


def tiles_for(data: Data) -> Tiles:
    """The likelihood is computed many times and needs few neighbours, so its tiles are smaller."""
    shape, places, kriging = Shape.of_all(data), len(data.places[0]), _kriging_tile(data)
    size = max(round(_LIKELIHOOD_TILE / np.sqrt(shape.entries / places)), _LEAST_NEIGHBOURS)
    if kriging is not None:
        return Tiles(min(size, kriging), kriging)
    shape = replace(shape, persistent=True)  # so that models with and without such a part compare
    is_slow = shape.seconds > max(_QUICK, _WORTH_TILES * _seconds(shape, places, size))
    return Tiles(size if is_slow else None, None)


def _kriging_tile(data: Data) -> int | None:
    """The largest tiles that there are patience and room for, or None if the whole is one."""
    shape, places = Shape.of_all(data), len(data.places[0])
    allowed = max(_PATIENCE, _FOR_EACH_VALUE * shape.values * data.size)
    room = footprint.PLANNED_BYTES
    # Under three tiles, the terms would cost as much as the whole.
    neighbours = min(_MOST_NEIGHBOURS, places // 3)
    if neighbours < _LEAST_NEIGHBOURS or (shape.seconds <= allowed and shape.needed_bytes <= room):
        return None
    while neighbours > _LEAST_NEIGHBOURS:
        # A prediction's neighbourhood has about four tiles, and two of them are alive at once.
        has_room = 2 * shape.part(4 * neighbours / places).needed_bytes <= room
        if has_room and _seconds(shape, places, neighbours) <= allowed:
            break
        neighbours = max(int(_SHRINK * neighbours), _LEAST_NEIGHBOURS)
    return neighbours


def sample_of(data: Data, share: float) -> tuple[Array, Array]:
    """The sites and the replicates of a sample that has about a share of the values."""
    assert data.linking is not None
    points, place_of = data.places
    of_places = min(max(share, _LEAST_PLACES / len(points)), 1)
    patches = compact_parts(points, _PATCH)
    chosen = [patches[k] for k in sample(len(patches), round(of_places * len(patches)))]
    kept = np.isin(place_of, np.concatenate(chosen))

    order = data.linking.timeline.order()
    order = order[np.any(data.observed[kept][..., order], axis=(0, 1))]
    steps = max(share / of_places * len(order), _LEAST_STEPS)
    stretches = np.array_split(order, max(len(order) // _STRETCH, 1))
    count = round(steps / _STRETCH)
    replicates = np.concatenate([stretches[k] for k in sample(len(stretches), count)])
    kept &= data.observed[..., replicates].any(axis=(1, 2))
    if not data.observed[kept][..., replicates].any(axis=(0, 2)).all():  # a rare variable is lost
        return np.arange(len(data.points)), np.arange(data.replicate_count)
    return np.flatnonzero(kept), np.sort(replicates)
