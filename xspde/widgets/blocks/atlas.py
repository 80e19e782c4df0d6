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
    """Maps that share a viewport. At first they show `box`, or else the box of the data."""

    def __init__(
        self,
        region: Region,
        *,
        box: Bounds | None = None,
        small: bool = False,
        on_click: Callable[[Pointer], None] = lambda _: None,
    ) -> None:
        self._region = region
        self._on_click = on_click
        self.viewport = Viewport(region, region.box if box is None else box)
        has_coasts = region.in_degrees and not region.is_rotated
        self._coasts = _coasts(self.viewport.box) if has_coasts else np.zeros((0, 2))
        large_width = _WIDE_WIDTH if self.viewport.ratio < _WIDE_RATIO else _TALL_WIDTH
        self._least_width = _SMALL_WIDTH if small else large_width
        self._made: list[Map] = []  # kept when fewer are shown, because they share their scales
        self._grid = layout.grid(min(self._least_width, _TALL_WIDTH))
        self._reading = Latest(lambda error: self._tell([error_text(error)] * len(self.maps)))
        super().__init__([self.viewport, self._grid])

    @property
    def maps(self) -> Sequence[Map]:
        return self._grid.children

    def show(self, contents: Sequence[Contents]) -> None:
        """Show one map for each of the contents."""
        self._reading.cancel()
        while len(self._made) < len(contents):
            view = Map(self._region, self.viewport, self._coasts, self._least_width)
            view.on_pointer(self.point_at, self._on_click)
            self._made.append(view)
        for view, content in zip(self._made, contents, strict=False):
            view.show(content)
        self._grid.children = self._made[: len(contents)]

    def point_at(self, pointer: Pointer) -> None:
        """Have every map say what it holds at a place."""
        shown = [view.contents for view in self.maps]
        self._reading.request(
            lambda: [contents.read(self._region, pointer) for contents in shown], self._tell
        )

    def close(self) -> None:
        self._reading.cancel()
        layout.dispose(self.viewport)  # which a page may have placed elsewhere
        for view in self._made:
            layout.dispose(view)
        self._made = []
        super().close()

    def _tell(self, lines: list[str]) -> None:
        for view, line in zip(self.maps, lines, strict=True):
            view.tell(line)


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
