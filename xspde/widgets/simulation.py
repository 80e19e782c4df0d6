"""Sliders over maps of one draw."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import ipywidgets as w
import numpy as np
import traitlets
import xarray as xr

from xspde import Model
from xspde.plotting import style
from xspde.widgets import base, controls, presets
from xspde.widgets.maps import Map, map_width, picture
from xspde.widgets.region import Region, arguments

MOST_VARIABLES = 4
_MATERN, _SYSTEM = "Range and sd", "b, κ and α"


class SimulationWidget(base.Panel):
    """`.model` can be read, set and observed. `.dataset` is the draw that is shown."""

    model = traitlets.Any()

    def __init__(
        self,
        ds: xr.Dataset,
        model: Model | None = None,
        *,
        boundary: Any = None,
        coords: Any = None,
        geometry: str | None = None,
    ) -> None:
        super().__init__()
        self._region = region = Region(ds, coords, geometry, boundary)
        self._seed, self._quiet, self._names = 0, False, tuple[str, ...]()
        self._model_code, self._drawn = "", xr.Dataset()
        self._latest = base.Latest(self._plan, self._show, self._fail)
        # On the sphere or by a coast a draw needs a mesh, and it must stay put for the noise to.
        self._mesh_options, self._mesh = {}, None
        if region.spherical or boundary is not None:
            edge = controls.rounded(np.sqrt(np.prod(region.sides)) / 75, 2)
            self._mesh_options = {"max_edge": edge, "extension": controls.rounded(region.size, 2)}
            self._mesh = region.mesh(**self._mesh_options)

        wide = {"width": f"{controls.WIDTH - 6}px"}
        self._mode = w.ToggleButtons(options=[_MATERN, _SYSTEM], style={"button_width": "138px"})
        self._count = controls.slider(
            w.IntSlider, "variables", min=1, max=MOST_VARIABLES, continuous_update=False
        )
        self._preset = w.Dropdown(options=["The paper's systems…", *presets.TABLES], layout=wide)
        again = w.Button(description="New draw", icon="refresh", layout=wide)
        self._sliders, self._maps = w.VBox(), base.row(flex="1 1 300px")
        side = base.column(
            self._mode,
            self._sliders,
            self._count,
            self._preset,
            again,
            flex="0 0 auto",
            width=f"{controls.WIDTH + 4}px",
        )
        body = base.row(side, base.column(self._maps, self._message, flex="1 1 300px"))
        self.children = [body, self._code_box]

        self._mode.observe(self._switch, "value")
        self._count.observe(self._recount, "value")
        self._preset.observe(self._load_preset, "value")
        again.on_click(self._redraw)
        if model is None:
            self._use(self._default_names(min(len(region.variables()), 2) or 2))
            self._moved()
        else:
            self.model = model
        self._latest.flush()

    @property
    def dataset(self) -> xr.Dataset:
        """The draw."""
        self._latest.flush()
        return self._drawn

    @property
    def code(self) -> str:
        where = self._region.where
        lines = [
            "import xarray as xr",
            "from xspde import Model",
            "",
            f"model = {self._model_code}",
        ]
        lines.append(f"grid = {self._region.grid_code}")
        if self._mesh is not None:
            lines.append(self._region.mesh_code(**self._mesh_options))
        given = ["model", *["mesh=mesh"] * (self._mesh is not None)]
        return "\n".join(
            [*lines, f"draw = grid.spde.simulate({arguments(*given, seed=self._seed, **where)})"]
        )

    @traitlets.validate("model")
    def _check(self, proposal: Any) -> Model:
        model = proposal["value"]
        if not isinstance(model, Model) or model.dim != 2 or len(model.variables) > MOST_VARIABLES:
            raise ValueError(
                f"The simulation widget shows a Model with dim=2 and up to {MOST_VARIABLES} "
                "variables. For others, call ds.spde.simulate."
            )
        return model

    @traitlets.observe("model")
    def _given(self, _: Any) -> None:
        """Follow a model that was set from outside."""
        if self._quiet:
            return
        with self._silently():
            self._use(self.model.variables)
            self._matern.adopt(self.model)
            self._system.adopt(self.model)
            self._mode.value = _MATERN if _is_matern(self.model) else _SYSTEM
        self._model_code = repr(self.model)
        self._say()
        self._latest.request()

    @contextmanager
    def _silently(self) -> Iterator[None]:
        before, self._quiet = self._quiet, True
        try:
            yield
        finally:
            self._quiet = before

    def _default_names(self, count: int) -> list[str]:
        spare = [n for n in ("u", "v", "w", "q", "r", "s") if n not in self._region.grid.coords]
        return list(dict.fromkeys([*self._names, *self._region.variables(), *spare]))[:count]

    def _use(self, names: Sequence[str]) -> None:
        """Make controls and maps for these variables."""
        if tuple(names) == self._names:
            return
        self._names, ds = tuple(names), self._region.ds
        sd = [float(ds[name].std()) if name in self._region.variables() else 1.0 for name in names]
        sd = [value if 0 < value < np.inf else 1.0 for value in sd]
        self._matern = controls.MaternControls(self._region, names, sd, self._moved)
        self._system = controls.SystemControls(names, self._moved)
        base.refill(self._sliders, [self._matern, self._system])
        base.refill(self._maps, [Map(self._region, map_width(len(names))) for _ in names])
        with self._silently():
            self._count.value = len(names)
            self._switch()

    def _switch(self, *_: Any) -> None:
        for own, mode in ((self._matern, _MATERN), (self._system, _SYSTEM)):
            own.layout.display = None if self._mode.value == mode else "none"
        if not self._quiet:
            with self._silently():
                self._active.adopt(self.model)
            if self._active is self._system and _has_more(self.model):
                self._say(
                    "These equations leave out direction, shift and second scale. Editing them "
                    "drops those."
                )

    @property
    def _active(self) -> Any:
        return self._matern if self._mode.value == _MATERN else self._system

    def _moved(self, *_: Any) -> None:
        if self._quiet:
            return
        try:
            model, self._model_code = self._active.build()
        except base.REFUSALS as error:
            self._say(str(error), "The maps show the last attainable setting.", kind="warning")
            return
        self._say()
        with self._silently():
            self.model, self._preset.index = model, 0
        self._latest.request()

    def _recount(self, change: Any) -> None:
        if not self._quiet:
            with self._silently():
                self._use(self._default_names(change["new"]))
                self._mode.value = _MATERN
            self._moved()

    def _load_preset(self, change: Any) -> None:
        if self._quiet or change["new"] not in presets.TABLES:
            return
        unit = presets.unit_length(self._region.size)
        given = presets.rescaled(change["new"], unit)
        self.model = Model(self._default_names(len(given["b"])), **given)
        self._mode.value = _SYSTEM
        if unit != 1:
            self._say(
                f"The paper's unit of length is taken as {unit:g} {self._region.unit}".strip() + "."
            )

    def _redraw(self, _: Any) -> None:
        self._seed += 1
        self._latest.request()

    def _plan(self) -> Callable[[], Any]:
        model, seed, region = self.model, self._seed, self._region
        return lambda: (
            model,
            region.grid.spde.simulate(model, seed=seed, mesh=self._mesh, **region.where),
        )

    def _show(self, result: tuple[Model, xr.Dataset]) -> None:
        model, self._drawn = result
        if model.variables != self._names:
            return
        ds = self._region.ds
        for view, name, sd in zip(self._maps.children, self._names, model.sd.values, strict=True):
            raster = self._region.raster(self._drawn[name], self._drawn)
            title = style.caption(
                name, {"units": ds[name].attrs.get("units")} if name in ds else {}
            )
            view.show(title, raster, (-3 * sd, 3 * sd), style.MEAN)
        self._list(self.code)

    def _picture(self) -> bytes:
        self._latest.flush()
        return picture(self._maps.children)


def _has_more(model: Model) -> bool:
    return len(model.scales) > 1 or model.anisotropy is not None or model.shift is not None


def _is_matern(model: Model) -> bool:
    """Whether the sliders can express it."""
    if _has_more(model):
        return True  # only they have controls for these
    used = model.b != 0
    tied = np.allclose(
        model.kappa[used], np.broadcast_to(model.kappa.diagonal(), used.shape)[used], atol=0
    )
    ranges = model.range.values
    alike = not model.noise_alpha.any() or np.allclose(ranges, ranges[0], atol=0)
    return bool(tied and alike and np.ptp(model.nu.values) == 0)
