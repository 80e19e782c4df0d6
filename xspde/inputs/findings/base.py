"""A fault of the data, and the change that would mend it."""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, Self

import xarray as xr

from xspde.common.messages import Message, Part


class Cure(NamedTuple):
    """`apply` does to a Dataset what the Python `code` does to `ds`."""

    words: str
    code: str
    apply: Callable[[xr.Dataset], xr.Dataset]
    is_sure: bool = False  # whether no data could want the fault


class Finding(Message):
    """Something that looks wrong. A `serious` one can spoil the maps, and `fit` warns of it."""

    kind: str
    serious: bool
    cure: Cure | None

    def __new__(
        cls,
        cause: Part,
        *remedies: Part,
        names: Iterable[Hashable] = (),
        kind: str = "",
        serious: bool = True,
        cure: Cure | None = None,
    ) -> Self:
        finding = super().__new__(cls, cause, *remedies, names=names)
        finding.kind, finding.serious, finding.cure = kind, serious, cure
        return finding

    @property
    def key(self) -> tuple[Hashable, ...]:
        """What stays the same while the data change a little."""
        return self.kind, *self.names
