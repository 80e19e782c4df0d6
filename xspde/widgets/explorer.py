"""The three widgets in tabs, around one model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import ipywidgets as w
import traitlets
import xarray as xr

from xspde.widgets.blocks.layout import dispose
from xspde.widgets.blocks.panel import Panel
from xspde.widgets.data.recipe import Recipe
from xspde.widgets.fitting import FitWidget
from xspde.widgets.models.covariance import CovarianceWidget, TabState
from xspde.widgets.models.origin import CovarianceModel
from xspde.widgets.models.simulation import SimulationWidget
from xspde.widgets.region import Region
from xspde.widgets.script import XARRAY, Script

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
    """A finished fit sets the sliders, and the cross-covariance tab follows both."""

    children: tuple[Panel, ...]

    def __init__(self, recipe: Recipe) -> None:
        self.fitting = FitWidget(recipe)
        self.fitting.children += (w.HTML(_HIDDEN_TABS, layout={"display": "none"}),)
        super().__init__()
        self.add_class("xspde-tabs")
        region = self.fitting.region
        self._make_model_tabs(region or _unit_square())
        self._show_model_tabs()
        is_bare_grid = region is not None and not region.variables()
        self.selected_index = _SIMULATION_TAB if is_bare_grid else _FIT_TAB
        self.fitting.observe(self._fitted, "fit")
        self.observe(self._tab_changed, "selected_index")

    @property
    def model(self) -> CovarianceModel:
        """The latest model, whether it was fitted, set here or set with the sliders."""
        return self.covariance.model

    @model.setter
    def model(self, model: CovarianceModel) -> None:
        if not isinstance(model, CovarianceModel) or model.dim != 2:
            raise ValueError("The Explorer shows a Model or a MultivariateMatern with dim=2.")
        with self._following_data():
            self.covariance.model = model
            self.simulation.follow(model)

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
        """Make the simulation and cross-covariance tabs."""
        self._region = region
        self.simulation = SimulationWidget(region)
        self._covariance_tab = TabState()
        self.covariance = CovarianceWidget(region, self.simulation.model, tab=self._covariance_tab)
        self.simulation.observe(self._simulated_model_changed, "model")

    def _show_model_tabs(self) -> None:
        old_panels = self.children[_SIMULATION_TAB:]
        self.children = (self.fitting, self.simulation, self.covariance)
        self.titles = ("Workbench", "Simulation", "Cross-covariance")
        for panel in old_panels:
            dispose(panel)

    @contextmanager
    def _following_data(self) -> Iterator[None]:
        """Turn the other tabs to the workbench's data. That is slow, so it waits for a need.

        New tabs are shown only after the block has set them. A slider that is set while the browser
        draws it would send back its first value, as if a user had moved it.
        """
        region = self.fitting.region
        is_new = region is not None and region is not self._region
        if region is not None and is_new:
            self._make_model_tabs(region)
        try:
            yield
        finally:
            if is_new:
                self._show_model_tabs()

    def _fitted(self, change: traitlets.Bunch) -> None:
        fit = change.new
        if fit is not None:
            with self._following_data():
                self.covariance.show(fit)
                self.model = fit.model

    def _simulated_model_changed(self, change: traitlets.Bunch) -> None:
        self.covariance.model = change.new

    def _tab_changed(self, _change: traitlets.Bunch) -> None:
        if self.selected_index != _FIT_TAB:
            with self._following_data():
                self._covariance_tab.is_open = self.selected_index == _COVARIANCE_TAB
        else:
            self._covariance_tab.is_open = False

    def __repr__(self) -> str:
        return "<Explorer: open the notebook in Jupyter to use it>"

    def _repr_mimebundle_(self, **options: object) -> dict[str, object]:
        """A viewer that cannot run widgets shows the open tab's picture."""
        picture = self._open_panel()._repr_mimebundle_()["image/png"]
        return {**super()._repr_mimebundle_(**options), "image/png": picture}


def _unit_square() -> Region:
    """Somewhere to simulate until there are data."""
    corners = {"y": ("corner", [0.0, 1.0]), "x": ("corner", [0.0, 1.0])}
    script = Script().then(f"ds = xr.Dataset(coords={corners!r})", needs=[XARRAY])
    return Region(xr.Dataset(coords=corners), script=script)
