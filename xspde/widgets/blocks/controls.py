"""Controls that show the program's value, and call back only with a value that a user sets."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeAlias, TypeVar

import ipywidgets as w

Value = TypeVar("Value")
OnSet: TypeAlias = Callable[[Any], None]

# For a control with a name, in `layout.fields`.
_FIELD = {"layout": {"width": "auto"}, "style": {"description_width": "128px"}}


class Guard:
    """A flag that is raised while the program, and not a user, changes a widget."""

    def __init__(self) -> None:
        self.is_quiet = False

    @contextmanager
    def quietly(self) -> Iterator[None]:
        was_quiet, self.is_quiet = self.is_quiet, True
        try:
            yield
        finally:
            self.is_quiet = was_quiet


class Control(w.ValueWidget, Generic[Value]):
    """A mixin for an input widget, which calls `on_set` with each value that a user sets."""

    value: Any

    def __init__(self, on_set: OnSet, **traits: object) -> None:
        super().__init__(**traits)
        self._guard = Guard()
        self.observe(lambda _: None if self._guard.is_quiet else on_set(self.value), "value")

    def show(self, value: Value) -> None:
        """Show the program's value, without calling back."""
        with self._guard.quietly():
            self.value = value


class Menu(Control[object], w.Dropdown):
    """A menu of values, or of pairs (words, value). With a `name` it is one of `layout.fields`."""

    options: tuple[tuple[str, object], ...]

    def __init__(
        self,
        on_set: OnSet,
        options: Iterable[object] = (),
        *,
        name: str = "",
        tip: str = "",
        **css: str,
    ) -> None:
        look = _FIELD if name else {"layout": {"min_width": "0"} | css}
        super().__init__(on_set, options=_pairs(options), description=name, tooltip=tip, **look)

    def show(self, value: object, options: Iterable[object] | None = None) -> None:
        """Show a value, among new entries if they are given. If it is missing, show the first."""
        entries = self.options if options is None else _pairs(options)
        values = [choice for _, choice in entries]
        with self._guard.quietly():
            if entries != self.options:
                self.options = entries
            if values:
                self.index = values.index(value) if value in values else 0


class Switch(Control[str], w.ToggleButtons):
    """Buttons of which one is down."""

    def __init__(self, on_set: OnSet, options: Iterable[object]) -> None:
        super().__init__(on_set, options=tuple(options), style={"button_width": "auto"})


class CheckBox(Control[bool], w.Checkbox):
    """A check box that is as wide as its text."""

    def __init__(self, on_set: OnSet, text: str, value: bool = False, *, tip: str = "") -> None:
        super().__init__(
            on_set,
            value=value,
            # It cannot hold HTML, so the dollar signs that would make a formula are lookalikes.
            description=text.replace("$", "＄"),
            tooltip=tip,
            indent=False,
            layout={"width": "auto", "max_width": "100%", "margin": "2px 14px 2px 2px"},
        )


class TextBox(Control[str], w.Text):
    """A box that reports its text when that is complete. With a `name` it is a field."""

    def __init__(
        self, on_set: OnSet, *, tip: str, name: str = "", example: str = "", **css: str
    ) -> None:
        super().__init__(
            on_set,
            description=name,
            tooltip=tip,
            placeholder=f"such as {example}" if example else "",
            continuous_update=False,
            **(_FIELD if name else {"layout": css}),
        )


def _pairs(options: Iterable[object]) -> tuple[tuple[str, object], ...]:
    return tuple(entry if isinstance(entry, tuple) else (str(entry), entry) for entry in options)
