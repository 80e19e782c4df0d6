"""One small chart: a curve with points over it."""

from typing import Any

import bqplot as bq
import ipywidgets as w
import numpy as np

from xspde.common import Array
from xspde.plotting import style
from xspde.widgets import base
from xspde.widgets.maps import number_format, ticks

Series = tuple[Array, Array]
_NOTHING = np.zeros(0), np.zeros(0)


class Chart(w.VBox):
    def __init__(self, width: int, height: int) -> None:
        self._size, self._title = (width, height), w.HTML(layout={"margin": "0 0 0 56px"})
        scales = {key: bq.LinearScale(min=0, max=1) for key in "xy"}
        self._curve = bq.Lines(scales=scales, colors=["#1f77b4"], stroke_width=2)
        self._points = bq.Scatter(
            scales=scales, colors=["#e8710a"], default_size=14, opacities=[0.8]
        )
        look = {"tick_style": {"font-size": 10}, "grid_color": "#8883"}
        self._axes = [
            bq.Axis(scale=scales["x"], label_offset="30px", **look),
            bq.Axis(scale=scales["y"], side="left", label_offset="44px", **look),
        ]
        figure = bq.Figure(
            marks=[self._curve, self._points],
            axes=self._axes,
            padding_y=0,
            display_toolbar=False,
            fig_margin={"top": 6, "bottom": 38, "left": 58, "right": 12},
            background_style={"fill": "none"},
            layout={"width": f"{width}px", "height": f"{height}px", "margin": "0"},
        )
        super().__init__([self._title, figure], layout={"width": f"{width}px", "flex": "0 0 auto"})
        self._name = ""

    def show(
        self, title: str, labels: tuple[str, str], curve: Series, points: Series | None = None
    ) -> None:
        self._name, self._title.value = title, f"<b>{base.html(title)}</b>"
        series = []
        for mark, pair in ((self._curve, curve), (self._points, points or _NOTHING)):
            series.append(np.array(pair, float)[:, np.isfinite(pair).all(axis=0)])
            with mark.hold_sync():
                mark.x, mark.y = series[-1]
        room = self._size[0] - 70, 2 * (self._size[1] - 44)
        for axis, text, values, pixels in zip(
            self._axes, labels, np.hstack(series), room, strict=True
        ):
            low, high = (values.min(), values.max()) if len(values) else (0, 1)
            pad = 0.04 * (high - low) or 1.0
            with axis.scale.hold_sync(), axis.hold_sync():
                axis.scale.min, axis.scale.max = float(low - pad), float(high + pad)
                axis.tick_values = ticks(low - pad, high + pad, pixels)
                axis.label, axis.tick_format = text, number_format(low, high)

    def draw(self, ax: Any) -> None:
        """The same on matplotlib axes."""
        ax.plot(self._curve.x, self._curve.y)
        ax.plot(self._points.x, self._points.y, ".")
        ax.set_title(style.plain(self._name), fontsize=10)
        ax.set(xlabel=style.plain(self._axes[0].label), ylabel=style.plain(self._axes[1].label))
