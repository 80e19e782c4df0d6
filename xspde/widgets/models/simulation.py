"""Sliders over maps of one draw."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import ipywidgets as w
import numpy as np
import traitlets
import xarray as xr

from xspde.common import collected_warnings
from xspde.model.model import Model, in_unit
from xspde.plotting import style
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.atlas import Atlas
from xspde.widgets.blocks.colours import Limits
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.maps import Contents
from xspde.widgets.blocks.notice import REFUSALS
from xspde.widgets.blocks.panel import Panel
from xspde.widgets.blocks.picture import picture
from xspde.widgets.blocks.rasters import as_raster
from xspde.widgets.blocks.sliders import rounded, slider
from xspde.widgets.data.columns import likely_variables
from xspde.widgets.models import presets
from xspde.widgets.models.controls import MaternControls, SystemControls
from xspde.widgets.models.curves import has_time
from xspde.widgets.region import Region
from xspde.widgets.script import XARRAY, arguments_code

_MOST_VARIABLES = 4
_SCOPE = f"The simulation widget shows a Model with dim=2 and up to {_MOST_VARIABLES} variables."
_MATERN_MODE = "Range and sd"
_SYSTEM_MODE = "b, κ and α"
_SPARE_NAMES = ("u", "v", "w", "q", "r", "s")
_EDGES_ALONG_A_SIDE = 75  # few enough for a draw on a mesh to follow a slider
_COLOUR_LIMIT = 3  # standard deviations


class _Draw(NamedTuple):
    """A draw from `model`."""

    model: Model
    fields: xr.Dataset
    remarks: list[str]


class SimulationWidget(Panel):
    """`.model` can be read, set and observed. `.dataset` is the draw that is shown."""

    model = traitlets.Any()

    def __init__(self, region: Region, model: Model | None = None) -> None:
        super().__init__()
        self._region = region
        self._names: tuple[str, ...] = ()
        self._seed = 0
        self._fields = xr.Dataset()
        self._model_code = ""
        self._guard = layout.Guard()
        self._latest = Latest(self._plan_draw, self._show_draw, self._show_failure)

        # On the sphere or by a coast a draw needs a mesh. It is made once, because another mesh
        # would bring other noise, and the field would jump as a slider moves.
        self._mesh_options: dict[str, float] = {}
        self._mesh = None
        if region.spherical or region.has_coast:
            self._mesh_options = {
                "max_edge": rounded(region.mean_side / _EDGES_ALONG_A_SIDE, 2),
                "extension": rounded(region.size, 2),
            }
            self._mesh = region.mesh(**self._mesh_options)

        self._lay_out()
        if model is None:
            count = 1 if len(region.variables()) == 1 else 2
            self._use_variables(self._default_names(count))
            self._controls_changed()
        else:
            self.model = model
        self._latest.flush()

    @property
    def dataset(self) -> xr.Dataset:
        """The draw."""
        self._latest.flush()
        return self._fields

    @property
    def code(self) -> str:
        """Python that reproduces the draw from the Dataset `ds`."""
        region = self._region
        lines = [f"model = {self._model_code}", f"grid = {region.grid_code}"]
        verbatim = ["model"]
        if self._mesh is not None:
            lines.append(region.mesh_code(**self._mesh_options))
            verbatim.append("mesh=mesh")
        arguments = arguments_code(*verbatim, seed=self._seed, **region.location_options)
        lines.append(f"draw = grid.spde.simulate({arguments})")
        return str(region.script.then(*lines, needs=[XARRAY, "from xspde import Model"]))

    def follow(self, model: object) -> None:
        """Turn to the Explorer's model, or say that the maps are not of it."""
        if _can_show(model):
            self._notice.say()
            self.model = model
        else:
            self._notice.say(_SCOPE, "These maps are still of the previous model.", kind="warning")

    # The controls

    def _lay_out(self) -> None:
        self._mode = w.ToggleButtons(
            options=[_MATERN_MODE, _SYSTEM_MODE], style={"button_width": "138px"}
        )
        self._controls_box = w.VBox()
        self._count = slider(
            w.IntSlider, "variables", min=1, max=_MOST_VARIABLES, continuous_update=False
        )
        self._preset = w.Dropdown(
            options=["The paper's systems…", *presets.TABLES], layout=layout.CONTROL_LAYOUT
        )
        new_draw = w.Button(description="New draw", icon="refresh", layout=layout.CONTROL_LAYOUT)
        self._atlas = Atlas(self._region, small=True)

        side = layout.side_bar(self._mode, self._controls_box, self._count, self._preset, new_draw)
        main = layout.column(self._notice, self._atlas, flex="1 1 330px", min_width="0")
        self.children = [layout.row(side, main), self._code_box]

        layout.on_change(self._mode, self._mode_changed)
        layout.on_change(self._count, self._count_changed)
        layout.on_change(self._preset, self._preset_changed)
        new_draw.on_click(self._redraw)

    def _use_variables(self, names: Sequence[str]) -> None:
        """Make controls and maps for these variables."""
        if tuple(names) == self._names:
            return
        self._names = tuple(names)
        region = self._region
        sds = [_starting_sd(region, name) for name in names]
        self._matern = MaternControls(region, names, sds, self._controls_changed)
        self._system = SystemControls(names, self._controls_changed)
        layout.refill(self._controls_box, [self._matern, self._system])
        with self._guard.quietly():
            self._count.value = len(names)
        self._reveal_controls()

    def _default_names(self, count: int) -> list[str]:
        """The names in use, then the data's, and then letters, without repeats."""
        spare = [name for name in _SPARE_NAMES if name not in self._region.grid.coords]
        measured = self._region.variables()
        candidates = [*self._names, *likely_variables(self._region.ds, measured), *measured, *spare]
        return list(dict.fromkeys(candidates))[:count]

    def _visible_controls(self) -> MaternControls | SystemControls:
        return self._matern if self._mode.value == _MATERN_MODE else self._system

    def _reveal_controls(self) -> None:
        layout.set_visible(self._matern, self._mode.value == _MATERN_MODE)
        layout.set_visible(self._system, self._mode.value == _SYSTEM_MODE)

    # Keeping the model and the controls in step

    @traitlets.validate("model")
    def _check_model(self, proposal: traitlets.Bunch) -> Model:
        if not _can_show(proposal.value):
            raise ValueError(f"{_SCOPE} For others, call ds.spde.simulate.")
        return in_unit(proposal.value, self._region.unit)

    @traitlets.observe("model")
    def _model_changed(self, _change: traitlets.Bunch) -> None:
        """Make the controls follow a model that was set from outside."""
        if self._guard.is_quiet:
            return
        with self._guard.quietly():
            self._use_variables(self.model.variables)
            self._matern.adopt(self.model)
            self._system.adopt(self.model)
            self._mode.value = _MATERN_MODE if _suits_sliders(self.model) else _SYSTEM_MODE
        self._model_code = repr(self.model)
        if has_time(self.model):
            self._notice.say(
                "The maps show one time. Editing drops the time scale and persistent part."
            )
        else:
            self._notice.say()
        self._latest.request()

    def _controls_changed(self) -> None:
        """Make the model follow the controls."""
        if self._guard.is_quiet:
            return
        try:
            model, self._model_code = self._visible_controls().build()
        except REFUSALS as error:
            self._notice.say(
                str(error), "The maps show the last attainable setting.", kind="warning"
            )
            return
        self._notice.say()
        with self._guard.quietly():
            self.model = model
            self._preset.index = 0
        self._latest.request()

    def _mode_changed(self) -> None:
        self._reveal_controls()
        if self._guard.is_quiet:
            return
        with self._guard.quietly():
            self._visible_controls().adopt(self.model)
        if self._mode.value == _SYSTEM_MODE and _goes_beyond_equations(self.model):
            self._notice.say(
                "These equations leave out direction, shift and second scale. Editing them "
                "drops those."
            )

    def _count_changed(self) -> None:
        if self._guard.is_quiet:
            return
        with self._guard.quietly():
            self._use_variables(self._default_names(self._count.value))
            self._mode.value = _MATERN_MODE
        self._controls_changed()

    def _preset_changed(self) -> None:
        if self._guard.is_quiet or self._preset.value not in presets.TABLES:
            return
        table = presets.TABLES[self._preset.value]
        unit = presets.unit_length(self._region.size)
        self.model = presets.rescaled(table, self._default_names(len(table["b"])), unit)
        self._mode.value = _SYSTEM_MODE
        if unit != 1:
            length = f"{unit:g} {self._region.unit}".strip()
            self._notice.say(f"The paper's unit of length is taken as {length}.")

    # The draw

    def _redraw(self, _button: w.Button) -> None:
        self._seed += 1
        self._latest.request()

    def _plan_draw(self) -> Callable[[], _Draw]:
        model = self.model
        seed = self._seed
        region = self._region

        def simulate() -> _Draw:
            options = region.location_options
            with collected_warnings() as remarks:
                fields = region.grid.spde.simulate(model, seed=seed, mesh=self._mesh, **options)
            return _Draw(model, fields, remarks)

        return simulate

    def _show_draw(self, draw: _Draw) -> None:
        model, fields, remarks = draw
        if model.variables != self._names:
            return  # the maps were remade for other variables while this was computed
        self._fields = fields
        ds = self._region.ds
        contents = []
        for name, sd in zip(self._names, model.sd.values, strict=True):
            units = ds[name].attrs.get("units") if name in ds else None
            title = style.caption(name, {"units": units})
            raster = as_raster(self._region, fields[name], fields)
            limits = Limits(-_COLOUR_LIMIT * sd, _COLOUR_LIMIT * sd)
            contents.append(Contents(title, raster, limits, style.MEAN))
        self._atlas.show(contents)
        self._notice.remark(remarks)
        self._refresh_code()

    def _show_failure(self, error: Exception) -> None:
        self._notice.fail(error, "The maps were not updated.")

    def _picture(self) -> bytes:
        self._latest.flush()
        return picture(self._atlas.maps)


