"""The data, a fit's layers and its mesh, as what a map can show."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from PIL import Image, ImageDraw

from xspde.common import Array
from xspde.plotting import style
from xspde.plotting.colours import Limits, colour_limits
from xspde.widgets.blocks.dots import MOST_DOTS
from xspde.widgets.blocks.maps import Contents
from xspde.widgets.blocks.rasters import Dots, Raster, as_dots, as_raster, pixel_positions
from xspde.widgets.data.recipe import Prepared
from xspde.widgets.region import Region
from xspde.widgets.work.wording import with_unit

if TYPE_CHECKING:
    from xspde.mesh.mesh import Mesh

_MESH_PIXELS = 900  # along the longer side; with fewer, small triangles run together


def title_of(words: str, field: xr.DataArray, data: Prepared, step: int) -> str:
    """A map's title: words, the unit, the time, and the shown label of any other dimension."""
    time = "" if data.times is None else data.times.labels[step]
    parts = [with_unit(words, field), time]
    parts += [
        f"{dim} {field[dim].values.flat[0]}" for dim in data.other_dims if dim in field.coords
    ]
    return ", ".join(part for part in parts if part)


def field_contents(
    title: str,
    region: Region,
    field: xr.DataArray,
    source: xr.Dataset,
    colour_map: str = style.MEAN,
    stations: Dots | None = None,
    measured: Array | None = None,
) -> Contents:
    """A field whose coordinates are in `source`, as an image under the stations or as dots.

    The colours span what was `measured`.
    """
    x, y = region.coordinates(source)
    if x.dims == y.dims:
        stations = None  # they would hide the field, which lies at the same places
        if x.ndim == 1:
            dots = as_dots(region, field, source)
            if len(dots) <= MOST_DOTS:
                return Contents(title, None, colour_limits(dots.values, measured), colour_map, dots)
    raster = as_raster(region, field, source)
    return Contents(title, raster, colour_limits(raster.values, measured), colour_map, stations)


def dots_of(region: Region, rows: pd.DataFrame) -> Dots | None:
    """Observations as dots, or None if the data are a grid or too many to show."""
    if region.gridded or region.ds[region.x.name].ndim != 1 or len(rows) > MOST_DOTS:
        return None
    return Dots.of(rows)


def mesh_contents(region: Region, mesh: Mesh) -> Contents:
    """The triangles over the data, coloured by the mean length of their edges."""
    nodes = mesh.nodes
    cells = mesh.cells
    edge_vectors = nodes[cells] - nodes[np.roll(cells, 1, axis=1)]
    edge_lengths = np.linalg.norm(edge_vectors, axis=2).mean(axis=1)

    positions = region.map_positions(nodes)
    columns, rows = region.cell_counts(_MESH_PIXELS)
    corners = pixel_positions(region, positions, columns, rows)[cells]  # (cells, 3, 2)
    visible = ((corners.max(axis=1) > 0) & (corners.min(axis=1) < (columns, rows))).all(axis=1)
    if region.spherical:
        # A triangle across the seam of the longitudes would be drawn right across the map.
        visible &= np.ptp(positions[cells, 0], axis=1) < 180

    image = Image.new("F", (columns, rows), np.nan)
    pen = ImageDraw.Draw(image)
    triangles = corners[visible].reshape(-1, 6).tolist()
    for triangle, length in zip(triangles, edge_lengths[visible], strict=True):
        pen.polygon(triangle, outline=float(length))

    title = style.caption(f"{len(nodes):,} nodes; edge", {"units": region.unit})
    # The limits leave out the colour map's light end, which would vanish on the page.
    limits = Limits(0, 1.5 * edge_lengths[visible].max())
    return Contents(title, Raster(np.array(image), region.box), limits, style.MEAN)
