"""One map: an image, stations on top, a colour bar and true aspect."""

from collections.abc import Callable
from dataclasses import dataclass

import bqplot as bq
import ipywidgets as w
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from xspde.common import Array
from xspde.plotting import style
from xspde.widgets.blocks.colours import as_css, as_png, colour_bar
from xspde.widgets.blocks.layout import html
from xspde.widgets.blocks.rasters import Dots, Raster
from xspde.widgets.blocks.ticks import number_format, ticks
from xspde.widgets.region import Region

MOST_DOTS = 2000  # beyond this the browser is slow, and stations become pixels
_MOST_LARGE_DOTS = 300  # more would hide one another
_MARGIN = {"top": 6, "bottom": 38, "left": 62, "right": 16}
_LEAST_HEIGHT = 110  # pixels
_MOST_HEIGHT_OVER_WIDTH = 1.1
_PADDING_FACTOR = 1.04  # keeps the outermost stations off the frame
_NO_DOTS = Dots(np.zeros(0), np.zeros(0))
_NO_POINTS = np.zeros((0, 2))


def map_width(count: int) -> int:
    """The width of each of `count` maps. Two fit beside the controls in a 1280 px window."""
    return 520 if count == 1 else 385


@dataclass(frozen=True, eq=False)
class _Contents:
    """What a map was last asked to show, kept for `Map.draw`."""

    title: str
    raster: Raster | None
    limits: tuple[float, float]
    colour_map: str
    stations: Dots | None
    pin: tuple[float, float] | None


