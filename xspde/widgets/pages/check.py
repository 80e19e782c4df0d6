"""The fifth step: how well the fit predicts values that it was not given."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import ipywidgets as w
import numpy as np
import pandas as pd
import xarray as xr

from xspde.plotting import style
from xspde.plotting.colours import Limits
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.charts import Charts, ChartView, Plot, Series, thinned
from xspde.widgets.blocks.controls import Menu
from xspde.widgets.blocks.maps import Contents, Map
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.digits import known_to
from xspde.widgets.messages import Notification
from xspde.widgets.pages.fields import dots_of, field_contents
from xspde.widgets.pages.page import Page
from xspde.widgets.pages.stage import MapStage
from xspde.widgets.region import Region
from xspde.widgets.work.job import Results
from xspde.widgets.work.state import Workbench
from xspde.widgets.work.viewing import WHOLE_SITES, can_leave_out

# By the `folds` of `cross_validate`: the menu's words, and what the check then says.
_FOLDS = {
    WHOLE_SITES: (
        "Whole sites",
        "Whole sites were left out, with all their variables, and predicted from the other sites. "
        "That tests the map.",
    ),
    "loo": (
        "Single values",
        "One value was left out at a time, and the rest of its site stayed in. That tests the "
        "filling of gaps, and flatters the map.",
    ),
    "block": (
        "Regions",
        "Each of ten regions was left out in turn. That tests the map far from any site.",
    ),
    "time": (
        "Stretches of time",
        "Each of ten stretches of time was left out in turn. That tests long gaps and forecasts.",
    ),
}
_COLOURED = 0.95  # the share of the residuals that the colour bar spans
_HEAD = ["Variable", "Values", "RMSE", "Bias", "CRPS", "Skill", "Inside the 95% interval"]
_ON_FIGURES = (
    "The RMSE is the typical error, and a positive bias means that predictions are too high. The "
    "CRPS is an error that also judges the intervals. The skill is the share of a flat map's "
    "squared error that the fit removes. In the charts, the points should follow the line."
)
_ON_MAPS = (
    "Red sites measured more than was predicted, and blue ones less. Patches of one colour mean "
    "that something is missing. Click a site to drop it."
)


class Score(NamedTuple):
    """One variable's part of a cross-validation.

    Its `rows` have the `predicted` value, the `residual` (measured − predicted) and the `pit`. Like
    the maps, they are for one unit of any effort, which `per` then says. The `checks` are not.
    """

    name: str
    per: str
    rows: pd.DataFrame
    checks: xr.Dataset

    @classmethod
    def of(cls, results: Results, checks: xr.Dataset, name: str) -> "Score":
        rows = results.tabulate(name, predicted=checks[name], pit=checks[f"{name}_pit"])
        rows = rows.dropna(subset="predicted").assign(predicted=rows.predicted / rows["size"])
        # A prediction that lies beyond a detection limit agrees with it.
        residual = rows.value - rows.predicted
        rows = rows.assign(residual=residual.mask(rows.side * residual > 0, 0))
        size_name = results.size_name(name)
        per = "" if size_name is None else f" per unit of {size_name}"
        return cls(name, per, rows, checks.sel(variable=name))

    @property
    def verdict(self) -> Notification:
        attrs = self.checks[self.name].attrs
        return Notification(attrs["verdict"], "good" if attrs["passed"] else "warning")


class CheckPage(Page):
    """The library's verdict and scores, a map of the residuals, and two charts."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self.scores: list[Score] = []
        self.folds = Menu(
            lambda folds: bench.look(folds=folds),
            name="Leave out",
            tip="What is hidden from the fit, and then predicted",
        )
        self.stage = MapStage(bench)
        self._verdicts = Notice()
        self._notices.insert(0, self._verdicts)
        self._table = w.HTML()
        self._charts = Charts(340, 230)
        self._maps = w.VBox()
        self._figures = w.VBox([self._table, layout.hint(_ON_FIGURES), self._charts])
        side = [self.stage.drops, self._verdicts, self.folds, self.notice, self.stage.tools]
        self.children = [layout.beside(self._maps, *side, layout.hint(_ON_MAPS))]

    def show(self) -> None:
        results, viewing = self._results, self._bench.viewing
        folds = viewing.checked_folds(results)
        if self._is_new(results, folds):
            offered = [(_FOLDS[key][0], key) for key in _FOLDS if can_leave_out(key, results)]
            self.folds.show(folds, offered)
            self._latest.cancel()
            self._clear()
            self.scores = []
            self._verdicts.show([])
            self._maps.children, self.children = [], self.children[:1]
            self.status = "Checking…"
            self._latest.request(
                partial(_scores, results, folds), partial(self._show_scores, results, folds)
            )
        has_times = results.job.data.times is not None  # and then a dot stands for all of them
        self.stage.follow_pin(results.fit.variables, None if has_times else 0)

    def views(self) -> Sequence[Map | ChartView]:
        self._latest.flush()
        return [*self.stage.maps, *self._charts.charts] if self.scores else []

    def _show_scores(self, results: Results, folds: str, scores: list[Score]) -> None:
        self.scores = scores
        self._clear()
        self.notice.say(_FOLDS[folds][1])
        self.notice.remark(results.on_values_set_aside)
        self._verdicts.show([score.verdict for score in scores])
        self._table.value = layout.table(_HEAD, map(_row, scores))
        job = results.job
        self.stage.draw(job.data, [_residual_map(job.region, score) for score in scores])
        self._charts.show(
            [plot(score) for score in scores for plot in (_predictions, _calibration)]
        )
        self._maps.children, self.children = [self.stage], [self.children[0], self._figures]


