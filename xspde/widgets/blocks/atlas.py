"""Maps of one region that zoom, pan and tell their values together."""

from collections.abc import Callable, Sequence

import ipywidgets as w
import numpy as np

from xspde.common import Array
from xspde.plotting import outlines
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.maps import Contents, Map
from xspde.widgets.blocks.viewport import Viewport
from xspde.widgets.messages import error_text
from xspde.widgets.region import Bounds, Pointer, Region

# The usual widths of a map in pixels. A wide region is too low at the width that suits a tall one.
_SMALL_WIDTH = 330
_TALL_WIDTH = 390
_WIDE_WIDTH = 560
_WIDE_RATIO = 0.7
_COAST_MARGIN = 0.25  # of the frame's sides, for panning
_MOST_COAST_POINTS = 12_000  # more would slow the panning, and a continent does not show them


class Atlas(w.VBox):
    """`maps` are those that are shown. At first they show `box`, or else the data's."""

    def __init__(
        self,
        region: Region,
        *,
        box: Bounds | None = None,
        small: bool = False,
        on_click: Callable[[Pointer], None] | None = None,
    ) -> None:
        self._region = region
        self._on_click = on_click
        self.viewport = Viewport(region, region.box if box is None else box)
        self._coasts = _coasts(self.viewport.box) if region.in_degrees else np.zeros((0, 2))
        large_width = _WIDE_WIDTH if self.viewport.ratio < _WIDE_RATIO else _TALL_WIDTH
        self._least_width = _SMALL_WIDTH if small else large_width
        self._made: list[Map] = []  # kept when fewer are shown, because they share their scales
        self._grid = layout.grid(min(self._least_width, _TALL_WIDTH))
        self._pointer = Pointer(*region.centre)
        self._reading = Latest(self._plan_reading, self._tell, self._reading_failed)
        super().__init__([self.viewport, self._grid])

    @property
    def maps(self) -> Sequence[Map]:
        return self._grid.children

    def show(self, contents: Sequence[Contents]) -> None:
        """Show one map for each of these."""
        self._reading.cancel()
        while len(self._made) < len(contents):
            self._made.append(self._new_map())
        for view, own in zip(self._made, contents, strict=False):
            view.show(own)
        self._grid.children = self._made[: len(contents)]

    def point_at(self, pointer: Pointer) -> None:
        """Have every map say what it holds at a place."""
        self._pointer = pointer
        self._reading.request()

    def close(self) -> None:
        self._reading.cancel()
        layout.dispose(self.viewport)  # which a page may have placed elsewhere
        for view in self._made:
            layout.dispose(view)
        self._made = []
        super().close()

    def _new_map(self) -> Map:
        view = Map(self._region, self.viewport, self._coasts, self._least_width)
        view.on_hover(self.point_at)
        if self._on_click is not None:
            view.on_click(self._on_click)
        return view

    def _plan_reading(self) -> Callable[[], list[str]]:
        shown, pointer = [view.contents for view in self.maps], self._pointer
        return lambda: ["" if own is None else own.read(self._region, pointer) for own in shown]

    def _tell(self, lines: list[str]) -> None:
        for view, line in zip(self.maps, lines, strict=True):
            view.tell(line)

    def _reading_failed(self, error: Exception) -> None:
        self._tell([error_text(error)] * len(self.maps))


def _coasts(frame: Bounds) -> Array:
    """Coastlines and borders (n, 2) in and around a frame, parted by NaN."""
    if not outlines.suit(*np.reshape(frame, (2, 2))):
        return np.zeros((0, 2))
    longitudes, latitudes = np.reshape(frame.widened(_COAST_MARGIN), (2, 2))
    points = np.concatenate(
        [outlines.within(kind, longitudes, latitudes) for kind in ("coasts", "borders")]
    )
    is_gap = np.isnan(points[:, 0])
    kept = is_gap | np.roll(is_gap, 1) | np.roll(is_gap, -1)
    kept[:: len(points) // _MOST_COAST_POINTS + 1] = True
    return points[kept]
