"""The third step: the form, what the fit found and why, and the fits so far."""

from contextlib import suppress
from functools import partial

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.data.recipe import Prepared
from xspde.widgets.messages import REFUSALS
from xspde.widgets.pages.form import ModelForm
from xspde.widgets.pages.page import Page
from xspde.widgets.work.job import Results
from xspde.widgets.work.observations import limits_remark
from xspde.widgets.work.settings import LEFT_OPEN, Settings
from xspde.widgets.work.state import Workbench
from xspde.widgets.work.viewing import WHOLE_SITES
from xspde.widgets.work.wording import all_in_words, in_words

_HEAD = ["Fit", "Data", "Choices", "Variable", "Values", "RMSE", "CRPS", "Inside 95%", "AIC"]
_OF_COUNTS = ("family", "transform", "exposure", "trials")
_ON_SCORES = (
    "The scores are from leaving out whole sites. A lower RMSE or CRPS is better, and so is a "
    "lower AIC. They compare only among fits of the same values."
)


class ModelPage(Page):
    """The form, the history, and the parameters of the fit that is shown."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self.form = ModelForm(bench)
        self._explanation = Notice()
        self._title = w.HTML()
        self._parameters = w.HTML()
        self._found = w.VBox([self._title, self._explanation, self._parameters])
        self._scores = w.HTML()
        self._buttons = layout.row()
        self._history = w.VBox(
            [layout.heading("History"), self._scores, self._buttons, layout.hint(_ON_SCORES)]
        )
        hint = layout.hint("Tick what to map, and press “Fit”. The rest is chosen from the data.")
        self.children = [self.form, self.notice, hint, self._history, self._found]

    def show(self) -> None:
        bench, results = self._bench, self._bench.shown
        self.form.follow()
        self.notice.say(*self._on_the_choices())
        if not self._is_new(results, *bench.history):
            return
        layout.set_visible(self._found, results is not None)
        layout.set_visible(self._history, bool(bench.history))
        self._show_scores()
        layout.refill(self._buttons, [self._buttons_of(number) for number in bench.history])
        if results is not None:
            self._title.value = f"<b>What fit {bench.number_of(results)} found</b>"
            explain(results, self._explanation)
            self._parameters.value = _parameter_table(results)
            history = list(bench.history.values())
            self._latest.request(partial(_check_all, history), lambda _: self._show_scores())

    def _on_the_choices(self) -> list[str]:
        data, settings = self._bench.data, self._bench.settings
        lines = []
        for name in settings.variables:
            limits = limits_remark(data, name)
            if limits and settings.option("censored", name) is LEFT_OPEN:
                lines.append(f"{limits[0]} The fit allows for that.")
        counts = [name for name in settings.variables if _may_need_a_size(data, settings, name)]
        if counts:
            lines.append(
                f"If {' or '.join(counts)} is a count out of a total, or one that took some "
                "effort, choose that column as “Out of” or “Effort” under Advanced."
            )
        grid = data.covariates
        if grid is not None and not set(grid.names) & set(settings.covariates):
            lines.append(f"The covariate grid is not used. Tick any of {', '.join(grid.names)}.")
        return lines

    def _buttons_of(self, number: int) -> w.HBox:
        bench = self._bench
        back = layout.button(f"Return to fit {number}", partial(bench.return_to, number))
        tip = f"Forget fit {number}, which frees its memory"
        forget = layout.button("✕", partial(bench.forget, number), tip=tip)
        forget.disabled = bench.history[number] is bench.shown
        return w.HBox([back, forget], layout={"margin": "0 12px 0 0"})

    def _show_scores(self) -> None:
        rows, remarks = [], ""
        for number, results in self._bench.history.items():
            rows += _rows(number, results, results is self._bench.shown)
            for remark in results.on_values_set_aside:
                remarks += layout.hint_html(f"Fit {number}: {remark}")
        self._scores.value = layout.table(_HEAD, rows) + remarks


def _check_all(history: list[Results]) -> None:
    for results in history:
        with suppress(*REFUSALS):  # the Check page gives the reason
            results.check(WHOLE_SITES)


def _may_need_a_size(data: Prepared, settings: Settings, name: str) -> bool:
    """Whether a variable could be counts, of which nothing has been said yet."""
    values = data.ds[name].fillna(0)
    is_open = all(settings.option(key, name) is LEFT_OPEN for key in _OF_COUNTS)
    return is_open and len(data.companions) > 1 and bool(((values >= 0) & (values % 1 == 0)).all())


def explain(results: Results, notice: Notice) -> None:
    """Say why the model is what it is, whether its estimation ended well, and what to know."""
    fit = results.fit
    reasons = fit.explanation or "One model was fitted, with no search."
    ending = [] if fit.converged else ["The fit did not converge, so treat it with care."]
    notice.say(in_words(reasons), *ending, kind="good" if fit.converged else "warning")
    notice.remark(all_in_words(results.remarks))


def _rows(number: int, results: Results, is_shown: bool) -> list[list[str]]:
    """A fit's rows of the history, one for each variable."""
    checks, job = results.checks.get(WHOLE_SITES), results.job
    rows = []
    for name in results.fit.variables:
        scores = [
            "…" if checks is None else format(checks[key].sel(variable=name).item(), spec)
            for key, spec in (("rmse", ".4g"), ("crps", ".4g"), ("coverage", ".0%"))
        ]
        rows.append(["", "", "", name, f"{len(results.observations[name]):,}", *scores, ""])
    label = f"{number} (shown)" if is_shown else str(number)
    rows[0][:3] = label, job.data.recipe.title, job.describe()
    rows[0][-1] = f"{results.fit.aic:,.1f}"
    return rows


def _parameter_table(results: Results) -> str:
    """The table of the fit's own display, whose sentences the page gives in its own words."""
    display = results.fit._repr_html_()
    table = display[display.index("<table") : display.index("</table>")]
    return f'<div class="mathjax_ignore" style="overflow-x:auto">{table}</table></div>'
