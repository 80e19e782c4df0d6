"""What the fit widget shows of a fit: maps, its mesh, cross-validation, and files to download."""

from __future__ import annotations

from base64 import b64encode
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw

from xspde.plotting import style
from xspde.widgets.blocks.charts import Chart, Series
from xspde.widgets.blocks.colours import colour_limits
from xspde.widgets.blocks.maps import MOST_DOTS, Map
from xspde.widgets.blocks.rasters import Dots, as_dots, as_raster, over_region, pixel_positions
from xspde.widgets.job import Results
from xspde.widgets.region import Region, crs_names

if TYPE_CHECKING:
    from xspde.mesh.mesh import Mesh

_MESH_PIXELS = 700  # along the longer side; with fewer, small triangles run together
_MOST_CHECK_POINTS = 600  # more would hide one another, and slow the browser
_LINK_STYLE = "color:var(--jp-content-link-color,#06c);text-decoration:underline;margin-right:12px"


def show_field(
    view: Map,
    region: Region,
    name: str,
    field: xr.DataArray,
    source: xr.Dataset,
    *,
    title: str,
    like_data: bool = True,
) -> None:
    """Show a field of the variable `name`, whose coordinates are in `source`.

    A gridded field has the stations on top. If it is `like_data`, as a mean is and an sd is not,
    they are coloured by their measurements.
    """
    title = style.caption(title, {"units": field.attrs.get("units")})
    colour_map = style.MEAN if like_data else style.SPREAD
    x, y = region.coordinates(source)
    is_scattered = x.dims == y.dims
    if is_scattered and x.ndim == 1:
        dots = as_dots(region, field, source)
        if len(dots) <= MOST_DOTS:
            view.show(title, None, colour_limits(dots.values), colour_map, stations=dots)
            return
    raster = as_raster(region, field, source)
    stations = None if is_scattered else _stations(region, name, coloured=like_data)
    limits = colour_limits(raster.values, None if stations is None else stations.values)
    view.show(title, raster, limits, colour_map, stations=stations)


def _stations(region: Region, name: str, *, coloured: bool) -> Dots | None:
    """The sites of a variable, or None if the data are a grid or too many to show."""
    if region.gridded or region.ds[region.x.name].ndim != 1:
        return None
    dots = as_dots(region, region.ds[name], region.ds)
    if len(dots) > MOST_DOTS:
        return None
    return dots if coloured else Dots(dots.east, dots.north)


def show_mesh(view: Map, region: Region, mesh: Mesh) -> None:
    """Show the triangles over the data, coloured by the mean length of their edges."""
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
    limits = (0, 1.5 * edge_lengths[visible].max())
    view.show(title, over_region(region, np.array(image)), limits, style.MEAN)


def show_predictions(chart: Chart, results: Results, name: str) -> None:
    """Show measurements against their predictions from the others."""
    checks = results.checks
    checked = np.flatnonzero(np.isfinite(checks[f"{name}_pit"].values.ravel()))
    count = min(len(checked), _MOST_CHECK_POINTS)
    sample = checked[np.linspace(0, len(checked) - 1, count).astype(int)]
    observed = results.fit.dataset[name].values.ravel()[sample]
    predicted = checks[name].values.ravel()[sample]

    rmse = float(checks["rmse"].sel(variable=name))
    chart.show(
        f"{name}: RMSE {rmse:.3g}",
        ("predicted", "observed"),
        curve=_diagonal(observed.min(), observed.max()),
        points=Series(predicted, observed),
    )


def show_calibration(chart: Chart, results: Results, name: str) -> None:
    """Show how often the intervals of each level hold the measurement."""
    checks = results.checks
    pit = checks[f"{name}_pit"].values.ravel()
    pit = pit[np.isfinite(pit)]
    # In percent, the level of the narrowest central interval that holds each measurement.
    level_needed = 200 * np.abs(pit - 0.5)
    levels = np.arange(5, 100, 5.0)
    percent_inside = 100 * (level_needed[:, None] <= levels).mean(axis=0)

    coverage = float(checks["coverage"].sel(variable=name))
    chart.show(
        f"95% intervals hold {100 * coverage:.0f}%",
        ("interval [%]", "inside it [%]"),
        curve=_diagonal(0, 100),
        points=Series(levels, percent_inside),
    )


def _diagonal(low: float, high: float) -> Series:
    ends = np.array([low, high])
    return Series(ends, ends)


def download_links(results: Results) -> str:
    """Links that hold their files in the page, because a Binder session's disk vanishes with it."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "fit.nc")
        results.fit.to_netcdf(path)
        stored_fit = path.read_bytes()
    maps = results.maps.drop_vars(crs_names(results.maps)).to_dataframe()
    # The byte order mark of "utf-8-sig" tells Excel the encoding.
    files = {
        "fit.nc": stored_fit,
        "parameters.csv": results.fit.summary().to_csv().encode("utf-8-sig"),
        "maps.csv": maps.to_csv(float_format="%.9g").encode("utf-8-sig"),
        "fit.py": results.code.encode(),
    }
    return "".join(
        f'<a download="{name}" style="{_LINK_STYLE}" '
        f'href="data:application/octet-stream;base64,{b64encode(content).decode()}">{name}</a>'
        for name, content in files.items()
    )