def _scores(results: Results, folds: str) -> list[Score]:
    checks = results.check(folds)
    return [Score.of(results, checks, name) for name in results.fit.variables]


def _row(score: Score) -> list[str]:
    rmse, crps, coverage = (score.checks[key].item() for key in ("rmse", "crps", "coverage"))
    attrs = score.checks[score.name].attrs
    figures = (known_to(figure, rmse / 10) for figure in (rmse, attrs["bias"], crps))
    name = f"{score.name}, as counted and not{score.per}" if score.per else score.name
    return [name, f"{len(score.rows):,}", *figures, f"{attrs['skill']:.0%}", f"{coverage:.0%}"]


def _residual_map(region: Region, score: Score) -> Contents:
    by_site = score.rows.groupby(["east", "north"], sort=False, as_index=False)
    rows = by_site.agg(value=("residual", "mean"), is_outlier=("is_outlier", "any"))
    averaged = ", on average" if len(rows) < len(score.rows) else ""
    title = f"{score.name}{score.per}: measured − predicted{averaged}"
    x_name, y_name = region.names
    sites = xr.Dataset(coords={x_name: ("site", rows.east), y_name: ("site", rows.north)})
    field = xr.DataArray(rows.value.to_numpy(), dims="site")
    contents = field_contents(title, region, field, sites, style.SIGNED)
    # A few large errors are not to leave all the others white. The bar marks its ends.
    largest = float(rows.value.abs().quantile(_COLOURED)) or 1.0
    dots = contents.stations and (dots_of(region, rows) or contents.stations)
    return replace(contents, limits=Limits(-largest, largest), stations=dots)


def _predictions(score: Score) -> Plot:
    measured, predicted = (score.rows[key].to_numpy(float) for key in ("value", "predicted"))
    return Plot(
        f"{score.name}{score.per}: each value against its prediction",
        ("predicted", "measured"),
        curve=_diagonal(measured.min(), measured.max()),
        points=thinned(Series(predicted, measured)),
    )


def _calibration(score: Score) -> Plot:
    """A plot of how often the intervals of each level hold the measurement."""
    # In percent, the level of the narrowest central interval that holds each measurement.
    level_needed = 200 * np.abs(score.rows.pit.to_numpy() - 0.5)
    levels = np.arange(5, 100, 5.0)
    percent_inside = 100 * (level_needed[:, None] <= levels).mean(axis=0)
    return Plot(
        f"{score.name}: 95% intervals hold {score.checks['coverage'].item():.0%}",
        ("interval [%]", "inside it [%]"),
        curve=_diagonal(0, 100),
        points=Series(levels, percent_inside),
    )


def _diagonal(low: float, high: float) -> Series:
    ends = np.array([low, high])
    return Series(ends, ends)
