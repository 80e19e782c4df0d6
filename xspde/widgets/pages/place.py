"""The place that was clicked on a map: its prediction and interval, and those through time."""

from collections.abc import Callable, Sequence
from functools import partial

import ipywidgets as w
import numpy as np

from xspde.widgets.blocks.charts import Charts, ChartView, Plot, Series
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.data.times import Times
from xspde.widgets.work.readings import Readout, Record

_TICK_COUNT = 3


class Place(w.VBox):
    """Sentences on the clicked place. The page lays out `series`, its charts, separately."""

    def __init__(self, fail: Callable[[Exception], None]) -> None:
        self.readout: Readout | None = None
        self.series = Charts(320, 170)
        self._sentences = Notice().add_class("xspde-place")
        self._latest = Latest(fail)
        super().__init__([self._sentences])

    def show(self, readout: Readout | None) -> None:
        """Tell of a place, or of none. Its charts stay while only the time changes."""
        before, self.readout = self.readout, readout
        self._sentences.say(*([] if readout is None else readout.sentences()))
        if _subject(before) != _subject(readout):
            self._latest.cancel()
            self.series.show([])
            if readout is not None:
                self._latest.request(partial(_plots, readout), self.series.show)

    def charts(self) -> Sequence[ChartView]:
        self._latest.flush()
        return self.series.charts


def _subject(readout: Readout | None) -> object:
    return readout and (readout.layers, readout.place)


def _plots(readout: Readout) -> list[Plot]:
    job = readout.layers.results.job
    if job.data.times is None:
        return []
    where = job.region.describe(readout.place.east, readout.place.north)
    return [_plot(record, job.data.times, where) for record in readout.records().values()]


def _plot(record: Record, times: Times, where: str) -> Plot:
    x = times.positions
    ticked = np.unique(np.linspace(0, len(x) - 1, 2 * _TICK_COUNT + 1).round().astype(int)[1::2])
    measured = record.measured[record.measured.step >= 0]
    of = "a measurement" if record.has_noise else "the true value"
    return Plot(
        f"{record.caption} at {where}, with the 95% interval of {of}",
        ("", ""),
        curve=Series(x, record.mean),
        points=Series(x[measured.step], measured.value.to_numpy()),
        area=Series(np.append(x, x[::-1]), np.append(record.low, record.high[::-1])),
        x_ticks={float(x[step]): times.labels[step] for step in ticked},
    )
