"""The side bar of the simulation widget: one control for each setting of one scale."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.controls import Menu
from xspde.widgets.blocks.sliders import NumberBox, NumberSlider, Stops, even_stops, log_stops
from xspde.widgets.digits import rounded
from xspde.widgets.models.draft import WHOLE_ORDERS, Draft
from xspde.widgets.models.settings import (
    Amplitude,
    AnisotropySetting,
    Coefficient,
    ColumnOrder,
    Margin,
    Setting,
    ShiftSetting,
)
from xspde.widgets.region import Region

_SD_STOPS = log_stops(1, 1)
_NU_STOPS = even_stops(0.2, 4, 0.05)
_CORRELATION_STOPS = even_stops(-0.99, 0.99, 0.01)
_RATIO_STOPS = even_stops(1, 8, 0.1)
_ANGLE_STOPS = even_stops(0, 180, 1)
_NOISE_ORDERS = (0, 1, 2, 3, 4)
_CELL = {"width": "0", "flex": "1 1 0"}
_NO_MARGINS = (
    "A range, a smoothness and a correlation do not describe these equations, so they have no "
    "sliders. Edit b, κ and α, or take the nearest model that they do describe. Its curves have "
    "another shape, and its correlations may be weaker."
)


class Arrangement(NamedTuple):
    """The facts about a draft and the view that decide which controls there are."""

    names: tuple[str, ...]
    scale: int
    as_tables: bool
    has_margins: bool
    is_fractional: bool

    @classmethod
    def of(cls, draft: Draft, scale: int, as_tables: bool) -> "Arrangement":
        # Each matters to only one view, and must not remake the other's controls under the mouse.
        has_margins = not as_tables and draft.scales[scale].margins is not None
        is_fractional = as_tables and draft.scales[scale].is_fractional
        return cls(draft.names, scale, as_tables, has_margins, is_fractional)


class Controls(w.VBox):
    """The controls of one scale. They show a draft, and report each act of a user."""

    def __init__(
        self,
        region: Region,
        draft: Draft,
        arrangement: Arrangement,
        on_set: Callable[[Setting, float], None],
        on_match: Callable[[], None],
    ) -> None:
        self.arrangement = arrangement
        self.by_setting: dict[Setting, NumberSlider | NumberBox | Menu] = {}
        self._region = region
        self._first_draft = draft
        self._on_set = on_set
        if arrangement.as_tables:
            main = self._tables()
        elif arrangement.has_margins:
            main = self._margins()
        else:
            main = self._amplitudes(on_match)
        title = "Anisotropy" if len(arrangement.names) == 1 else "Anisotropy and shift"
        folder = w.Accordion([w.VBox(self._directions())], titles=[title])
        super().__init__([*main, folder], layout={"flex": "0 0 auto"})

    def show(self, draft: Draft, *, except_for: Setting | None = None) -> None:
        """Show a draft of this arrangement. A refused setting stays, to be corrected."""
        for setting, control in self.by_setting.items():
            if setting != except_for:
                control.show(setting.read(draft))

    def _margins(self) -> list[w.Widget]:
        names, region = self.arrangement.names, self._region
        margin = partial(Margin, self.arrangement.scale)
        range_name = f"range [{region.unit}]" if region.unit in ("m", "km") else "range"
        range_stops = log_stops(1.2, 0.9, around=region.size / 4)
        children = []
        for j, name in enumerate(names):
            children += [
                layout.heading(name),
                self._slider(margin("range", (j,)), range_name, range_stops),
                self._slider(margin("sd", (j,)), "sd", _SD_STOPS),
                self._slider(margin("nu", (j,)), "smoothness", _NU_STOPS),
            ]
        for i, j in combinations(range(len(names)), 2):
            children += [
                layout.heading(f"{names[i]} with {names[j]}"),
                self._slider(margin("correlation", (i, j)), "correlation", _CORRELATION_STOPS),
            ]
        return children

    def _amplitudes(self, on_match: Callable[[], None]) -> list[w.Widget]:
        children = []
        for j, name in enumerate(self.arrangement.names):
            slider = self._slider(Amplitude(self.arrangement.scale, j), "sd", _SD_STOPS)
            children += [layout.heading(name), slider]
        match = layout.button("Take the nearest Matérn model", on_match)
        return [*children, layout.hint(_NO_MARGINS), match]

    def _tables(self) -> list[w.Widget]:
        variables = range(len(self.arrangement.names))
        entry = partial(Coefficient, self.arrangement.scale)

        def table(name: str, orders: Sequence[int] = ()) -> list[w.Widget]:
            return [self._row((entry(name, (i, j)) for j in variables), orders) for i in variables]

        children = [
            layout.label("Σⱼ bᵢⱼ (κᵢⱼ² − Δ)^(αᵢⱼ/2) xⱼ = fᵢ; row i, column j"),
            *[layout.heading("b"), *table("b")],
            *[layout.heading("κ"), *table("kappa")],
        ]
        if self.arrangement.is_fractional:
            orders = self._row(ColumnOrder(self.arrangement.scale, j) for j in variables)
            return [*children, layout.heading("α of each column"), orders]
        return [
            *children,
            *[layout.heading("α"), *table("alpha", WHOLE_ORDERS)],
            layout.heading("α and κ of each noise"),
            self._row((entry("noise_alpha", (i,)) for i in variables), _NOISE_ORDERS),
            self._row(entry("noise_kappa", (i,)) for i in variables),
        ]

    def _directions(self) -> list[w.Widget]:
        names, scale = self.arrangement.names, self.arrangement.scale
        largest = rounded(self._region.size / 4, 1)
        shift_stops = even_stops(-largest, largest, largest / 50)
        children = [
            self._slider(AnisotropySetting(scale, 0), "ratio", _RATIO_STOPS),
            self._slider(AnisotropySetting(scale, 1), "angle °", _ANGLE_STOPS),
        ]
        for j in range(1, len(names)):
            children += [
                layout.heading(f"{names[j]} against {names[0]}, in all scales"),
                self._slider(ShiftSetting(j, 0), "shift x", shift_stops),
                self._slider(ShiftSetting(j, 1), "shift y", shift_stops),
            ]
        return children

    def _slider(self, setting: Setting, name: str, stops: Stops) -> NumberSlider:
        value = setting.read(self._first_draft)
        slider = NumberSlider(name, stops, value, partial(self._on_set, setting))
        self.by_setting[setting] = slider
        return slider

    def _row(self, settings: Iterable[Setting], orders: Sequence[int] = ()) -> w.HBox:
        """A row of boxes for numbers, or of menus of `orders`."""
        cells = []
        for setting in settings:
            value, on_set = setting.read(self._first_draft), partial(self._on_set, setting)
            cell = Menu(on_set, orders, **_CELL) if orders else NumberBox(on_set, **_CELL)
            cell.show(value)
            self.by_setting[setting] = cell
            cells.append(cell)
        return w.HBox(cells)
