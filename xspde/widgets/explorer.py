"""The three widgets in tabs, around one model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import ipywidgets as w
import traitlets
import xarray as xr

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.controls import Guard
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.blocks.panel import Panel
from xspde.widgets.data.recipe import Recipe
from xspde.widgets.fitting import FitWidget
from xspde.widgets.models.covariance import CovarianceWidget
from xspde.widgets.models.origin import CovarianceModel
from xspde.widgets.models.simulation import SimulationWidget
from xspde.widgets.region import Region
from xspde.widgets.script import XARRAY, Script
from xspde.widgets.work.state import Workbench

if TYPE_CHECKING:
    from xspde.results.fit import Fit

_FIT_TAB = 0
_SIMULATION_TAB = 1
_COVARIANCE_TAB = 2

# bqplot lays a figure out at a negative size if it is not displayed, so other tabs are only unseen.
_HIDDEN_TABS = """<style>.xspde-tabs .widget-tab-contents > .xspde.lm-mod-hidden {
display: flex !important; visibility: hidden; position: fixed; top: 0; left: 0; width: 1200px;
pointer-events: none }</style>"""


class Explorer(w.Tab):
    """The workbench and the two model tabs, which show its model and send their edits back."""

    children: tuple[Panel, ...]

    def __init__(self, recipe: Recipe) -> None:
        self._bench = bench = Workbench(recipe)
        self._guard = Guard()
        self.fitting = FitWidget(bench)
        self.fitting.children += (w.HTML(_HIDDEN_TABS, layout={"display": "none"}),)
        super().__init__()
        self.add_class("xspde-tabs")
        self._make_model_tabs(bench.region or _unit_square())
        self._follow()
        is_bare_grid = bench.region is not None and not bench.region.variables()
        self.selected_index = _SIMULATION_TAB if is_bare_grid else _FIT_TAB
        bench.on_change(self._follow)
        self.observe(lambda _: self._follow(), "selected_index")

    @property
    def model(self) -> CovarianceModel:
        """The latest model, whether it was fitted, set here or set with the sliders."""
        return self.covariance.model

    @model.setter
    def model(self, model: CovarianceModel) -> None:
        if not isinstance(model, CovarianceModel) or model.dim != 2:
            raise ValueError("The Explorer shows a Model or a MultivariateMatern with dim=2.")
        self._bench.edit_model(model)

    @property
    def fit(self) -> Fit | None:
        """The latest fit, or None."""
        return self.fitting.fit

    @property
    def dataset(self) -> xr.Dataset:
        """The data, uploaded or given."""
        return self.fitting.dataset

    @property
    def code(self) -> str:
        """Python that reproduces the open tab."""
        return self._open_panel().code

    def _open_panel(self) -> Panel:
        return self.children[_FIT_TAB if self.selected_index is None else self.selected_index]

    def _make_model_tabs(self, region: Region) -> None:
        self._region = region
        self._followed: tuple[Fit | None, CovarianceModel | None] = (None, None)
        self.simulation = SimulationWidget(region)
        self.covariance = CovarianceWidget(region, self.simulation.model, is_open=False)
        self._banner = Notice()
        self._back = layout.button("Back to the fit", lambda: self._bench.edit_model(None))
        row = layout.row(self._banner, self._back, align_items="center")
        for panel in (self.simulation, self.covariance):
            panel.children = [row, *panel.children]
            panel.observe(self._edited, "model")

    def _edited(self, change: traitlets.Bunch) -> None:
        if not self._guard.is_quiet:
            self._bench.edit_model(change.new)

    def _follow(self) -> None:
        """Show the state. Making tabs for other data is slow, so it waits for a need."""
        bench = self._bench
        wanted = (bench.fit, bench.edited_model)
        is_needed = wanted != self._followed or self.selected_index not in (None, _FIT_TAB)
        if is_needed and bench.region is not None and bench.region is not self._region:
            self._make_model_tabs(bench.region)
        if wanted != self._followed:
            with self._guard.quietly():
                self._show_model(*wanted)
            self._followed = wanted
        self._show_banner()
        self.covariance.set_open(self.selected_index == _COVARIANCE_TAB)

        old_panels = self.children[_SIMULATION_TAB:]
        if self.simulation not in old_panels:
            self.children = (self.fitting, self.simulation, self.covariance)
            self.titles = ("Workbench", "Simulation", "Cross-covariance")
            for panel in old_panels:
                layout.dispose(panel)

    def _show_model(self, fit: Fit | None, edited: CovarianceModel | None) -> None:
        if fit is not None and (edited is None or fit is not self._followed[0]):
            self.simulation.follow(fit)
            self.covariance.show(fit)
        if edited is not None:
            self.simulation.follow(edited)
            self.covariance.show(edited)

    def _show_banner(self) -> None:
        """Say whose model the two tabs show."""
        bench, results = self._bench, self._bench.shown
        is_edited = results is not None and bench.edited_model is not None
        layout.set_visible(self._back, is_edited)
        if results is None:
            return
        fit = f"fit {bench.number_of(results)}, of {results.job.data.recipe.title}"
        if is_edited:
            text = f"This model was edited. The workbench still has {fit}."
            self._banner.say(text, kind="warning")
        else:
            self._banner.say(f"This is the model of {fit}.")

    def __repr__(self) -> str:
        return "<Explorer: open the notebook in Jupyter to use it>"

    def _repr_mimebundle_(self, **options: object) -> dict[str, object]:
        """A viewer that cannot run widgets shows the open tab's picture."""
        picture = self._open_panel()._repr_mimebundle_()["image/png"]
        return {**super()._repr_mimebundle_(**options), "image/png": picture}


def _unit_square() -> Region:
    """A region to simulate in until there are data."""
    corners = {"y": ("corner", [0.0, 1.0]), "x": ("corner", [0.0, 1.0])}
    script = Script().then(f"ds = xr.Dataset(coords={corners!r})", needs=[XARRAY])
    return Region(xr.Dataset(coords=corners), script=script)
