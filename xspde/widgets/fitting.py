"""The workbench: six steps from a file to a map, around one button that fits."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import ipywidgets as w
import traitlets
import xarray as xr

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.charts import ChartView
from xspde.widgets.blocks.controls import Switch
from xspde.widgets.blocks.latest import Latest, running_loop
from xspde.widgets.blocks.maps import Map
from xspde.widgets.blocks.panel import Panel
from xspde.widgets.data.recipe import Recipe, prepare
from xspde.widgets.pages.check import CheckPage
from xspde.widgets.pages.data import DataPage
from xspde.widgets.pages.look import LookPage
from xspde.widgets.pages.maps import MapsPage
from xspde.widgets.pages.model import ModelPage
from xspde.widgets.pages.page import Page
from xspde.widgets.pages.take import TakePage
from xspde.widgets.work.job import FitStep
from xspde.widgets.work.state import CHECK, DATA, LOOK, MAPS, MODEL, NOT_READY, TAKE, Run, Workbench

if TYPE_CHECKING:
    from xspde.model.model import Model, MultivariateMatern
    from xspde.results.fit import Fit

_PAGES: dict[str, type[Page]] = {
    DATA: DataPage,
    LOOK: LookPage,
    MODEL: ModelPage,
    MAPS: MapsPage,
    CHECK: CheckPage,
    TAKE: TakePage,
}


class FitWidget(Panel):
    """The workbench's steps and its Fit button. `.fit` is None until a fit has finished."""

    fit = traitlets.Any()

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench = bench
        self._task: asyncio.Task[None] | None = None
        self._asked: Recipe | None = None
        self._preparing = Latest(bench.refuse)
        self._lay_out()
        bench.on_change(self._follow)
        self._follow()

    @property
    def dataset(self) -> xr.Dataset:
        """The data, uploaded or given, after what was chosen on the Data page."""
        self._preparing.flush()
        return self._bench.data.ds

    @property
    def model(self) -> Model | MultivariateMatern | None:
        """The fitted model, or None."""
        return None if self.fit is None else self.fit.model

    @property
    def code(self) -> str:
        """Python for the fit that is shown, its maps and its checks, or else for the choices."""
        return str(self._bench.script)

    @property
    def message(self) -> str:
        """What the widget and its open page are saying."""
        progress = self._bench.status if self._bench.runs else ""
        return "\n".join(filter(None, (progress, self._notice.text, self._page.message)))

    def run(self) -> Fit | None:
        """Do what the Fit button does, but wait for it. Returns the fit, or None if refused."""
        self._preparing.flush()
        bench = self._bench
        run = bench.start()
        if run is None:
            return None
        try:
            results = run.job.run(partial(bench.report, run), run.stop)
        except BaseException as error:  # an interrupt too must end the run
            bench.fail(run, error)
            if not isinstance(error, Exception):
                raise
            return None
        bench.finish(run, results)
        return results.fit

    # Showing the state

    def _lay_out(self) -> None:
        bench = self._bench
        self._pages = {name: kind(bench) for name, kind in _PAGES.items()}
        for page in self._pages.values():
            page.observe(lambda _: self._show_status(), "status")
        self._not_yet = Page(bench)
        self._not_yet.children = [self._not_yet.notice]
        self._page = self._not_yet

        self._steps = Switch(bench.turn_to, self._pages).add_class("xspde-steps")
        tip = "Choose a model from the data, and map it"
        self._start = layout.button("Fit", self._start_clicked, style="primary", tip=tip)
        self._stop = layout.button("Stop", bench.stop)
        self._start.layout.width = self._stop.layout.width = "80px"
        self._status = w.HTML(layout={"height": "20px", "margin": "0 2px"})
        self._page_box = w.VBox(layout={"min_height": "120px", "margin": "0 0 8px"})
        header = layout.row(
            self._steps, w.HBox([self._start, self._stop]), justify_content="space-between"
        )
        self.children = [header, self._status, self._notice, self._page_box, self._code_box]

    def _follow(self) -> None:
        bench = self._bench
        self._steps.show(bench.page)
        self._start.disabled = bool(bench.runs) or bench.data.region is None
        self._stop.disabled = not bench.runs
        self._notice.show(bench.messages)
        self._open_page()
        self._show_status()
        self._refresh_code()
        self.fit = bench.fit
        if bench.asked is not self._asked:
            self._asked = bench.asked
            if bench.asked is None:
                self._preparing.cancel()
            else:
                self._preparing.request(partial(prepare, bench.asked), bench.receive)

    def _open_page(self) -> None:
        """Show the chosen step. Others are removed: bqplot cannot lay out hidden figures."""
        bench, before = self._bench, self._page
        self._page = self._pages[bench.page]
        if bench.page in (LOOK, MODEL) and bench.data.region is None:
            self._not_yet.notice.say(NOT_READY)
            self._page = self._not_yet
        elif bench.page in (MAPS, CHECK, TAKE) and bench.shown is None:
            self._not_yet.notice.say("There is no fit yet. Press “Fit”.")
            self._page = self._not_yet
        self._page.refresh(was_closed=self._page is not before)
        self._page_box.children = [self._page]
        if self._page is not before and self._page is self._pages[TAKE]:
            self._code_folder.selected_index = 0

    def _show_status(self) -> None:
        text = f"{self._bench.status} {self._page.status}".strip()
        is_busy = self._bench.runs or self._bench.asked or self._page.status
        kind = "xspde-status xspde-busy" if is_busy else "xspde-status"
        self._status.value = f'<div class="{kind}">{layout.html(text)}</div>'

    def _views(self) -> Sequence[Map | ChartView]:
        """The open page's maps and charts. If it has none, those of the fit, or of the data."""
        self._preparing.flush()
        bench, page = self._bench, self._page
        if not page.views() and bench.data.region is not None:
            page = self._pages[LOOK if bench.shown is None else MAPS]
            page.refresh(was_closed=True)
        return page.views()

    # The slow work

    def _start_clicked(self) -> None:
        loop = running_loop()
        if loop is None:
            self.run()
        elif not self._bench.runs:
            self._preparing.flush()
            run = self._bench.start()
            if run is not None:
                self._task = loop.create_task(self._run_in_background(run, loop))

    async def _run_in_background(self, run: Run, loop: asyncio.AbstractEventLoop) -> None:
        def report(step: FitStep) -> None:
            # The state may only be touched from the kernel's thread.
            loop.call_soon_threadsafe(self._bench.report, run, step)

        try:
            results = await asyncio.to_thread(run.job.run, report, run.stop)
        except Exception as error:  # nothing else would ever show it
            self._bench.fail(run, error)
        else:
            self._bench.finish(run, results)
