"""The second step: to look at the data before any fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, combinations_with_replacement

import ipywidgets as w
import numpy as np
import xarray as xr

from xspde.common import Array, collected_warnings
from xspde.plotting import style
from xspde.plotting.colours import colour_limits
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.charts import Charts, ChartView, Plot, Series, thinned
from xspde.widgets.blocks.controls import CheckBox, Switch
from xspde.widgets.blocks.maps import Contents, Map
from xspde.widgets.data.recipe import Prepared
from xspde.widgets.digits import number
from xspde.widgets.pages.controls import TimeBar
from xspde.widgets.pages.fields import dots_of, field_contents, title_of
from xspde.widgets.pages.form import Variables
from xspde.widgets.pages.page import Page
from xspde.widgets.pages.stage import MapStage
from xspde.widgets.region import MOST_VARIOGRAM_PAIRS
from xspde.widgets.work.observations import as_given, at_step, limits_remark
from xspde.widgets.work.state import Workbench
from xspde.widgets.work.viewing import MAP, Viewing
from xspde.widgets.work.wording import all_in_words, with_unit

_HINTS = {
    MAP: "Look for sites in the wrong place, and for values unlike their neighbours. Click one "
    "to drop it.",
    "Histograms": "A long tail to the right calls for a logarithm, and a lone bar may be an error. "
    "Fit chooses the transform by itself.",
    "Scatter": "Variables that rise or fall together help to map one another.",
    "Variograms": "These show how values differ with distance. A curve that starts low and rises "
    "promises a good map, and a flat one only noise. That of a pair falls if the two vary in "
    "opposite ways.",
}
_MOST_PAIRED = 4  # variables
_BIN_COUNTS = (8, 40)


class LookPage(Page):
    """Maps, histograms, scatter plots and variograms of the ticked variables."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self.view = Switch(lambda look: bench.look(look=look), _HINTS)
        tip = "Of the variables that are always positive"
        self.logs = CheckBox(lambda logs: bench.look(logs=logs), "Logarithms", tip=tip)
        self.variables = Variables(bench)
        self.time = TimeBar(lambda label: bench.look(time=label))
        self.stage = MapStage(bench)
        self._hint = w.HTML()
        self._charts = Charts(340, 250)
        self._main, self._tools = w.VBox(), w.VBox()
        side = (self.variables, self._tools, self._hint, self.notice)
        self.children = [
            layout.row(self.view, self.logs, self.time),
            layout.beside(self._main, *side),
        ]

    def show(self) -> None:
        data, viewing = self._bench.data, self._bench.viewing
        names, step = self._bench.settings.variables, viewing.step(data.times)
        self.view.show(viewing.look)
        self.logs.show(viewing.logs)
        self.variables.follow()
        self.time.show(data.times if viewing.look == MAP else None, step)
        self._hint.value = layout.hint_html(_HINTS[viewing.look])
        if self._is_new(data, names, viewing.look, viewing.logs, step):
            self._latest.cancel()
            self._clear()
            self.notice.remark([line for name in names for line in limits_remark(data, name)])
            has_maps = bool(names) and viewing.look == MAP
            self._tools.children = [self.stage.tools, self.stage.drops] if has_maps else []
            self._main.children = [self.stage] if has_maps else []
            if has_maps:
                self.stage.draw(data, [_map(data, name, viewing.logs, step) for name in names])
            elif names:
                self.status = "Computing…"
                self._latest.request(partial(_plots, data, names, viewing), self._show_plots)
            else:
                self.notice.say("Tick a variable to see it.")
        self.stage.follow_pin(names, step)

    def views(self) -> Sequence[Map | ChartView]:
        self._latest.flush()
        return self.stage.maps if self._bench.viewing.look == MAP else self._charts.charts

    def _show_plots(self, made: tuple[list[Plot], list[str]]) -> None:
        plots, remarks = made
        self._clear()
        self._charts.show(plots)
        self._main.children = [self._charts]
        self.notice.remark(remarks)
        is_cut = len(self._bench.settings.variables) > _MOST_PAIRED
        if not plots:
            self.notice.say("Tick two variables that were measured at the same places.")
        elif is_cut and self._bench.viewing.look != "Histograms":
            self.notice.say(f"These are of the first {_MOST_PAIRED} variables.")


