"""A fit's maps, computed ahead of the sliders so that these can follow the mouse."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import xarray as xr

from xspde.common import collected_warnings
from xspde.widgets.work.job import Results
from xspde.widgets.work.targets import MapTarget, Stations

INTERVAL = [0.025, 0.975]
_NUMBERS_IN_A_BLOCK = 1_000_000  # of one layer, over its times and variables
_MOST_TIMES_IN_A_BLOCK = 120
_MOST_BYTES = 200e6
_BLOCKS_OF_A_VIEW = 4  # are always kept, or they would be computed over and over


class Limit(NamedTuple):
    """A threshold `value` that `variable` may exceed. It is one of the slider's `stops`."""

    variable: str
    value: float
    stops: tuple[float, ...]


class View(NamedTuple):
    """The time step and any threshold that the sliders ask for."""

    step: int
    limit: Limit | None = None
    at_stations: bool = False


class Block(NamedTuple):
    """Maps to compute in one call: at some steps, with the chances of some thresholds."""

    steps: range
    variable: str | None = None
    thresholds: tuple[float, ...] = ()
    at_stations: bool = False  # and not on the target

    def holds(self, other: Block) -> bool:
        if self.at_stations != other.at_stations:
            return False
        has_steps = self.steps.start <= other.steps.start and other.steps.stop <= self.steps.stop
        if other.variable is None:
            return has_steps
        has_thresholds = set(other.thresholds) <= set(self.thresholds)
        return has_steps and self.variable == other.variable and has_thresholds


@dataclass(frozen=True)
class Mask:
    """An extent of the maps: its `words`, its `value` for `predict`, and that as `code`."""

    words: str
    value: object = field(default=None, compare=False)
    code: str | None = None


class LayerCache:
    """The maps of some results, on the screen's target or at the stations.

    Any thread may ask for them. They are of the true value, with its 95% interval.
    """

    def __init__(self, results: Results, mask: Mask) -> None:
        self.results = results
        self.mask = mask
        self.target = MapTarget.shown(results.job)
        self.stations = Stations(results.job)
        self.remarks: list[str] = list(self.target.remarks)
        self._times = results.job.data.times
        self._blocks: dict[Block, xr.Dataset] = {}  # the one that was used last comes last
        self._lock = threading.Lock()
        places = math.prod(self.target.shape) if self.target.is_grid else 1
        count = _NUMBERS_IN_A_BLOCK // (places * len(results.fit.variables))
        self._block_length = max(min(count, _MOST_TIMES_IN_A_BLOCK), 1)

    def ready(self, view: View) -> xr.Dataset | None:
        """The maps of a view, if they have been computed."""
        maps = self._find(_block_of(view, range(view.step, view.step + 1)))
        return None if maps is None else self._part(maps, view)

    def compute(self, view: View) -> xr.Dataset:
        """The maps of a view, which are computed if they are not ready."""
        maps = self.ready(view)
        return self._part(self._add(_at_all_stops(view)), view) if maps is None else maps

    def compute_ahead(self, view: View, with_stations: bool) -> bool:
        """Compute one block that a slider's next move could need. False if none is missing."""
        views = [view, view._replace(at_stations=True)] if with_stations else [view]
        for block in itertools.chain.from_iterable(map(self._around, views)):
            if self._find(block) is None:
                self._add(block)
                return True
        return False

    def _add(self, block: Block) -> xr.Dataset:
        """Compute a block, and keep it for as long as there is room."""
        exceed = None if block.variable is None else {block.variable: list(block.thresholds)}
        if block.at_stations:
            at, mask = self.target.with_labels(self.stations.places, block.steps), None
        else:
            at, mask = self.target.at(block.steps), self.mask.value
        with collected_warnings() as remarks:
            maps = self.results.fit.predict(
                at, noise=None, quantiles=INTERVAL, exceed=exceed, mask=mask, progress=False
            )
        with self._lock:
            if not block.at_stations:
                self.remarks = list(dict.fromkeys([*self.remarks, *remarks]))
            self._blocks[block] = maps
            while len(self._blocks) > _BLOCKS_OF_A_VIEW and self._bytes > _MOST_BYTES:
                del self._blocks[next(iter(self._blocks))]
        return maps

    def draw(self, step: int, seed: int) -> xr.Dataset:
        """One joint draw, with the gaps that the maps have."""
        maps = self.compute(View(step))
        with collected_warnings():  # the maps gave them, as far as the mask shows their cause
            at = self.target.at(range(step, step + 1))
            fields = self.results.fit.simulate(at, noise=None, seed=seed, progress=False)
        names = self.results.fit.variables
        return fields.assign({name: fields[name].where(maps[name].notnull()) for name in names})

    @property
    def _bytes(self) -> int:
        return sum(maps.nbytes for maps in self._blocks.values())

    def _around(self, view: View) -> Iterator[Block]:
        yield _at_all_stops(view)
        if self._times is None:
            return
        length = self._block_length
        start = view.step - view.step % length
        for first in (start, start + length, start - length):
            if 0 <= first < len(self._times):
                yield _block_of(view, range(first, min(first + length, len(self._times))))

    def _find(self, wanted: Block) -> xr.Dataset | None:
        with self._lock:
            for block in self._blocks:
                if block.holds(wanted):
                    self._blocks[block] = self._blocks.pop(block)
                    return self._blocks[block]
        return None

    def _part(self, maps: xr.Dataset, view: View) -> xr.Dataset:
        if self._times is not None:
            maps = self._times.select(maps, range(view.step, view.step + 1))
        return maps if view.limit is None else maps.sel(threshold=view.limit.value)


def _block_of(view: View, steps: range) -> Block:
    block, limit = Block(steps, at_stations=view.at_stations), view.limit
    if limit is None:
        return block
    return block._replace(variable=limit.variable, thresholds=(limit.value,))


def _at_all_stops(view: View) -> Block:
    block = _block_of(view, range(view.step, view.step + 1))
    return block if view.limit is None else block._replace(thresholds=view.limit.stops)
