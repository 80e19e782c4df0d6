"""Controls that are made of several widgets. Each shows what it is told, and reports each act."""

import re
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.controls import CheckBox, Control, Menu, TextBox
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.data import files
from xspde.widgets.data.times import Times
from xspde.widgets.digits import typed_number
from xspde.widgets.messages import REFUSALS
from xspde.widgets.work.layers import Limit

_MAYBE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")

# Jupyter closes the connection on a message of over 10 MiB, and the button is then dead for good.
# So the browser has to hold such files back, and press a hidden button instead. The upload's
# <input> is not in the page, and can only be caught as it is clicked.
_MOST_UPLOADED = 10_000_000
_SIZE_GUARD = f"""<style onload="
const picker = this.closest('.xspde-picker');
const guard = event => {{
  if ([...event.target.files].reduce((sum, file) => sum + file.size, 0) > {_MOST_UPLOADED}) {{
    event.stopImmediatePropagation();
    picker.querySelector('.xspde-too-large').click();
  }}
}};
picker?.addEventListener('click', () => {{
  const inputs = HTMLInputElement.prototype;
  inputs.click = function () {{
    delete inputs.click;
    this.addEventListener('change', guard, true);
    this.click();
  }};
  setTimeout(() => delete inputs.click);
}}, true)"></style>"""
_TOO_LARGE = (
    f"Jupyter passes at most {_MOST_UPLOADED / 1e6:.0f} MB to a widget. Drag the file into "
    "Jupyter's file browser, beside the notebook. Then press “Refresh”, and open it from the menu."
)


class Choices(w.HBox):
    """Check boxes whose labels are users' names. `changed` is told the ticked ones."""

    def __init__(self, title: str, tip: str, changed: Callable[[tuple[str, ...]], None]) -> None:
        self._changed = changed
        self.boxes: dict[str, CheckBox] = {}
        self._row = layout.row(flex="1 1 0", min_width="0", max_height="130px")
        heading = layout.label(title, bold=True, width="80px")
        heading.tooltip = tip
        super().__init__([heading, self._row], layout={"align_items": "flex-start"})
        self.add_class(f"xspde-{title.lower()}")

    def show(self, names: Sequence[str], ticked: Collection[str]) -> None:
        if list(names) != list(self.boxes):
            self.boxes = {name: CheckBox(self._ticked, name, name in ticked) for name in names}
            layout.refill(self._row, list(self.boxes.values()))
        for name, box in self.boxes.items():
            box.show(name in ticked)
        layout.set_visible(self, bool(names))

    def _ticked(self, _: bool) -> None:
        self._changed(tuple(name for name, box in self.boxes.items() if box.value))


class FilePicker(w.HBox):
    """Uploads a file, or chooses one that is already in the notebook's folder.

    `picked` is told its path, or None if an optional file is removed. `refused` is told why an
    upload could not be taken.
    """

    def __init__(
        self,
        thing: str,
        tip: str,
        suffixes: Sequence[str],
        picked: Callable[[Path | None], None],
        refused: Callable[[Exception], None],
        *,
        is_optional: bool = True,
    ) -> None:
        self._suffixes = suffixes
        self._picked = picked
        self._refused = refused
        self._upload = w.FileUpload(
            description=f"Upload {thing}",
            tooltip=tip,
            accept=",".join([*suffixes, *files.SIDECARS]),
            multiple=True,
            button_style="" if is_optional else "info",
            layout={"width": "215px"},
        )
        self._menu = Menu(
            self._chosen,
            tip="Files beside the notebook. Use this for one over 10 MB, which a browser cannot "
            "upload here.",
            width="215px",
        )
        self._title = w.HTML()
        self._remove = layout.button("Remove", lambda: picked(None))
        self._is_optional = is_optional
        refresh = layout.button("Refresh", self._list_folder, tip="List the folder again")
        too_large = layout.button("Too large", lambda: refused(ValueError(_TOO_LARGE)))
        hidden = w.Box([too_large.add_class("xspde-too-large"), w.HTML(_SIZE_GUARD)])
        layout.set_visible(hidden, False)
        controls = [self._upload, self._menu, refresh, self._title, self._remove, hidden]
        super().__init__(controls, layout={"flex_flow": "row wrap"})
        self.add_class("xspde-picker")
        self._upload.observe(lambda _: self._uploaded(), "value")
        self.show(None)

    def show(self, title: str | None) -> None:
        """Name what is in use, and list the folder anew."""
        self._title.value = "" if title is None else f"<b>{layout.html(title)}</b>"
        layout.set_visible(self._remove, self._is_optional and title is not None)
        self._list_folder()

    def _list_folder(self) -> None:
        nearby = [(path.as_posix(), path) for path in files.nearby(self._suffixes)]
        self._menu.show(None, [("or open one from the folder…", None), *nearby])

    def _uploaded(self) -> None:
        uploaded = {file["name"]: bytes(file["content"]) for file in self._upload.value}
        if not uploaded:
            return
        try:
            path = files.keep_upload(uploaded, self._suffixes)
        except REFUSALS as error:
            self._refused(error)
        else:
            self._picked(path)
        self._upload.value = ()  # or the same file could not be uploaded again

    def _chosen(self, path: Path | None) -> None:
        if path is not None:
            self._picked(path)
            self._list_folder()


