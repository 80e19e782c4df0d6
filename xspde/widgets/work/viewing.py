"""The choices about how to look at the data and at a fit, and what they come to for one fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xspde.plotting.colours import colour_limits
from xspde.widgets.blocks.ticks import round_values
from xspde.widgets.data.times import Times
from xspde.widgets.digits import rounded
from xspde.widgets.region import Pointer
from xspde.widgets.work.export import Order
from xspde.widgets.work.job import Job, Results
from xspde.widgets.work.layers import Limit, Mask, View
from xspde.widgets.work.targets import MapTarget

MEAN, SD, CHANCE, DRAW, MESH = (
    "Prediction",
    "Uncertainty",
    "Chance above",
    "Possible reality",
    "Mesh",
)
MAP = "Map"
WHOLE_SITES = "site"
_MASK_SHARES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2)  # of the region, as distances from the data
_MOST_STOPS = 40
_FIRST_QUANTILE = 0.75


@dataclass(frozen=True)
class Viewing:
    """The choices about the views. One that a fit cannot follow gives way, but is not lost."""

    look: str = MAP
    logs: bool = False
    layer: str = MEAN
    time: str = ""  # its label
    extent: str = ""  # the words of a mask
    shows_sites: bool = True
    holds_colours: bool = False
    # Variables, each with any value that was chosen for it. The latest comes first.
    thresholds: tuple[tuple[str, float | None], ...] = ()
    seed: int = 0
    pin: Pointer | None = None
    folds: str = WHOLE_SITES
    cells: str = ""  # the words of a target
    all_times: bool = False

    @property
    def pins_a_station(self) -> bool:
        return self.pin is not None and self.pin.on_station

    def step(self, times: Times | None) -> int:
        labels = [] if times is None else times.labels
        return labels.index(self.time) if self.time in labels else 0

    def mask(self, job: Job) -> Mask:
        offered = masks(job)
        return next((mask for mask in offered if mask.words == self.extent), offered[0])

    def limit(self, results: Results) -> Limit:
        """The threshold. Its stops are round numbers over the data, and any typed value."""
        name, value = self._threshold(results) or (results.fit.variables[0], None)
        rows = results.observations[name]
        values = rows.value[~rows.is_set_aside].to_numpy(float)
        limits = colour_limits(values)
        stops = round_values(limits.low, limits.high, _MOST_STOPS).tolist()
        if value is None:
            high = np.quantile(values, _FIRST_QUANTILE)
            if high == values.max():  # as with presences, and nothing lies above it
                high = values.mean()
            value = min(stops, key=lambda stop: abs(stop - high))
        return Limit(name, value, tuple(sorted({*stops, value})))

    def thresholds_with(
        self, name: str, value: float | None
    ) -> tuple[tuple[str, float | None], ...]:
        """The thresholds with one variable first. Without a value, it keeps any that it had."""
        others = dict(self.thresholds)
        before = others.pop(name, None)
        return (name, before if value is None else value), *others.items()

    def _threshold(self, results: Results) -> tuple[str, float | None] | None:
        return next((pair for pair in self.thresholds if pair[0] in results.fit.variables), None)

    def view(self, results: Results) -> View:
        limit = self.limit(results) if self.layer == CHANCE else None
        return View(self.step(results.job.data.times), limit)

    def checked_folds(self, results: Results) -> str:
        return self.folds if can_leave_out(self.folds, results) else WHOLE_SITES

    def order(self, results: Results) -> Order:
        """The maps to take away. They have the chances once those have been looked at."""
        job, times = results.job, results.job.data.times
        shown, step = MapTarget.shown(job), self.step(times)
        offered = shown.alternatives()
        target = next((target for target in offered if target.describe() == self.cells), shown)
        has_limit = self._threshold(results) is not None
        return Order(
            results=results,
            target=target,
            steps=range(len(times)) if times and self.all_times else range(step, step + 1),
            mask=self.mask(job),
            limit=self.limit(results) if has_limit or self.layer == CHANCE else None,
        )


def can_leave_out(folds: str, results: Results) -> bool:
    """Whether a fit can be cross-validated with these folds. Those of time need linked times."""
    times = results.job.data.times
    return folds != "time" or (times is not None and times.linked)


def masks(job: Job) -> list[Mask]:
    """The masks that may be chosen for a job, the default first."""
    region, boundary = job.region, job.data.boundary
    offered = [Mask("Where sites were sampled", "sampled", "'sampled'"), Mask("Everywhere")]
    if region.gridded or region.has_coast or not MapTarget(job, None).is_grid:
        offered.reverse()  # these say themselves where a map is wanted
    if boundary is not None and boundary.shape is not None:
        offered.insert(0, Mask("Inside the boundary", boundary.value, "boundary"))
    for distance in sorted({rounded(share * region.size, 1) for share in _MASK_SHARES}):
        length = f"{distance:,.10g} {region.unit}".strip()
        offered.append(Mask(f"Within {length} of a site", distance, repr(distance)))
    return offered
