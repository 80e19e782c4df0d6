"""A model's covariances beside the data's, and maps of its correlation with one point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ipywidgets as w
import numpy as np
import traitlets
import xarray as xr

from xspde import Model
from xspde.common import Array
from xspde.plotting import style
from xspde.widgets import base, controls
from xspde.widgets.charts import Chart
from xspde.widgets.maps import Map, map_width, picture
from xspde.widgets.region import Region, arguments

_KINDS = ("correlation", "covariance", "variogram", "spectrum")
_MOST = 4  # variables in the panel


@dataclass(frozen=True, eq=False)
class _View:
    """All that one update computes. Curves and points are x, and (x, p, p)."""

    model: Any
    curves: tuple[Array, Array]
    points: tuple[Array, Array] | None
    maps: xr.DataArray | None
    labels: tuple[str, str]


class CovarianceWidget(base.Panel):
    """`.model` and the reference `.point` can be read, set and observed."""

    model = traitlets.Any()
    point = traitlets.Tuple(traitlets.CFloat(), traitlets.CFloat())

    def __init__(
        self,
        ds: xr.Dataset,
        model_or_fit: Any,
        *,
        boundary: Any = None,
        coords: Any = None,
        geometry: str | None = None,
        active: bool = True,
    ) -> None:
        super().__init__()
        self._region, self._active = Region(ds, coords, geometry, boundary), False
        self._fit: Any = None
        self._names: tuple[str, ...] = ()
        self._view: _View | None = None
        self._memory: dict[str, tuple[Any, Any]] = {}
        self._latest = base.Latest(self._plan, self._show, self._fail)
        options = {kind.capitalize(): kind for kind in _KINDS}
        self._kind = w.ToggleButtons(options=options, style={"button_width": "100px"})
        self._direction = controls.slider(
            w.IntSlider, "direction °", max=175, step=5, continuous_update=False
        )
        self._reference = w.Dropdown(layout={"width": "160px"})
        self._legend, self._charts, self._maps = w.HTML(), w.VBox(), base.row()
        self._hint = base.row(
            base.label("Click a map: correlation with"),
            self._reference,
            base.label("there"),
        )
        top = base.column(self._kind, base.row(self._legend, self._direction))
        left = base.column(top, self._charts, flex="0 0 auto", max_width="100%")
        self._right = base.column(self._hint, self._maps, flex="1 1 390px")
        self.children = [self._message, base.row(left, self._right), self._code_box]
        for control in (self._kind, self._direction, self._reference):
            control.observe(self._changed, "value")
        self.point = self._region.centre if boundary is None else _in_water(self._region)
        self.show(model_or_fit)
        self._activate(active)
        self._latest.flush()

    @property
    def fit(self) -> Any:
        """The fit whose model is shown, if it is one's."""
        return self._fit if self._fit is not None and self._fit.model == self.model else None

    @property
    def dataset(self) -> xr.Dataset:
        """The maps: each variable's correlation with the reference variable at `.point`."""
        view = self._current()
        if view is None or view.maps is None:
            return xr.Dataset()
        return view.maps.sel(variable_i=self._reference.value, drop=True).to_dataset("variable_j")

    @property
    def code(self) -> str:
        region, model = self._region, self.model
        where = region.where
        lines = [
            "import numpy as np",
            "import xarray as xr",
            f"from xspde import {type(model).__name__}",
        ]
        lines += ["", f"model = {model!r}", f"curves = {self._curve_code()}"]
        if isinstance(model, Model):
            lines += [
                f"grid = {region.grid_code}",
                region.mesh_code(**self._mesh_options(model)),
                f"gmrf = grid.spde.gmrf({arguments('model', 'mesh=mesh', **where)})",
                "maps = "
                f"gmrf.correlation({self.point!r}).sel(variable_i={self._reference.value!r})",
            ]
        return "\n".join(lines)

    def show(self, model_or_fit: Any) -> None:
        """Turn to another model or fit."""
        self._fit = model_or_fit if hasattr(model_or_fit, "model") else None
        self.model = getattr(model_or_fit, "model", model_or_fit)
        self._changed()

    def _activate(self, active: bool) -> None:
        """A hidden tab does no work."""
        self._active = active
        self._changed()

    def _current(self) -> _View | None:
        if not self._active:
            self._latest.request()
        self._latest.flush()
        return self._view

    @traitlets.observe("model", "point")
    def _changed(self, *_: Any) -> None:
        if self.model is not None and self.model.variables != self._names:
            self._names = self.model.variables
            count = min(len(self._names), _MOST)
            size = {1: (420, 280), 2: (315, 230), 3: (230, 160), 4: (205, 150)}[count]
            base.refill(
                self._charts, [w.HBox([Chart(*size) for _ in range(count)]) for _ in range(count)]
            )
            base.refill(self._maps, [Map(self._region, map_width(2)) for _ in self._names])
            for view in self._maps.children:
                view.on_click(lambda *point: setattr(self, "point", point))
            self._reference.options = self._names
            self._reference.value = self._names[0]
        if self._active:
            self._latest.request()

    @traitlets.observe("model")
    def _face(self, _: Any) -> None:
        """Look along the shift, where the displaced peak shows."""
        if (shift := getattr(self.model, "shift", None)) is not None:
            east, north = shift[-1] - shift[0]
            self._direction.value = round(np.degrees(np.arctan2(north, east)) / 5) * 5 % 180

    def _remember(self, slot: str, key: Any, make: Callable[[], Any]) -> Any:
        known = self._memory.get(slot)
        if known is None or known[0] != key:
            known = self._memory[slot] = key, make()
        return known[1]

    def _reach(self, model: Any) -> float:
        return controls.rounded(min(1.5 * float(model.range.max()), self._region.size / 2), 2)

    def _mesh_options(self, model: Model) -> dict[str, float]:
        side = float(np.sqrt(np.prod(self._region.sides)))
        ranges = np.array([scale.range for scale in model.scales])
        edge = np.clip(ranges.min() / 10, side / 110, side / 50)
        extension = max(1.25 * ranges.max(), 3 * edge)
        return {"max_edge": controls.rounded(edge, 2), "extension": controls.rounded(extension, 2)}

    def _curve_code(self) -> str:
        kind, reach = self._kind.value, self._reach(self.model)
        if kind == "spectrum":
            return f"model.spectrum(np.geomspace({0.3 / reach:.3g}, {300 / reach:.3g}, 120))"
        at = f"np.linspace(0, {reach!r}, 120)"
        if not _isotropic(self.model):
            unit = _heading(self._direction.value).round(6).tolist()
            at = f"lag=np.outer(np.linspace(-{reach!r}, {reach!r}, 120), {unit})"
        elif self._region.spherical and isinstance(self.model, Model):
            at += ", geometry='sphere'"
        if kind == "variogram":
            return f"model.covariance({at})\ncurves = model.covariance(0).values - curves"
        return f"model.{kind}({at})"

    def _plan(self) -> Callable[[], _View]:
        model, fit, kind, point = self.model, self.fit, self._kind.value, self.point
        direction = None if _isotropic(model) else self._direction.value
        region, reach = self._region, self._reach(model)
        if self._view is None or self._view.model != model:
            self._say("Computing…")
        unit = f" [{region.unit}]" * bool(region.unit)

        def gmrf() -> Any:
            mesh = region.mesh(**self._mesh_options(model))
            return region.grid.spde.gmrf(model, mesh=mesh, **region.where)

        def work() -> _View:
            maps = None
            if isinstance(model, Model):
                maps = self._remember("gmrf", model, gmrf).correlation(point)
            if kind == "spectrum":
                k = np.geomspace(0.3 / reach, 300 / reach, 120)
                size = np.abs(model.spectrum(k).values)
                curves = np.log10(k), np.log10(np.where(size > 0, size, np.nan))
                return _View(model, curves, None, maps, ("log₁₀ wavenumber", "log₁₀ |spectrum|"))
            curves = _curves(model, fit, kind, reach, direction, region.spherical)
            found = self._remember(
                "empirical",
                (model.variables, fit, reach, direction),
                lambda: self._empirical(model, fit, reach, direction),
            )
            points = None if found is None else (found.distance.values, found[kind].values)
            if points is not None and direction is not None:
                points = np.append(-points[0], points[0]), np.concatenate([points[1].mT, points[1]])
            return _View(
                model,
                curves,
                points,
                maps,
                (("distance" if direction is None else "lag") + unit, kind),
            )

        return work

    def _empirical(self, model: Any, fit: Any, reach: float, direction: Any) -> xr.Dataset | None:
        options = {"max_distance": reach, "direction": direction, "max_pairs": 300_000}
        if fit is not None:
            return fit.variogram(**options)
        if not set(model.variables) <= set(self._region.variables()):
            return None
        return self._region.ds.spde.variogram(model.variables, **options, **self._region.where)

    def _show(self, view: _View) -> None:
        if view.model.variables != self._names:
            return
        self._view, names = view, self._names
        self._say(*[f"The panel shows the first {_MOST} variables."] * (len(names) > _MOST))
        self._direction.layout.display = "none" if _isotropic(view.model) else None
        self._legend.value = '<span style="color:#1f77b4">━</span> model' + (
            ' &nbsp; <span style="color:#e8710a">●</span> data' * (view.points is not None)
        )
        for i, line in enumerate(self._charts.children):
            for j, chart in enumerate(line.children):
                title = names[i] if i == j else f"{names[i]} × {names[j]}"
                points = view.points and (view.points[0], view.points[1][:, i, j])
                chart.show(title, view.labels, (view.curves[0], view.curves[1][:, i, j]), points)
        self._right.children = [] if view.maps is None else [self._hint, self._maps]
        if view.maps is not None:
            maps = view.maps.sel(variable_i=self._reference.value)
            for own, name in zip(self._maps.children, names, strict=True):
                raster = self._region.raster(maps.sel(variable_j=name), self._region.grid)
                outline = None
                if turned := [scale for scale in view.model.scales if scale.anisotropy]:
                    shift = view.model.shift
                    ends = names.index(name), names.index(self._reference.value)
                    offsets = style.ellipse(turned[0], name) + (
                        0 if shift is None else shift[ends[0]] - shift[ends[1]]
                    )
                    outline = style.around(offsets, self.point, self._region.spherical)
                own.show(name, raster, (-1, 1), style.SIGNED, pin=self.point, outline=outline)
        self._list(self.code)

    def _picture(self) -> bytes:
        self._current()
        charts = [chart for line in self._charts.children for chart in line.children]
        return picture([*charts, *self._maps.children * isinstance(self.model, Model)])


