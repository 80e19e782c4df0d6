"""What the fit widget shows of a fit: maps, its mesh, and cross-validation."""

from base64 import b64encode
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw

from xspde.common import Array
from xspde.plotting import style
from xspde.widgets.charts import Chart
from xspde.widgets.maps import MOST_MARKS, Map, span
from xspde.widgets.region import Raster, Region


@dataclass(frozen=True, eq=False)
class Results:
    """`target` is None where covariates tie the maps to the data's own locations."""

    fit: Any
    target: xr.Dataset | None
    maps: xr.Dataset
    checks: xr.Dataset
    code: str
    remarks: list[str]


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
    """A field with the stations on top: coloured by their values, if it is on their scale."""
    title = style.caption(title, {"units": field.attrs.get("units")})
    colours = style.MEAN if like_data else style.SPREAD
    scattered = source[region.x.name].dims == source[region.y.name].dims
    if scattered and source[region.x.name].ndim == 1:
        dots = region.scatter(field, source)
        if len(dots[0]) <= MOST_MARKS:
            view.show(title, None, span(dots[2]), colours, stations=dots)
            return
    raster, stations = region.raster(field, source), ()
    if region.ds[region.x.name].ndim == 1 and not region.gridded and not scattered:
        dots = region.scatter(region.ds[name], region.ds)
        stations = dots[: 2 + like_data] if len(dots[0]) <= MOST_MARKS else ()  # type: ignore[assignment]
    view.show(title, raster, span(raster.values, *stations[2:]), colours, stations=stations)


def show_mesh(view: Map, region: Region, mesh: Any) -> None:
    """The triangles over the data, coloured by the length of their edges."""
    nodes, cells = mesh.nodes, mesh.cells
    edges = np.linalg.norm(nodes[cells] - nodes[np.roll(cells, 1, axis=1)], axis=2).mean(axis=1)
    nodes = region.flatten(nodes)
    limits = np.array([region.x.values, region.y.values])
    size = np.maximum(np.rint(700 * np.array(region.sides) / region.size), 8).astype(int)
    corners = ((nodes - limits[:, 0]) / np.ptp(limits, axis=1) * size)[cells]
    shown = ((corners.max(axis=1) > 0) & (corners.min(axis=1) < size)).all(axis=1)
    if region.spherical:
        shown &= np.ptp(nodes[cells, 0], axis=1) < 180
    image = Image.new("F", tuple(size), np.nan)
    pen = ImageDraw.Draw(image)
    for triangle, edge in zip(corners[shown].reshape(-1, 6).tolist(), edges[shown], strict=True):
        pen.polygon(triangle, outline=float(edge))
    raster = Raster(np.array(image), *(tuple(pair) for pair in limits.tolist()))
    title = style.caption(f"{len(nodes):,} nodes; edge", {"units": region.unit})
    # The scale's light end would vanish on the page.
    view.show(title, raster, (0, 1.5 * edges[shown].max()), style.MEAN)


def show_checks(scatter: Chart, calibration: Chart, results: Results, name: str) -> None:
    """Each measurement against its prediction from the others, and how often intervals hold it."""
    checks = results.checks
    seen, predicted, pit = (
        array.values.ravel()
        for array in (results.fit.dataset[name], checks[name], checks[f"{name}_pit"])
    )
    kept = np.flatnonzero(np.isfinite(pit))
    some = kept[np.linspace(0, len(kept) - 1, min(len(kept), 600)).astype(int)]
    scores = checks.sel(variable=name)
    ends: Array = np.array([seen[some].min(), seen[some].max()])
    title = f"{name}: RMSE {float(scores['rmse']):.3g}"
    scatter.show(title, ("predicted", "observed"), (ends, ends), (predicted[some], seen[some]))
    nominal, whole = np.arange(5, 100, 5.0), np.array([0.0, 100])
    actual = 100 * (200 * np.abs(pit[kept, None] - 0.5) <= nominal).mean(axis=0)
    title = f"95% intervals hold {100 * float(scores['coverage']):.0f}%"
    calibration.show(title, ("interval [%]", "inside it [%]"), (whole, whole), (nominal, actual))


def download_links(results: Results) -> str:
    """Files inside the page, because a Binder session's own disk vanishes with it."""
    with TemporaryDirectory() as folder:
        results.fit.to_netcdf(Path(folder, "fit.nc"))
        stored = Path(folder, "fit.nc").read_bytes()
    files = {
        "fit.nc": stored,
        "parameters.csv": results.fit.summary().to_csv().encode("utf-8-sig"),
        "maps.csv": results.maps.to_dataframe().to_csv(float_format="%.9g").encode("utf-8-sig"),
        "fit.py": results.code.encode(),
    }
    style_ = "color:var(--jp-content-link-color,#06c);text-decoration:underline;margin-right:12px"
    return "".join(
        f'<a download="{name}" style="{style_}" '
        f'href="data:application/octet-stream;base64,{b64encode(content).decode()}">{name}</a>'
        for name, content in files.items()
    )
