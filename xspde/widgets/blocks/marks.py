"""The bqplot marks that maps and charts are made of."""

from collections.abc import Mapping

import bqplot as bq
import ipywidgets as w
import numpy as np

from xspde.common import Array
from xspde.widgets.blocks.layout import dispose
from xspde.widgets.region import Bounds

Scales = Mapping[str, bq.LinearScale]


class Picture(bq.Image):
    """An image that can be replaced quickly."""

    image: w.Image
    visible: bool
    x: Array
    y: Array

    def __init__(self, scales: Scales) -> None:
        self._spare = w.Image()
        super().__init__(image=w.Image(), scales=scales, visible=False)

    def show(self, png: bytes, box: Bounds, *, sharp: bool) -> None:
        """Show a PNG in a box. A `sharp` one has square pixels, and any other is blended."""
        if self.visible and self.image.value == png and (*self.x, *self.y) == box:
            return
        # Changing an image's value in place never redraws it, so two take turns.
        image, self._spare = self._spare, self.image
        image.value = png
        with self.hold_sync():
            self.image = image
            self.x, self.y = np.reshape(box, (2, 2))
            self.pixelated = sharp
            self.visible = True

    def close(self) -> None:
        dispose(self._spare)
        super().close()


def probes(columns: int, ratio: float) -> bq.GridHeatMap:
    """Unseen cells that fill the frame. Unlike an `Image`, they tell where the mouse is."""
    scales = {
        "row": bq.OrdinalScale(reverse=True, allow_padding=False),
        "column": bq.OrdinalScale(allow_padding=False),
        "color": bq.ColorScale(min=0, max=1),
    }
    shape = (round(columns * ratio), columns)
    return bq.GridHeatMap(color=np.zeros(shape, np.float32), scales=scales)


def coast_lines(coasts: Array, scales: Scales) -> list[bq.Lines]:
    """A dark line on a light one, which together show on any colour and any page."""
    if not len(coasts):
        return []
    east, north = without_last_gap(coasts).T
    return [
        bq.Lines(x=east, y=north, scales=scales, colors=[colour], stroke_width=width)
        for colour, width in (("#ffffff80", 2.0), ("#222222", 0.8))
    ]


def without_last_gap(lines: Array) -> Array:
    """Points (n, 2) without trailing NaN. bqplot complains if a line ends in one."""
    return lines[: np.flatnonzero(np.isfinite(lines[:, 0])).max(initial=-1) + 1]


def place(mark: bq.Mark, points: Array) -> None:
    """Move a mark to these points (n, 2), in one message, and in none if it is there already."""
    if not np.array_equal(np.column_stack([mark.x, mark.y]), points, equal_nan=True):
        with mark.hold_sync():
            mark.x, mark.y = points.T
