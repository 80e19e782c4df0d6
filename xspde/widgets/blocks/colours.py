"""From values to colours: their limits, CSS or a PNG of them, and a colour bar."""

import io
from functools import cache

import numpy as np
from matplotlib import colormaps
from PIL import Image

from xspde.common import Array
from xspde.widgets.blocks.ticks import ticks

# A palette PNG has 256 entries. The last is transparent, and the others are colours.
_COLOUR_COUNT = 255
_TRANSPARENT = 255
# Browsers blur a small image when they enlarge it, so we enlarge it to about this many pixels.
_SHARP_SIZE = 256
_COLOURS_PER_STOP = 23  # gives 12 stops, enough for a browser to blend the rest
_LIMIT_QUANTILES = (0.002, 0.998)
_BAR_PIXELS = 420  # a typical length, which sets the number of ticks


def colour_limits(*arrays: Array | None) -> tuple[float, float]:
    """Limits that a few extreme values do not flatten. Arrays that are None are passed over."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays if array is not None])
    if len(values) == 0:
        return 0.0, 1.0
    low, high = np.quantile(values, _LIMIT_QUANTILES)
    if high > low:
        return float(low), float(high)
    return float(low) - 0.5, float(low) + 0.5


def as_css(values: Array, limits: tuple[float, float], colour_map: str) -> list[str]:
    """The colour of each of the finite values (n,), which is the one that `as_png` gives it."""
    return _hex_codes(_palette(colour_map)[_palette_indices(values, limits)])


def as_png(values: Array, limits: tuple[float, float], colour_map: str) -> bytes:
    """Values whose rows run from south to north as a PNG, north up, with NaN transparent."""
    indices = _palette_indices(values[::-1], limits)
    zoom = max(1, _SHARP_SIZE // max(indices.shape))
    image = Image.fromarray(indices.repeat(zoom, axis=0).repeat(zoom, axis=1))
    transparent_rgb = bytes(3)
    image.putpalette(_palette(colour_map).tobytes() + transparent_rgb)
    buffer = io.BytesIO()
    image.save(buffer, "png", transparency=_TRANSPARENT, compress_level=1)
    return buffer.getvalue()


def colour_bar(limits: tuple[float, float], colour_map: str) -> str:
    """A bar in HTML, because bqplot's is too short for its labels in a small figure."""
    low, high = limits
    stops = _hex_codes(_palette(colour_map)[::_COLOURS_PER_STOP])
    labels = "".join(
        f'<span style="position:absolute;left:{100 * (tick - low) / (high - low):.1f}%;'
        f'transform:translateX(-50%)">{tick:.6g}</span>'
        for tick in ticks(low, high, _BAR_PIXELS)
    )
    return (
        f'<div style="height:10px;background:linear-gradient(90deg,{",".join(stops)})"></div>'
        f'<div style="position:relative;height:16px;font-size:10px;line-height:16px">{labels}</div>'
    )


def _palette_indices(values: Array, limits: tuple[float, float]) -> Array:
    """Each value's entry in the palette. Values beyond the limits get the colour at that end."""
    low, high = limits
    last_colour = _COLOUR_COUNT - 1
    scaled = np.clip((values - low) * (last_colour / (high - low)), 0, last_colour)
    return np.where(np.isnan(scaled), _TRANSPARENT, np.rint(scaled)).astype(np.uint8)


def _hex_codes(colours: Array) -> list[str]:
    return ["#" + bytes(rgb).hex() for rgb in colours]


@cache
def _palette(colour_map: str) -> Array:
    """Red, green and blue bytes, of shape (_COLOUR_COUNT, 3)."""
    return colormaps[colour_map](np.linspace(0, 1, _COLOUR_COUNT), bytes=True)[:, :3]
