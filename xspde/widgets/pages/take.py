"""The last step: files to download."""

from base64 import b64encode
from collections.abc import Callable
from functools import partial
from html import escape

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.pages.page import Page
from xspde.widgets.work.export import FORMATS, Order, Parcel, pack
from xspde.widgets.work.state import Workbench

_LINK_STYLE = "color:var(--jp-content-link-color,#06c);text-decoration:underline;margin-right:16px"


class TakePage(Page):
    """The time, mask and threshold are those of the Maps page."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self.cell = layout.menu(
            "Cell size", "Smaller cells make a smoother picture, not a surer one."
        )
        self.all_times = layout.menu(
            "Times", "The one that the Maps page shows, or the whole record"
        )
        self._order: Order | None = None
        self._summary = w.HTML()
        self._made = Notice()
        self._links = {name: w.HTML() for name in FORMATS}
        self._packing = {
            name: Latest(partial(self._plan, name), self._packed, self._fail) for name in FORMATS
        }
        buttons = [
            layout.button(name, partial(self.make, name), tip=own.tip, style="info")
            for name, own in FORMATS.items()
        ]
        self.children = [
            layout.fields(self.cell, self.all_times),
            self._summary,
            layout.row(layout.label("Make", bold=True), *buttons),
            self.notice,
            self._made,
            layout.row(*self._links.values()),
        ]
        self._guard.watch(self.cell, lambda: bench.look(cells=self.cell.value))
        self._guard.watch(self.all_times, lambda: bench.look(all_times=self.all_times.value))

    @property
    def message(self) -> str:
        return "\n".join(filter(None, (self.notice.text, self._made.text)))

    def show(self) -> None:
        order = self._bench.viewing.order(self._results)
        if order != self._order:
            self._order = order
            for packing in self._packing.values():
                packing.cancel()
            self._clear()
        self._describe(order)
        self._show_parcels()

    def make(self, name: str) -> None:
        """Make the files of one format."""
        self.notice.say()
        self.status = "Making the files…"
        self._packing[name].request()

    def _describe(self, order: Order) -> None:
        viewing, times = self._bench.viewing, order.results.job.data.times
        with self._guard.quietly():
            sizes = [own.describe() for own in order.target.alternatives()]
            layout.refill_menu(self.cell, zip(sizes, sizes, strict=True), order.target.describe())
            if times is not None:
                now = times.labels[viewing.step(times)]
                entries = [(f"Only {now}", False), (f"All {len(times):,}", True)]
                layout.refill_menu(self.all_times, entries, viewing.all_times)
        layout.set_visible(self.all_times, times is not None)
        layers = "each variable's prediction and its sd"
        if order.limit is not None:
            layers += f", and the chance of {order.limit.variable} above {order.limit.value:.10g}"
        self._summary.value = layout.hint_html(
            f"The maps hold {layers}. They have the extent that is chosen on the Maps page: "
            f"{order.mask.words.lower()}."
        )

    def _plan(self, name: str) -> Callable[[], tuple[Order, str, Parcel]]:
        order = self._bench.viewing.order(self._results)
        return lambda: (order, name, pack(order, name))

    def _packed(self, made: tuple[Order, str, Parcel]) -> None:
        self._clear()
        self._bench.keep_parcel(*made)

    def _show_parcels(self) -> None:
        parcels = self._bench.parcels
        if not self._is_new(*parcels.values()):
            return
        lines = []
        for name, links in self._links.items():
            parcel = parcels.get(name)
            is_linked = parcel is not None and parcel.folder is None
            files = parcel.files if parcel is not None and is_linked else {}
            links.value = "".join(_link(*file) for file in files.items())
            if is_linked:
                lines.append("Click a file to download it.")
            elif parcel is not None and parcel.folder is not None:
                lines.append(
                    f"These are too large for a link, so they are in the folder "
                    f"{parcel.folder.as_posix()} beside the notebook: {', '.join(parcel.files)}. "
                    "Jupyter's file browser can download them."
                )
        self._made.say(*dict.fromkeys(lines), kind="good")
        self._made.remark([remark for own in parcels.values() for remark in own.remarks])


def _link(name: str, content: bytes) -> str:
    """It holds its file in the page, because a Binder session's disk vanishes with it."""
    address = f"data:application/octet-stream;base64,{b64encode(content).decode()}"
    return (
        f'<a download="{escape(name)}" style="{_LINK_STYLE}" href="{address}">{escape(name)}</a> '
    )
