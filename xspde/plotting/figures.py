"""The figures behind `fit.plot()`, `model.plot()` and `mesh.plot()`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xspde.plotting import style
from xspde.plotting.style import caption, plain

_MOST_STATIONS = 3000


def plot_fit(fit: Any, maps: xr.Dataset, axes_of: dict[str, tuple[str, ...]]) -> Figure:
    """One row for each variable: its mean with the observations, and its sd."""
    data, spherical = fit.dataset, fit.geometry == "sphere"
    flat = all(len(names) == 2 for names in axes_of.values())
    figure, axes = style.panels(len(fit.variables), 1 + flat, (5.4, 3.8) if flat else (9, 2.8))
    for row, name in zip(axes, fit.variables, strict=True):
        place = [maps[coordinate] for coordinate in axes_of[name]]
        sites = [data[coordinate] for coordinate in fit.coords[name]]
        # Of replicates, the first is shown.
        first = {dim: 0 for dim in maps[name].dims if all(dim not in axis.dims for axis in place)}
        mean, sd, seen = (
            array.isel(first) for array in (maps[name], maps[f"{name}_sd"], data[name])
        )
        *sites, seen = (array.values.ravel() for array in _aligned(*sites, seen))
        kept = ~np.isnan(seen)
        if not flat:
            _transect(row[0], place[0], mean, sd, sites[0][kept], seen[kept])
            continue
        for ax, field, colours in zip(row, (mean, sd), (style.MEAN, style.SPREAD), strict=True):
            image = _map(ax, place[0], place[1], field, colours, spherical)
            if kept.sum() <= _MOST_STATIONS and data[name].ndim - len(first) == 1:
                look = {"c": seen[kept], "cmap": colours, "norm": image.norm, "s": 14}
                look = look if field is mean else {"c": "white", "s": 4}
                x = style.beside(sites[0][kept], place[0], spherical)
                ax.autoscale_view()
                ax.autoscale(False)
                ax.scatter(x, sites[1][kept], edgecolors="black", linewidths=0.3, **look)
            for scale in getattr(fit.model, "scales", []) if field is sd else []:
                if scale.anisotropy:
                    ax.autoscale_view()
                    ax.autoscale(False)
                    centre = np.mean([ax.get_xlim(), ax.get_ylim()], axis=1)
                    ax.plot(
                        *style.around(style.ellipse(scale, name), centre, spherical).T, color="cyan"
                    )
            figure.colorbar(image, ax=ax, shrink=0.85, label=plain(field.attrs.get("units", "")))
            title = field.attrs.get("long_name", name)
            ax.set_title(
                plain(title) + "".join(f", first {plain(dim)}" for dim in first), fontsize=11
            )
    return style.finish(figure)


def _aligned(*arrays: xr.DataArray) -> list[xr.DataArray]:
    return [array.transpose(*arrays[-1].dims) for array in xr.broadcast(*arrays)]


def _map(
    ax: Any, x: xr.DataArray, y: xr.DataArray, field: xr.DataArray, colours: str, spherical: bool
) -> Any:
    east, north, values = (array.values for array in _aligned(x, y, field))
    if spherical and values.ndim == 2:
        east = np.unwrap(np.unwrap(east, period=360, axis=0), period=360, axis=1)
    if values.ndim == 2 and np.isfinite(east + north).all():
        image = ax.pcolormesh(east, north, values, cmap=colours, rasterized=True)
    else:
        image = ax.scatter(east, north, c=values, cmap=colours, s=22)
    ax.set(xlabel=plain(caption(x.name, x.attrs)), ylabel=plain(caption(y.name, y.attrs)))
    ax.set_aspect(style.aspect(north, spherical))
    ax.locator_params(nbins=5)
    return image


def _transect(
    ax: Any, x: xr.DataArray, mean: xr.DataArray, sd: xr.DataArray, sites: Any, seen: Any
) -> None:
    along, centre, spread = (array.values[np.argsort(x.values)] for array in (x, mean, sd))
    ax.fill_between(along, centre - 2 * spread, centre + 2 * spread, alpha=0.25, label="± 2 sd")
    ax.plot(along, centre, label="mean")
    ax.plot(sites, seen, "k.", markersize=3, label="observed")
    ax.set(xlabel=plain(caption(x.name, x.attrs)), ylabel=plain(caption(mean.name, mean.attrs)))
    ax.legend(fontsize=9)


def plot_curves(curves: dict[str, xr.DataArray], kind: str, xlabel: str) -> Figure:
    """A p × p panel of curves on (x, variable_i, variable_j), one line for each label."""
    names = next(iter(curves.values())).variable_i.values
    size = (3.4, 2.5) if len(names) > 1 else (5.0, 3.4)
    figure, axes = style.panels(len(names), len(names), size, sharex=True)
    for (i, j), ax in np.ndenumerate(axes):
        for label, curve in curves.items():
            x, y = curve[curve.dims[0]].values, curve.values[:, i, j]
            if kind == "spectrum" and y.any():
                ax.loglog(x, np.abs(y), label=label)
            else:
                ax.plot(x, y, label=label)
        if kind != "spectrum":
            ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.set_title(plain(names[i] if i == j else f"{names[i]} × {names[j]}"), fontsize=10)
    if len(curves) > 1:
        axes[0, 0].legend(fontsize=8)
    figure.supxlabel(xlabel, fontsize=10)
    figure.supylabel("|spectrum|" if kind == "spectrum" else kind, fontsize=10)
    return style.finish(figure)


def plot_ellipses(outlines: dict[str, Any]) -> Figure:
    figure, axes = style.panels(1, 1, (5.2, 4.6))
    for label, outline in outlines.items():
        axes[0, 0].plot(*outline.T, label=" " + plain(label))  # a leading _ would hide it
    axes[0, 0].set(
        aspect="equal", xlabel="x, or east", ylabel="y, or north", title="range by direction"
    )
    axes[0, 0].legend(fontsize=9)
    return style.finish(figure)


def plot_mesh(nodes: Any, cells: Any, spherical: bool, ax: Any) -> Any:
    """`nodes` are longitudes and latitudes on the sphere."""
    if ax is None:
        ax = style.panels(1, 1, (6.5, 5.5))[1][0, 0]
    if nodes.shape[1] == 1:
        ax.plot(nodes[:, 0], 0 * nodes[:, 0], "|-", color="0.3", linewidth=0.5)
        return ax
    if spherical:
        cells = cells[np.ptp(nodes[cells, 0], axis=1) < 180]  # not those across the seam
        ax.set(xlabel="longitude", ylabel="latitude")
    ax.triplot(nodes[:, 0], nodes[:, 1], cells[:, :3], color="0.3", linewidth=0.25)
    ax.set_aspect(style.aspect(nodes[:, 1], spherical))
    return ax