def _plots(data: Prepared, names: Sequence[str], viewing: Viewing) -> tuple[list[Plot], list[str]]:
    """The charts of the chosen kind, and the remarks on them."""
    plotters = {"Histograms": histograms, "Scatter": scatters, "Variograms": variograms}
    with collected_warnings() as remarks:
        plots = plotters[viewing.look](data, names, viewing.logs)
    limits = [line for name in names for line in limits_remark(data, name)]
    if limits:
        limits.append("The charts take the limits for values.")
    return plots, [*limits, *all_in_words(remarks)]


def _map(data: Prepared, name: str, logs: bool, step: int) -> Contents:
    now = data.ds if data.times is None else data.times.select(data.ds, range(step, step + 1))
    words, field = _as_plotted(data.ds, name, logs, now)
    contents = field_contents(title_of(words, field, data, step), data.ready_region, field, now)
    if contents.stations is None:
        return contents
    rows = at_step(as_given(data, name), step)
    if words != name:
        rows = rows.assign(value=np.log10(rows.value))
    limits = colour_limits(None, rows.value.to_numpy(float))
    return replace(contents, stations=dots_of(data.ready_region, rows), limits=limits)


def histograms(data: Prepared, names: Sequence[str], logs: bool) -> list[Plot]:
    plots = []
    for name in names:
        words, field = _as_plotted(data.ds, name, logs)
        values = field.values[np.isfinite(field.values)].astype(float)
        bins = int(np.clip(np.sqrt(len(values)), *_BIN_COUNTS))
        counts, edges = np.histogram(values, bins)
        steps = Series(np.repeat(edges, 2), np.concatenate([[0], np.repeat(counts, 2), [0]]))
        title = f"{words}: {len(values):,} values"
        if len(values):
            title += f", median {number(np.median(values))}"
        plots.append(Plot(title, (with_unit(words, field), "count"), curve=steps, area=steps))
    return plots


def scatters(data: Prepared, names: Sequence[str], logs: bool) -> list[Plot]:
    plots = []
    plotted = [_as_plotted(data.ds, name, logs) for name in names[:_MOST_PAIRED]]
    for (x_words, x_field), (y_words, y_field) in combinations(plotted, 2):
        if set(x_field.dims) != set(y_field.dims):
            continue
        x, y = _known_pairs(x_field, y_field)
        title = f"{x_words} and {y_words}"
        if len(x) > 1 and x.std() > 0 and y.std() > 0:
            title += f": correlation {np.corrcoef(x, y)[0, 1]:.2f}"
        labels = (with_unit(x_words, x_field), with_unit(y_words, y_field))
        plots.append(Plot(title, labels, points=thinned(Series(x, y))))
    return plots


def variograms(data: Prepared, names: Sequence[str], logs: bool) -> list[Plot]:
    names = list(names[:_MOST_PAIRED])
    options = dict(data.ready_region.location_options)
    if data.times is not None:
        # A common rise and fall in time is not to pass for a likeness in space.
        options["replicate_mean"] = "separate"
        if data.times.is_column:
            options["replicates"] = data.times.name
    transform = {name: "log" for name in names if logs and _is_positive(data.ds[name])}
    found = data.ds.spde.variogram(
        names, transform=transform or None, max_pairs=MOST_VARIOGRAM_PAIRS, **options
    )
    words = [f"ln {name}" if name in transform else name for name in names]
    distance = style.caption("distance", {"units": data.ready_region.unit})
    pairs = sorted(combinations_with_replacement(range(len(names)), 2), key=lambda p: p[0] != p[1])
    plots = []
    for i, j in pairs:
        curve = Series(found.distance.values, found["variogram"].values[:, i, j])
        title = f"Variogram of {words[i]}"
        if i != j:
            title = f"Cross variogram of {words[i]} and {words[j]}"
        plots.append(Plot(title, (distance, "semivariance"), curve, curve, shows_origin=True))
    return plots


def _as_plotted(
    ds: xr.Dataset, name: str, logs: bool, part: xr.Dataset | None = None
) -> tuple[str, xr.DataArray]:
    """A variable's caption and values, or their logs, in all the data or a `part` of them."""
    field = (ds if part is None else part)[name]
    if logs and _is_positive(ds[name]):
        return f"log10 {name}", field.copy(data=np.log10(field.values)).drop_attrs(deep=False)
    return name, field


def _is_positive(field: xr.DataArray) -> bool:
    return bool(field.min() > 0)


def _known_pairs(x: xr.DataArray, y: xr.DataArray) -> Array:
    pairs = np.array([x.values.ravel(), y.transpose(*x.dims).values.ravel()], float)
    return pairs[:, np.isfinite(pairs).all(axis=0)]
