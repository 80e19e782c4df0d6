"""What the three panels share: a notice, code to copy, and a picture for static viewers."""

import io
import math
from base64 import b64encode
from collections.abc import Sequence

import ipywidgets as w
from matplotlib.figure import Figure

from xspde.widgets.blocks.charts import ChartView
from xspde.widgets.blocks.layout import html
from xspde.widgets.blocks.maps import Map
from xspde.widgets.blocks.notice import Notice, paragraph
from xspde.widgets.messages import error_text

# A map's height follows its width, and the cells that sense the mouse are not to be seen. Unless
# its figure is contained, the browser lays all those cells out again whenever the title changes.
_STYLE = """<style>
.xspde-map { container-type: inline-size }
.xspde-map .bqplot.figure { contain: strict }
.xspde-map .heatmapcell { visibility: hidden; pointer-events: all; cursor: crosshair }
.xspde-map .heatmapcell_label { display: none }
.xspde-readout { font-size: 12px; line-height: 16px; height: 32px; overflow: hidden }
.xspde-status { line-height: 20px; opacity: 0.75; white-space: nowrap; overflow: hidden;
  text-overflow: ellipsis }
.xspde-busy { opacity: 1; font-weight: 600; color: var(--jp-brand-color1, #1976d2) }
.xspde-legend { font-size: 11px; line-height: 16px }
.xspde-scrolling { max-height: max(420px, 100vh - 270px); overflow: hidden auto }
.xspde-scrolling > * { flex-shrink: 0 }
.xspde .widget-html-content { min-width: 0 }
.xspde-steps .widget-toggle-button { font-weight: 600; padding: 0 14px }
.xspde-wrapping.widget-checkbox, .xspde-wrapping .widget-label-basic { height: auto;
  white-space: normal; line-height: 1.7 }
.xspde-table { border-collapse: collapse; line-height: 1.6 }
.xspde-table td, .xspde-table th { padding: 0 8px; text-align: left; white-space: nowrap;
  border-bottom: 1px solid #8884 }
</style>"""
# Only the browser can reach the clipboard. This way also works on a page without HTTPS.
_COPY = (
    "getSelection().selectAllChildren(this.nextElementSibling); document.execCommand('copy'); "
    "getSelection().removeAllRanges(); this.textContent = 'Copied'"
)


class Panel(w.VBox):
    """A widget with a notice, and code that reproduces it.

    A subclass places `_notice` and `_code_box` among its children, defines `code` and `_views`,
    and calls `_refresh_code` after a change.
    """

    def __init__(self) -> None:
        super().__init__()
        self.add_class("xspde")
        self._notice = Notice()
        self._code_listing = w.HTML()
        self._code_folder = w.Accordion([self._code_listing], titles=["Python code for this"])
        self._code_box = w.VBox([self._code_folder, w.HTML(_STYLE, layout={"display": "none"})])
        self._code_folder.observe(lambda _: self._refresh_code(), "selected_index")

    @property
    def code(self) -> str:
        """Python that reproduces the current result."""
        raise NotImplementedError

    @property
    def message(self) -> str:
        """What the widget is saying, such as why a setting is not attainable."""
        return self._notice.text

    def _views(self) -> Sequence[Map | ChartView]:
        """The maps and charts, brought up to date."""
        raise NotImplementedError

    def _refresh_code(self) -> None:
        """Write the code only if its listing is open, since that may save a copy of the data."""
        if self._code_folder.selected_index is None:
            self._code_listing.value = ""
            return
        try:
            code = self.code
        except Exception as error:  # nothing else would ever show it
            self._code_listing.value = paragraph(error_text(error), "error")
            return
        style = "white-space:pre-wrap;overflow-wrap:anywhere;line-height:1.35;margin:6px 0 0"
        self._code_listing.value = (
            f'<button class="jupyter-button" style="width:auto" onclick="{_COPY}">Copy</button>'
            f'<pre style="{style}">{html(code)}</pre>'
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: open the notebook in Jupyter to use it>"

    def _repr_mimebundle_(self, **options: object) -> dict[str, object]:
        bundle = super()._repr_mimebundle_(**options)
        return {**bundle, "image/png": b64encode(_picture(self._views())).decode()}


def _picture(views: Sequence[Map | ChartView]) -> bytes:
    """One PNG of the views in rows of up to three, except that four make a square."""
    count = max(len(views), 1)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    for position, view in enumerate(views, start=1):
        view.draw(figure.add_subplot(rows, columns, position))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=70)
    return buffer.getvalue()
