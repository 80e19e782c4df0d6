"""The figures of a fit, a model and a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from xspde.common import Array
from xspde.plotting import outlines, stations, style
from xspde.plotting.colours import Limits, colour_limits, spread_limits
from xspde.plotting.frames import Frame, colour_bar
from xspde.plotting.overlay import Overlay
from xspde.plotting.style import caption, plain

_TARGET_ENLARGEMENT = 3  # of a dot's area off a grid, so that it shows around a station's
_PADDING = 0.09  # around each map's labels, in inches
_ZOOM_OF_MANY = 0.8  # maps in one figure
_ZOOM_OF_STACKED = 1.7  # maps, each of which has the figure's whole width
_WIDE = 2.5  # a map's width over its height, from which two side by side would be too small
_RIM = 0.01  # of a map's side: about as far as its outer cells reach beyond their centres
_AREA_WIDTH = 0.25
_OUTLINE_WIDTHS: dict[outlines.Kind, float] = {"coasts": 0.6, "borders": 0.3}

# The width and height of one panel, in inches.
_PARAMETER_SIZE = (4.6, 3.0)
_TRANSECT_SIZE = (9, 2.8)
_PAIR_CURVE_SIZE = (3.4, 2.5)
_LONE_CURVE_SIZE = (5.0, 3.4)
_ELLIPSES_SIZE = (5.2, 4.6)
_MESH_SIZE = (6.5, 5.5)


@dataclass(frozen=True, eq=False)
class _Panel:
    """One map, or one curve along a transect."""

    field: xr.DataArray
    title: str
    axes: list[xr.DataArray]  # the field's coordinates, east first
    data: Overlay

    @classmethod
    def of(cls, maps: xr.Dataset, key: str, data: Overlay) -> "_Panel":
        """The panel of the first replicate of `maps[key]`."""
        first = {dim: 0 for dim in maps[key].dims if dim not in data.shown.dims}
        field = maps[key].isel(first).where(data.visible)
        which = ", ".join(filter(None, [data.replicate, data.layer]))
        title = f"{field.attrs.get('long_name', key)}\n{which}".strip()
        return cls(field, title, [maps[axis] for axis in data.axes], data)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The positions of a map's values, east and north."""
        field, dims = self.field, self.field.dims
        east, north = (axis.broadcast_like(field).transpose(*dims).values for axis in self.axes)
        if self.data.spherical and field.ndim == 2:
            # A grid may cross the seam of its longitudes along either dimension.
            east = np.unwrap(np.unwrap(east, period=360, axis=0), period=360, axis=1)
        return east, north

    @cached_property
    def sites(self) -> tuple[Array, Array]:
        """The positions of the stations on a map."""
        x, y = self.data.sites.T
        return style.beside(x, xr.DataArray(self.cells[0]), self.data.spherical), y


def plot_fit(
    scales: Sequence[style.Scale], maps: xr.Dataset, overlays: Mapping[str, Overlay], coasts: bool
) -> Figure:
    """One row for each variable: its mean with the data, and its sd with the `scales`' ranges."""
    rows = [
        [_Panel.of(maps, key, data) for key in (name, f"{name}_sd")]
        for name, data in overlays.items()
    ]
    if all(len(data.axes) == 2 for data in overlays.values()):
        figure, axes, frames = _map_panels(rows)
        for name, (mean, sd), row, frame in zip(overlays, rows, axes, frames, strict=True):
            _draw_mean(row[0], mean, frame, coasts)
            _draw_spread(row[1], sd, frame, coasts)
            if sd.data.in_fitted_system:
                _draw_ranges(row[1], scales, name, sd.data.spherical)
        stations.add_legend(figure, axes[:, 0])
        _settle(figure)
    else:
        figure, axes = style.panels(len(rows), 1, _TRANSECT_SIZE)
        for ax, (mean, sd) in zip(axes[:, 0], rows, strict=True):
            _draw_transect(ax, mean, sd.field)
    return style.finish(figure)


def plot_parameters(maps: xr.Dataset, overlays: Mapping[str, Overlay], coasts: bool) -> Figure:
    """One row for each variable: its sd, range and nugget."""
    rows = [
        [_parameter_panel(maps, f"{name}_{key}", data) for key in ("sd", "range", "nugget")]
        for name, data in overlays.items()
    ]
    if all(len(data.axes) == 2 for data in overlays.values()):
        figure, axes, frames = _map_panels(rows)
        for (i, k), ax in np.ndenumerate(axes):
            _draw_spread(ax, rows[i][k], frames[i], coasts)
        _settle(figure)
    else:
        figure, axes = style.panels(len(rows), 3, _PARAMETER_SIZE)
        for (i, k), ax in np.ndenumerate(axes):
            along, field = rows[i][k].axes[0], rows[i][k].field
            order = np.argsort(along.values)
            ax.plot(along.values[order], field.values[order])
            ax.set(xlabel=_axis_label(along), ylabel=_axis_label(field))
    return style.finish(figure)


def _parameter_panel(maps: xr.Dataset, key: str, data: Overlay) -> _Panel:
    if set(maps[key].dims) <= set(data.shown.dims) and data.shown.all():
        data = replace(data, replicate="")  # it is the same in all
    return _Panel.of(maps, key, data)


