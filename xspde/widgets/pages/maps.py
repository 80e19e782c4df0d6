"""The fourth step: a fit's maps, through time, against a threshold, and at one place."""

from collections.abc import Sequence
from dataclasses import replace

import ipywidgets as w

from xspde.plotting.colours import Limits
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.charts import ChartView
from xspde.widgets.blocks.controls import CheckBox, Menu, Switch
from xspde.widgets.blocks.latest import Latest, running_loop
from xspde.widgets.blocks.maps import Contents, Map
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.pages.controls import Threshold, TimeBar
from xspde.widgets.pages.model import explain
from xspde.widgets.pages.page import Page
from xspde.widgets.pages.painter import paint
from xspde.widgets.pages.place import Place
from xspde.widgets.pages.stage import MapStage
from xspde.widgets.work.job import Results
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


class MapsPage(Page):
    """A fit's maps. Those that were computed are kept as long as the fit and the mask stay."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._layers: LayerCache | None = None
        self._held: dict[tuple[str, int], Limits] = {}

        self.layer = Switch(self._layer_chosen, _HINTS)
        self.mask = Menu(
            lambda words: bench.look(extent=words),
            name="Show",
            tip="Far from the data, a map is little more than their mean.",
        )
        self.mask.style.description_width = "40px"
        self.sites = CheckBox(lambda shows: bench.look(shows_sites=shows), "Sites", True)
        self.hold = CheckBox(
            lambda holds: bench.look(holds_colours=holds),
            "Hold the colours",
            tip="Keep this colour scale for other times",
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
        self._notices.append(self._explanation)
        self._latest = Latest(self._painting_failed)
        self._ahead = Latest(self._fail, delay=_PAUSE)
        side = [self.threshold, self._new_draw, self.place, self.stage.drops, self.place.series]
        side += [self.notice, self.mask, layout.row(self.sites, self.hold), self.stage.tools]
        self.children = [
            layout.row(self.layer, self.time),
            layout.beside(self.stage, *side, self._hint, self._explanation),
        ]

    def show(self) -> None:
        results, viewing = self._results, self._bench.viewing
        if self._is_new(results, viewing):
            layers = self._layers_for(results)
            view = viewing.view(results)
            self._show_controls(view)
            self._request(layers, view)
        self.stage.follow_pin(results.fit.variables, viewing.step(results.job.data.times))

    def views(self) -> Sequence[Map | ChartView]:
        self._latest.flush()
        return [*self.stage.maps, *self.place.charts()]

    def _layer_chosen(self, layer: str) -> None:
        viewing = self._bench.viewing
        thresholds = viewing.thresholds
        if layer == CHANCE:  # so that the files have it too
            thresholds = viewing.thresholds_with(viewing.limit(self._results).variable, None)
        self._bench.look(layer=layer, thresholds=thresholds)

    def _layers_for(self, results: Results) -> LayerCache:
        """The cache of the maps, which is new if the fit or the mask has changed."""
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
            return self._layers
        self._layers = LayerCache(results, mask)
        return self._layers

    def _show_controls(self, view: View) -> None:
        results, viewing = self._results, self._bench.viewing
        job = results.job
        self.layer.show(viewing.layer)
        self.mask.show(viewing.mask(job).words, [mask.words for mask in masks(job)])
        self.sites.show(viewing.shows_sites)
        self.hold.show(viewing.holds_colours)
        self.time.show(job.data.times, view.step)
        self.threshold.show(results.fit.variables, view.limit)
        self._hint.value = layout.hint_html(_HINTS[viewing.layer])
        layout.set_visible(self.hold, job.data.times is not None)
        layout.set_visible(self._new_draw, viewing.layer == DRAW)

    # Asking for maps

    def _request(self, layers: LayerCache, view: View) -> None:
        """Ask for a view's maps. Any that are ready are shown at once, to follow a slider."""
        viewing = self._bench.viewing
        is_ready = viewing.layer in (MEAN, SD, CHANCE) and layers.ready(view) is not None
        if viewing.pins_a_station:
            is_ready &= layers.ready(view._replace(at_stations=True)) is not None
        if not is_ready:
            self.status = "Computing the maps…"

        # The maps and the numbers at the pin come together, so that they never differ.
        def work() -> tuple[list[Contents], Readout | None]:
            contents = paint(layers, view, viewing)
            return contents, None if viewing.pin is None else Readout.at(layers, view, viewing.pin)

        self._latest.request(work, lambda made: self._show_maps(layers, viewing, *made))
        if is_ready:
            self._latest.flush()

    def _show_maps(
        self, layers: LayerCache, viewing: Viewing, maps: list[Contents], readout: Readout | None
    ) -> None:
        layer, shown = viewing.layer, []
        for position, contents in enumerate(maps):
            if not viewing.holds_colours or (layer, position) not in self._held:
                self._held[layer, position] = contents.limits
            shown.append(replace(contents, limits=self._held[layer, position]))
        self.stage.draw(layers.results.job.data, shown)
        self.place.show(readout)
        if viewing == self._bench.viewing:  # or later maps are on their way
            self.status = ""
        self.notice.say(*([] if maps else ["This fit has no mesh."]))
        told = set(layers.results.remarks)
        self.notice.remark(all_in_words(remark for remark in layers.remarks if remark not in told))
        if running_loop() is not None:  # elsewhere there is no idle time to use
            self._compute_ahead()

    def _painting_failed(self, error: Exception) -> None:
        """Clear the last maps, which would contradict the controls, and tell of the error."""
        self.stage.draw(self._results.job.data, [])
        self.place.show(None)
        self._fail(error)

    def _compute_ahead(self) -> None:
        """In each pause, compute one more block of maps near the view, until none is missing."""
        layers, viewing = self._layers, self._bench.viewing
        assert layers is not None
        self._ahead.request(
            lambda: layers.compute_ahead(viewing.view(layers.results), viewing.pins_a_station),
            lambda did_any: self._compute_ahead() if did_any else None,
        )
