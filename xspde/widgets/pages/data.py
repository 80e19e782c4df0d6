"""The first step: to bring data, say what their columns are, and mend them."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import ipywidgets as w
import numpy as np
import pandas as pd
import xarray as xr

from xspde.widgets.blocks import layout
from xspde.widgets.data import columns, files, times
from xspde.widgets.data.boundaries import BoundaryFile
from xspde.widgets.data.drops import Drop
from xspde.widgets.data.recipe import NO_TIME, Prepared
from xspde.widgets.data.sources import from_file
from xspde.widgets.data.systems import SYSTEMS, CoordinateSystem, placement
from xspde.widgets.messages import error_text
from xspde.widgets.pages.controls import FilePicker
from xspde.widgets.pages.page import Page
from xspde.widgets.work.options import OF_THE_FILE
from xspde.widgets.work.state import Workbench
from xspde.widgets.work.wording import LABELS, TIME_KINDS, all_in_words, in_words

_PREVIEW_ROWS = 5
_PREVIEW_COLUMNS = 40
_AUTOMATIC = ("Automatic", None)
_UNITS = [("As the data say", None), ("Metres", "m"), ("Kilometres", "km"), ("Feet", "ft")]


class DataPage(Page):
    """It shows the data in use, or else the attempt that failed, so that it can be corrected."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(bench)
        self._shown: Prepared | None = None
        self._file = FilePicker(
            "data",
            "A table (CSV, Excel), a GIS file of points, NetCDF or a GeoTIFF",
            files.DATA,
            self._data_picked,
            bench.refuse,
            is_optional=False,
        )
        self._preview = w.HTML()
        self._mend_all = layout.button(
            "Mend the sure faults",
            self._mend_sure_faults,
            style="warning",
            tip="Ticks those below that no data could want. Your file stays as it is.",
        )
        self._findings = w.VBox()
        self._findings_box = w.VBox([layout.heading("Faults"), self._findings, self._mend_all])
        self._details = w.VBox(
            [self._preview, self._findings_box, *self._make_pickers(), *self._make_extras()]
        )
        self._reading_box = self._make_reading_menus()
        self._undo = layout.button("Undo", bench.undo, tip="Take back the last change of the data")
        top = layout.row(self._file, self._undo, justify_content="space-between")
        self.children = [top, self.notice, self._details, self._reading_box]

    def show(self) -> None:
        bench = self._bench
        self._undo.disabled = not bench.can_undo
        data = bench.attempt or bench.data
        if bench.asked is not None:
            self._shown = None  # the controls are ahead of the data
        elif data is not self._shown:
            self._shown = data
            self._show_data(data)
        self._show_state(data)

    def _show_data(self, data: Prepared) -> None:
        recipe, source = data.recipe, data.recipe.source
        with self._guard.quietly():
            sheets = [] if source is None else source.sheets
            options = [_AUTOMATIC, *zip(sheets, sheets, strict=True)]
            layout.refill_menu(self._reading["sheet"], options, None)
            layout.set_visible(self._reading["sheet"], len(sheets) > 1)
            for keyword, menu in self._reading.items():
                layout.refill_menu(menu, menu.options, getattr(recipe.reading, keyword))
            self._show_pickers(data)
            self._is_coast.value = recipe.is_coast
        self._file.show(None if source is None else source.title)
        self._covariates.show(None if recipe.covariates is None else recipe.covariates.title)
        self._boundary.show(None if recipe.boundary is None else recipe.boundary.title)
        layout.set_visible(self._is_coast, recipe.boundary is not None)
        layout.set_visible(self._details, source is not None)
        layout.set_visible(self._reading_box, source is not None and source.is_table)
        is_unread = source is not None and not data.ds.variables
        if is_unread:
            self._reading_box.selected_index = 0  # the cure may be there
        last = (
            [self._reading_box, self._details] if is_unread else [self._details, self._reading_box]
        )
        self.children = [*self.children[:2], *last]
        self._preview.value = _preview(data.ds)
        self._show_findings(data)

    # The controls

    def _make_pickers(self) -> list[w.Widget]:
        self.east = layout.menu("East", "The column with the longitude, the easting or x")
        self.north = layout.menu("North", "The column with the latitude, the northing or y")
        self.system = layout.menu(
            LABELS["crs"], "It places the maps in a GIS, and aligns other files.", SYSTEMS.items()
        )
        self._epsg = w.Text(
            description="or its EPSG code",
            tooltip="For a system that is not in the list",
            placeholder="such as 31370",
            continuous_update=False,
            **layout.FIELD,
        )
        self.unit = layout.menu("Unit of length", "That of flat coordinates", _UNITS)
        self.codes = w.Text(
            description=LABELS["na_values"],
            tooltip="Values that mean “not measured” in every column, parted by semicolons",
            placeholder="such as -999; lost",
            continuous_update=False,
            **layout.FIELD,
        )
        self.time = layout.menu(LABELS["time"], "The column that tells one map from the next")
        self.linked = layout.menu(
            "The times",
            "Linked times fill one another's gaps, and need more computing.",
            [(words, keyword == "time") for keyword, words in TIME_KINDS.items()],
        )
        self.digits = layout.menu(
            "Its numbers",
            "How to read a time such as 20050215",
            [("Are dates", True), ("Are plain numbers", False)],
        )
        watch = self._guard.watch
        watch(self.east, self._axes_picked)
        watch(self.north, self._axes_picked)
        watch(self.system, lambda: self._use_system(self.system.value))
        watch(self._epsg, self._epsg_typed)
        watch(self.codes, self._codes_typed)
        fields = {
            "unit": self.unit,
            "time": self.time,
            "digits_are_dates": self.digits,
            "linked": self.linked,
        }
        for name, menu in fields.items():
            watch(menu, partial(self._field_picked, name, menu))
        controls = [self.east, self.north, self.system, self._epsg, self.codes, *fields.values()]
        return [layout.heading("Columns"), layout.fields(*controls)]

    def _make_extras(self) -> list[w.Widget]:
        self._covariates = FilePicker(
            "a covariate grid",
            "Such as elevation: a GeoTIFF, NetCDF, or a table with a row for each cell",
            files.DATA,
            self._covariates_picked,
            self._bench.refuse,
        )
        self._boundary = FilePicker(
            "a boundary",
            "The study area: a GIS file of polygons, or a table of its corners",
            files.OUTLINES,
            self._boundary_picked,
            self._bench.refuse,
        )
        self._is_coast = layout.checkbox(
            "It is a coast: nothing is correlated across the land",
            tip="For a lake or a bay. Otherwise the boundary only masks the maps.",
        )
        self._guard.watch(self._is_coast, partial(self._field_picked, "is_coast", self._is_coast))
        return [layout.heading("Optional"), self._covariates, self._boundary, self._is_coast]

    def _make_reading_menus(self) -> w.Accordion:
        self._reading = {"sheet": layout.menu(LABELS["sheet"], "The part of the file to read")}
        for option in OF_THE_FILE:
            entries = [_AUTOMATIC, *option.choices.items()]
            self._reading[option.keyword] = layout.menu(option.label, option.tip, entries)
        for keyword, menu in self._reading.items():
            self._guard.watch(menu, partial(self._reading_picked, keyword))
        return w.Accordion(
            [layout.fields(*self._reading.values())], titles=["How the file is read"]
        )

    # From a choice to a recipe

    def _field_picked(self, name: str, control: w.ValueWidget) -> None:
        self._bench.change_data(**{name: control.value})

    def _data_picked(self, path: Path | None) -> None:
        if path is not None:
            self._bench.open(from_file(path))

    def _covariates_picked(self, path: Path | None) -> None:
        self._bench.change_data(covariates=None if path is None else from_file(path))

    def _boundary_picked(self, path: Path | None) -> None:
        boundary = None if path is None else BoundaryFile(path)
        self._bench.change_data(boundary=boundary, is_coast=False)

    def _axes_picked(self) -> None:
        if self.east.value is not None and self.north.value is not None:
            self._bench.change_data(coords=(self.east.value, self.north.value))

    def _use_system(self, system: CoordinateSystem) -> None:
        reading = replace(self._bench.recipe.reading, crs=system.crs)
        self._bench.change_data(geometry=system.geometry, reading=reading)

    def _epsg_typed(self) -> None:
        typed = self._epsg.value.strip()
        self._use_system(
            CoordinateSystem(crs=f"EPSG:{typed}" if typed.isdecimal() else typed or None)
        )

    def _codes_typed(self) -> None:
        words = [word.strip() for word in self.codes.value.split(";") if word.strip()]
        reading = replace(self._bench.recipe.reading, na_values=tuple(map(_code, words)))
        self._bench.change_data(reading=reading)

    def _reading_picked(self, keyword: str) -> None:
        reading = replace(self._bench.recipe.reading, **{keyword: self._reading[keyword].value})
        self._bench.change_data(reading=reading)

    def _mend_sure_faults(self) -> None:
        bench = self._bench
        sure = {finding.key for finding in (bench.attempt or bench.data).unmended}
        bench.change_data(mends=bench.recipe.mends | sure)

    def _finding_ticked(self, key: str, box: w.Checkbox) -> None:
        mends = self._bench.recipe.mends
        self._bench.change_data(mends=mends | {key} if box.value else mends - {key})

    def _restore(self, drop: Drop) -> None:
        self._bench.change_data(drops=tuple(own for own in self._bench.recipe.drops if own != drop))

    # From prepared data to the page

    def _show_pickers(self, data: Prepared) -> None:
        recipe, in_use = data.recipe, self._bench.data
        if data.axes is None and (recipe.source, recipe.coords) == (
            in_use.recipe.source,
            in_use.recipe.coords,
        ):
            data = in_use  # the attempt failed before it came to the columns
        axes = data.axes
        numeric = [("Choose…", None), *((name, name) for name in columns.numeric(data.ds))]
        named = recipe.coords if isinstance(recipe.coords, tuple) else ()
        east, north, *_ = (*(named if axes is None else axes), None, None)
        layout.refill_menu(self.east, numeric, east)
        layout.refill_menu(self.north, numeric, north)

        system = CoordinateSystem(recipe.geometry, recipe.reading.crs)
        is_listed = system in SYSTEMS.values()
        typed = [] if is_listed else [(str(system.crs), system)]
        layout.refill_menu(self.system, [*SYSTEMS.items(), *typed], system)
        self._epsg.value = "" if is_listed else str(system.crs)
        self.unit.value = recipe.unit
        self.unit.disabled = axes is not None and axes.spherical
        self.codes.value = "; ".join(map(str, recipe.reading.na_values))

        names = [] if axes is None else times.candidates(data.ds, axes)
        entries = [("None: one map", NO_TIME), *((name, name) for name in names)]
        layout.refill_menu(self.time, entries, None if data.times is None else data.times.name)
        layout.set_visible(self.digits, data.time_has_digits)
        self.digits.value = recipe.digits_are_dates
        layout.set_visible(self.linked, data.times is not None)
        if data.times is not None:
            self.linked.value = data.times.linked

    def _show_findings(self, data: Prepared) -> None:
        lines = []
        for finding in data.findings:
            box = layout.checkbox(finding.text, finding.key in data.recipe.mends)
            layout.on_change(box, partial(self._finding_ticked, finding.key, box))
            lines.append(box)
        for drop in data.recipe.drops:
            lines.append(
                layout.checkbox(f"Drop {drop.what} at {drop.where}, as picked on a map.", True)
            )
            layout.on_change(lines[-1], partial(self._restore, drop))
        layout.refill(self._findings, [box.add_class("xspde-wrapping") for box in lines])
        layout.set_visible(self._findings_box, bool(lines))
        layout.set_visible(self._mend_all, bool(data.unmended))

    def _show_state(self, data: Prepared) -> None:
        self.notice.remark(all_in_words(data.remarks))
        if data.error is not None:
            may_cure = data.unmended and data.region is None
            cure = ["“Mend the sure faults” below may cure this."] if may_cure else []
            in_use = self._bench.data
            if in_use.region is not None:
                cure.append(f"Nothing has changed, and {in_use.recipe.title} is still in use.")
            self.notice.say(in_words(error_text(data.error)), *cure, kind="error")
        elif data.region is None:
            self.notice.say("Begin with a file that has coordinates and measurements.")
        else:
            lines = [f"{_size(data)} {placement(data.region, data.recipe.reading.crs)}"]
            if data.covariates is not None:
                names = data.covariates.names
                ticked = [name for name in self._bench.settings.covariates if name in names]
                lines.append(
                    f"The covariate grid has {', '.join(names)}. The fit will use "
                    f"{', '.join(ticked) or 'none of them'}, as ticked on the Model page."
                )
            self.notice.say(*lines, kind="warning" if data.unmended else "good")


