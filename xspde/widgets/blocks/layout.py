"""Labels, rows and columns, and the closing of widgets that are no longer shown."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape

import ipywidgets as w

# In pixels. A control is narrower than the side bar that holds it, to leave room for its margins.
SIDE_WIDTH = 290
CONTROL_WIDTH = SIDE_WIDTH - 6
CONTROL_LAYOUT = {"width": f"{CONTROL_WIDTH}px"}
CONTROL_STYLE = {"description_width": "86px"}
_FIELD_WIDTH = 375
FIELD = {"layout": {"width": "auto"}, "style": {"description_width": "128px"}}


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


def button(text: str, action: Callable[[], None], *, tip: str = "", style: str = "") -> w.Button:
    """A button that is as wide as its text."""
    made = w.Button(description=text, tooltip=tip, button_style=style, layout={"width": "auto"})
    made.on_click(lambda _: action())
    return made


def switch(*options: str) -> w.ToggleButtons:
    """Buttons of which one is down."""
    return w.ToggleButtons(options=options, style={"button_width": "auto"})


def checkbox(text: str, value: bool = False, *, tip: str = "") -> w.Checkbox:
    """A check box that is as wide as its text."""
    # A description cannot hold HTML, so the dollar signs that would make a formula are lookalikes.
    return w.Checkbox(
        value,
        description=text.replace("$", "＄"),
        tooltip=tip,
        indent=False,
        layout={"width": "auto", "max_width": "100%", "margin": "2px 14px 2px 2px"},
    )


def menu(name: str, tip: str, options: Iterable[tuple[str, object]] = ()) -> w.Dropdown:
    """A menu with its name, for a `grid` of them."""
    return w.Dropdown(description=name, tooltip=tip, options=list(options), **FIELD)


def refill_menu(control: w.Dropdown, options: Iterable[tuple[str, object]], value: object) -> None:
    """Give a menu other entries, and choose this value, or the first if it is not among them."""
    entries = tuple(options)
    if entries != control.options:
        control.options = entries
    values = [own for _, own in entries]
    if values:
        control.index = values.index(value) if value in values else 0


def grid(least_width: int, *children: w.Widget, stretch: bool = True) -> w.GridBox:
    """As many equal columns as there is room for."""
    most_width = "1fr" if stretch else f"{least_width}px"
    columns = f"repeat(auto-fit, minmax(min({least_width}px, 100%), {most_width}))"
    return w.GridBox(children, layout={"grid_template_columns": columns})


def fields(*children: w.Widget) -> w.GridBox:
    """Menus and boxes for text, in columns."""
    return grid(_FIELD_WIDTH, *children, stretch=False)


def row(*children: w.Widget, **css: str) -> w.HBox:
    """Side by side, and onto further lines where the output is narrow."""
    return w.HBox(children, layout={"flex_flow": "row wrap", "align_items": "flex-start"} | css)


def column(*children: w.Widget, **css: str) -> w.VBox:
    """One above another."""
    return w.VBox(children, layout=css)


def side_bar(*children: w.Widget) -> w.VBox:
    """The column of controls to the left of the maps."""
    return column(*children, flex="0 0 auto", width=f"{SIDE_WIDTH + 4}px")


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


def on_change(control: w.ValueWidget, callback: Callable[[], None]) -> None:
    """Call back, with no arguments, whenever a control's value changes."""
    control.observe(lambda _: callback(), "value")


class Guard:
    """Tells a user's changes of some controls from the program's own."""

    def __init__(self) -> None:
        self._depth = 0

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Set controls without calling back."""
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    @property
    def is_quiet(self) -> bool:
        return self._depth > 0

    def watch(self, control: w.ValueWidget, callback: Callable[[], None]) -> None:
        """Call back when a user changes a control."""
        on_change(control, lambda: None if self.is_quiet else callback())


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
