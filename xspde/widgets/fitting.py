"""The workbench: six steps from a file to a map, around one button that fits."""

from __future__ import annotations

import asyncio
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import ipywidgets as w
import traitlets
import xarray as xr

from xspde.model.model import Model
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.latest import Latest, running_loop
from xspde.widgets.blocks.notice import Notice, error_text
from xspde.widgets.blocks.panel import Panel
from xspde.widgets.blocks.picture import picture
from xspde.widgets.data.recipe import Prepared, Recipe, prepare
from xspde.widgets.pages.check import CheckPage
from xspde.widgets.pages.data import DataPage
from xspde.widgets.pages.form import Form
from xspde.widgets.pages.look import LookPage
from xspde.widgets.pages.maps import MapsPage
from xspde.widgets.pages.model import ModelPage, explanation
from xspde.widgets.pages.page import Page
from xspde.widgets.pages.take import TakePage
from xspde.widgets.region import Region
from xspde.widgets.work.job import Job, Results, Step, StoppedError
from xspde.widgets.work.wording import all_in_words, in_words

if TYPE_CHECKING:
    from xspde.results.fit import Fit

DATA, LOOK, MODEL, MAPS, CHECK, TAKE = (
    "1 Data",
    "2 Look",
    "3 Model",
    "4 Maps",
    "5 Check",
    "6 Take away",
)
_MOST_FITS = 12  # in the history, because each holds a copy of the data
_STALE = (
    "The choices have changed since this fit. Press “Fit” again, or return to it on the Model page."
)


