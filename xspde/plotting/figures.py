"""The figures of a fit, a model and a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from xspde.common import Array
from xspde.plotting import outlines, style
from xspde.plotting.overlay import MOST_STATIONS, Overlay
from xspde.plotting.style import caption, plain

_WIDE_RATIO = 10  # of the largest value to the smallest, from which colours follow the log
_STATION_EDGE = 0.3  # in points
_OUTLINE_WIDTHS: dict[outlines.Kind, float] = {"coasts": 0.6, "borders": 0.3}

# The width and height of one panel, in inches.
_MAP_SIZE = (5.4, 3.8)
_PARAMETER_SIZE = (4.6, 3.0)
_TRANSECT_SIZE = (9, 2.8)
_PAIR_CURVE_SIZE = (3.4, 2.5)
_LONE_CURVE_SIZE = (5.0, 3.4)
_ELLIPSES_SIZE = (5.2, 4.6)
_MESH_SIZE = (6.5, 5.5)


@runtime_checkable
class _SumOfScales(Protocol):
    """A `Model`. The other kind, a `MultivariateMatern`, has no anisotropy to draw."""

    @property
    def scales(self) -> Sequence[style.Scale]: ...


@dataclass(frozen=True, eq=False)
class _Variable:
    """What one row of a fit's figure shows."""

    name: str
    mean: xr.DataArray
    sd: xr.DataArray
    targets: list[xr.DataArray]  # the coordinates of `mean` and `sd`, east first
    data: Overlay


def plot_fit(
    model: object, maps: xr.Dataset, overlays: Mapping[str, Overlay], coasts: bool
) -> Figure:
    """One row for each variable: its mean with the observations, and its sd."""
    variables = [_select_variable(name, maps, overlay) for name, overlay in overlays.items()]
    if all(len(variable.targets) == 2 for variable in variables):
        figure, axes = style.panels(len(variables), 2, _MAP_SIZE)
        for (mean_ax, sd_ax), variable in zip(axes, variables, strict=True):
            scales = _anisotropic_scales(model) if variable.data.in_fitted_system else []
            _draw_mean(mean_ax, variable, variable.data.spherical)
            _draw_sd(sd_ax, variable, scales, variable.data.spherical, Normalize())
            if coasts and variable.data.spherical:
                _draw_outlines(mean_ax)
                _draw_outlines(sd_ax)
    else:
        figure, axes = style.panels(len(variables), 1, _TRANSECT_SIZE)
        for ax, variable in zip(axes[:, 0], variables, strict=True):
            _draw_transect(ax, variable)
    return style.finish(figure)


def plot_parameters(maps: xr.Dataset, overlays: Mapping[str, Overlay], coasts: bool) -> Figure:
    """One row for each variable: its sd, range and nugget."""
    figure, axes = style.panels(len(overlays), 3, _PARAMETER_SIZE)
    for row, (name, overlay) in zip(axes, overlays.items(), strict=True):
        for ax, quantity in zip(row, ("sd", "range", "nugget"), strict=True):
            field = _shown(maps[f"{name}_{quantity}"], overlay)
            if field.shape == maps[field.name].shape and overlay.shown.all():
                overlay = replace(overlay, replicate="")  # it is the same in all
            variable = _Variable(name, field, field, [maps[axis] for axis in overlay.axes], overlay)
            if len(overlay.axes) == 2:
                is_wide = field.max() > _WIDE_RATIO * field.min() > 0
                _draw_sd(ax, variable, [], overlay.spherical, LogNorm() if is_wide else Normalize())
                if coasts and overlay.spherical:
                    _draw_outlines(ax)
            else:
                along = variable.targets[0]
                order = np.argsort(along.values)
                ax.plot(along.values[order], field.values[order])
                ax.set(xlabel=_axis_label(along), ylabel=_axis_label(field))
    return style.finish(figure)


