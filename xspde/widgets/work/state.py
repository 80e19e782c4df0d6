"""All that the workbench holds, and each act that can change it. There is no widget here.

The pages show a `Workbench` and call its acts, always from the kernel's thread. Slow work is a
function of values that never change, so any thread may do it. Its result comes back as another act,
which is ignored if it is no longer wanted.
"""

from __future__ import annotations

import itertools
import math
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from xspde.model.model import Model, MultivariateMatern
from xspde.widgets.data.drops import Drop
from xspde.widgets.data.recipe import Prepared, Recipe, prepare
from xspde.widgets.data.sources import DataSource
from xspde.widgets.messages import Notification, error_text
from xspde.widgets.region import Region
from xspde.widgets.script import Script
from xspde.widgets.work.export import Order, Parcel
from xspde.widgets.work.job import FitStep, Job, Results, StoppedError
from xspde.widgets.work.settings import Settings
from xspde.widgets.work.viewing import Viewing
from xspde.widgets.work.wording import in_words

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
NOT_READY = "The data are not ready. See the Data page."
_MOST_UNDONE = 20


@dataclass(eq=False)
class Run:
    """A job that is under way."""

    job: Job
    stop: threading.Event = field(default_factory=threading.Event)
    step: FitStep | None = None

    @property
    def progress(self) -> str:
        step = self.step
        if self.stop.is_set():
            return "Stopping…"
        if step is None:
            return "Fitting… The very first fit also compiles, so it takes longer."
        doing = "" if step.stage == "fitting" else f", trying {step.stage}"
        text = f"Fitting… step {step.number}{doing}: log-likelihood {step.log_likelihood:,.1f}."
        if step.seconds_left is not None:
            text += f" About {math.ceil(step.seconds_left):,} s are left."
        return text


