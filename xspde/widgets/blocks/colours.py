"""From values to colours: a PNG of them, and a colour bar."""

import io
from functools import cache

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import LogLocator
from PIL import Image

from xspde.common import Array
from xspde.plotting.colours import Limits
from xspde.widgets.blocks.ticks import ticks

# A palette PNG has 256 entries. All but the last four are those of a colour map.
_COLOUR_COUNT = 252
RED, BLACK, WHITE, TRANSPARENT = 252, 253, 254, 255
_FIXED_COLOURS = bytes([255, 32, 32, 0, 0, 0, 255, 255, 255, 0, 0, 0])
# Browsers blur a small image when they enlarge it, so we enlarge it to about this many pixels.
_SHARP_SIZE = 256
_STOPS = 13  # of a bar, enough for a browser to blend the rest
_LUMINANCE = np.array([0.299, 0.587, 0.114]) / 255
_MOST_DECADES_WITH_STEPS = 2.5
_MOST_LOG_TICKS = 8
_BAR_PIXELS = 350  # a typical length, which sets the number of ticks


def as_png(values: Array, limits: Limits, colour_map: str) -> bytes:
    """A PNG of values (rows, columns), whose first row is the south. NaN is transparent."""
    indices = palette_indices(values[::-1], limits)
    zoom = max(1, _SHARP_SIZE // max(indices.shape))
    return encoded(Image.fromarray(indices.repeat(zoom, axis=0).repeat(zoom, axis=1)), colour_map)


def encoded(image: Image.Image, colour_map: str) -> bytes:
    """A PNG of an image whose pixels are entries of the palette."""
    image.putpalette(_palette(colour_map).tobytes() + _FIXED_COLOURS)
    buffer = io.BytesIO()
    image.save(buffer, "png", transparency=TRANSPARENT, compress_level=1)
    return buffer.getvalue()


def colour_bar(limits: Limits, colour_map: str) -> str:
    """A colour bar in HTML, because bqplot's is too short for its labels in a small figure.

    An arrow at an end says that some values lie beyond it.
    """
    entries = np.linspace(0, _COLOUR_COUNT - 1, _STOPS).round().astype(int)
    stops = ["#" + bytes(rgb).hex() for rgb in _palette(colour_map)[entries]]
    labels = "".join(
        f'<span style="position:absolute;left:{100 * limits.share(tick):.1f}%;'
        f'transform:translateX(-50%)">{tick:.8g}</span>'
        for tick in _bar_ticks(limits)
    )
    ends = (
        (limits.under, "under", limits.low, stops[0], "right", "100% 0,100% 100%,0 50%"),
        (limits.over, "over", limits.high, stops[-1], "left", "0 0,0 100%,100% 50%"),
    )
    arrows = "".join(
        f'<div class="xspde-{word}" title="Some values lie {word} {value:.4g}" '
        f'style="position:absolute;{side}:100%;width:12px;height:10px;background:{colour};'
        f'clip-path:polygon({corners})"></div>'
        for is_marked, word, value, colour, side, corners in ends
        if is_marked
    )
    return (
        '<div style="position:relative;height:10px;'
        f'background:linear-gradient(90deg,{",".join(stops)})">{arrows}</div>'
        f'<div style="position:relative;height:16px;font-size:10px;line-height:16px">{labels}</div>'
    )


def _bar_ticks(limits: Limits) -> Array:
    low, high = limits.low, limits.high
    if not limits.logarithmic:
        return ticks(low, high, _BAR_PIXELS)
    subs = (1, 2, 5) if np.log10(high / low) < _MOST_DECADES_WITH_STEPS else (1,)
    values = np.array(LogLocator(subs=subs, numticks=_MOST_LOG_TICKS).tick_values(low, high))
    return values[(values >= low) & (values <= high)]


def edges_for(fills: Array, colour_map: str) -> Array:
    """Palette entries for dots' edges: white round a dark fill, and black round a light one."""
    luminance = np.append(_palette(colour_map) @ _LUMINANCE, [0.5, 0, 1, 1])
    return np.where(luminance[fills] < 0.4, WHITE, BLACK)


def palette_indices(values: Array, limits: Limits) -> Array:
    """Each value's entry in the palette. Values beyond the limits get the colour at that end."""
    scaled = (_COLOUR_COUNT - 1) * limits.share(values)
    return np.where(np.isnan(scaled), TRANSPARENT, np.rint(scaled)).astype(np.uint8)


@cache
def _palette(colour_map: str) -> Array:
    """Red, green and blue bytes, of shape (_COLOUR_COUNT, 3)."""
    return colormaps[colour_map](np.linspace(0, 1, _COLOUR_COUNT), bytes=True)[:, :3]
