"""A cache for slow results that most changes of a widget leave as they were."""

from collections.abc import Callable
from typing import Generic, TypeVar

from xspde.common import collected_warnings, warn

Value = TypeVar("Value")


class LastValue(Generic[Value]):
    """A cache of one value, which is made anew when its key changes."""

    def __init__(self) -> None:
        # One tuple, so that a second thread never sees a key with another key's value.
        self._entry: tuple[object, Value, list[str]] | None = None

    @property
    def value(self) -> Value | None:
        """The last value that was made, if any."""
        return None if self._entry is None else self._entry[1]

    def get(self, key: object, make: Callable[[], Value]) -> Value:
        """The value for a key. The warnings of its making still hold, so they are given again."""
        entry = self._entry
        if entry is None or entry[0] != key:
            with collected_warnings() as remarks:
                self._entry = entry = (key, make(), remarks)
        _, value, remarks = entry
        for remark in remarks:
            warn(remark)
        return value
