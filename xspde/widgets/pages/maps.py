"""The fourth step: a fit's maps, through time, against a threshold, and at one place."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import ipywidgets as w

from xspde.plotting.colours import Limits
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.charts import ChartView
from xspde.widgets.blocks.latest import Latest, running_loop
from xspde.widgets.blocks.maps import Contents, Map
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.pages.controls import TimeBar
from xspde.widgets.pages.model import explain
from xspde.widgets.pages.page import Page
from xspde.widgets.pages.painter import Painter
from xspde.widgets.pages.place import Place
from xspde.widgets.pages.stage import MapStage
from xspde.widgets.pages.threshold import Threshold
from xspde.widgets.work.layers import LayerCache, View
from xspde.widgets.work.readings import Readout
from xspde.widgets.work.state import Workbench
from xspde.widgets.work.viewing import CHANCE, DRAW, MEAN, MESH, SD, Viewing, masks
from xspde.widgets.work.wording import all_in_words

_TRUE_VALUE = "The true value is what many measurements at a place would average."
_HINTS = {
    MEAN: f"The best estimate of the true value, with the measurements on top. {_TRUE_VALUE} Click "
    "for its interval.",
    SD: "The standard deviation of the prediction. The true value is usually within twice this. "
    "One measurement has its own noise besides.",
    CHANCE: f"The probability that the true value lies above the threshold. {_TRUE_VALUE}",
    DRAW: "One of the many fields that agree with the data. It is as rough as the real one, which "
    "the prediction is not.",
    MESH: "The triangles on which large data are computed. A fit of few values needs none.",
}
_PAUSE = 0.3  # seconds without a move, after which the next maps are computed ahead


class _Painting(NamedTuple):
    """The maps of one view, with what they hold at the pin, so that the two never differ."""

    layers: LayerCache
    viewing: Viewing
    contents: list[Contents]
    reading: Readout | None


class MapsPage(Page):
    """It keeps the maps that were computed, for as long as the fit and the mask stay."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._layers: LayerCache | None = None
        self._held: dict[tuple[str, int], Limits] = {}

        self.layer = layout.switch(*_HINTS)
        self.mask = w.Dropdown(
            description="Show",
            tooltip="Far from the data, a map is little more than their mean.",
            style={"description_width": "40px"},
            layout={"width": "auto"},
        )
        self.sites = layout.checkbox("Sites", True)
        self.hold = layout.checkbox(
            "Hold the colours", tip="Keep this colour scale for other times"
        )
        self.time = TimeBar(lambda label: bench.look(time=label))
        self.threshold = Threshold(
            lambda *chosen: bench.look(thresholds=bench.viewing.thresholds_with(*chosen))
        )
        self.stage = MapStage(bench, names_pin=False)
        self.place = Place(self._fail)
        self._new_draw = layout.button(
            "Another one", lambda: bench.look(seed=bench.viewing.seed + 1)
        )
        self._hint = w.HTML()
        self._explanation = Notice()
        self._latest = Latest(self._plan, self._show_painting, self._painting_failed)
        self._ahead = Latest(self._plan_ahead, self._computed_ahead, self._fail, delay=_PAUSE)
        side = [self.threshold, self._new_draw, self.place, self.stage.drops, self.place.series]
        side += [self.notice, self.mask, layout.row(self.sites, self.hold), self.stage.tools]
        self.children = [
            layout.row(self.layer, self.time),
            layout.beside(self.stage, *side, self._hint, self._explanation),
        ]
        self._guard.watch(self.layer, self._layer_chosen)
        self._guard.watch(self.mask, lambda: bench.look(extent=self.mask.value))
        self._guard.watch(self.sites, lambda: bench.look(shows_sites=self.sites.value))
        self._guard.watch(self.hold, lambda: bench.look(holds_colours=self.hold.value))

    @property
    def message(self) -> str:
        return "\n".join(filter(None, (self.notice.text, self._explanation.text)))

    def show(self) -> None:
        results, viewing = self._results, self._bench.viewing
        if self._is_new(results, viewing):
            self._turn_to_results()
            view = viewing.view(results)
            self._show_controls(view)
            self._request(view)
        self.stage.follow_pin(results.fit.variables, viewing.step(results.job.data.times))

    def views(self) -> Sequence[Map | ChartView]:
        self._latest.flush()
        return [*self.stage.maps, *self.place.charts()]

    def _layer_chosen(self) -> None:
        layer, viewing = self.layer.value, self._bench.viewing
        thresholds = viewing.thresholds
        if layer == CHANCE:  # so that the files have it too
            thresholds = viewing.thresholds_with(viewing.limit(self._results).variable, None)
        self._bench.look(layer=layer, thresholds=thresholds)

    def _turn_to_results(self) -> None:
        results = self._results
        mask = self._bench.viewing.mask(results.job)
        if self._layers is None or self._layers.results is not results:
            # The old fit's maps are not to be taken for the new one's.
            self._latest.cancel()
            self._clear()
            self.stage.draw(results.job.data, [])
            self.place.show(None)
            self._held = {}
            explain(results, self._explanation)
        elif self._layers.mask == mask:
            return
        self._layers = LayerCache(results, mask)

    def _show_controls(self, view: View) -> None:
        results, viewing = self._results, self._bench.viewing
        job = results.job
        with self._guard.quietly():
            self.layer.value = viewing.layer
            entries = [(own.words, own.words) for own in masks(job)]
            layout.refill_menu(self.mask, entries, viewing.mask(job).words)
            self.sites.value, self.hold.value = viewing.shows_sites, viewing.holds_colours
        self.time.show(job.data.times, view.step)
        self.threshold.show(results.fit.variables, view.limit)
        self._hint.value = layout.hint_html(_HINTS[viewing.layer])
        layout.set_visible(self.hold, job.data.times is not None)
        layout.set_visible(self._new_draw, viewing.layer == DRAW)

    # Asking for maps

    def _request(self, view: View) -> None:
        """Maps that are ready are shown at once, so that they follow a slider."""
        assert self._layers is not None
        viewing = self._bench.viewing
        is_ready = viewing.layer in (MEAN, SD, CHANCE) and self._layers.ready(view) is not None
        if viewing.pin is not None and viewing.pin.on_station:
            is_ready &= self._layers.ready(view._replace(at_stations=True)) is not None
        if not is_ready:
            self.status = "Computing the maps…"
        self._latest.request()
        if is_ready:
            self._latest.flush()

    def _plan(self) -> Callable[[], _Painting]:
        layers, viewing = self._layers, self._bench.viewing
        assert layers is not None
        view = viewing.view(layers.results)
        painter = Painter(layers, view, viewing.shows_sites)
        painters: dict[str, Callable[[], list[Contents]]] = {
            MEAN: painter.means,
            SD: painter.sds,
            CHANCE: painter.chance,
            DRAW: partial(painter.draws, viewing.seed),
            MESH: painter.meshes,
        }

        def paint() -> _Painting:
            contents = painters[viewing.layer]()
            reading = None if viewing.pin is None else Readout.at(layers, view, viewing.pin)
            return _Painting(layers, viewing, contents, reading)

        return paint

    def _show_painting(self, painting: _Painting) -> None:
        layers, viewing, contents, reading = painting
        layer, shown = viewing.layer, []
        for position, own in enumerate(contents):
            if not viewing.holds_colours or (layer, position) not in self._held:
                self._held[layer, position] = own.limits
            shown.append(replace(own, limits=self._held[layer, position]))
        self.stage.draw(layers.results.job.data, shown)
        self.place.show(reading)
        if viewing == self._bench.viewing:  # or later maps are on their way
            self.status = ""
        self.notice.say(*([] if contents else ["This fit has no mesh."]))
        told = set(layers.results.remarks)
        self.notice.remark(all_in_words(own for own in layers.remarks if own not in told))
        if running_loop() is not None:  # elsewhere there is no idle time to use
            self._ahead.request()

    def _painting_failed(self, error: Exception) -> None:
        """The last maps would contradict the controls."""
        self.stage.draw(self._results.job.data, [])
        self.place.show(None)
        self._fail(error)

    def _plan_ahead(self) -> Callable[[], bool]:
        layers, viewing = self._layers, self._bench.viewing
        assert layers is not None
        has_station = viewing.pin is not None and viewing.pin.on_station
        view = viewing.view(layers.results)
        block = layers.wanted_next(view)
        if block is None and has_station:
            block = layers.wanted_next(view._replace(at_stations=True))

        def compute() -> bool:
            if block is not None:
                layers.add(block)
            return block is not None

        return compute

    def _computed_ahead(self, did_any: bool) -> None:
        if did_any:
            self._ahead.request()
