"""One fit, from the choices of the form."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import pandas as pd
import xarray as xr

from xspde.common import collected_warnings
from xspde.common.messages import SPDEValueError
from xspde.results.measured import Measured, measured
from xspde.widgets.data.recipe import Prepared, Recipe
from xspde.widgets.digits import count
from xspde.widgets.region import Region
from xspde.widgets.script import Script, arguments_code
from xspde.widgets.work.observations import POSITION, tabulate
from xspde.widgets.work.options import SD_FOLLOWS_COVARIATES
from xspde.widgets.work.settings import Settings

if TYPE_CHECKING:
    from xspde.results.fit import Fit


class FitStep(Protocol):
    """What a fit tells its `progress` callback after each step of the optimiser."""

    number: int
    log_likelihood: float
    stage: str
    seconds_left: float | None


class StoppedError(Exception):
    """The user pressed Stop. The progress callback raises this from inside the fit."""


@dataclass(frozen=True, eq=False)
class Results:
    """A finished job. `checks` collects its cross-validations, by their folds."""

    job: Job
    fit: Fit
    remarks: list[str]
    checks: dict[str, xr.Dataset] = field(default_factory=dict)

    @cached_property
    def observations(self) -> dict[str, pd.DataFrame]:
        """Each variable's values as the fit took them, for one unit of any effort."""
        return {name: self.tabulate(name) for name in self.fit.variables}

    @cached_property
    def networks(self) -> dict[str, pd.DataFrame]:
        """The `east` and `north` of each variable's stations that were visited at several times."""
        networks = {}
        for name, rows in self.observations.items():
            visits = rows[[*POSITION, "step"]].drop_duplicates()[POSITION]
            networks[name] = visits[visits.duplicated()].drop_duplicates()
        return networks

    def tabulate(self, name: str, **more: xr.DataArray) -> pd.DataFrame:
        """A variable's observations, with further columns that are shaped like them."""
        observed = self._measured[name]
        keys = ("is_set_aside", "size", "side", "is_outlier")
        columns = {key: getattr(observed, key) for key in keys}
        return tabulate(self.job.data, observed.values, **columns, **more)

    def size_name(self, name: str) -> str | None:
        """The column with a variable's effort or trials."""
        return self._measured[name].size_name

    @cached_property
    def _measured(self) -> dict[str, Measured]:
        return measured(self.fit)

    @property
    def on_values_set_aside(self) -> list[str]:
        """A sentence for each variable whose scores count values that its fit does not trust."""
        return [
            f"The RMSE and the CRPS of {name} include {count(number, 'value')} that the fit set "
            "aside, and may be far too large. Drop the red rings, and fit again."
            for name, rows in self.observations.items()
            if (number := int(rows.is_set_aside.sum()))
        ]

    def check(self, folds: str) -> xr.Dataset:
        """The cross-validation with these folds, which is computed once."""
        if folds not in self.checks:
            with collected_warnings():  # those about the data came with the fit
                self.checks[folds] = self.fit.cross_validate(folds, progress=False)
        return self.checks[folds]


@dataclass(frozen=True, eq=False)
class Job:
    """Data that can be fitted, with the settings of one fit."""

    data: Prepared
    settings: Settings

    @property
    def region(self) -> Region:
        return self.data.ready_region

    def matches(self, recipe: Recipe, settings: Settings) -> bool:
        """Whether these choices would make the same job."""
        is_same_model = self.settings.in_force(self.data) == settings.in_force(self.data)
        return self.data.recipe == recipe and is_same_model

    def describe(self) -> str:
        """The job's choices in a few words, for a list of fits."""
        recipe, times = self.data.recipe, self.data.times
        parts = [self.settings.in_force(self.data).describe()]
        if times is not None:
            parts.append("linked times" if times.linked else "separate times")
        if self.region.has_coast:
            parts.append("a coast")
        if recipe.mends:
            parts.append(f"{len(recipe.mends)} mended")
        if recipe.drops:
            parts.append(f"{len(recipe.drops)} dropped")
        return "; ".join(parts)

    @property
    def script(self) -> Script:
        """The Python that makes `fit`."""
        script, table = self.region.script, "ds"
        names = list(self.settings.variables)
        incomplete = self._incomplete_covariates()
        if incomplete:
            table = "complete"
            script = script.then(
                f"needed = ds.reset_coords()[{incomplete!r}]",
                "known = (needed.notnull() & (needed != '')).to_dataarray().all('variable')",
                f"complete = ds.assign({{name: ds[name].where(known) for name in {names!r}}})",
            )
        coast = ["boundary=boundary"] if self.region.has_coast else []
        arguments = arguments_code(repr(names), *coast, **self._keywords)
        method = "autofit" if self.settings.search else "fit"
        return script.then(f"fit = {table}.spde.{method}({arguments})")

    def run(self, report: Callable[[FitStep], None], stop: threading.Event) -> Results:
        """Fit, and `report` each step. Raises `StoppedError` soon after `stop` is set."""
        self._check()

        def progress(step: FitStep) -> None:
            if stop.is_set():
                raise StoppedError
            report(step)

        ds, remarks = self._complete_rows()
        keywords = self._keywords
        if self.region.has_coast:
            keywords["boundary"] = self.region.boundary
        method = ds.spde.autofit if self.settings.search else ds.spde.fit
        with collected_warnings() as messages:
            fit = method(list(self.settings.variables), progress=progress, **keywords)
        results = Results(self, fit, list(dict.fromkeys([*remarks, *messages, *fit.notes])))
        # Now, off the kernel's thread. A fault is not to cost the fit, and the maps will show it.
        with suppress(Exception):
            _ = results.observations
        return results

    @property
    def _keywords(self) -> dict[str, object]:
        times = {} if self.data.times is None else self.data.times.keywords
        return self.settings.in_force(self.data).keywords | times | self.region.location_options

    def _check(self) -> None:
        settings = self.settings
        if not settings.variables:
            raise ValueError("Tick at least one variable to fit.")
        for name in settings.covariates:
            if name in settings.variables:
                cause = f"{name!r} is ticked as a variable and as a covariate."
                raise SPDEValueError(cause, "Untick one.", names=[name])
        follows = settings.of_the_model.get("varying") == SD_FOLLOWS_COVARIATES
        if follows and not settings.covariates:
            raise ValueError("The spread is to follow the covariates. Tick at least one of them.")

    def _incomplete_covariates(self) -> list[str]:
        """The covariates that are missing somewhere where a variable is not."""
        ds = self.region.ds
        return [
            covariate
            for covariate in self.settings.covariates
            if any(
                (~_known(ds, [covariate]) & ds[name].notnull()).any()
                for name in self.settings.variables
            )
        ]

    def _complete_rows(self) -> tuple[xr.Dataset, list[str]]:
        """The data without the values that lack a covariate, and a remark on those."""
        ds, names = self.region.ds, self.settings.variables
        incomplete = self._incomplete_covariates()
        if not incomplete:
            return ds, []
        known = _known(ds, incomplete)
        lost = sum(int((ds[name].notnull() & ~known).sum()) for name in names)
        remark = f"The fit leaves out {count(lost, 'value')} without {' or '.join(incomplete)}."
        return ds.assign({name: ds[name].where(known) for name in names}), [remark]


def _known(ds: xr.Dataset, names: list[str]) -> xr.DataArray:
    """A mask of where no named column is missing. A blank cell of text is an empty string."""
    needed = ds.reset_coords()[names]
    return (needed.notnull() & (needed != "")).to_dataarray().all("variable")