class _StepSlider(Control[int], w.IntSlider):
    """A slider that the program may move, because its ends never change."""


class Stepper(w.Box):
    """A slider over whole numbers from 0. `moved` is told where a user has put it.

    A browser sends a slider's old value back when its ends change, as if it had been moved. So for
    other ends there is a new slider.
    """

    def __init__(self, name: str, moved: Callable[[int], None]) -> None:
        super().__init__(layout={"flex": "1 1 150px", "max_width": "700px"})
        self._name = name
        self._moved = moved

    def show(self, count: int, position: int) -> None:
        if not self.children or self.slider.max != count - 1:
            self.slider: _StepSlider = _StepSlider(
                self._moved, value=position, max=count - 1, readout=False, layout={"width": "100%"}
            )
            layout.refill(self, [self.slider.add_class(f"xspde-{self._name}")])
        self.slider.show(position)


class TimeBar(w.HBox):
    """A slider over some times, which is hidden without any. `chosen` is told a time's label."""

    def __init__(self, chosen: Callable[[str], None]) -> None:
        self._chosen = chosen
        self._labels = [""]
        self._step = 0
        self.stepper = Stepper("time", self._go_to)
        earlier = layout.button("Earlier", partial(self._move, -1))
        later = layout.button("Later", partial(self._move, 1))
        super().__init__([layout.label("Time"), self.stepper, earlier, later])
        self.layout.flex = "1 1 340px"

    def show(self, times: Times | None, step: int) -> None:
        self._labels, self._step = [""] if times is None else times.labels, step
        self.stepper.show(len(self._labels), step)
        layout.set_visible(self, len(self._labels) > 1)

    def _move(self, steps: int) -> None:
        self._go_to(min(max(self._step + steps, 0), len(self._labels) - 1))

    def _go_to(self, step: int) -> None:
        self._chosen(self._labels[step])


class Threshold(w.HBox):
    """Controls that tell `chosen` a variable and its threshold, or None for its last one."""

    def __init__(self, chosen: Callable[[str, float | None], None]) -> None:
        self._chosen = chosen
        self._stops: tuple[float, ...] = ()
        self.variable = Menu(lambda name: chosen(name, None), width="130px")
        self.stepper = Stepper(
            "threshold", lambda position: chosen(self.variable.value, self._stops[position])
        )
        # A browser's own box for numbers would drop the comma of 0,8 and give 8.
        self.number = TextBox(self._typed, tip="Type a legal limit here", width="100px")
        self.number.add_class("xspde-limit")
        self.notice = Notice()
        above = layout.row(self.variable, layout.label("above"), self.number)
        super().__init__([above, self.stepper, self.notice], layout={"flex_flow": "row wrap"})

    def show(self, names: Sequence[str], limit: Limit | None) -> None:
        """Show a threshold of one of the named variables. Without one, hide the controls."""
        layout.set_visible(self, limit is not None)
        self.notice.say()
        if limit is not None:
            self._stops = limit.stops
            self.stepper.show(len(limit.stops), limit.stops.index(limit.value))
            self.variable.show(limit.variable, names)
            self.number.show(f"{limit.value:.10g}")

    def _typed(self, text: str) -> None:
        typed = text.strip().replace("−", "-")
        value = typed_number(typed)
        if value is not None and not _MAYBE_THOUSANDS.fullmatch(typed):
            self.notice.say()
            self._chosen(self.variable.value, value)
        else:
            self.notice.say(
                f"“{typed}” is not clear as a number, so the map is as it was. Write it like 1500 "
                "or 1.5.",
                kind="error",
            )
