"""Labels, rows and columns, and the closing of widgets that are no longer shown."""

from collections.abc import Callable, Iterable, Sequence
from html import escape

import ipywidgets as w

# In pixels.
SIDE_WIDTH = 290
_FIELD_WIDTH = 375


def html(text: str) -> str:
    """Users' text as HTML, in which dollar signs cannot pair up into a formula."""
    return escape(str(text)).replace("$", "<span>$</span>")


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of text, which scrolls sideways where it is too wide."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html(cell)}</{tag}>' for cell in cells)}</tr>"

    body = line("th", head) + "".join(line("td", cells) for cells in rows)
    return f'<div style="overflow-x:auto"><table class="xspde-table">{body}</table></div>'


def label(text: str, *, bold: bool = False, width: str = "auto") -> w.HTML:
    """One line of text. If it is cut short, a tooltip shows the whole."""
    style = "overflow:hidden;text-overflow:ellipsis;white-space:nowrap"
    if bold:
        style += ";font-weight:600"
    value = f'<div style="{style}" title="{escape(str(text))}">{html(text)}</div>'
    return w.HTML(value, layout={"width": width, "flex": "0 0 auto", "max_width": "100%"})


def heading(text: str) -> w.HTML:
    """The title of a group of controls."""
    return label(text, bold=True)


def hint(text: str) -> w.HTML:
    """A sentence or two on what a view is for."""
    return w.HTML(hint_html(text))


def hint_html(text: str) -> str:
    return f'<div style="opacity:0.75;line-height:1.4;margin:2px 0">{html(text)}</div>'


def title_html(text: str) -> str:
    """The title of a map or a chart."""
    return f'<div style="line-height:1.3;margin-top:6px"><b>{html(text)}</b></div>'


def button(text: str, action: Callable[[], None], *, tip: str = "", style: str = "") -> w.Button:
    """A button that is as wide as its text."""
    made = w.Button(description=text, tooltip=tip, button_style=style, layout={"width": "auto"})
    made.on_click(lambda _: action())
    return made


def grid(least_width: int, *children: w.Widget, stretch: bool = True) -> w.GridBox:
    """A grid with as many equal columns as there is room for."""
    most_width = "1fr" if stretch else f"{least_width}px"
    columns = f"repeat(auto-fit, minmax(min({least_width}px, 100%), {most_width}))"
    return w.GridBox(children, layout={"grid_template_columns": columns})


def fields(*children: w.Widget) -> w.GridBox:
    """Menus and boxes for text, in columns."""
    return grid(_FIELD_WIDTH, *children, stretch=False)


def row(*children: w.Widget, **css: str) -> w.HBox:
    """A row of widgets, which runs onto further lines where the output is narrow."""
    return w.HBox(children, layout={"flex_flow": "row wrap", "align_items": "flex-start"} | css)


def column(*children: w.Widget, **css: str) -> w.VBox:
    return w.VBox(children, layout=css)


def beside(main: w.Widget, *side: w.Widget) -> w.HBox:
    """Maps with a column to their left, or below them where the output is narrow.

    Each scrolls by itself, so that both stay in view.
    """
    parts = column(main, flex="1 1 400px", min_width="0"), column(*side, flex="0 1 340px")
    for part in parts:
        part.add_class("xspde-scrolling")
    return row(*parts, flex_flow="row-reverse wrap", justify_content="flex-end")


def set_visible(widget: w.DOMWidget, visible: bool) -> None:
    """Show a widget, or hide it and give up its room."""
    widget.layout.display = None if visible else "none"


def refill(box: w.Box, children: Sequence[w.Widget]) -> None:
    """Replace the children of a box, and close the old ones."""
    old_children = box.children
    box.children = children
    for child in old_children:
        dispose(child)


def dispose(widget: w.Widget) -> None:
    """Close a widget and all that it holds. The kernel keeps every open one alive."""
    is_open = widget.comm is not None
    if is_open:
        held = _held_widgets(widget)
        widget.close()
        for inner in held:
            dispose(inner)


def _held_widgets(widget: w.Widget) -> list[w.Widget]:
    """The widgets in the state that a widget shares with the browser: children, layout, scales."""
    values: list[object] = []
    for key in widget.keys:
        value = getattr(widget, key)
        if isinstance(value, dict):
            values.extend(value.values())
        elif isinstance(value, list | tuple):
            values.extend(value)
        else:
            values.append(value)
    return [value for value in values if isinstance(value, w.Widget)]