class Map(w.VBox):
    """`width` is that of the whole figure, in pixels."""

    def __init__(self, region: Region, width: int) -> None:
        self._region = region
        self._contents: _Contents | None = None

        inner_width = width - _MARGIN["left"] - _MARGIN["right"]
        true_height = inner_width * region.shape_ratio
        inner_height = float(
            np.clip(true_height, _LEAST_HEIGHT, _MOST_HEIGHT_OVER_WIDTH * inner_width)
        )
        # A frame of another shape than the region shows more along one axis, and never stretches.
        stretch = inner_height / true_height
        scales = {
            "x": _scale(region.x, max(1 / stretch, 1)),
            "y": _scale(region.y, max(stretch, 1)),
        }
        axes = [
            _axis(region.x, scales["x"], "bottom", "30px", inner_width),
            # Labels above one another need less room than labels side by side.
            _axis(region.y, scales["y"], "left", "46px", 1.5 * inner_height),
        ]

        self._image = bq.Image(image=w.Image(), scales=scales, visible=False)
        # The dots get finished colours, never a `ColorScale`. When such a scale changes, bqplot
        # colours the values that it has then, but paints them a frame later, over any new ones.
        self._dots = bq.Scatter(scales=scales, stroke="black", stroke_width=0.5)
        self._outline = bq.Lines(
            scales=scales, colors=["#333"], stroke_width=1, line_style="dashed"
        )
        self._pin = bq.Scatter(
            scales=scales, marker="cross", colors=["black"], stroke="white", default_size=90
        )
        height = round(inner_height) + _MARGIN["top"] + _MARGIN["bottom"]
        figure = bq.Figure(
            marks=[self._image, self._dots, self._outline, self._pin],
            axes=axes,
            fig_margin=_MARGIN,
            padding_y=0,
            background_style={"fill": "none"},
            display_toolbar=False,
            layout={"width": f"{width}px", "height": f"{height}px", "margin": "0"},
        )

        indent = f"{_MARGIN['left']}px"
        self._title_line = w.HTML(layout={"margin": f"0 0 0 {indent}"})
        self._bar = w.HTML(layout={"margin": f"0 0 4px {indent}", "width": f"{inner_width}px"})
        super().__init__(
            [self._title_line, figure, self._bar],
            layout={"width": f"{width}px", "flex": "0 0 auto"},
        )
        self.add_class("xspde-map")

    def on_click(self, callback: Callable[[float, float], None]) -> None:
        """Call back with the east and north of each click on the image."""
        self._image.on_element_click(
            lambda _, event: callback(event["data"]["click_x"], event["data"]["click_y"])
        )

    def show(
        self,
        title: str,
        raster: Raster | None,
        limits: tuple[float, float],
        colour_map: str,
        *,
        stations: Dots | None = None,
        pin: tuple[float, float] | None = None,
        outline: Array | None = None,
    ) -> None:
        """Replace what the map shows. `pin` marks a point, and `outline` (n, 2) is dashed."""
        self._title_line.value = f"<b>{html(title)}</b>"
        self._bar.value = colour_bar(limits, colour_map)
        if raster is not None:
            self._show_raster(raster, limits, colour_map)
        self._image.visible = raster is not None
        self._show_stations(_NO_DOTS if stations is None else stations, limits, colour_map)
        _place(self._outline, _NO_POINTS if outline is None else outline)
        _place(self._pin, _NO_POINTS if pin is None else np.array([pin]))
        self._contents = _Contents(title, raster, limits, colour_map, stations, pin)

    def draw(self, ax: Axes) -> None:
        """Draw the same on matplotlib axes."""
        contents = self._contents
        if contents is None:
            return
        low, high = contents.limits
        coloured: ScalarMappable | None = None
        if contents.raster is not None:
            coloured = ax.imshow(
                contents.raster.values,
                origin="lower",
                extent=(*contents.raster.x, *contents.raster.y),
                cmap=contents.colour_map,
                vmin=low,
                vmax=high,
            )
        if contents.stations is not None and contents.stations.values is not None:
            coloured = ax.scatter(
                contents.stations.east,
                contents.stations.north,
                c=contents.stations.values,
                s=9,
                edgecolors="k",
                linewidths=0.2,
                cmap=contents.colour_map,
                vmin=low,
                vmax=high,
            )
        if contents.pin is not None:
            ax.plot(*contents.pin, "k+")
        if coloured is not None:
            ax.figure.colorbar(coloured, ax=ax, shrink=0.8)
        region = self._region
        ax.set_title(style.plain(contents.title), fontsize=10)
        ax.set(xlabel=style.plain(region.x.name), ylabel=style.plain(region.y.name))
        ax.set_aspect(style.aspect(region.y, region.spherical))
        ax.locator_params(nbins=4)

    def _show_raster(self, raster: Raster, limits: tuple[float, float], colour_map: str) -> None:
        png = as_png(raster.values, limits, colour_map)
        # Changing an image's value in place never redraws it.
        old_image = self._image.image
        with self._image.hold_sync():
            self._image.image = w.Image(value=png, format="png", layout=old_image.layout)
            self._image.x = raster.x
            self._image.y = raster.y
        old_image.close()

    def _show_stations(self, stations: Dots, limits: tuple[float, float], colour_map: str) -> None:
        with self._dots.hold_sync():
            self._dots.x = stations.east
            self._dots.y = stations.north
            self._dots.default_size = _dot_area(stations)
            if stations.values is None:
                self._dots.colors = ["white"]
            else:
                self._dots.colors = as_css(stations.values, limits, colour_map)


def _place(mark: bq.Mark, points: Array) -> None:
    """Move a mark to these points (n, 2), in one message to the browser."""
    with mark.hold_sync():
        mark.x, mark.y = points.T


def _dot_area(stations: Dots) -> int:
    """In square pixels. A dot must be larger to show a colour than to mark a place."""
    if stations.values is None:
        return 5
    return 14 if len(stations) > _MOST_LARGE_DOTS else 26


def _scale(ends: xr.DataArray, widening: float) -> bq.LinearScale:
    middle = float(ends.mean())
    half_span = np.ptp(ends.values) / 2 * _PADDING_FACTOR * widening
    return bq.LinearScale(min=middle - half_span, max=middle + half_span, allow_padding=False)


def _axis(
    ends: xr.DataArray, scale: bq.LinearScale, side: str, label_offset: str, pixels: float
) -> bq.Axis:
    return bq.Axis(
        scale=scale,
        label=style.caption(ends.name, ends.attrs),
        tick_values=ticks(scale.min, scale.max, pixels),
        tick_format=number_format(*ends.values),
        grid_lines="none",
        side=side,
        label_offset=label_offset,
        tick_style={"font-size": 10},
    )
