"""Random sequences of acts on the workbench's state, with slow work that ends in any order."""

import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import reference
import xarray as xr
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import xspde
from xspde.widgets.data.recipe import Recipe, prepare
from xspde.widgets.data.sources import from_file
from xspde.widgets.fitting import FitWidget
from xspde.widgets.region import Pointer
from xspde.widgets.work import export
from xspde.widgets.work.job import Results, StoppedError
from xspde.widgets.work.observations import possible_drops
from xspde.widgets.work.state import CHECK, DATA, LOOK, MAPS, MODEL, TAKE, Workbench

FILES = ("a.csv", "b.csv", "empty.csv", "unplaced.csv")
ANY = st.integers(0, 11)  # picks one of whatever there is


@cache
def folder():
    kept = tempfile.TemporaryDirectory()
    rows = reference.simulated(n=16).to_dataframe().reset_index(drop=True).round(4)
    tables = rows, rows[4:].rename(columns={"v": "w"}), rows[:0][[]], rows[["u", "v"]]
    for name, table in zip(FILES, tables, strict=True):
        table.to_csv(Path(kept.name, name), index=False)
    return kept


def quick_results(job):
    """As `Job.run` gives them, with a given model in place of an estimated one."""
    if not job.settings.variables:
        raise ValueError("Tick at least one variable to fit.")
    model = xspde.Model.from_matern(list(job.settings.variables), sd=1, range=0.4)
    return Results(job, job.data.ds.spde.condition(model, nugget=0.3), [])


def pick(things, number):
    return list(things)[number % len(things)]