def _can_show(model: object) -> bool:
    return isinstance(model, Model) and model.dim == 2 and len(model.variables) <= _MOST_VARIABLES


def _starting_sd(region: Region, name: str) -> float:
    """The sd of the data of this name, or 1 if they have none that a slider can take."""
    if name not in region.variables():
        return 1.0
    sd = float(region.ds[name].std())
    return sd if 0 < sd < np.inf else 1.0


def _goes_beyond_equations(model: Model) -> bool:
    """Whether a model has something for which only the sliders have controls."""
    return len(model.scales) > 1 or model.anisotropy is not None or model.shift is not None


def _suits_sliders(model: Model) -> bool:
    """Whether the sliders express a model better than the tables of b, κ and α do."""
    if _goes_beyond_equations(model):
        return True
    # These are the marks of a system that `Model.from_matern` makes.
    used = model.b != 0
    column_kappa = np.broadcast_to(model.kappa.diagonal(), used.shape)
    one_kappa_per_column = np.allclose(model.kappa[used], column_kappa[used], atol=0)
    white_noise = not model.noise_alpha.any()
    ranges = model.range.values
    one_range = np.allclose(ranges, ranges[0], atol=0)
    one_smoothness = bool(np.ptp(model.nu.values) == 0)
    one_order_per_column = bool((model.alpha == model.alpha.diagonal())[used].all())
    tied = one_kappa_per_column and one_order_per_column
    return tied and (white_noise or (one_range and one_smoothness))