def _map_panels(rows: list[list[_Panel]]) -> tuple[Figure, Array, list[Frame]]:
    """A figure whose panels have the shape of the maps, its axes, and the frame of each row.

    The wide maps of a lone row are stacked, but their axes still come as a row.
    """
    frames = [Frame.of(*row[0].cells, row[0].data.spherical) for row in rows]
    shape = len(rows), len(rows[0])
    if len(rows) == 1 and frames[0].width > _WIDE * frames[0].height:
        frames, shape = [frames[0].zoomed(_ZOOM_OF_STACKED)], shape[::-1]
    elif shape[0] * shape[1] > 2:
        frames = [frame.zoomed(_ZOOM_OF_MANY) for frame in frames]
    sizes = [frame.panel(one.title) for row, frame in zip(rows, frames, strict=True) for one in row]
    width, height = np.max(sizes, axis=0)
    figure, axes = style.panels(*shape, (width, height))
    figure.set_layout_engine("compressed", w_pad=_PADDING, h_pad=_PADDING)
    return figure, axes.reshape(len(rows), -1), frames


def _settle(figure: Figure) -> None:
    """Run the layout once more than drawing would, as maps of a fixed shape need."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)


def _draw_mean(ax: Axes, panel: _Panel, frame: Frame, coasts: bool) -> None:
    """The mean, with the stations coloured by their values."""
    data, mapped = panel.data, panel.field.values
    in_view = np.ones(len(data.values), bool)
    for sites, cells in zip(panel.sites, panel.cells, strict=True):
        slack = _RIM * (np.nanmax(cells) - np.nanmin(cells))
        in_view &= (sites >= np.nanmin(cells) - slack) & (sites <= np.nanmax(cells) + slack)
    # The rates of small areas scatter far more than their map does, and are not drawn.
    counted = in_view & ~data.is_set_aside & (len(data.outlines) == 0)
    limits = colour_limits(mapped, data.values[counted])
    limits = limits.marking(mapped, data.values[in_view] if data.has_dots else None)
    _draw_map(ax, panel, frame, style.MEAN, limits, coasts)
    stations.draw_values(ax, *panel.sites, data, limits)


def _draw_spread(ax: Axes, panel: _Panel, frame: Frame, coasts: bool) -> None:
    """An sd or another parameter, with the places of the stations."""
    _draw_map(ax, panel, frame, style.SPREAD, spread_limits(panel.field.values), coasts)
    if panel.data.has_dots:
        stations.draw_places(ax, *panel.sites)


def _draw_ranges(ax: Axes, scales: Sequence[style.Scale], name: str, spherical: bool) -> None:
    """A variable's range in each scale, as an ellipse."""
    centre = np.mean([ax.get_xlim(), ax.get_ylim()], axis=1)
    for scale in scales:
        outline = style.around(style.ellipse(scale, name), centre, spherical)
        ax.plot(outline[:, 0], outline[:, 1], color="cyan")


def _draw_map(
    ax: Axes, panel: _Panel, frame: Frame, colours: str, limits: Limits, coasts: bool
) -> None:
    """Draw a field as cells, or as dots off a grid. The view then stays, whatever is drawn."""
    (east, north), values, norm = panel.cells, panel.field.values, limits.norm()
    image: Collection
    is_grid = values.ndim == 2 and panel.data.shown.all()
    if is_grid and np.isfinite(east).all() and np.isfinite(north).all():
        image = ax.pcolormesh(east, north, values, cmap=colours, norm=norm, rasterized=True)
    else:
        area = _TARGET_ENLARGEMENT * stations.dot_area(int(panel.field.count()))
        image = ax.scatter(east, north, c=values, cmap=colours, norm=norm, s=area, linewidths=0)
    ax.autoscale_view()
    ax.autoscale(False)
    frame.apply(ax, panel.title, *map(_axis_label, panel.axes))
    colour_bar(ax, image, limits, panel.field.attrs.get("units"))
    if len(panel.data.outlines):
        x, y = panel.data.outlines.T
        x = style.beside(x, xr.DataArray(east), panel.data.spherical)
        ax.plot(x, y, color="0.2", linewidth=_AREA_WIDTH, alpha=0.5, gid="areas")
    if coasts and panel.data.spherical:
        _draw_outlines(ax, panel.data)


def _draw_outlines(ax: Axes, data: Overlay) -> None:
    """Draw coasts and borders under the stations, with a halo that shows on any colour."""
    for kind, width in _OUTLINE_WIDTHS.items():
        lines = outlines.within(kind, ax.get_xlim(), ax.get_ylim(), data.from_lonlat)
        halo = patheffects.withStroke(linewidth=2.2 * width, foreground="white", alpha=0.6)
        ax.plot(*lines.T, color="0.15", linewidth=width, path_effects=[halo], zorder=1.5, gid=kind)


def _draw_transect(ax: Axes, panel: _Panel, sds: xr.DataArray) -> None:
    order = np.argsort(panel.axes[0].values)
    x, mean, sd = (array.values[order] for array in (panel.axes[0], panel.field, sds))
    ax.fill_between(x, mean - 2 * sd, mean + 2 * sd, alpha=0.25, label="± 2 sd")
    ax.plot(x, mean, label="mean")
    data = panel.data
    sites, is_exact = data.sites[:, 0], data.side == 0
    ax.plot(sites[is_exact], data.values[is_exact], "k.", markersize=3, label="observed")
    stations.draw_marks(ax, sites, data.values, data, None)
    ax.set(xlabel=_axis_label(panel.axes[0]), ylabel=_axis_label(panel.field))
    ax.set_title(plain(data.replicate))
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
