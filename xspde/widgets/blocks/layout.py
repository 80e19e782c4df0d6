"""Labels, rows and columns, and the closing of widgets that are no longer shown."""

from collections.abc import Callable, Sequence
from html import escape

import ipywidgets as w

# In pixels. A control is narrower than the side bar that holds it, to leave room for its margins.
SIDE_WIDTH = 290
CONTROL_WIDTH = SIDE_WIDTH - 6
CONTROL_LAYOUT = {"width": f"{CONTROL_WIDTH}px"}
CONTROL_STYLE = {"description_width": "86px"}


def html(text: str) -> str:
    """Users' text as HTML, in which dollar signs cannot pair up into a formula."""
    return escape(str(text)).replace("$", "<span>$</span>")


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


def row(*children: w.Widget, **css: str) -> w.HBox:
    """Side by side, and onto further lines where the output is narrow."""
    return w.HBox(children, layout={"flex_flow": "row wrap", "align_items": "flex-start"} | css)


def column(*children: w.Widget, **css: str) -> w.VBox:
    """One above another."""
    return w.VBox(children, layout=css)


def side_bar(*children: w.Widget) -> w.VBox:
    """The column of controls to the left of the maps."""
    return column(*children, flex="0 0 auto", width=f"{SIDE_WIDTH + 4}px")


def set_visible(widget: w.DOMWidget, visible: bool) -> None:
    """Show a widget, or hide it and give up its room."""
    widget.layout.display = None if visible else "none"


def on_change(control: w.ValueWidget, callback: Callable[[], None]) -> None:
    """Call back, with no arguments, whenever a control's value changes."""
    control.observe(lambda _: callback(), "value")


def refill(box: w.Box, children: Sequence[w.Widget]) -> None:
    """Replace the children of a box, and close the old ones."""
    old_children = box.children
    box.children = children
    for child in old_children:
        dispose(child)


def dispose(widget: w.Widget) -> None:
    """Close a widget and all that it holds. The kernel keeps every open one alive."""
    held = _held_widgets(widget)
    widget.close()
    for inner in held:
        is_open = inner.comm is not None
        if is_open:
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
