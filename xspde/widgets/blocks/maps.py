"""One map: an image, coasts and stations on top, a colour bar and true aspect."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import bqplot as bq
import ipywidgets as w
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from xspde.common import Array
from xspde.plotting import style
from xspde.plotting.colours import Limits
from xspde.widgets import digits
from xspde.widgets.blocks import marks
from xspde.widgets.blocks.colours import as_png, colour_bar
from xspde.widgets.blocks.dots import dots_png, legend
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.layout import dispose, html, title_html
from xspde.widgets.blocks.rasters import Dots, Raster
from xspde.widgets.blocks.ticks import by_spelling, number_format, ticks
from xspde.widgets.blocks.viewport import Viewport
from xspde.widgets.messages import error_text
from xspde.widgets.region import Pointer, Region

_MARGIN = {"top": 6, "bottom": 38, "left": 66, "right": 18}
_SIDE_MARGINS = _MARGIN["left"] + _MARGIN["right"]
# What Jupyter and the widget's own rows leave of the window, so that a whole map is in view.
_MOST_HEIGHT = "clamp(240px, 100vh - 455px, 620px)"
_MOST_SHARP_PIXELS = 400  # a finer image is blended, or it would show stripes when it is shrunk
_PIXELS_PER_PROBE = 7  # at a map's least width
_STATION_REACH = 0.8  # probes, within which the pointer is on a station
_RING_REACH = 1.8  # the same for a station with a ring, which goes before any under that ring
_PAUSE = 0.05  # seconds after a pan or zoom, until the stations are drawn at their size again
_NO_POINTS = np.zeros((0, 2))


@dataclass(frozen=True, eq=False)
class Contents:
    """What a map shows. `pin` marks a point, and `outline` (n, 2) is dashed.

    A `reader` says what is under the pointer, in place of the drawn values. It may be slow.
    """

    title: str
    raster: Raster | None
    limits: Limits
    colour_map: str
    stations: Dots | None = None
    reader: Callable[[Pointer], str] | None = None
    pin: tuple[float, float] | None = None
    outline: Array | None = None

    @property
    def marked_limits(self) -> Limits:
        """The colour limits, with each end marked that some drawn value lies beyond."""
        drawn = (part.values for part in (self.raster, self.stations) if part is not None)
        return self.limits.marking(*drawn)

    def read(self, region: Region, pointer: Pointer) -> str:
        """One line on the value at a place."""
        if self.reader is not None:
            return self.reader(pointer)
        east, north, on_station = pointer
        dots = self.stations.at(east, north) if on_station and self.stations is not None else []
        said = " and ".join(digits.as_measured(*dot) for dot in dots)
        if not dots and self.raster is not None:
            value, east, north = self.raster.at(east, north)
            said = digits.number(value) if np.isfinite(value) else ""
        return f"{said or 'No value'} at {region.describe(east, north)}"


class Map(w.VBox):
    """A map that fills the width it is given, taken to be `least_width` pixels or more."""

    def __init__(self, region: Region, viewport: Viewport, coasts: Array, least_width: int) -> None:
        self._region = region
        self._viewport = viewport
        self._coasts = coasts
        self._inner_width = least_width - _SIDE_MARGINS
        self.contents = Contents("", None, Limits(0, 1), style.MEAN)

        scales = viewport.scales
        self._image = marks.Picture(scales)
        self._dots = marks.Picture(scales)
        self._latest_dots = Latest(self._dots_failed, _PAUSE)
        self._outline = bq.Lines(
            scales=scales, colors=["#888"], stroke_width=1.2, line_style="dashed"
        )
        self._pin = bq.Scatter(
            scales=scales, marker="cross", colors=["black"], stroke="white", default_size=90
        )
        self._probes = marks.probes(round(self._inner_width / _PIXELS_PER_PROBE), viewport.ratio)
        stretch = viewport.shape.stretch
        self._x_axis = _axis(region.x, scales["x"], "bottom", "30px", 1 / stretch)
        self._y_axis = _axis(region.y, scales["y"], "left", "52px", stretch)
        self._pan_zoom = bq.PanZoom(scales={axis: [scale] for axis, scale in scales.items()})
        lines = [*marks.coast_lines(coasts, scales), self._outline]
        # The kernel cannot know the width, so the browser works out the height from it.
        height = f"(100cqw - {_SIDE_MARGINS}px) * {viewport.ratio:.5f}"
        self._figure = bq.Figure(
            marks=[self._image, *lines, self._dots, self._pin, self._probes],
            axes=[self._x_axis, self._y_axis],
            fig_margin=_MARGIN,
            padding_y=0,
            background_style={"fill": "none"},
            display_toolbar=False,
            layout={
                "width": "100%",
                "height": f"calc({height} + {_MARGIN['top'] + _MARGIN['bottom']}px)",
                "margin": "0",
            },
        )

        indented = {"margin": f"0 {_MARGIN['right']}px 0 {_MARGIN['left']}px"}
        self._title_line = w.HTML(layout=indented)
        self._bar = w.HTML(layout=indented)
        self._readout = w.HTML(layout={"margin": f"0 0 0 {_MARGIN['left']}px", "height": "32px"})
        super().__init__(
            [self._title_line, self._readout, self._figure, self._bar],
            layout={
                "max_width": f"calc({_MOST_HEIGHT} / {viewport.ratio:.5f} + {_SIDE_MARGINS}px)"
            },
        )
        self.add_class("xspde-map")
        self._follow_viewport()
        self._follow_tool()
        viewport.on_move(self._follow_viewport)
        viewport.tool.observe(lambda _: self._follow_tool(), "value")

    def on_pointer(
        self, hovered: Callable[[Pointer], None], clicked: Callable[[Pointer], None]
    ) -> None:
        """Call back as the mouse moves over the map, and with each click on it."""
        self._probes.on_hover(lambda _, event: hovered(self._at_probe(event["data"])))
        self._probes.on_element_click(lambda _, event: clicked(self._at_probe(event["data"])))

    def show(self, contents: Contents) -> None:
        """Replace what the map shows."""
        self.contents = contents
        self._title_line.value = title_html(contents.title)
        raster, stations = contents.raster, contents.stations
        self._bar.value = colour_bar(contents.marked_limits, contents.colour_map) + legend(stations)
        self._readout.value = ""
        if raster is None:
            self._image.visible = False
        else:
            png = as_png(raster.values, contents.limits, contents.colour_map)
            is_coarse = max(raster.values.shape) <= _MOST_SHARP_PIXELS
            self._image.show(png, raster.box, sharp=is_coarse)
        self._request_dots()
        self._latest_dots.flush()
        outline = _NO_POINTS if contents.outline is None else contents.outline
        marks.place(self._outline, marks.without_last_gap(outline))
        self.pin(contents.pin)

    def pin(self, place: tuple[float, float] | None) -> None:
        """Mark a place, or none."""
        self._viewport.pin = place
        marks.place(self._pin, _NO_POINTS if place is None else np.array([place]))

    def tell(self, text: str) -> None:
        """Say what is under the pointer."""
        self._readout.value = f'<div class="xspde-readout">{html(text)}</div>'

    def draw(self, ax: Axes) -> None:
        """Draw the map on matplotlib axes."""
        contents = self.contents
        norm = contents.limits.norm()
        coloured: ScalarMappable | None = None
        if contents.raster is not None:
            coloured = ax.imshow(
                contents.raster.values,
                origin="lower",
                extent=contents.raster.box,
                cmap=contents.colour_map,
                norm=norm,
            )
        ax.plot(*self._coasts.T, color="0.3", linewidth=0.5)
        if contents.stations is not None and np.isfinite(contents.stations.values).any():
            coloured = ax.scatter(
                contents.stations.east,
                contents.stations.north,
                c=contents.stations.values,
                s=9,
                edgecolors="k",
                linewidths=0.2,
                cmap=contents.colour_map,
                norm=norm,
            )
        if contents.pin is not None:
            ax.plot(*contents.pin, "k+")
        if coloured is not None:
            ax.figure.colorbar(coloured, ax=ax, shrink=0.8, extend=contents.marked_limits.extend)
        ax.set_title(style.plain(contents.title), fontsize=10)
        ax.set(xlabel=style.plain(self._x_axis.label), ylabel=style.plain(self._y_axis.label))
        ax.axis(self._viewport.box)
        ax.set_aspect(self._viewport.shape.aspect)
        ax.locator_params(nbins=4)

    def close(self) -> None:
        self._latest_dots.cancel()
        dispose(self._pan_zoom)  # the figure holds it only while it is in use
        super().close()

    def _at_probe(self, probe: Mapping[str, float]) -> Pointer:
        west, east, south, north = self._viewport.box
        rows, columns = self._probes.color.shape
        across = (probe["columnNum"] + 0.5) / columns
        down = (probe["rowNum"] + 0.5) / rows
        pointer = Pointer(west + across * (east - west), north - down * (north - south))
        stations = self.contents.stations
        if stations is None or not len(stations):
            return pointer
        probes_away = np.hypot(
            (stations.east - pointer.east) / (east - west) * columns,
            (stations.north - pointer.north) / (north - south) * rows,
        )
        in_ring = stations.rings & (probes_away <= _RING_REACH)
        reached = np.flatnonzero(in_ring if in_ring.any() else probes_away <= _STATION_REACH)
        if not len(reached):
            return pointer
        nearest = reached[probes_away[reached].argmin()]
        return Pointer(float(stations.east[nearest]), float(stations.north[nearest]), True)

    def _follow_viewport(self) -> None:
        # Labels above one another need less room than labels side by side.
        inner_height = 1.3 * self._inner_width * self._viewport.ratio
        for axis, pixels in ((self._x_axis, self._inner_width), (self._y_axis, inner_height)):
            low, high = axis.scale.min, axis.scale.max
            with axis.hold_sync():
                axis.tick_values = ticks(low, high, pixels)
                axis.tick_format = number_format(low, high)
        if self._region.spherical:
            longitudes = self._x_axis.tick_values.tolist()
            spelt = {east: f"{self._region.as_given(east):.10g}" for east in longitudes}
            self._x_axis.tick_labels = by_spelling(spelt)
        self._request_dots()

    def _follow_tool(self) -> None:
        self._figure.interaction = self._pan_zoom if self._viewport.tool.value else None

    def _request_dots(self) -> None:
        """Ask for an image of the stations that fills the present frame, or hide them if none."""
        contents, frame = self.contents, self._viewport.box
        if contents.stations is None:
            self._latest_dots.cancel()
            self._dots.visible = False
            return
        colours = contents.limits, contents.colour_map
        on_map = contents.raster is not None
        self._latest_dots.request(
            partial(dots_png, contents.stations, frame, self._viewport.ratio, *colours, on_map),
            lambda png: self._dots.show(png, frame, sharp=False),
        )

    def _dots_failed(self, error: Exception) -> None:
        self._dots.visible = False
        self.tell(error_text(error))


def _axis(
    ends: xr.DataArray, scale: bq.LinearScale, side: str, label_offset: str, stretch: float
) -> bq.Axis:
    remark = f", stretched {stretch:.0f}×" if stretch > 1 else ""
    return bq.Axis(
        scale=scale,
        label=style.caption(ends.name, ends.attrs) + remark,
        grid_lines="none",
        side=side,
        label_offset=label_offset,
        tick_style={"font-size": 10},
    )
