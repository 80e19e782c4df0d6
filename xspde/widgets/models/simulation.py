"""Sliders over maps of one draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import traitlets
import xarray as xr

from xspde.common.messages import listed
from xspde.model.model import Model, in_unit
from xspde.plotting import style
from xspde.plotting.colours import Limits
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.atlas import Atlas
from xspde.widgets.blocks.controls import Menu, Switch
from xspde.widgets.blocks.maps import Contents, Map
from xspde.widgets.blocks.rasters import as_raster
from xspde.widgets.data.columns import likely_variables
from xspde.widgets.digits import rounded
from xspde.widgets.messages import REFUSALS, error_text
from xspde.widgets.models import presets
from xspde.widgets.models.controls import Arrangement, Controls
from xspde.widgets.models.draft import Draft, ScaleDraft
from xspde.widgets.models.origin import CovarianceModel, Origin, has_time
from xspde.widgets.models.panel import ModelPanel
from xspde.widgets.models.settings import Setting
from xspde.widgets.region import Region
from xspde.widgets.script import XARRAY, arguments_code

if TYPE_CHECKING:
    from xspde.results.fit import Fit

_MOST_VARIABLES = 4
_SCOPE = f"The simulation widget shows a Model with dim=2 and up to {_MOST_VARIABLES} variables."
_MATERN_MODE = "Range and sd"
_SYSTEM_MODE = "b, κ and α"
_NO_PRESET = "The paper's systems…"
_SPARE_NAMES = ("u", "v", "w", "q", "r", "s")
_FIRST_CORRELATION = 0.6
_EDGES_ALONG_A_SIDE = 75  # few enough for a draw on a mesh to follow a slider
_COLOUR_LIMIT = 3  # standard deviations
# The controls scroll, so that the maps stay in view beside any of them.
_CONTROLS_HEIGHT = "max(100vh - 330px, 360px)"


class _Refusal(NamedTuple):
    """Why the last act changed nothing, and which setting it was of, if any."""

    reason: str
    setting: Setting | None


class SimulationWidget(ModelPanel[tuple[Model, xr.Dataset]]):
    """One draw of a `.model`, which can be read, set and observed. `.dataset` is that draw."""

    def __init__(self, region: Region, model: Model | None = None) -> None:
        super().__init__(region, "The maps were not updated.")
        self._paper_unit = presets.unit_length(region.size)
        self._seed = 0
        self._scale = 0  # the one whose controls are shown
        self._controls: Controls | None = None
        self._refusal: _Refusal | None = None
        self._is_behind = False  # whether it was asked to follow a model that it cannot show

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
        self._draft = self._first_draft()
        # The first sds are the data's. A model that is given may be on any scale.
        self._has_data_units = True
        self.model = self._draft.model if model is None else model
        self._latest.flush()

    @property
    def dataset(self) -> xr.Dataset:
        """The draw."""
        self._latest.flush()
        return xr.Dataset() if self._shown is None else self._shown[1]

    @property
    def code(self) -> str:
        """Python that reproduces the draw from the Dataset `ds`."""
        region = self._region
        lines = [f"model = {self._draft.code}", f"grid = {region.grid_code}"]
        verbatim = ["model"]
        if self._mesh is not None:
            lines.append(region.mesh_code(**self._mesh_options))
            verbatim.append("mesh=mesh")
        arguments = arguments_code(*verbatim, seed=self._seed, **region.location_options)
        lines.append(f"draw = grid.spde.simulate({arguments})")
        return str(region.script.then(*lines, needs=[XARRAY, "from xspde import Model"]))

    def follow(self, model_or_fit: CovarianceModel | Fit) -> None:
        """Turn to the Explorer's model or fit, or say that the maps are not of it.

        A later model of a fit's variables is taken to be on that fit's scale.
        """
        fit = None if isinstance(model_or_fit, CovarianceModel) else model_or_fit
        model = model_or_fit if fit is None else fit.model
        self._refusal = None
        self._is_behind = not _can_show(model)
        if not self._is_behind:
            if fit is not None:
                self._last_fit = fit
            self.model = model
            self._request_update()
        self._show_state()

    # The state: a draft, from which `model` and all the controls follow

    @traitlets.validate("model")
    def _check_model(self, proposal: traitlets.Bunch) -> Model:
        if not _can_show(proposal.value):
            raise ValueError(f"{_SCOPE} For others, call ds.spde.simulate.")
        return in_unit(proposal.value, self._region.unit)

    @traitlets.observe("model")
    def _model_changed(self, _change: traitlets.Bunch) -> None:
        if self.model is not self._draft.model:
            self._draft = Draft.of(self.model)
            self._has_data_units = False
            self._scale = 0
            has_margins = all(scale.margins is not None for scale in self._draft.scales)
            self._mode.show(_MATERN_MODE if has_margins else _SYSTEM_MODE)
        self._refusal = None
        self._is_behind = False
        self._request_update()
        self._show_state()

    def _first_draft(self) -> Draft:
        names = self._names_for(1 if len(self._region.variables()) == 1 else 2, ())
        count = len(names)
        margins = {
            "sd": np.array([_starting_sd(self._region, name) for name in names]),
            "range": np.full(count, rounded(self._region.size / 4, 2)),
            "nu": np.ones(count),
            "correlation": np.where(np.eye(count), 1, _FIRST_CORRELATION),
        }
        return Draft((ScaleDraft.from_margins(names, margins),), np.zeros((count, 2)))

    def _names_for(self, count: int, in_use: tuple[str, ...]) -> list[str]:
        """The names in use, then the data's, and then letters, without repeats."""
        spare = [name for name in _SPARE_NAMES if name not in self._region.grid.coords]
        measured = self._region.variables()
        candidates = [*in_use, *likely_variables(self._region.ds, measured), *measured, *spare]
        return list(dict.fromkeys(candidates))[:count]

    # A user's acts

    def _edit(self, change: Callable[[Draft], Draft], setting: Setting | None = None) -> None:
        """Make a change whole, or not at all."""
        try:
            draft = change(self._draft)
            model = draft.model
        except REFUSALS as error:
            self._refusal = _Refusal(error_text(error), setting)
        else:
            self._draft = draft
            self._refusal = None
            self.model = model
        self._show_state()

    def _set(self, setting: Setting, value: float) -> None:
        self._edit(lambda draft: setting.write(draft, value), setting)

    def _match(self) -> None:
        index = self._scale
        self._edit(lambda draft: draft.with_scale(index, draft.scales[index].as_matern()))

    def _add_scale(self) -> None:
        self._scale = len(self._draft.scales)
        self._edit(Draft.with_another_scale)

    def _remove_scale(self) -> None:
        self._edit(lambda draft: draft.without_scale(self._scale))

    def _set_count(self, count: int) -> None:
        def resized(draft: Draft) -> Draft:
            for name in self._names_for(count, draft.names)[len(draft.names) :]:
                draft = draft.with_variable(name, _starting_sd(self._region, name))
            while len(draft.names) > count:
                draft = draft.without_last_variable()
            return draft

        self._edit(resized)

    def _take_preset(self, name: str) -> None:
        if name != _NO_PRESET:
            table = presets.TABLES[name]
            names = self._names_for(len(table["b"]), self._draft.names)
            model = presets.rescaled(table, names, self._paper_unit)
            self._has_data_units = False
            self._mode.show(_SYSTEM_MODE)
            self._edit(lambda _: Draft.of(model))
        self._show_state()

    def _look_at(self, scale: int) -> None:
        """Show other controls. A refused value goes with the control that held it."""
        self._scale = scale
        self._refusal = None
        self._show_state()

    def _redraw(self) -> None:
        self._seed += 1
        self._request_update()

    # Showing the state

    def _lay_out(self) -> None:
        self._mode = Switch(lambda _: self._look_at(self._scale), [_MATERN_MODE, _SYSTEM_MODE])
        counts = [(f"{k} variable{'s' * (k > 1)}", k) for k in range(1, _MOST_VARIABLES + 1)]
        self._count = Menu(self._set_count, counts, tip="Variables", width="110px")
        self._preset = Menu(
            self._take_preset,
            [_NO_PRESET, *presets.TABLES],
            tip="The paper's systems",
            width="172px",
        )
        new_draw = layout.button("New draw", self._redraw)

        self._scale_menu = Menu(self._look_at, tip="Scale", width="110px")
        self._remove = layout.button("Remove", self._remove_scale, tip="Remove this scale")
        add = layout.button("Add a scale", self._add_scale, tip="Add a shorter, independent field")
        self._controls_box = layout.column(max_height=_CONTROLS_HEIGHT, overflow="hidden auto")
        side = layout.column(
            layout.row(self._mode, new_draw),
            layout.row(self._count, self._preset),
            layout.row(self._scale_menu, add, self._remove),
            self._controls_box,
            flex="0 0 auto",
            width=f"{layout.SIDE_WIDTH + 4}px",
        )

        self._atlas = Atlas(self._region, small=True)
        # It lies at the far end of the row of the maps' buttons, and takes no height.
        self._progress.layout.align_self = "flex-end"
        self._progress.layout.margin = "2px 2px -30px"
        main = layout.column(
            self._notice, self._progress, self._atlas, flex="1 1 330px", min_width="0"
        )
        self.children = [layout.row(side, main), self._code_box]

    def _show_state(self) -> None:
        """Make every control and the notice say what the state is."""
        draft = self._draft
        self._scale = min(self._scale, len(draft.scales) - 1)
        arrangement = Arrangement.of(draft, self._scale, self._mode.value == _SYSTEM_MODE)
        if self._controls is None or self._controls.arrangement != arrangement:
            self._controls = Controls(self._region, draft, arrangement, self._set, self._match)
            layout.refill(self._controls_box, [self._controls])
        self._controls.show(draft, except_for=self._refusal.setting if self._refusal else None)

        count = len(draft.scales)
        scales = [(f"Scale {k + 1} of {count}", k) for k in range(count)]
        self._scale_menu.show(self._scale, scales)
        self._remove.disabled = count == 1
        self._count.show(len(draft.names))
        self._preset.show(self._preset_name() or _NO_PRESET)
        self._show_notice()

    def _preset_name(self) -> str | None:
        return presets.name_of(self._draft.model, self._paper_unit)

    def _warnings(self) -> list[str]:
        lines = []
        if self._refusal is not None:
            lines += [self._refusal.reason, "The model and the maps are as they were."]
        if self._is_behind:
            lines += [_SCOPE, "These maps are still of the previous model."]
        return lines

    def _notes(self) -> list[str]:
        model, origin, unit = self._draft.model, self._origin, self._paper_unit
        notes = [] if origin is None else _origin_notes(model, origin)
        if has_time(model):
            notes.append(
                "The maps show one time. Edits keep the time scale and any persistent part."
            )
        if self._preset_name() is not None and unit != 1:
            length = f"{unit:g} {self._region.unit}".strip()
            notes.append(f"The paper's unit of length is taken as {length}.")
        return notes

    # The draw

    def _plan(self) -> Callable[[], tuple[Model, xr.Dataset]]:
        model, grid = self.model, self._region.grid
        options = {"seed": self._seed, "mesh": self._mesh, **self._region.location_options}
        return lambda: (model, grid.spde.simulate(model, **options))

    def _draw(self, result: tuple[Model, xr.Dataset], origin: Origin | None) -> None:
        model, fields = result
        sds = np.sqrt(model.covariance(0).values[0].diagonal())
        contents = []
        for name, sd in zip(model.variables, sds, strict=True):
            raster = as_raster(self._region, fields[name], fields)
            limits = Limits(-_COLOUR_LIMIT * sd, _COLOUR_LIMIT * sd)
            title = f"{self._caption(name, origin)}, a draw with mean 0"
            contents.append(Contents(title, raster, limits, style.MEAN))
        self._atlas.show(contents)

    def _caption(self, name: str, origin: Origin | None) -> str:
        """A variable as it is modelled, with the data's unit only if it surely has that."""
        if origin is not None and name in origin.transformed_names:
            return origin.name(name)
        ds = self._region.ds
        has_unit = self._has_data_units or (origin is not None and name in origin.fit.variables)
        units = ds[name].attrs.get("units") if has_unit and name in ds else None
        return style.caption(name, {"units": units})

    def _views(self) -> Sequence[Map]:
        self._latest.flush()
        return self._atlas.maps


def _can_show(model: object) -> bool:
    return isinstance(model, Model) and model.dim == 2 and len(model.variables) <= _MOST_VARIABLES


def _starting_sd(region: Region, name: str) -> float:
    """The sd of the data of this name, or 1 if they have none that a slider can take."""
    if name not in region.variables():
        return 1.0
    sd = float(region.ds[name].std())
    return rounded(sd, 2) if 0 < sd < np.inf else 1.0


def _origin_notes(model: Model, origin: Origin) -> list[str]:
    source = "the fit's model, on its" if model == origin.model else "another model, on the fit's"
    notes = [f"An unconditional draw from {source} scale, without the mean and the noise."]
    varying = [quantity for quantity in origin.varying if quantity != "nugget"]
    if varying:
        notes.append(
            f"The fit lets the {listed(varying)} differ from place to place. The draw does not."
        )
    return notes