class FitWidget(Panel):
    """`.fit` is None until a fit has finished. `.dataset` is the data, as they were prepared."""

    fit = traitlets.Any()

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self._recipe = recipe
        self._data = Prepared(Recipe())
        self._results: Results | None = None
        self._history: dict[int, Results] = {}
        self._fit_numbers = itertools.count(1)
        self._stop_asked = threading.Event()
        self._is_busy = False
        self._task: asyncio.Task[None] | None = None
        self._preparing = Latest(self._plan_data, self._show_data, self._notice.fail)
        self._lay_out()
        self._preparing.request()
        self._preparing.flush()
        if self.region is not None and not self._data.unmended and self._data.variables:
            self._steps.value = LOOK

    @property
    def dataset(self) -> xr.Dataset:
        """The data, uploaded or given, after what was chosen on the Data page."""
        self._preparing.flush()
        return self._data.ds

    @property
    def region(self) -> Region | None:
        """That of the data, or None while they cannot be mapped."""
        return self._data.region

    @property
    def model(self) -> Model | None:
        """The fitted model, or None."""
        return None if self.fit is None else self.fit.model

    @property
    def code(self) -> str:
        """Python for the fit that is shown, its maps and its checks, or else for the choices."""
        if self._results is not None:
            folds = self._check.folds.value
            return str(self._take.script.then(f"checks = fit.cross_validate({folds!r})"))
        return str(self._data.script if self.region is None else self._job().script)

    @property
    def message(self) -> str:
        """What the widget and its open page are saying."""
        notices = (self._notice, self._stale, self._page.notice)
        return "\n".join(notice.text for notice in notices if notice.text)

    def run(self) -> Fit | None:
        """Do what the Fit button does, but wait for it. Returns the fit, or None if refused."""
        with self._fitting():
            results = self._job().run(self._show_step, self._stop_asked)
            self._add(results)
            return results.fit
        return None  # `_fitting` has shown why

    # The pages

    def _lay_out(self) -> None:
        self._form = Form(self._form_changed)
        self._data_page = DataPage(self._recipe_changed)
        self._look = LookPage()
        self._model_page = ModelPage(self._form, self._return_to)
        self._maps = MapsPage(self._refresh_code)
        self._check = CheckPage(self._checked)
        self._take = TakePage(self._maps, self._refresh_code)
        self._pages: dict[str, Page] = {
            DATA: self._data_page,
            LOOK: self._look,
            MODEL: self._model_page,
            MAPS: self._maps,
            CHECK: self._check,
            TAKE: self._take,
        }
        self._not_yet = Page()
        self._not_yet.children = [self._not_yet.notice]
        self._page: Page = self._data_page

        self._steps = layout.switch(*self._pages)
        self._steps.add_class("xspde-steps")
        self._start = layout.button(
            "Fit",
            self._start_clicked,
            style="primary",
            tip="Choose a model from the data, and map it",
        )
        self._stop = layout.button("Stop", self._stop_asked.set)
        self._start.layout.width = self._stop.layout.width = "80px"
        self._stale = Notice()
        self._stage = w.VBox(layout={"min_height": "120px", "margin": "4px 0 8px"})
        header = layout.row(
            self._steps, w.HBox([self._start, self._stop]), justify_content="space-between"
        )
        self.children = [header, self._notice, self._stale, self._stage, self._code_box]
        layout.on_change(self._steps, self._step_changed)

    def _step_changed(self) -> None:
        if not self._is_busy:
            self._notice.say()
            self._notice.remark([])
        self._take.refresh()  # its files were made for choices that other pages can change
        if self._steps.value == TAKE and self._results is not None:
            self._code_folder.selected_index = 0
        self._open_page()

    def _open_page(self) -> None:
        """Show the chosen step. Others are removed: bqplot cannot lay out hidden figures."""
        step = self._steps.value
        self._page = self._pages[step]
        if step in (LOOK, MODEL) and self.region is None:
            self._not_yet.notice.say("The data are not ready. See the Data page.")
            self._page = self._not_yet
        elif step in (MAPS, CHECK, TAKE) and self._results is None:
            self._not_yet.notice.say("There is no fit yet. Press “Fit”.")
            self._page = self._not_yet
        if self._page is self._look:
            self._look.show(self._data, self._form.variables.value)
        has_variables = self._page in (self._look, self._model_page)
        self._stage.children = [self._form.variables, self._page] if has_variables else [self._page]
        self._refresh_state()

    def _refresh_state(self) -> None:
        self._start.disabled = self._is_busy or self.region is None
        self._stop.disabled = not self._is_busy
        results = self._results
        is_stale = results is not None and not results.job.matches(
            self._recipe, self._form.settings
        )
        self._stale.remark([_STALE] if is_stale else [])
        self._refresh_code()

    # The data and the form

    def _recipe_changed(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._data_page.notice.say("Reading…")
        self._preparing.request()

    def _plan_data(self) -> Callable[[], Prepared]:
        return partial(prepare, self._recipe)

    def _show_data(self, data: Prepared) -> None:
        is_new_source = data.recipe.source is not self._data.recipe.source
        if is_new_source:
            self._stop_asked.set()
            self._history = {}
            self._show_results(None)
        if is_new_source or data.region is not None:
            self._form.use(data, None if is_new_source else self._form.settings)
        self._data = data
        if data.recipe is self._recipe:  # or it would undo a later choice
            self._data_page.show(data)
        self._open_page()

    def _form_changed(self) -> None:
        self._open_page()

    # The fit

    def _job(self) -> Job:
        if self.region is None:
            raise ValueError("The data are not ready. See the Data page.")
        return Job(self._data, self._form.settings)

    def _start_clicked(self) -> None:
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
            self._add(await asyncio.to_thread(self._job().run, report, self._stop_asked))

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Mark the widget as busy, and put a stop or an error into words."""
        self._preparing.flush()
        self._stop_asked.clear()
        self._is_busy = True
        self._refresh_state()
        self._notice.say("Fitting… The very first fit also compiles, so it takes longer.")
        self._notice.remark([])
        try:
            yield
        except StoppedError:
            self._notice.say("Stopped.", *self._aftermath())
        except Exception as error:  # nothing else would ever show it
            self._notice.say(in_words(error_text(error)), *self._aftermath(), kind="error")
        finally:
            self._is_busy = False
            self._refresh_state()

    def _aftermath(self) -> list[str]:
        return [] if self.fit is None else ["The previous fit is still shown."]

    def _show_step(self, step: Step) -> None:
        # A step that arrives after the fit has ended must not replace the last message.
        if self._is_busy:
            doing = "" if step.stage == "fitting" else f", trying {step.stage}"
            text = f"Fitting… step {step.number}{doing}: log-likelihood {step.log_likelihood:,.1f}."
            if step.seconds_left is not None:
                text += f" About {math.ceil(step.seconds_left):,} s are left."
            self._notice.say(text)

    def _add(self, results: Results) -> None:
        if results.job.data.recipe.source is not self._recipe.source:
            raise StoppedError  # another file has come meanwhile
        self._history[next(self._fit_numbers)] = results
        if len(self._history) > _MOST_FITS:
            del self._history[min(self._history)]
        self._show_results(results)
        self._steps.value = MAPS
        self._open_page()
        self._notice.say(*explanation(results), kind="good" if results.fit.converged else "warning")
        self._notice.remark(all_in_words(results.remarks))

    def _return_to(self, results: Results) -> None:
        """Show an earlier fit, and set the data and the form as they were for it."""
        self._preparing.cancel()
        self._data = data = results.job.data
        self._recipe = data.recipe
        self._data_page.show(data)
        self._form.use(data, results.job.settings)
        self._show_results(results)
        self._open_page()

    def _show_results(self, results: Results | None) -> None:
        # Each page's change asks for the code, which must not mix the old results with the new.
        self._results = None
        self._take.show(None)
        self._maps.show(results)
        self._take.show(results)
        self._check.show(results)
        self._results = results
        self._checked()
        self.fit = None if results is None else results.fit

    def _checked(self) -> None:
        self._model_page.show(self._results, self._history)
        self._refresh_code()

    def _picture(self) -> bytes:
        self._preparing.flush()
        return picture(self._page.views())
