"""One small chart: a shaded area, a curve and points."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import bqplot as bq
import ipywidgets as w
import numpy as np
from matplotlib.axes import Axes

from xspde.common import Array
from xspde.plotting import style
from xspde.widgets.blocks import marks
from xspde.widgets.blocks.layout import dispose, grid, title_html
from xspde.widgets.blocks.ticks import by_spelling, number_format, ticks

CURVE_COLOUR = "#1f77b4"
POINT_COLOUR = "#e8710a"
_MARGIN = {"top": 6, "bottom": 38, "left": 58, "right": 12}
_MOST_POINTS = 700
_MOST_STRETCH = 1.8
_PADDING = 0.04  # of the values' span, so that no point lies on the frame


class Series(NamedTuple):
    """The positions of a curve or of points, each of shape (n,)."""

    x: Array
    y: Array


_NO_POINTS = Series(np.zeros(0), np.zeros(0))


class Plot(NamedTuple):
    """What a chart shows. `labels` are those of the axes, and `area` is a polygon."""

    title: str
    labels: tuple[str, str]
    curve: Series = _NO_POINTS
    points: Series = _NO_POINTS
    area: Series = _NO_POINTS
    x_ticks: Mapping[float, str] | None = None
    shows_origin: bool = False


class ChartView(w.VBox):
    """A chart that fills the width that it is given, of about `width` pixels or more."""

    def __init__(self, width: int, height: int) -> None:
        self._inner_width = width - _MARGIN["left"] - _MARGIN["right"]
        self._inner_height = height - _MARGIN["top"] - _MARGIN["bottom"]
        self._title = ""
        self._title_line = w.HTML(layout={"margin": "0 0 0 56px"})
        scales = {"x": bq.LinearScale(min=0, max=1), "y": bq.LinearScale(min=0, max=1)}
        self._area = bq.Lines(
            scales=scales,
            colors=[CURVE_COLOUR],
            stroke_width=0,
            fill="inside",
            fill_opacities=[0.4],
        )
        self._curve = bq.Lines(scales=scales, colors=[CURVE_COLOUR], stroke_width=2)
        self._points = bq.Scatter(
            scales=scales, colors=[POINT_COLOUR], default_size=14, opacities=[0.8]
        )
        axis_style = {"tick_style": {"font-size": 10}, "grid_color": "#8883"}
        self._x_axis = bq.Axis(scale=scales["x"], label_offset="30px", **axis_style)
        self._y_axis = bq.Axis(scale=scales["y"], side="left", label_offset="44px", **axis_style)
        figure = bq.Figure(
            marks=[self._area, self._curve, self._points],
            axes=[self._x_axis, self._y_axis],
            padding_y=0,
            display_toolbar=False,
            fig_margin=_MARGIN,
            background_style={"fill": "none"},
            layout={"width": "100%", "height": f"{height}px", "margin": "0"},
        )
        super().__init__(
            [self._title_line, figure], layout={"max_width": f"{_MOST_STRETCH * width:.0f}px"}
        )

    def show(self, plot: Plot) -> None:
        """Replace what the chart shows."""
        self._title = plot.title
        self._title_line.value = title_html(plot.title)
        drawn = [_finite(series) for series in (plot.area, plot.curve, plot.points)]
        for mark, points in zip((self._area, self._curve, self._points), drawn, strict=True):
            marks.place(mark, points)
        x, y = np.concatenate(drawn).T
        if plot.shows_origin:
            x, y = np.append(x, 0), np.append(y, 0)
        x_label, y_label = plot.labels
        _fit_axis(self._x_axis, x_label, x, self._inner_width, plot.x_ticks)
        # Labels above one another need half the room of labels side by side.
        _fit_axis(self._y_axis, y_label, y, 2 * self._inner_height, None)

    def draw(self, ax: Axes) -> None:
        """Draw the chart on matplotlib axes."""
        ax.fill(self._area.x, self._area.y, alpha=0.4)
        ax.plot(self._curve.x, self._curve.y)
        ax.plot(self._points.x, self._points.y, ".")
        ax.set_title(style.plain(self._title), fontsize=10)
        ax.set(xlabel=style.plain(self._x_axis.label), ylabel=style.plain(self._y_axis.label))


class Charts(w.VBox):
    """Any number of charts, in as many columns as there is room for."""

    def __init__(self, least_width: int, height: int) -> None:
        self._size = (least_width, height)
        self._grid = grid(least_width)
        super().__init__([self._grid])

    @property
    def charts(self) -> Sequence[ChartView]:
        return self._grid.children

    def show(self, plots: Sequence[Plot]) -> None:
        """Show the plots. Charts are used again, because making one is slow in a browser."""
        charts = [*self.charts, *(ChartView(*self._size) for _ in plots[len(self.charts) :])]
        for chart, plot in zip(charts, plots, strict=False):
            chart.show(plot)
        self._grid.children = charts[: len(plots)]
        for chart in charts[len(plots) :]:
            dispose(chart)


def thinned(points: Series) -> Series:
    """An even sample of the points, if they are so many that they would hide one another."""
    count = min(len(points.x), _MOST_POINTS)
    sample = np.linspace(0, len(points.x) - 1, count).astype(int)
    return Series(points.x[sample], points.y[sample])


def _finite(series: Series) -> Array:
    """The points (n, 2) of a series that have both coordinates."""
    points = np.array(series, float).T
    return points[np.isfinite(points).all(axis=1)]


def _fit_axis(
    axis: bq.Axis, label: str, values: Array, pixels: int, named: Mapping[float, str] | None
) -> None:
    """Make an axis span these values. Its ticks are round numbers, unless they are `named`."""
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    padding = _PADDING * (high - low) if high > low else 1.0
    with axis.scale.hold_sync(), axis.hold_sync():
        axis.scale.min = float(low - padding)
        axis.scale.max = float(high + padding)
        axis.tick_values = list(named) if named else ticks(low - padding, high + padding, pixels)
        axis.tick_labels = by_spelling(named) if named else None
        axis.label = label
        axis.tick_format = number_format(low, high)
