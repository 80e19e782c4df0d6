"""A page's maps, on which a click pins a place, and offers to drop what was measured there."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.atlas import Atlas
from xspde.widgets.blocks.maps import Contents, Map
from xspde.widgets.data.drops import Drop
from xspde.widgets.data.recipe import Prepared
from xspde.widgets.work.observations import possible_drops
from xspde.widgets.work.state import Workbench


class MapStage(w.VBox):
    """A page's maps. The page lays out `tools`, which move them, and the buttons `drops`."""

    def __init__(self, bench: Workbench, *, names_pin: bool = True) -> None:
        super().__init__()
        self._names_pin = names_pin
        self.atlas: Atlas | None = None
        self.tools = w.VBox()
        self.drops = w.VBox()
        self._bench = bench
        self._data: Prepared | None = None
        self._asked: tuple[Sequence[str], int | None] = ((), None)
        self._offered: list[Drop] = []

    @property
    def maps(self) -> Sequence[Map]:
        return [] if self.atlas is None else self.atlas.maps

    def draw(self, data: Prepared, contents: Sequence[Contents]) -> None:
        """Show maps of some data. The zoom stays as long as the data cover the same box."""
        if self.atlas is None or self._data is None or _frame(data) != _frame(self._data):
            self.atlas = Atlas(
                data.ready_region, box=data.box, on_click=lambda place: self._bench.look(pin=place)
            )
            self.atlas.children = self.atlas.children[1:]
            self.tools.children = [self.atlas.viewport]
            layout.refill(self, [self.atlas])
        self._data = data
        pin = self._bench.viewing.pin
        outline, place = data.outline, pin and pin[:2]
        self.atlas.show([replace(content, outline=outline, pin=place) for content in contents])
        self.follow_pin(*self._asked)

    def follow_pin(self, names: Sequence[str], step: int | None) -> None:
        """Mark the pin. At a site, offer to drop it, or one of these variables at this step."""
        self._asked = names, step
        bench, pin = self._bench, self._bench.viewing.pin
        for view in self.maps:
            view.pin(pin and pin[:2])
        offered = []
        data = self._data
        if pin is not None and data is not None and data.recipe.source is bench.data.recipe.source:
            offered = possible_drops(data, names, pin, step)
            offered = [drop for drop in offered if drop not in bench.data.recipe.drops]
        if offered != self._offered:
            self._offered = offered
            where = [layout.hint(f"At {drop.where}:") for drop in offered[-1:] if self._names_pin]
            layout.refill(self.drops, [*where, layout.row(*map(self._button, offered))])

    def _button(self, drop: Drop) -> w.Button:
        tip = (
            f"{drop.what} at {drop.where}. Your file stays as it is, and the Data page undoes this."
        )
        return layout.button(f"Drop {drop.what}", partial(self._bench.drop, drop), tip=tip)


def _frame(data: Prepared) -> tuple[object, ...]:
    """All that an atlas takes from the data."""
    region = data.ready_region
    return data.box, region.names, region.unit, region.spherical, region.first_longitude