def _isotropic(model: Any) -> bool:
    scales = model.scales if isinstance(model, Model) else []
    return all(scale.anisotropy is None and scale.shift is None for scale in scales)


def _in_water(region: Region) -> tuple[float, float]:
    """The middle of the cell of the coast's mesh that is nearest to the middle of the map."""
    mesh = region.mesh(max_edge=region.size / 30)
    centres = region.flatten(mesh.nodes[mesh.cells].mean(axis=1))
    east, north = centres[np.linalg.norm(centres - region.centre, axis=1).argmin()]
    return float(east), float(north)


def _heading(degrees: float) -> Array:
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def _curves(
    model: Any, fit: Any, kind: str, reach: float, direction: float | None, spherical: bool
) -> tuple[Array, Array]:
    """A fit's curves are those of measurements, nugget included, as the data's points are."""
    geometry = "sphere" if spherical and direction is None and isinstance(model, Model) else "plane"
    h = np.linspace(0 if direction is None else -reach, reach, 120)
    at = {"distance": h} if direction is None else {"lag": np.outer(h, _heading(direction))}
    values = model.covariance(**at, geometry=geometry).values
    total = model.covariance(0, geometry=geometry).values[0]
    total = total + (0 if fit is None else np.diag(fit.nugget.values**2))
    if kind == "variogram":
        return h, total - (values + values.mT) / 2
    return h, values / np.sqrt(
        np.outer(*[total.diagonal()] * 2)
    ) if kind == "correlation" else values
