"""Stations as an image. bqplot's own dots take over 0.1 s to move, even if they are only 100."""

import numpy as np
from PIL import Image, ImageDraw

from xspde.plotting.colours import Limits
from xspde.widgets.blocks import colours
from xspde.widgets.blocks.rasters import Dots
from xspde.widgets.region import Bounds

MOST_DOTS = 3000  # more would hide one another and the map
_PIXELS = 4e5  # more than a map has on most screens, so that the browser smooths the edges
# In those pixels. A dot must be larger to show a colour than to mark a place.
_LARGE_RADIUS, _SMALL_RADIUS, _PLAIN_RADIUS = 6, 4, 2
_MOST_LARGE_DOTS = 300
_TRIANGLE_SHARE = 1.6  # of a dot's radius, which gives a triangle the same area
_RING_GAP, _RING_WIDTH = 8, 3


def dots_png(
    dots: Dots, frame: Bounds, ratio: float, limits: Limits, colour_map: str, on_map: bool
) -> bytes:
    """A PNG of dots that fills a frame, whose height on screen is `ratio` times its width.

    A censored value is a triangle that points towards the true value.
    """
    columns = round(np.sqrt(_PIXELS / ratio))
    rows = round(columns * ratio)
    across = (dots.east - frame.west) / (frame.east - frame.west)
    down = (frame.north - dots.north) / (frame.north - frame.south)
    inside = (across >= 0) & (across <= 1) & (down >= 0) & (down <= 1)
    centres = np.floor(np.column_stack([across * columns, down * rows])[inside]).astype(int)

    values, sides = dots.values[inside], dots.sides[inside]
    is_plain = np.isnan(values)
    radius = _SMALL_RADIUS if np.count_nonzero(~is_plain) > _MOST_LARGE_DOTS else _LARGE_RADIUS
    radii = np.where(is_plain, _PLAIN_RADIUS, radius)
    fills = np.where(is_plain, colours.WHITE, colours.palette_indices(values, limits))
    edges = colours.edges_for(fills, colour_map)
    if on_map and radius == _SMALL_RADIUS:
        edges[:] = colours.BLACK  # so many white ones would bleach the map's dark parts
    table = np.column_stack([centres, radii, sides, fills, edges])

    image = Image.new("L", (columns, rows), colours.TRANSPARENT)
    pen = ImageDraw.Draw(image)
    for x, y, r, side, fill, edge in table.astype(int).tolist():
        if side:
            turn = 180 if side > 0 else 0
            pen.regular_polygon((x, y, _TRIANGLE_SHARE * r), 3, turn, fill=fill, outline=edge)
        else:
            pen.ellipse((x - r, y - r, x + r, y + r), fill=fill, outline=edge)
    r = radius + _RING_GAP
    for x, y in centres[dots.rings[inside]].tolist():
        pen.ellipse((x - r, y - r, x + r, y + r), outline=colours.RED, width=_RING_WIDTH)
    return colours.encoded(image, colour_map)


def legend(dots: Dots | None) -> str:
    """HTML that explains the marks among some dots."""
    if dots is None:
        return ""
    marks = {
        "▼ under a limit": (dots.sides > 0).any(),
        "▲ over a limit": (dots.sides < 0).any(),
        '<span style="color:#f22;font-weight:900">◯</span> doubtful': dots.rings.any(),
    }
    words = " &nbsp; ".join(mark for mark, is_there in marks.items() if is_there)
    return words and f'<div class="xspde-legend">{words}</div>'
