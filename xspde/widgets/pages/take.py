"""The last step: files to download."""

from base64 import b64encode
from functools import partial
from html import escape

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.controls import Menu
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.pages.page import Page
from xspde.widgets.work.export import FORMATS, Order, Parcel, pack
from xspde.widgets.work.state import Workbench

_LINK_STYLE = "color:var(--jp-content-link-color,#06c);text-decoration:underline;margin-right:16px"


class TakePage(Page):
    """Buttons that make files, with the time, mask and threshold of the Maps page."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self.cell = Menu(
            lambda words: bench.look(cells=words),
            name="Cell size",
            tip="Smaller cells make a smoother picture, not a surer one.",
        )
        self.all_times = Menu(
            lambda all_times: bench.look(all_times=all_times),
            name="Times",
            tip="The one that the Maps page shows, or the whole record",
        )
        self._order: Order | None = None
        self._summary = w.HTML()
        self._made = Notice()
        self._links = {name: w.HTML() for name in FORMATS}
        self._notices.append(self._made)
        self._packing = {name: Latest(self._fail) for name in FORMATS}
        buttons = [
            layout.button(name, partial(self.make, name), tip=kind.tip, style="info")
            for name, kind in FORMATS.items()
        ]
        self.children = [
            layout.fields(self.cell, self.all_times),
            self._summary,
            layout.row(layout.label("Make", bold=True), *buttons),
            self.notice,
            self._made,
            layout.row(*self._links.values()),
        ]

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
        order = self._bench.viewing.order(self._results)
        self._packing[name].request(partial(pack, order, name), partial(self._packed, order, name))

    def _describe(self, order: Order) -> None:
        viewing, times = self._bench.viewing, order.results.job.data.times
        sizes = [target.describe() for target in order.target.alternatives()]
        self.cell.show(order.target.describe(), sizes)
        if times is not None:
            now = times.labels[viewing.step(times)]
            entries = [(f"Only {now}", False), (f"All {len(times):,}", True)]
            self.all_times.show(viewing.all_times, entries)
        layout.set_visible(self.all_times, times is not None)
        layers = "each variable's prediction and its sd"
        if order.limit is not None:
            layers += f", and the chance of {order.limit.variable} above {order.limit.value:.10g}"
        self._summary.value = layout.hint_html(
            f"The maps hold {layers}. They have the extent that is chosen on the Maps page: "
            f"{order.mask.words.lower()}."
        )

    def _packed(self, order: Order, name: str, parcel: Parcel) -> None:
        self._clear()
        self._bench.keep_parcel(order, name, parcel)

    def _show_parcels(self) -> None:
        parcels = self._bench.parcels
        if not self._is_new(*parcels.values()):
            return
        lines = []
        for name, links in self._links.items():
            parcel = parcels.get(name)
            if parcel is None:
                links.value = ""
            elif parcel.folder is None:
                links.value = "".join(_link(*file) for file in parcel.files.items())
                lines.append("Click a file to download it.")
            else:
                links.value = ""
                lines.append(
                    f"These are too large for a link, so they are in the folder "
                    f"{parcel.folder.as_posix()} beside the notebook: {', '.join(parcel.files)}. "
                    "Jupyter's file browser can download them."
                )
        self._made.say(*dict.fromkeys(lines), kind="good")
        self._made.remark([remark for parcel in parcels.values() for remark in parcel.remarks])


def _link(name: str, content: bytes) -> str:
    """A link that holds its file in the page, because a Binder session's disk does not last."""
    address = f"data:application/octet-stream;base64,{b64encode(content).decode()}"
    return (
        f'<a download="{escape(name)}" style="{_LINK_STYLE}" href="{address}">{escape(name)}</a> '
    )