def _shown(field: xr.DataArray, overlay: Overlay) -> xr.DataArray:
    """The first replicate."""
    first = {dim: 0 for dim in field.dims if dim not in overlay.shown.dims}
    return field.isel(first).where(overlay.visible)


def _select_variable(name: str, maps: xr.Dataset, overlay: Overlay) -> _Variable:
    mean, sd = (_shown(maps[key], overlay) for key in (name, f"{name}_sd"))
    return _Variable(name, mean, sd, [maps[axis] for axis in overlay.axes], overlay)


def _values_like(field: xr.DataArray, coordinates: Sequence[xr.DataArray]) -> list[Array]:
    """Each coordinate's values, in the shape of the field."""
    return [array.broadcast_like(field).transpose(*field.dims).values for array in coordinates]


def _anisotropic_scales(model: object) -> list[style.Scale]:
    if not isinstance(model, _SumOfScales):
        return []
    return [scale for scale in model.scales if scale.anisotropy is not None]


def _draw_mean(ax: Axes, variable: _Variable, spherical: bool) -> None:
    """The mean, with the stations coloured by their values."""
    norm = Normalize()
    _draw_map(ax, variable, variable.mean, style.MEAN, spherical, norm)
    if _shows_stations(variable):
        _hold_limits(ax)
        x, y = _station_positions(variable, spherical)
        ax.scatter(
            x,
            y,
            c=variable.data.values,
            cmap=style.MEAN,
            norm=norm,
            s=14,
            zorder=2,
            edgecolors="black",
            linewidths=_STATION_EDGE,
        )


def _draw_sd(
    ax: Axes, variable: _Variable, scales: list[style.Scale], spherical: bool, norm: Normalize
) -> None:
    """The sd, with the stations as dots, and the range of each anisotropic scale as an ellipse."""
    _draw_map(ax, variable, variable.sd, style.SPREAD, spherical, norm)
    if _shows_stations(variable):
        _hold_limits(ax)
        x, y = _station_positions(variable, spherical)
        ax.scatter(x, y, c="white", s=4, zorder=2, edgecolors="black", linewidths=_STATION_EDGE)
    for scale in scales:
        _hold_limits(ax)
        centre = np.mean([ax.get_xlim(), ax.get_ylim()], axis=1)
        outline = style.around(style.ellipse(scale, variable.name), centre, spherical)
        ax.plot(outline[:, 0], outline[:, 1], color="cyan")


def _draw_outlines(ax: Axes) -> None:
    """With a light halo, so that they show on any colour, and under the stations."""
    _hold_limits(ax)
    for kind, width in _OUTLINE_WIDTHS.items():
        lines = outlines.within(kind, ax.get_xlim(), ax.get_ylim())
        halo = patheffects.withStroke(linewidth=2.2 * width, foreground="white", alpha=0.6)
        ax.plot(*lines.T, color="0.15", linewidth=width, path_effects=[halo], zorder=1.5, gid=kind)


def _shows_stations(variable: _Variable) -> bool:
    return variable.data.scattered and len(variable.data.values) <= MOST_STATIONS


def _station_positions(variable: _Variable, spherical: bool) -> tuple[Array, Array]:
    x, y = variable.data.sites.T
    return style.beside(x, variable.targets[0], spherical), y


def _hold_limits(ax: Axes) -> None:
    """Keep the view on the map, whatever is drawn over it."""
    ax.autoscale_view()
    ax.autoscale(False)