def _code(word: str) -> str | float:
    """A missing-value code as the number that it spells, if it does."""
    try:
        number = float(word.replace("−", "-").replace(",", "."))
    except ValueError:
        return word
    return number if np.isfinite(number) else word


def _size(data: Prepared) -> str:
    sizes = list(data.ds.sizes.items())
    if len(sizes) == 1:
        size = f"{sizes[0][1]:,} rows"
    else:
        size = " × ".join(f"{count:,} {dim}" for dim, count in sizes)
    if data.times is None:
        return f"{size}."
    labels = data.times.labels
    return f"{size}, at {len(labels):,} times from {labels[0]} to {labels[-1]}."


def _preview(ds: xr.Dataset) -> str:
    """The first rows, along the last dimension of data that have several."""
    dims = list(ds.dims)
    names = [name for name, own in ds.variables.items() if own.ndim][:_PREVIEW_COLUMNS]
    if not names or not all(ds.sizes.values()):
        return ""
    first = ds.isel(dict.fromkeys(dims[:-1], 0)).head({dims[-1]: _PREVIEW_ROWS})
    sizes = dict(first.sizes)
    cells = [list(map(_cell, first.variables[name].set_dims(sizes).values)) for name in names]
    head = [
        f"{name} [{unit}]" if (unit := ds[name].attrs.get("units")) else str(name) for name in names
    ]
    return layout.table(head, zip(*cells, strict=True))


def _cell(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, np.floating):
        return (
            f"{float(str(value)):.10g}"  # by its text, a float32 has no more digits than it knows
        )
    return str(value)
