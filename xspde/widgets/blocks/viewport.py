"""The window on the world that linked maps share, and the buttons that move it."""

from collections.abc import Callable

import bqplot as bq
import ipywidgets as w
import numpy as np

from xspde.common import Array
from xspde.plotting.frames import Frame
from xspde.widgets.blocks import layout
from xspde.widgets.region import Bounds, Region

_FRAME_RATIOS = (0.4, 1.3)  # the least and the most height for a unit of width
_PADDING_FACTOR = 1.04  # keeps the outermost stations off the frame
_ZOOM_STEP = 2.0


class Viewport(w.HBox):
    """The frame that linked maps show through their shared bqplot `scales`, and its buttons.

    `ratio` is the frame's height over its width. The `shape` is that of a figure's map, stretched
    if it would be a sliver. The buttons zoom about the `pin`, while there is one in view.
    """

    def __init__(self, region: Region, box: Bounds) -> None:
        width, height = box.east - box.west, box.north - box.south
        self.shape = Frame.of(np.array(box[:2]), np.array(box[2:]), region.spherical)
        true_ratio = height * self.shape.aspect / width
        self.ratio = float(np.clip(true_ratio, *_FRAME_RATIOS))
        # A frame of another shape than the box shows more along one axis.
        stretch = self.ratio / true_ratio
        self._home_middle = np.array([box.west + width / 2, box.south + height / 2])
        self._home_sides = _PADDING_FACTOR * np.array(
            [width * max(1 / stretch, 1), height * max(stretch, 1)]
        )
        self.scales = {axis: bq.LinearScale(allow_padding=False) for axis in "xy"}
        self.pin: tuple[float, float] | None = None
        self._reset()

        # bqplot's pan and zoom cover the marks, so a map either moves or tells its values.
        self.tool = w.ToggleButtons(
            options={"Read values": False, "Pan": True},
            tooltips=["Point at a map for its values, or click", "Drag a map, or turn the wheel"],
            style={"button_width": "auto"},
        )
        buttons = [
            layout.button("+", lambda: self._zoom(1 / _ZOOM_STEP), tip="Zoom in"),
            layout.button("−", lambda: self._zoom(_ZOOM_STEP), tip="Zoom out"),
            layout.button("All", self._reset, tip="Show the whole map"),
        ]
        super().__init__([self.tool, *buttons], layout={"flex_flow": "row wrap"})

    @property
    def box(self) -> Bounds:
        """The part of the world that the maps show now."""
        x, y = self.scales["x"], self.scales["y"]
        return Bounds(x.min, x.max, y.min, y.max)

    def on_move(self, callback: Callable[[], None]) -> None:
        """Call back after each pan or zoom."""
        for scale in self.scales.values():
            scale.observe(lambda _: callback(), ["min", "max"])

    def _reset(self) -> None:
        self._look_at(self._home_middle, self._home_sides)

    def _zoom(self, factor: float) -> None:
        ends = np.reshape(self.box, (2, 2))
        middle = ends.mean(axis=1)
        if self.pin is not None and ((ends[:, 0] <= self.pin) & (self.pin <= ends[:, 1])).all():
            middle = self.pin + factor * (middle - self.pin)
        self._look_at(middle, factor * np.ptp(ends, axis=1))

    def _look_at(self, middle: Array, sides: Array) -> None:
        for scale, centre, side in zip(self.scales.values(), middle, sides, strict=True):
            with scale.hold_sync(), scale.hold_trait_notifications():
                scale.min = float(centre - side / 2)
                scale.max = float(centre + side / 2)
