"""Choose a model, fit it without freezing the notebook, and check it."""

from __future__ import annotations

import asyncio
import io
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import ipywidgets as w
import numpy as np
import traitlets
import xarray as xr

from xspde.common import collected_warnings
from xspde.model.model import Model
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.charts import Chart, Series
from xspde.widgets.blocks.latest import Latest, running_loop
from xspde.widgets.blocks.maps import Map, map_width
from xspde.widgets.blocks.panel import REFUSALS, Panel
from xspde.widgets.blocks.picture import picture
from xspde.widgets.form import Form
from xspde.widgets.job import FitJob, Results, Step, StoppedError
from xspde.widgets.region import Region
from xspde.widgets.results import (
    download_links,
    show_calibration,
    show_field,
    show_mesh,
    show_predictions,
)

if TYPE_CHECKING:
    from xspde.mesh.mesh import Mesh
    from xspde.results.fit import Fit

_VIEWS_BEFORE_A_FIT = ("Data",)
_VIEWS = ("Data", "Mean", "Sd", "Draw", "Mesh", "Validation")


class _Draw(NamedTuple):
    """A draw from the fit of `results`."""

    results: Results
    fields: xr.Dataset
    remarks: list[str]


class FitWidget(Panel):
    """`.fit` is None until a fit has finished. `.dataset` is the data, uploaded or given."""

    fit = traitlets.Any()

    def __init__(
        self, region: Region, *, on_upload: Callable[[Region], None] | None = None
    ) -> None:
        """`on_upload` is told the region of each file that replaces the data."""
        super().__init__()
        self._on_upload = on_upload
        self._reading_code: str | None = None
        self._results: Results | None = None
        self._steps: list[Step] = []
        self._stop_asked = threading.Event()
        self._task: asyncio.Task[None] | None = None
        self._seed = 0
        self._latest_draw = Latest(self._plan_draw, self._show_draw, self._show_error)
        self.children = [layout.row(self._make_side_bar(), self._make_main_area()), self._code_box]
        self._start_afresh(region)
        self._form_changed()

    @property
    def dataset(self) -> xr.Dataset:
        """The data, uploaded or given."""
        return self._region.ds

    @property
    def model(self) -> Model | None:
        """The fitted model, or None."""
        return None if self.fit is None else self.fit.model

    @property
    def code(self) -> str:
        """Python that reproduces the fit from the Dataset `ds`, or makes the one that is chosen."""
        return self._job().code if self._results is None else self._results.code

    def run(self) -> Fit | None:
        """Do what the Fit button does, but wait for it. Returns the fit, or None if refused."""
        with self._fitting():
            results = self._job().run(self._show_step, self._stop_asked)
            self._show_results(results)
            return results.fit
        return None  # `_fitting` has shown why

    # The controls

    def _make_side_bar(self) -> w.VBox:
        full_width = layout.CONTROL_LAYOUT
        half_width = {"width": f"{layout.SIDE_WIDTH // 2 - 5}px"}
        self._upload = w.FileUpload(
            description="Upload stations", accept=".csv,.tsv,.txt,.xlsx", layout=full_width
        )
        self._form_box = w.VBox()
        self._start = w.Button(description="Fit", button_style="primary", layout=half_width)
        self._stop = w.Button(description="Stop", disabled=True, layout=half_width)
        self._trace = Chart(layout.CONTROL_WIDTH, 130)
        self._trace_box = w.VBox()
        self._download = w.Button(
            description="Download results", icon="download", layout=full_width
        )
        self._links = w.HTML()

        layout.on_change(self._upload, self._uploaded)
        self._start.on_click(self._start_clicked)
        self._stop.on_click(lambda _: self._stop_asked.set())
        self._download.on_click(self._offer)
        return layout.side_bar(
            self._upload,
            self._form_box,
            w.HBox([self._start, self._stop]),
            self._trace_box,
            self._download,
            self._links,
        )

    def _make_main_area(self) -> w.VBox:
        # `_view` chooses what to see, and `_views` holds its maps or charts.
        self._view = w.ToggleButtons(options=_VIEWS_BEFORE_A_FIT, style={"button_width": "auto"})
        self._new_draw = w.Button(description="New draw", icon="refresh", layout={"width": "110px"})
        self._views = layout.row()
        self._table = w.HTML()

        layout.on_change(self._view, self._show_view)
        self._new_draw.on_click(self._redraw)
        return layout.column(
            self._message_line,
            layout.row(self._view, self._new_draw),
            self._views,
            self._table,
            flex="1 1 300px",
            min_width="0",
        )

    def _form_changed(self) -> None:
        if self._results is None:
            self._show_code(self.code)
        if self._view.value == "Data":
            self._show_view()

    def _offer(self, _button: w.Button) -> None:
        if self._results is not None:
            self._links.value = download_links(self._results)

    # The data

    def _start_afresh(self, region: Region) -> None:
        """Turn to new data, and forget all that came from the old."""
        self._region = region
        self._results = None
        self.fit = None
        self._say()
        self._form = Form(region, self._form_changed)
        layout.refill(self._form_box, [self._form])
        layout.refill(self._views, [])
        self._table.value = ""
        self._links.value = ""
        self._trace_box.children = []
        layout.set_visible(self._download, False)
        self._view.options = _VIEWS_BEFORE_A_FIT

    def _uploaded(self) -> None:
        # Only an upload needs the readers, so opening the widget does not wait for them.
        from xspde.io.tables.stations import read_stations

        if not self._upload.value:
            return
        file = self._upload.value[0]
        try:
            with collected_warnings() as remarks:
                region = Region(read_stations(io.BytesIO(file["content"])))
        except REFUSALS as error:
            self._show_error(error)
            return
        self._reading_code = f"ds = xspde.read_stations({file['name']!r})"
        self._start_afresh(region)
        if self._on_upload is not None:
            self._on_upload(region)
        self._form_changed()
        rows = max(region.ds.sizes.values())
        summary = f"Read {rows:,} rows from {file['name']}."
        self._say(summary, *remarks, kind="warning" if remarks else "info")

    # The fit

    def _job(self) -> FitJob:
        return FitJob(
            region=self._region,
            variables=self._form.variables.value,
            options=self._form.options(),
            has_covariates=self._form.has_covariates,
            reading_code=self._reading_code,
        )

    def _start_clicked(self, _button: w.Button) -> None:
        loop = running_loop()
        if loop is None:
            self.run()
        elif self._task is None or self._task.done():
            self._task = loop.create_task(self._run_in_background(loop))

    async def _run_in_background(self, loop: asyncio.AbstractEventLoop) -> None:
        def report(step: Step) -> None:
            # Widgets may only be touched from the kernel's thread.
            loop.call_soon_threadsafe(self._show_step, step)

        with self._fitting():
            results = await asyncio.to_thread(self._job().run, report, self._stop_asked)
            self._show_results(results)

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Mark the widget as busy, and put a stop or an error into words."""
        self._stop_asked.clear()
        self._steps = []
        self._set_busy(True)
        self._say("Fitting… The very first fit also compiles, which takes about half a minute.")
        aftermath = [] if self.fit is None else ["The previous fit is still shown."]
        try:
            yield
        except StoppedError:
            self._say("Stopped.", *aftermath)
        except Exception as error:  # nothing else would ever show it
            self._show_error(error, *aftermath)
        finally:
            self._set_busy(False)

    def _set_busy(self, busy: bool) -> None:
        self._start.disabled = busy
        self._upload.disabled = busy
        self._stop.disabled = not busy

    def _show_step(self, step: Step) -> None:
        # The likelihoods of different samples of the sites do not belong on one axis.
        self._steps = [earlier for earlier in self._steps if earlier.sites == step.sites]
        self._steps.append(step)
        trace = Series(
            np.array([each.number for each in self._steps]),
            np.array([each.log_likelihood for each in self._steps]),
        )
        self._trace_box.children = [self._trace]
        self._trace.show(f"log-likelihood {step.log_likelihood:.1f}", ("step", ""), trace, trace)
        # A step that arrives after the fit has ended must not replace the last message.
        still_fitting = self._start.disabled
        if still_fitting:
            self._say(f"Fitting… step {step.number}, on {step.nodes:,} nodes.")

    def _show_results(self, results: Results) -> None:
        self._results = results
        self._links.value = ""
        lines = list(results.remarks)
        if results.target is None:
            lines.append("The mean needs covariates, so the maps are at the data's own locations.")
        self._say(*lines, kind="warning" if results.remarks else "info")
        table = results.fit._repr_html_()
        self._table.value = f'<div style="overflow-x:auto">{table}</div>'
        layout.set_visible(self._download, True)
        self._show_code(results.code)
        with self._view.hold_trait_notifications():
            self._view.options = _VIEWS
        if self._view.value == "Mean":
            self._show_view()  # setting the same value again would not call it
        else:
            self._view.value = "Mean"
        self.fit = results.fit

    # The maps and charts

    def _show_view(self) -> None:
        view = self._view.value
        results = self._results
        layout.set_visible(self._new_draw, view == "Draw")
        self._show_remarks([])  # only a draw has any of its own
        if results is None or view == "Data":
            self._show_data()
        elif view == "Mean":
            self._show_means(results)
        elif view == "Sd":
            self._show_sds(results)
        elif view == "Draw":
            self._latest_draw.request()
        elif view == "Mesh":
            self._show_meshes(results)
        elif view == "Validation":
            self._show_validation(results)

    def _show_data(self) -> None:
        ds = self._region.ds
        for name, view in self._map_for_each(self._form.variables.value):
            show_field(view, self._region, name, ds[name], ds, title=name)

    def _show_means(self, results: Results) -> None:
        maps = results.maps
        for name, view in self._map_for_each(results.fit.variables):
            show_field(view, self._region, name, maps[name], maps, title=f"{name}, mean")

    def _show_sds(self, results: Results) -> None:
        maps = results.maps
        for name, view in self._map_for_each(results.fit.variables):
            sd = maps[f"{name}_sd"]
            show_field(view, self._region, name, sd, maps, title=f"{name}, sd", like_data=False)

    def _show_meshes(self, results: Results) -> None:
        meshes = _meshes(results.fit)
        for mesh, view in zip(meshes, self._maps(len(meshes)), strict=True):
            show_mesh(view, self._region, mesh)

    def _show_validation(self, results: Results) -> None:
        names = results.fit.variables
        charts = self._charts(2 * len(names))
        for index, name in enumerate(names):
            show_predictions(charts[2 * index], results, name)
            show_calibration(charts[2 * index + 1], results, name)

    def _redraw(self, _button: w.Button) -> None:
        self._seed += 1
        self._latest_draw.request()

    def _plan_draw(self) -> Callable[[], _Draw]:
        results = self._results
        seed = self._seed
        assert results is not None, "the Draw view is offered only after a fit"

        def simulate() -> _Draw:
            with collected_warnings() as remarks:
                fields = results.fit.simulate(results.target, seed=seed)
            return _Draw(results, fields, remarks)

        return simulate

    def _show_draw(self, draw: _Draw) -> None:
        results, fields, remarks = draw
        if results is not self._results or self._view.value != "Draw":
            return  # the user moved on while this was computed
        for name, view in self._map_for_each(results.fit.variables):
            show_field(view, self._region, name, fields[name], fields, title=f"{name}, draw")
        already_shown = {*results.remarks, *results.fit.notes}
        self._show_remarks([remark for remark in remarks if remark not in already_shown])

    def _map_for_each(self, names: Sequence[str]) -> Iterator[tuple[str, Map]]:
        return zip(names, self._maps(len(names)), strict=True)

    def _maps(self, count: int) -> Sequence[Map]:
        """Fill the main area with this many maps."""
        if not self._can_reuse(Map, count):
            layout.refill(self._views, [Map(self._region, map_width(count)) for _ in range(count)])
        return self._views.children

    def _charts(self, count: int) -> Sequence[Chart]:
        """Fill the main area with this many charts."""
        if not self._can_reuse(Chart, count):
            layout.refill(self._views, [Chart(map_width(2), 210) for _ in range(count)])
        return self._views.children

    def _can_reuse(self, kind: type[Map | Chart], count: int) -> bool:
        """Whether the main area already holds such views. Making new ones is slow in a browser."""
        views = self._views.children
        return len(views) == count and all(isinstance(view, kind) for view in views)

    def _picture(self) -> bytes:
        self._latest_draw.flush()
        return picture(self._views.children)


def _meshes(fit: Fit) -> tuple[Mesh, ...]:
    """One mesh for each scale."""
    mesh = fit.mesh
    if mesh is None:
        return ()
    return mesh if isinstance(mesh, tuple) else (mesh,)