class Acts(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.bench = Workbench(Recipe(from_file(Path(folder().name, "a.csv"))))
        self.reading = []  # recipes that a thread is still preparing
        self.kept = {}  # each fit that was made and not forgotten, with a copy of its data
        self.failed_with = None

    def choices(self, data=None, chosen=None):
        """All that a fit depends on, spelt out without the state's own comparison."""
        data, chosen = data or self.bench.data, chosen or self.bench.settings
        recipe = data.recipe
        wishes = {k: v for k, v in chosen.of_a_variable.items() if k[1] in chosen.variables}
        how = recipe.unit, recipe.coords, recipe.drops
        return recipe.source, how, chosen.variables, wishes

    def asked(self):
        if self.bench.asked is not None:
            self.reading.append(self.bench.asked)

    @rule(name=st.sampled_from(FILES), is_quick=st.booleans())
    def upload(self, name, is_quick):
        self.bench.open(from_file(Path(folder().name, name)))
        self.asked()
        if is_quick and self.reading:
            self.end_a_reading(-1)

    @rule()
    def upload_what_is_no_data(self):
        before = self.bench.data, self.bench.settings, self.bench.shown
        self.bench.refuse(ValueError("No such kind of file."))
        assert (self.bench.data, self.bench.settings, self.bench.shown) == before

    @rule(change=st.sampled_from([{"unit": "m"}, {"unit": None}, {"coords": ("x", "x")}]))
    def change_the_data(self, change):
        self.bench.change_data(**change)
        self.asked()

    @rule(number=ANY)
    def drop_a_site(self, number):
        ds = self.bench.data.ds
        row = number % ds.x.size
        place = Pointer(ds.x[row].item(), ds.y[row].item(), on_station=True)
        if len(self.bench.data.recipe.drops) < 3:
            self.bench.drop(possible_drops(self.bench.data, [], place, None)[0])
            self.asked()

    @precondition(lambda self: self.reading)
    @rule(number=ANY)
    def end_a_reading(self, number):
        bench = self.bench
        data = prepare(self.reading.pop(number % len(self.reading)))
        is_taken = data.recipe is bench.asked and data.error is None
        before = bench.data, bench.settings
        bench.receive(data)
        assert bench.data is data if is_taken else (bench.data, bench.settings) == before

    @rule()
    def undo(self):
        self.bench.undo()

    @rule(ticks=st.lists(st.booleans(), min_size=2, max_size=2))
    def tick(self, ticks):
        names = np.compress(ticks, self.bench.data.variables).tolist()
        self.bench.choose(replace(self.bench.settings, variables=tuple(names)))

    @rule(value=st.sampled_from([None, "sqrt"]))
    def set_an_option(self, value):
        self.bench.choose(self.bench.settings.with_option("transform", value, "u"))

    @rule(page=st.sampled_from([DATA, LOOK, MODEL, MAPS, CHECK, TAKE]))
    def turn(self, page):
        self.bench.turn_to(page)

    @rule(is_quick=st.booleans())
    def press_fit(self, is_quick):
        self.bench.start()
        self.failed_with = None
        if is_quick:
            self.end_a_fit(-1, False)

    @rule()
    def press_stop(self):
        self.bench.stop()

    @precondition(lambda self: self.bench.runs)
    @rule(number=ANY, breaks=st.booleans())
    def end_a_fit(self, number, breaks):
        bench = self.bench
        run, shown = pick(bench.runs, number), bench.shown
        try:
            if run.stop.is_set() or breaks:
                raise StoppedError if run.stop.is_set() else MemoryError
            results = quick_results(run.job)
        except (StoppedError, MemoryError, ValueError) as error:
            bench.fail(run, error)
            self.failed_with = self.choices(run.job.data, run.job.settings)
            assert bench.shown is shown
        else:
            bench.finish(run, results)
            self.kept[bench.number_of(results)] = results, run.job.data.ds.copy(deep=True)
            self.failed_with = None
            assert bench.fit is results.fit and bench.model == results.fit.model

    @precondition(lambda self: self.kept)
    @rule(number=ANY)
    def go_back(self, number):
        number = pick(self.kept, number)
        self.bench.return_to(number)
        self.failed_with = None
        results, ds = self.kept[number]
        xr.testing.assert_identical(self.bench.data.ds, ds)
        assert self.bench.model == results.fit.model and not self.bench.messages

    @precondition(lambda self: self.kept)
    @rule(number=ANY)
    def forget(self, number):
        number = pick(self.kept, number)
        if self.kept[number][0] is not self.bench.shown:
            del self.kept[number]
        self.bench.forget(number)

    @rule()
    def move_a_slider(self):
        fit = self.bench.fit
        self.bench.edit_model(xspde.Model.from_matern("u", sd=2, range=0.1))
        assert self.bench.fit is fit

    @precondition(lambda self: self.kept)
    @rule(number=ANY)
    def end_a_download(self, number):
        results, _ = self.kept[pick(self.kept, number)]
        parcel = export.Parcel({}, results.job.script, (str(id(results)),))
        self.bench.keep_parcel(self.bench.viewing.order(results), "CSV", parcel)

    @invariant()
    def no_fit_is_lost(self):
        assert self.bench.history == {number: fit for number, (fit, _) in self.kept.items()}
        assert (self.bench.shown is None) == (not self.kept)
        for results, ds in self.kept.values():
            for name in results.fit.variables:
                np.testing.assert_array_equal(results.job.data.ds[name], ds[name])

    @invariant()
    def nothing_stale_passes_for_current(self):
        bench, shown = self.bench, self.bench.shown
        said = " ".join(message.text for message in bench.messages)
        is_stale = shown and self.choices(shown.job.data, shown.job.settings) != self.choices()
        assert ("Press “Fit” again" in said) == bool(is_stale)
        has_failure = any(words in said for words in ("Stopped", "MemoryError", "Tick at least"))
        assert has_failure == (self.failed_with == self.choices())
        assert all(parcel.remarks == (str(id(shown)),) for parcel in bench.parcels.values())
        assert (shown.job.data if shown else bench.data).recipe.title in str(bench.script)

    @invariant()
    def the_way_is_never_barred(self):
        assert self.bench.data.region is not None
        assert set(self.bench.settings.variables) <= set(self.bench.data.variables)


class ActsWithPages(Acts):
    """The same with a widget, which prepares each recipe at once, and must show what is so."""

    def __init__(self):
        super().__init__()
        self.widget = FitWidget(self.bench)
        self.bench.look(extent="Everywhere")

    @invariant()
    def the_page_shows_the_state(self):
        bench, page = self.bench, self.widget._page
        assert self.widget.fit is bench.fit and "Unexpected" not in page.message
        if bench.page == DATA:
            assert page.unit.value == bench.recipe.unit
            assert ("still in use" in page.message) == (bench.attempt is not None)
        elif bench.page == LOOK:
            counts = [len(view.contents.stations) for view in page.views() if page._main.children]
            assert counts == [bench.data.ds.x.size] * len(bench.settings.variables)
        elif bench.page in (MAPS, CHECK) and bench.shown is not None:
            counts = [len(view.contents.stations) for view in page.stage.maps]
            assert counts == [bench.fit.dataset.x.size] * len(bench.fit.variables)


TestActs = Acts.TestCase
TestActs.settings = settings(max_examples=10, stateful_step_count=30)


@pytest.mark.slow
class TestManyActs(Acts.TestCase):
    settings = settings(max_examples=80, stateful_step_count=40)


@pytest.mark.slow
class TestActsWithPages(ActsWithPages.TestCase):
    settings = settings(max_examples=12, stateful_step_count=30)
