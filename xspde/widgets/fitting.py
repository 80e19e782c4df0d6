"""Choose a model, fit it without freezing the notebook, and check it."""

import asyncio
import io
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import ipywidgets as w
import numpy as np
import traitlets
import xarray as xr

import xspde
from xspde.widgets import base, results
from xspde.widgets.charts import Chart
from xspde.widgets.controls import WIDTH
from xspde.widgets.form import Form
from xspde.widgets.maps import Map, map_width, picture
from xspde.widgets.region import Region, arguments
from xspde.widgets.results import Results

_VIEWS = ("Data", "Mean", "Sd", "Draw", "Mesh", "Validation")


class _StoppedError(Exception):
    """Raised inside the fit, by its progress callback."""


class FitWidget(base.Panel):
    """`.fit` is None until a fit has finished. `.dataset` is the data, uploaded or given."""

    fit = traitlets.Any()
    _loads = traitlets.Int()  # counts the Datasets, which cannot be compared to see a change

    def __init__(
        self,
        ds: xr.Dataset,
        *,
        boundary: Any = None,
        coords: Any = None,
        geometry: str | None = None,
    ) -> None:
        super().__init__()
        self._results: Results | None = None
        self._source: list[str] = []
        self._stopping, self._seed = threading.Event(), 0
        self._task: asyncio.Task[None] | None = None
        self._steps: list[Any] = []
        self._drawing = base.Latest(self._plan_draw, self._show_draw, self._fail)

        half, wide = {"width": f"{WIDTH // 2 - 5}px"}, {"width": f"{WIDTH - 6}px"}
        self._start = w.Button(description="Fit", button_style="primary", layout=half)
        self._stop = w.Button(description="Stop", disabled=True, layout=half)
        self._upload = w.FileUpload(
            description="Upload stations", accept=".csv,.tsv,.txt,.xlsx", layout=wide
        )
        self._download = w.Button(description="Download results", icon="download", layout=wide)
        self._again = w.Button(description="New draw", icon="refresh", layout={"width": "110px"})
        self._view = w.ToggleButtons(options=_VIEWS[:1], style={"button_width": "auto"})
        self._form_box, self._trace = w.VBox(), Chart(WIDTH - 6, 130)
        self._trace_box = w.VBox()
        self._links, self._table, self._views = w.HTML(), w.HTML(), base.row()
        side = base.column(
            self._upload,
            self._form_box,
            w.HBox([self._start, self._stop]),
            self._trace_box,
            self._download,
            self._links,
            flex="0 0 auto",
            width=f"{WIDTH + 4}px",
        )
        main = base.column(
            self._message,
            base.row(self._view, self._again),
            self._views,
            self._table,
            flex="1 1 300px",
            min_width="0",
        )
        self.children = [base.row(side, main), self._code_box]

        self._start.on_click(self._clicked)
        self._stop.on_click(lambda _: self._stopping.set())
        self._again.on_click(self._redraw)
        self._download.on_click(self._offer)
        self._upload.observe(self._uploaded, "value")
        self._view.observe(self._display, "value")
        self._load(Region(ds, coords, geometry, boundary))

    @property
    def dataset(self) -> xr.Dataset:
        """The data, uploaded or given."""
        return self._region.ds

    @property
    def model(self) -> Any:
        """The fitted model, or None."""
        return None if self.fit is None else self.fit.model

    @property
    def code(self) -> str:
        return self._results.code if self._results else self._code()

    def run(self) -> Any:
        """Do what the Fit button does, but wait for it. Returns the fit, or None if refused."""
        with self._fitting():
            self._finish(self._work(self._step)())
        return self.fit

    def _code(self) -> str:
        options = self._form.options()
        target = "" if isinstance(options.get("mean"), list) else self._region.grid_code
        coast = self._region.boundary is not None
        call = arguments(repr(self._form.variables.value), *["mesh=mesh"] * coast, **options)
        source = self._source + [self._region.mesh_code()] * coast
        lines = [
            "import xarray as xr",
            "import xspde",
            "",
            *source,
            f"fit = ds.spde.fit({call})",
        ]
        return "\n".join([*lines, f"maps = fit.predict({target})", "checks = fit.cross_validate()"])

    def _load(self, region: Region) -> None:
        self._region, self._results, self.fit = region, None, None
        self._form = Form(region, self._chosen)
        base.refill(self._form_box, [self._form])
        base.refill(self._views, [])
        self._table.value = self._links.value = ""
        self._trace_box.children, self._download.layout.display = [], "none"
        self._view.options = _VIEWS[:1]
        self._loads += 1
        self._chosen()

    def _chosen(self, *_: Any) -> None:
        code = self._code()
        if self._results is None:
            self._list(code)
        if self._view.value == "Data":
            self._display()

    def _uploaded(self, _: Any) -> None:
        if not self._upload.value:
            return
        file = self._upload.value[0]
        try:
            with _remarks() as remarks:
                region = Region(xspde.read_stations(io.BytesIO(file["content"])), None, None)
        except base.REFUSALS as error:
            self._fail(error)
        else:
            self._source = [f"ds = xspde.read_stations({file['name']!r})"]
            self._load(region)
            rows = max(region.ds.sizes.values())
            self._say(
                f"Read {rows:,} rows from {file['name']}.",
                *remarks,
                kind="warning" if remarks else "info",
            )

    def _clicked(self, _: Any) -> None:
        if (loop := base.running_loop()) is None:
            self.run()
        elif self._task is None or self._task.done():
            self._task = loop.create_task(self._run_aside(loop))

    async def _run_aside(self, loop: asyncio.AbstractEventLoop) -> None:
        with self._fitting():
            # Widgets may only be touched from the kernel's own thread.
            work = self._work(lambda step: loop.call_soon_threadsafe(self._step, step))
            self._finish(await asyncio.to_thread(work))

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        self._stopping.clear()
        self._steps = []
        self._busy(True)
        self._say("Fitting… The very first fit also compiles, which takes about half a minute.")
        try:
            yield
        except _StoppedError:
            self._say("Stopped." + " The previous fit is still shown." * (self.fit is not None))
        except Exception as error:  # nothing else would ever show it
            self._fail(error)
        finally:
            self._busy(False)

    def _busy(self, busy: bool) -> None:
        self._start.disabled = self._upload.disabled = busy
        self._stop.disabled = not busy

    def _work(self, tell: Callable[[Any], Any]) -> Callable[[], Results]:
        region, names, options, code = (
            self._region,
            self._form.variables.value,
            self._form.options(),
            self._code(),
        )
        if not names:
            raise ValueError("Tick at least one variable to fit.")
        target = None if isinstance(options.get("mean"), list) else region.grid

        def progress(step: Any = None) -> None:
            if self._stopping.is_set():
                raise _StoppedError
            if step is not None:
                tell(step)

        def work() -> Results:
            with _remarks() as remarks:
                mesh = None if region.boundary is None else region.mesh()
                fit = region.ds.spde.fit(names, mesh=mesh, progress=progress, **options)
                progress()
                maps, checks = fit.predict(target), fit.cross_validate()
                progress()
            return Results(
                fit, target, maps, checks, code, [r for r in remarks if r not in fit.notes]
            )

        return work

    def _step(self, step: Any) -> None:
        # The likelihoods of different samples of the sites do not belong on one axis.
        self._steps = [*(s for s in self._steps if s.sites == step.sites), step]
        trace = (
            np.array([s.number for s in self._steps]),
            np.array([s.log_likelihood for s in self._steps]),
        )
        self._trace_box.children = [self._trace]
        self._trace.show(f"log-likelihood {step.log_likelihood:.1f}", ("step", ""), trace, trace)
        if self._start.disabled:
            self._say(f"Fitting… step {step.number}, on {step.nodes:,} nodes.")

    def _finish(self, found: Results) -> None:
        self._results, self._links.value = found, ""
        remarks = found.remarks + [
            "The mean needs covariates, so the maps are at the data's own locations."
        ] * (found.target is None)
        self._say(*remarks, kind="warning" if found.remarks else "info")
        self._table.value = f'<div style="overflow-x:auto">{found.fit._repr_html_()}</div>'
        self._download.layout.display = None
        self._list(found.code)
        with self._view.hold_trait_notifications():
            self._view.options = _VIEWS
        if self._view.value == "Mean":
            self._display()
        self._view.value = "Mean"
        self.fit = found.fit

    def _slots(self, kind: type, count: int) -> Any:
        """Views of one kind. They are reused, because making them is slow in the browser."""
        if [type(view) for view in self._views.children] != [kind] * count:
            size = (self._region, map_width(count)) if kind is Map else (map_width(2), 210)
            base.refill(self._views, [kind(*size) for _ in range(count)])
        return self._views.children

    def _display(self, *_: Any) -> None:
        region, found, view = self._region, self._results, self._view.value
        self._again.layout.display = None if view == "Draw" else "none"
        if found is None or view == "Data":
            names = self._form.variables.value
            for own, name in zip(self._slots(Map, len(names)), names, strict=True):
                results.show_field(own, region, name, region.ds[name], region.ds, title=name)
            return
        names = found.fit.variables
        if view == "Draw":
            self._drawing.request()
        elif view == "Mesh":
            meshes = found.fit.mesh if isinstance(found.fit.mesh, tuple) else [found.fit.mesh]
            for own, mesh in zip(self._slots(Map, len(meshes)), meshes, strict=True):
                results.show_mesh(own, region, mesh)
        elif view == "Validation":
            charts = self._slots(Chart, 2 * len(names))
            for k, name in enumerate(names):
                results.show_checks(charts[2 * k], charts[2 * k + 1], found, name)
        else:
            for own, name in zip(self._slots(Map, len(names)), names, strict=True):
                field = found.maps[name if view == "Mean" else f"{name}_sd"]
                title = f"{name}, {view.lower()}"
                results.show_field(
                    own, region, name, field, found.maps, title=title, like_data=view == "Mean"
                )

    def _redraw(self, _: Any) -> None:
        self._seed += 1
        self._drawing.request()

    def _plan_draw(self) -> Callable[[], Any]:
        found, seed = self._results, self._seed
        assert found is not None
        return lambda: (found, found.fit.simulate(found.target, seed=seed))

    def _show_draw(self, result: tuple[Results, xr.Dataset]) -> None:
        found, draw = result
        if found is self._results and self._view.value == "Draw":
            names = found.fit.variables
            for own, name in zip(self._slots(Map, len(names)), names, strict=True):
                results.show_field(own, self._region, name, draw[name], draw, title=f"{name}, draw")

    def _offer(self, _: Any) -> None:
        if self._results is not None:
            self._links.value = results.download_links(self._results)

    def _picture(self) -> bytes:
        self._drawing.flush()
        return picture(self._views.children)


@contextmanager
def _remarks() -> Iterator[list[str]]:
    """Collect the library's warnings, which from a callback would reach no one."""
    found: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xspde.SPDEWarning)
        yield found
    found += dict.fromkeys(str(c.message) for c in caught if c.category is xspde.SPDEWarning)
