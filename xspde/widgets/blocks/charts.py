"""One small chart: a curve with points over it."""

from typing import NamedTuple

import bqplot as bq
import ipywidgets as w
import numpy as np
from matplotlib.axes import Axes

from xspde.common import Array
from xspde.plotting import style
from xspde.widgets.blocks.layout import html
from xspde.widgets.blocks.ticks import number_format, ticks

CURVE_COLOUR = "#1f77b4"
POINT_COLOUR = "#e8710a"
_MARGIN = {"top": 6, "bottom": 38, "left": 58, "right": 12}
_PADDING = 0.04  # of the values' span, so that no point lies on the frame


class Series(NamedTuple):
    """The positions of a curve or of points, each of shape (n,)."""

    x: Array
    y: Array


_NO_POINTS = Series(np.zeros(0), np.zeros(0))


class Chart(w.VBox):
    """`width` and `height` are those of the whole figure, in pixels."""

    def __init__(self, width: int, height: int) -> None:
        self._inner_width = width - _MARGIN["left"] - _MARGIN["right"]
        self._inner_height = height - _MARGIN["top"] - _MARGIN["bottom"]
        self._title = ""
        self._title_line = w.HTML(layout={"margin": "0 0 0 56px"})
        scales = {"x": bq.LinearScale(min=0, max=1), "y": bq.LinearScale(min=0, max=1)}
        self._curve = bq.Lines(scales=scales, colors=[CURVE_COLOUR], stroke_width=2)
        self._points = bq.Scatter(
            scales=scales, colors=[POINT_COLOUR], default_size=14, opacities=[0.8]
        )
        axis_style = {"tick_style": {"font-size": 10}, "grid_color": "#8883"}
        self._x_axis = bq.Axis(scale=scales["x"], label_offset="30px", **axis_style)
        self._y_axis = bq.Axis(scale=scales["y"], side="left", label_offset="44px", **axis_style)
        figure = bq.Figure(
            marks=[self._curve, self._points],
            axes=[self._x_axis, self._y_axis],
            padding_y=0,
            display_toolbar=False,
            fig_margin=_MARGIN,
            background_style={"fill": "none"},
            layout={"width": f"{width}px", "height": f"{height}px", "margin": "0"},
        )
        super().__init__(
            [self._title_line, figure], layout={"width": f"{width}px", "flex": "0 0 auto"}
        )

    def show(
        self, title: str, labels: tuple[str, str], curve: Series, points: Series | None = None
    ) -> None:
        """Replace what the chart shows. `labels` are those of the x and the y axis."""
        self._title = title
        self._title_line.value = f"<b>{html(title)}</b>"
        curve = _finite(curve)
        points = _finite(_NO_POINTS if points is None else points)
        _place(self._curve, curve)
        _place(self._points, points)
        x_label, y_label = labels
        _fit_axis(self._x_axis, x_label, np.append(curve.x, points.x), self._inner_width)
        # Labels above one another need half the room of labels side by side.
        _fit_axis(self._y_axis, y_label, np.append(curve.y, points.y), 2 * self._inner_height)

    def draw(self, ax: Axes) -> None:
        """Draw the same on matplotlib axes."""
        ax.plot(self._curve.x, self._curve.y)
        ax.plot(self._points.x, self._points.y, ".")
        ax.set_title(style.plain(self._title), fontsize=10)
        ax.set(xlabel=style.plain(self._x_axis.label), ylabel=style.plain(self._y_axis.label))


def _finite(series: Series) -> Series:
    x, y = np.array(series, float)
    finite = np.isfinite(x) & np.isfinite(y)
    return Series(x[finite], y[finite])


def _place(mark: bq.Mark, series: Series) -> None:
    with mark.hold_sync():
        mark.x = series.x
        mark.y = series.y


def _fit_axis(axis: bq.Axis, label: str, values: Array, pixels: int) -> None:
    """Make an axis span these values."""
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    padding = _PADDING * (high - low) if high > low else 1.0
    with axis.scale.hold_sync(), axis.hold_sync():
        axis.scale.min = float(low - padding)
        axis.scale.max = float(high + padding)
        axis.tick_values = ticks(low - padding, high + padding, pixels)
        axis.label = label
        axis.tick_format = number_format(low, high)
