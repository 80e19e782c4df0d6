"""Redraw the manual's pictures, and refresh the tutorial's printed output."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from matplotlib.axes import Axes

import xspde
from xspde.plotting import outlines

DOCS = Path(__file__).resolve().parents[1] / "docs"
ALBERS = pyproj.Proj("EPSG:5070")  # equal areas over the United States, in metres
BOX = (-135.0, -58.0), (18.0, 56.0)  # longitudes and latitudes of the outlines
# A block of code, and the output or the picture that follows it.
STEP = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n|\n!\[.*?\]\((.*?)\)\n)?", re.DOTALL)


def land(stations: xr.Dataset) -> shapely.Geometry:
    """The faces between the coasts and borders that hold more than a few stray stations."""
    lines = []
    for kind in ("coasts", "borders"):
        points = outlines.within(kind, *BOX)
        parts = np.split(points, np.flatnonzero(np.isnan(points[:, 0])))
        lines += [
            shapely.LineString(part[~np.isnan(part[:, 0])]) for part in parts if len(part) > 2
        ]
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(lines)]))
    sites = stations.lon.values, stations.lat.values
    return shapely.union_all(
        [face for face in faces if shapely.contains_xy(face, *sites).sum() > 2]
    )


def draw_panel(ax: Axes, field: xr.DataArray, levels: np.ndarray, colours: str, label: str) -> None:
    filled = ax.contourf(field.x, field.y, field, levels, cmap=colours)
    for kind in ("coasts", "borders"):
        ax.plot(*ALBERS(*outlines.within(kind, *BOX).T), color="0.35", linewidth=0.5)
    ax.set(xlim=field.x[[0, -1]], ylim=field.y[[0, -1]], aspect=1, xticks=[], yticks=[])
    ax.set_frame_on(False)
    plt.colorbar(filled, ax=ax, location="bottom", shrink=0.7, aspect=35, pad=0.02, label=label)


def draw_opening_map() -> None:
    stations = xspde.datasets.load("surface").dropna("station", subset=["pressure"])
    fit = stations.spde.autofit("pressure", progress=False)
    x, y = np.arange(-2.5e6, 2.4e6, 6e3), np.arange(0.15e6, 3.3e6, 6e3)
    lon, lat = ALBERS(*np.meshgrid(x, y), inverse=True)
    grid = xr.Dataset(coords={"lon": (("row", "column"), lon), "lat": (("row", "column"), lat)})
    maps = fit.predict(grid, mask=land(stations), progress=False)
    maps = maps.rename(row="y", column="x").assign_coords(x=x, y=y)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    draw_panel(left, maps.pressure, np.arange(1007, 1030), "RdYlBu_r", "Sea-level pressure (hPa)")
    isobars = left.contour(x, y, maps.pressure, range(1008, 1030, 4), colors="0.2", linewidths=0.6)
    left.clabel(isobars, fontsize=7)
    levels = np.arange(0, float(maps.pressure_sd.max()) + 0.1, 0.1)
    draw_panel(right, maps.pressure_sd, levels, "Purples", "Its standard deviation (hPa)")
    for ax in (left, right):
        ax.scatter(*ALBERS(stations.lon, stations.lat), s=3, color="0.1", linewidths=0, zorder=3)
    figure.savefig(DOCS / "images" / "pressure.png", dpi=140)
    plt.close(figure)


def draw_effects() -> None:
    table = pd.read_csv(DOCS.parent / "notebooks" / "data" / "meuse.csv")
    names = {"elev": "elevation", "dist.m": "distance to the river", "om": "organic matter"}
    table = table.rename(columns=names).assign(lime=table.lime.map({0: "no", 1: "yes"}))
    fit = table.spde.autofit("zinc", covariates=[*names.values(), "lime"], progress=False)
    fit.plot_effects().savefig(DOCS / "images" / "effects.png", dpi=80)
    plt.close()


def refresh_tutorial() -> None:
    page = DOCS / "tutorial.md"
    names: dict[str, object] = {}

    def run(step: re.Match[str]) -> str:
        block, code, result, picture = step.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        if picture:
            plt.savefig(DOCS / picture, dpi=100, bbox_inches="tight")
            plt.close()
        elif result:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
            return f"{block}\n```text\n{lines}```\n"
        return step[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(STEP.sub(run, page.read_text()))


if __name__ == "__main__":
    plt.switch_backend("agg")
    draw_opening_map()
    draw_effects()
    refresh_tutorial()
