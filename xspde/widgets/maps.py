"""One map: an image, stations on top, a colour bar and true aspect."""

import io
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import bqplot as bq
import ipywidgets as w
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from xspde.common import Array
from xspde.plotting import style
from xspde.widgets import base
from xspde.widgets.region import Raster, Region

MOST_MARKS = 2000  # beyond this the browser is slow, and stations become pixels
_HOLE = 255
_MARGIN = {"top": 6, "bottom": 38, "left": 62, "right": 16}


@cache
def _palette(name: str) -> Array:
    return colormaps[name](np.linspace(0, 1, _HOLE), bytes=True)[:, :3]


def encode(values: Array, limits: tuple[float, float], colours: str) -> bytes:
    """A palette PNG, north up, in which NaN is transparent."""
    scaled = np.clip(
        (values[::-1] - limits[0]) * ((_HOLE - 1) / (limits[1] - limits[0])), 0, _HOLE - 1
    )
    indices = np.where(np.isnan(scaled), _HOLE, scaled + 0.5).astype(np.uint8)
    # Browsers blur a small image when they enlarge it.
    zoom = max(1, 256 // max(indices.shape))
    image = Image.fromarray(indices.repeat(zoom, axis=0).repeat(zoom, axis=1))
    image.putpalette(_palette(colours).tobytes() + bytes(3))
    buffer = io.BytesIO()
    image.save(buffer, "png", transparency=_HOLE, compress_level=1)
    return buffer.getvalue()


def span(*arrays: Array) -> tuple[float, float]:
    """Colour limits that a few extreme values do not flatten."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (0.0, 1.0)
    return (float(low), float(high)) if high > low else (float(low) - 0.5, float(low) + 0.5)


def number_format(low: float, high: float) -> str:
    """A d3 format that keeps ticks short and distinct."""
    largest = max(abs(low), abs(high))
    return "~s" if largest >= 1e5 else "~e" if largest < 1e-3 else "~r"


class Map(w.VBox):
    """`width` is that of the whole figure, in pixels."""

    def __init__(self, region: Region, width: int) -> None:
        self._region, self._title = region, w.HTML(layout={"margin": f"0 0 0 {_MARGIN['left']}px"})
        self._shown: dict[str, Any] = {}
        inner = width - _MARGIN["left"] - _MARGIN["right"]
        height = float(np.clip(inner * region.shape_ratio, 110, 1.1 * inner))
        # A box of another shape than the data's is widened, never stretched.
        wider = height / (inner * region.shape_ratio)
        self._scales = {}
        for key, axis, grow in (("x", region.x, 1 / wider), ("y", region.y, wider)):
            middle, half = float(axis.mean()), np.ptp(axis.values) / 2 * 1.04 * max(grow, 1)
            self._scales[key] = bq.LinearScale(
                min=middle - half, max=middle + half, allow_padding=False
            )
        self._colour = bq.ColorScale(min=0, max=1)
        self._image = bq.Image(image=w.Image(), scales=self._scales, visible=False)
        self._dots = bq.Scatter(
            scales=self._scales | {"color": self._colour}, stroke="black", stroke_width=0.5
        )
        self._pin = bq.Scatter(
            scales=self._scales, marker="cross", colors=["black"], stroke="white", default_size=90
        )
        self._outline = bq.Lines(
            scales=self._scales, colors=["#333"], stroke_width=1, line_style="dashed"
        )
        axes = [
            bq.Axis(
                scale=self._scales[key],
                label=style.caption(axis.name, axis.attrs),
                tick_values=ticks(self._scales[key].min, self._scales[key].max, pixels),
                tick_format=number_format(*axis.values),
                grid_lines="none",
                side=side,
                label_offset=offset,
                tick_style={"font-size": 10},
            )
            for key, axis, side, offset, pixels in (
                ("x", region.x, "bottom", "30px", inner),
                ("y", region.y, "left", "46px", 1.5 * height),
            )
        ]
        self._bar = w.HTML(layout={"margin": f"0 0 4px {_MARGIN['left']}px", "width": f"{inner}px"})
        total = round(height) + _MARGIN["top"] + _MARGIN["bottom"]
        figure = bq.Figure(
            marks=[self._image, self._dots, self._outline, self._pin],
            axes=axes,
            fig_margin=_MARGIN,
            padding_y=0,
            background_style={"fill": "none"},
            display_toolbar=False,
            layout={"width": f"{width}px", "height": f"{total}px", "margin": "0"},
        )
        super().__init__(
            [self._title, figure, self._bar], layout={"width": f"{width}px", "flex": "0 0 auto"}
        )
        self.add_class("xspde-map")

    def on_click(self, callback: Callable[[float, float], None]) -> None:
        self._image.on_element_click(
            lambda _, event: callback(event["data"]["click_x"], event["data"]["click_y"])
        )

    def show(
        self,
        title: str,
        raster: Raster | None,
        limits: tuple[float, float],
        colours: str,
        *,
        stations: Sequence[Array] = (),
        pin: tuple[float, float] | None = None,
        outline: Array | None = None,
    ) -> None:
        """`stations` are east and north, and optionally values to colour them by."""
        self._title.value = f"<b>{base.html(title)}</b>"
        with self._colour.hold_sync():
            self._colour.colors = ["#" + bytes(rgb).hex() for rgb in _palette(colours)[::23]]
            self._colour.min, self._colour.max = limits
        self._bar.value = _colour_bar(self._colour.colors, *limits)
        if raster is not None:
            # Changing an image's value in place never redraws it.
            old = self._image.image
            with self._image.hold_sync():
                png = encode(raster.values, limits, colours)
                self._image.image = w.Image(value=png, format="png", layout=old.layout)
                self._image.x, self._image.y = raster.x, raster.y
            old.close()
        self._image.visible = raster is not None
        if len(stations) or len(self._dots.x):
            with self._dots.hold_sync():
                self._dots.x, self._dots.y = stations[:2] if len(stations) else ([], [])
                self._dots.color = stations[2] if len(stations) > 2 else None
                self._dots.colors = ["white"]
                many = len(self._dots.x) > 300
                self._dots.default_size = (14 if many else 26) if len(stations) > 2 else 5
        if outline is not None or len(self._outline.x):
            with self._outline.hold_sync():
                self._outline.x, self._outline.y = ([], []) if outline is None else outline.T
        if pin is not None:
            with self._pin.hold_sync():
                self._pin.x, self._pin.y = [pin[0]], [pin[1]]
        self._shown = {
            "title": title,
            "raster": raster,
            "limits": limits,
            "colours": colours,
            "stations": stations,
            "pin": pin,
        }

    def draw(self, ax: Any) -> None:
        """The same on matplotlib axes."""
        if not self._shown:
            return
        shown, region = self._shown, self._region
        look = {"cmap": shown["colours"], "vmin": shown["limits"][0], "vmax": shown["limits"][1]}
        mapped = None
        if (raster := shown["raster"]) is not None:
            mapped = ax.imshow(raster.values, origin="lower", extent=(*raster.x, *raster.y), **look)
        if len(stations := shown["stations"]) > 2:
            mapped = ax.scatter(
                *stations[:2], c=stations[2], s=9, edgecolors="k", linewidths=0.2, **look
            )
        if shown["pin"]:
            ax.plot(*shown["pin"], "k+")
        ax.figure.colorbar(mapped, ax=ax, shrink=0.8)
        ax.set_title(style.plain(shown["title"]), fontsize=10)
        ax.set(xlabel=style.plain(region.x.name), ylabel=style.plain(region.y.name))
        ax.set_aspect(style.aspect(region.y, region.spherical))
        ax.locator_params(nbins=4)


def _colour_bar(colours: list[str], low: float, high: float) -> str:
    """In HTML, because bqplot's own bar is too short for its labels in a small figure."""
    labels = "".join(
        f'<span style="position:absolute;left:{100 * (tick - low) / (high - low):.1f}%;'
        f'transform:translateX(-50%)">{tick:.6g}</span>'
        for tick in ticks(low, high, 420)
    )
    return (
        f'<div style="height:10px;background:linear-gradient(90deg,{",".join(colours)})"></div>'
        f'<div style="position:relative;height:16px;font-size:10px;line-height:16px">{labels}</div>'
    )


def ticks(low: float, high: float, pixels: float) -> Array:
    """Round values, as many as fit."""
    values = np.array(
        MaxNLocator(max(round(pixels / 55), 2), steps=[1, 2, 5, 10]).tick_values(low, high)
    )
    return values[(values >= low) & (values <= high)]


def map_width(count: int) -> int:
    """Two maps fit beside the controls in a 1280 px window."""
    return 520 if count == 1 else 385


def picture(views: Sequence[Any]) -> bytes:
    """Maps and charts as one PNG, for viewers that cannot run widgets."""
    columns = min(len(views), 2 if len(views) in (2, 4) else 3) or 1
    rows = max(-(-len(views) // columns), 1)
    figure = Figure(figsize=(4 * columns, 3 * rows), layout="constrained")
    for k, view in enumerate(views):
        view.draw(figure.add_subplot(rows, columns, k + 1))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=70)
    return buffer.getvalue()
