"""The three widgets in tabs, around one model."""

from typing import Any

import ipywidgets as w
import xarray as xr

from xspde.widgets import base
from xspde.widgets.covariance import CovarianceWidget
from xspde.widgets.fitting import FitWidget
from xspde.widgets.simulation import MOST_VARIABLES, SimulationWidget

# bqplot lays a figure out at a negative size if it is not displayed, so other tabs are only unseen.
_HIDDEN_TABS = """<style>.xspde-tabs .widget-tab-contents > .xspde.lm-mod-hidden {
display: flex !important; visibility: hidden; position: fixed; top: 0; left: 0; width: 1200px;
pointer-events: none }</style>"""


class Explorer(w.Tab):
    """A finished fit sets the sliders, and the cross-covariance tab follows both."""

    children: Any

    def __init__(
        self,
        ds: xr.Dataset,
        *,
        boundary: Any = None,
        coords: Any = None,
        geometry: str | None = None,
    ) -> None:
        self._where: dict[str, Any] = {"boundary": boundary, "coords": coords, "geometry": geometry}
        self.fitting = FitWidget(ds, **self._where)
        self.fitting.children += (w.HTML(_HIDDEN_TABS, layout={"display": "none"}),)
        super().__init__()
        self.add_class("xspde-tabs")
        self._arrange(ds)
        has_data = bool(self.fitting._form.variables.value)
        self.selected_index = 0 if has_data else 1
        self.fitting.observe(self._fitted, "fit")
        self.fitting.observe(self._uploaded, "_loads")
        self.observe(self._turned, "selected_index")

    @property
    def model(self) -> Any:
        """The latest model, whether it was fitted, set here or set with the sliders."""
        return self.covariance.model

    @model.setter
    def model(self, model: Any) -> None:
        self.covariance.model = model
        if len(model.variables) <= MOST_VARIABLES:
            self.simulation.model = model

    @property
    def fit(self) -> Any:
        """The latest fit, or None."""
        return self.fitting.fit

    @property
    def dataset(self) -> xr.Dataset:
        """The data, uploaded or given."""
        return self.fitting.dataset

    @property
    def code(self) -> str:
        """Python that reproduces the open tab."""
        return self.children[self.selected_index or 0].code

    def _arrange(self, ds: xr.Dataset) -> None:
        old, where = self.children[1:], self._where
        self.simulation = SimulationWidget(ds, **where)
        self.covariance = CovarianceWidget(ds, self.simulation.model, active=False, **where)
        self.simulation.observe(
            lambda change: setattr(self.covariance, "model", change["new"]), "model"
        )
        self.children = [self.fitting, self.simulation, self.covariance]
        self.titles = ("Fit", "Simulation", "Cross-covariance")
        for widget in old:
            base.dispose(widget)

    def _uploaded(self, _: Any) -> None:
        self._where = {}
        self._arrange(self.dataset)

    def _fitted(self, change: Any) -> None:
        if change["new"] is not None:
            self.covariance.show(change["new"])
            self.model = change["new"].model

    def _turned(self, _: Any) -> None:
        self.covariance._activate(self.selected_index == 2)

    def __repr__(self) -> str:
        return "<Explorer: open the notebook in Jupyter to use it>"

    def _repr_mimebundle_(self, **options: Any) -> Any:
        picture = self.children[self.selected_index or 0]._picture()
        return base.with_picture(super()._repr_mimebundle_(**options), picture)