class Workbench:
    """The state of the workbench. Read its attributes, and change them only by its methods.

    Attributes
    ----------
    data
        The data in use. Once they can be fitted, only data that can be fitted replace them.
    asked
        A recipe that is being prepared, if there is one.
    attempt
        The last recipe that was asked for, if it failed. It stays to be corrected.
    settings, viewing, page
        The choices about the model, those about the views, and the step that is open.
    history
        Every fit by its number, each with the data and the settings that it was made from.
    shown
        The one of them that the maps, checks and files are of.
    runs
        The fits that are under way.
    edited_model
        A model that was set after the last fit was shown, with sliders or from Python.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.data = prepare(recipe)
        self.asked: Recipe | None = None
        self.attempt: Prepared | None = None
        self.settings = Settings().for_data(self.data)
        self.viewing = Viewing()
        self.page = LOOK if self.data.variables and not self.data.unmended else DATA
        self.history: dict[int, Results] = {}
        self.shown: Results | None = None
        self.runs: list[Run] = []
        self.edited_model: Model | MultivariateMatern | None = None
        self._earlier: deque[tuple[Prepared, Settings]] = deque(maxlen=_MOST_UNDONE)
        self._numbers = itertools.count(1)
        self._failed: tuple[Job, Notification] | None = None
        self._packed: tuple[Order, dict[str, Parcel]] | None = None
        self._listeners: list[Callable[[], None]] = []

    def on_change(self, listener: Callable[[], None]) -> None:
        """Call back after every act."""
        self._listeners.append(listener)

    # What follows from the state

    @property
    def recipe(self) -> Recipe:
        """The recipe that the Data page shows, and that its next choice changes."""
        return self.asked or (self.attempt or self.data).recipe

    @property
    def can_undo(self) -> bool:
        return self.attempt is not None or bool(self._earlier)

    @property
    def fit(self) -> Fit | None:
        return None if self.shown is None else self.shown.fit

    @property
    def model(self) -> Model | MultivariateMatern | None:
        """The model that the other tabs show."""
        return self.edited_model or (None if self.shown is None else self.shown.fit.model)

    @property
    def region(self) -> Region | None:
        """The region of the model."""
        return self.data.region if self.shown is None else self.shown.job.region

    @property
    def is_stale(self) -> bool:
        """Whether the fit that is shown was made from other data or choices than those now."""
        return self.shown is not None and not self._is_current(self.shown.job)

    @property
    def parcels(self) -> dict[str, Parcel]:
        """The files that were made of the maps as they are chosen now, by their format."""
        if self._packed is None or self.shown is None:
            return {}
        order, parcels = self._packed
        return parcels if order == self.viewing.order(self.shown) else {}

    @property
    def script(self) -> Script:
        """The Python for the fit that is shown, its maps, files and checks, or for the choices."""
        if self.shown is None:
            data = self.data
            return data.script if data.region is None else Job(data, self.settings).script
        script = self.viewing.order(self.shown).script
        script = sum((parcel.script for parcel in self.parcels.values()), script)
        folds = self.viewing.checked_folds(self.shown)
        return script.then(f"checks = fit.cross_validate({folds!r})")

    @property
    def status(self) -> str:
        """One line on what is being done, or else on what is shown."""
        if self.runs:
            return self.runs[-1].progress
        if self.asked is not None:
            return "Reading…"
        if self.shown is not None and self.page in (MAPS, CHECK, TAKE):
            return f"Fit {self.number_of(self.shown)}, of {self.shown.job.data.recipe.title}."
        return "" if self.data.region is None else f"The data are {self.data.recipe.title}."

    @property
    def messages(self) -> list[Notification]:
        """What to tell the user. It follows from the state, so nothing outlasts its cause."""
        messages = []
        if self._failed is not None and self._is_current(self._failed[0]):
            messages.append(self._failed[1])
        if self.attempt is not None and self.page != DATA:
            text = (
                f"The last change on the Data page failed, so {self.data.recipe.title} is as "
                "before. Correct it there, or undo it."
            )
            messages.append(Notification(text, "warning"))
        if self.data.unmended and self.page != DATA:
            text = "The data have faults that will spoil the maps. Mend them on the Data page."
            messages.append(Notification(text, "warning"))
        if self.shown is not None and self.is_stale:
            number, old = self.number_of(self.shown), self.shown.job.data.recipe
            change = "The choices have changed since"
            if old.source is not self.data.recipe.source:
                change = f"Other data have come since {old.title} gave"
            elif dropped := [drop for drop in self.data.recipe.drops if drop not in old.drops]:
                change = f"You have dropped {dropped[-1].what} at {dropped[-1].where} since"
            text = f"{change} fit {number}. Press “Fit” again, or return to it on the Model page."
            messages.append(Notification(text, "warning"))
        return messages

    def number_of(self, results: Results) -> int:
        return next(number for number, kept in self.history.items() if kept is results)

    # The data

    def ask(self, recipe: Recipe) -> None:
        """Ask for other data. Whoever prepares them hands them to `receive`."""
        self.asked = recipe
        self._tell()

    def change_data(self, **changes: object) -> None:
        """Ask for the recipe with some other fields."""
        self.ask(replace(self.recipe, **changes))  # type: ignore[arg-type]

    def open(self, source: DataSource) -> None:
        """Ask for another file. A new version of the last one keeps what was chosen for that."""
        known = self.data.recipe
        self.ask(replace(known, source=source) if source.title == known.title else Recipe(source))

    def drop(self, drop: Drop) -> None:
        recipe = self.asked or self.data.recipe
        self.viewing = replace(self.viewing, pin=None)
        self.ask(replace(recipe, drops=tuple(dict.fromkeys([*recipe.drops, drop]))))

    def refuse(self, error: Exception) -> None:
        """Note that a file could not be taken at all."""
        self.asked = None
        self.attempt = replace(self.attempt or self.data, error=error)
        self._tell()

    def receive(self, data: Prepared) -> None:
        if data.recipe is not self.asked:
            return
        self.asked = None
        if data.error is not None and self.data.region is not None:
            self.attempt = data
        else:
            self._earlier.append((self.data, self.settings))
            self._use(data, self._settings_for(data))
        self._tell()

    def undo(self) -> None:
        """Give up a failed attempt, or else go back to the data before the last change."""
        if self.attempt is not None or self.asked is not None:
            self.attempt = self.asked = None
        elif self._earlier:
            data, settings = self._earlier.pop()
            is_same_file = data.recipe.source is self.data.recipe.source
            self._use(data, self._settings_for(data) if is_same_file else settings)
        self._tell()

    # The choices

    def choose(self, settings: Settings) -> None:
        self.settings = settings
        self._tell()

    def look(self, **changes: object) -> None:
        """Change some fields of `viewing`."""
        self.viewing = replace(self.viewing, **changes)  # type: ignore[arg-type]
        self._tell()

    def turn_to(self, page: str) -> None:
        self.page = page
        self._tell()

    def edit_model(self, model: Model | MultivariateMatern | None) -> None:
        """Show another model in the other tabs, or with None the fit's. The fit stays."""
        self.edited_model = None if self.fit is not None and model == self.fit.model else model
        self._tell()

    # The fits

    def start(self) -> Run | None:
        """Begin to fit, if the data can be. Whoever runs the job calls `finish` or `fail`."""
        job = Job(self.data, self.settings)
        if self.data.region is None:
            run, self._failed = None, (job, Notification(NOT_READY, "error"))
        else:
            run, self._failed = Run(job), None
            self.runs.append(run)
        self._tell()
        return run

    def report(self, run: Run, step: FitStep) -> None:
        run.step = step
        self._tell()

    def stop(self) -> None:
        for run in self.runs:
            run.stop.set()
        self._tell()

    def finish(self, run: Run, results: Results) -> None:
        """Keep a fit, even if other data have come meanwhile. Only a current one turns the page."""
        self.runs.remove(run)
        self.history[next(self._numbers)] = results
        self._show(results)
        if self._is_current(run.job):
            self.page = MAPS
        self._tell()

    def fail(self, run: Run, error: BaseException) -> None:
        self.runs.remove(run)
        after = "" if self.shown is None else " The previous fit is still shown."
        if isinstance(error, Exception) and not isinstance(error, StoppedError):
            self._failed = run.job, Notification(in_words(error_text(error)) + after, "error")
        else:
            self._failed = run.job, Notification(f"Stopped.{after}")
        self._tell()

    def return_to(self, number: int) -> None:
        """Show an earlier fit, with the data and the settings as they were for it."""
        results = self.history[number]
        if results.job.data is not self.data:
            self._earlier.append((self.data, self.settings))
        self._use(results.job.data, results.job.settings)
        self._show(results)
        self._tell()

    def forget(self, number: int) -> None:
        """Free the memory of a fit that is not shown."""
        if number in self.history and self.history[number] is not self.shown:
            del self.history[number]
        self._tell()

    def keep_parcel(self, order: Order, name: str, parcel: Parcel) -> None:
        if self.shown is not None and order == self.viewing.order(self.shown):
            self._packed = order, self.parcels | {name: parcel}
        self._tell()

    def _is_current(self, job: Job) -> bool:
        return job.matches(self.data.recipe, self.settings)

    def _settings_for(self, data: Prepared) -> Settings:
        """The settings for new data. A covariate grid that is added has its layers ticked."""
        if data.region is None:
            return self.settings
        settings, grid = self.settings.for_data(data), data.covariates
        had_grid = self.data.covariates is not None
        if grid is None or (had_grid and data.recipe.covariates is self.data.recipe.covariates):
            return settings
        ticked = [name for name in settings.covariates if name in grid.names] or grid.suggested
        covariates = [name for name in ticked if name not in settings.variables]
        return replace(settings, covariates=tuple(covariates))

    def _use(self, data: Prepared, settings: Settings) -> None:
        if data.recipe.source is not self.data.recipe.source:
            self.viewing = replace(self.viewing, pin=None)
            if self.shown is None:
                self.edited_model = None  # its ranges were for another region
        self.data, self.settings = data, settings
        self.asked = self.attempt = None

    def _show(self, results: Results) -> None:
        self.shown = results
        self.edited_model = self._failed = self._packed = None

    def _tell(self) -> None:
        for listener in self._listeners:
            listener()