def _draw_map(
    ax: Axes,
    variable: _Variable,
    field: xr.DataArray,
    colours: str,
    spherical: bool,
    norm: Normalize,
) -> None:
    """Draw a field as cells, or as dots off a grid. This sets the limits of `norm`."""
    east, north = _values_like(field, variable.targets)
    if spherical and field.ndim == 2:
        # A grid may cross the seam of its longitudes along either dimension.
        east = np.unwrap(east, period=360, axis=0)
        east = np.unwrap(east, period=360, axis=1)
    image: Collection
    is_grid = field.ndim == 2 and variable.data.shown.all()
    if is_grid and np.isfinite(east).all() and np.isfinite(north).all():
        image = ax.pcolormesh(east, north, field.values, cmap=colours, norm=norm, rasterized=True)
    else:
        image = ax.scatter(east, north, c=field.values, cmap=colours, norm=norm, s=22)

    x, y = variable.targets
    ax.set(xlabel=_axis_label(x), ylabel=_axis_label(y))
    ax.set_aspect(style.aspect(north, spherical))
    ax.locator_params(nbins=5)
    unit = field.attrs.get("units", "")
    ax.figure.colorbar(image, ax=ax, shrink=0.85, label=plain(style.short_unit(unit)))
    title = plain(field.attrs.get("long_name", variable.name))
    if variable.data.replicate:
        title += f"\n{plain(variable.data.replicate)}"
    ax.set_title(title, fontsize=11)


def _draw_transect(ax: Axes, variable: _Variable) -> None:
    coordinate = variable.targets[0]
    order = np.argsort(coordinate.values)
    x = coordinate.values[order]
    mean = variable.mean.values[order]
    sd = variable.sd.values[order]
    ax.fill_between(x, mean - 2 * sd, mean + 2 * sd, alpha=0.25, label="± 2 sd")
    ax.plot(x, mean, label="mean")
    ax.plot(variable.data.sites[:, 0], variable.data.values, "k.", markersize=3, label="observed")
    ax.set(xlabel=_axis_label(coordinate), ylabel=_axis_label(variable.mean))
    ax.legend(fontsize=9)


def _axis_label(array: xr.DataArray) -> str:
    return plain(caption(array.name, array.attrs))


def plot_curves(curves: Mapping[str, xr.DataArray], kind: str, xlabel: str) -> Figure:
    """A p × p panel of curves on (x, variable_i, variable_j), one line for each label."""
    names = next(iter(curves.values())).variable_i.values
    size = _PAIR_CURVE_SIZE if len(names) > 1 else _LONE_CURVE_SIZE
    figure, axes = style.panels(len(names), len(names), size, sharex=True)
    for (i, j), ax in np.ndenumerate(axes):
        for label, curve in curves.items():
            x = curve[curve.dims[0]].values
            y = curve.values[:, i, j]
            # The cross spectrum of independent variables is zero, which has no logarithm.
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


def plot_ellipses(outlines: Mapping[str, Array]) -> Figure:
    """One closed curve through the points (n, 2) of each label."""
    figure, axes = style.panels(1, 1, _ELLIPSES_SIZE)
    ax = axes[0, 0]
    for label, outline in outlines.items():
        # The space is there because a legend hides any label that starts with an underscore.
        ax.plot(outline[:, 0], outline[:, 1], label=" " + plain(label))
    ax.set(aspect="equal", xlabel="x, or east", ylabel="y, or north", title="range by direction")
    ax.legend(fontsize=9)
    return style.finish(figure)


def plot_mesh(nodes: Array, cells: Array, spherical: bool, ax: Axes | None) -> Axes:
    """Draw the cells on `ax`, or on new axes. On the sphere, `nodes` are (longitude, latitude)."""
    if ax is None:
        _, axes = style.panels(1, 1, _MESH_SIZE)
        ax = axes[0, 0]
    if nodes.shape[1] == 1:
        ax.plot(nodes[:, 0], np.zeros(len(nodes)), "|-", color="0.3", linewidth=0.5)
        return ax
    if spherical:
        cells = cells[np.ptp(nodes[cells, 0], axis=1) < 180]  # not those across the seam
        ax.set(xlabel="longitude", ylabel="latitude")
    triangles = cells[:, :3]  # of a tetrahedron, one face
    ax.triplot(nodes[:, 0], nodes[:, 1], triangles, color="0.3", linewidth=0.25)
    ax.set_aspect(style.aspect(nodes[:, 1], spherical))
    return ax
