"""The first step: to bring data, say what their columns are, and mend them."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path

import ipywidgets as w
import numpy as np
import pandas as pd
import xarray as xr

from xspde.common.units import in_name
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.controls import CheckBox, Menu, TextBox
from xspde.widgets.data import columns, files, times
from xspde.widgets.data.boundaries import BoundaryFile
from xspde.widgets.data.drops import Drop
from xspde.widgets.data.recipe import NO_TIME, Prepared
from xspde.widgets.data.sources import TableSource, from_file
from xspde.widgets.data.systems import SYSTEMS, CoordinateSystem, placement
from xspde.widgets.digits import typed_number
from xspde.widgets.messages import error_text
from xspde.widgets.pages.controls import FilePicker
from xspde.widgets.pages.page import Page
from xspde.widgets.work.options import OF_THE_FILE, Option
from xspde.widgets.work.state import Workbench
from xspde.widgets.work.wording import LABELS, TIME_KINDS, all_in_words, in_words

_PREVIEW_ROWS = 5
_PREVIEW_COLUMNS = 40
_AUTOMATIC = ("Automatic", None)
_UNITS = [("As the data say", None), ("Metres", "m"), ("Kilometres", "km"), ("Feet", "ft")]


class DataPage(Page):
    """The data in use, or else the attempt that failed, so that it can be corrected."""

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
        sheets = [] if source is None else source.sheets
        self._reading["sheet"].show(None, [_AUTOMATIC, *zip(sheets, sheets, strict=True)])
        layout.set_visible(self._reading["sheet"], len(sheets) > 1)
        for keyword, menu in self._reading.items():
            menu.show(getattr(recipe.reading, keyword))
        self._show_pickers(data)
        self._is_coast.show(recipe.is_coast)
        self._file.show(None if source is None else source.title)
        self._covariates.show(None if recipe.covariates is None else recipe.covariates.title)
        self._boundary.show(None if recipe.boundary is None else recipe.boundary.title)
        layout.set_visible(self._is_coast, recipe.boundary is not None)
        layout.set_visible(self._details, source is not None)
        layout.set_visible(self._reading_box, isinstance(source, TableSource))
        last = [self._details, self._reading_box]
        if source is not None and not data.ds.variables:  # the cure may lie in how it is read
            self._reading_box.selected_index = 0
            last.reverse()
        self.children = [*self.children[:2], *last]
        self._preview.value = _preview(data.ds)
        self._show_findings(data)

    # The controls

    def _make_pickers(self) -> list[w.Widget]:
        change = self._bench.change_data
        self.east = Menu(
            self._axis_picked, name="East", tip="The column with the longitude, the easting or x"
        )
        self.north = Menu(
            self._axis_picked, name="North", tip="The column with the latitude, the northing or y"
        )
        self.system = Menu(
            self._use_system,
            SYSTEMS.items(),
            name=LABELS["crs"],
            tip="It places the maps in a GIS, and aligns other files.",
        )
        self._epsg = TextBox(
            self._epsg_typed,
            name="or its EPSG code",
            tip="For a system that is not in the list",
            example="31370",
        )
        self.codes = TextBox(
            self._codes_typed,
            name=LABELS["na_values"],
            tip="Values that mean “not measured” in every column, parted by semicolons",
            example="-999; lost",
        )
        self.unit = Menu(
            lambda unit: change(unit=unit),
            _UNITS,
            name="Unit of length",
            tip="That of flat coordinates",
        )
        self.time = Menu(
            lambda time: change(time=time),
            name=LABELS["time"],
            tip="The column that tells one map from the next",
        )
        self.digits = Menu(
            lambda are_dates: change(digits_are_dates=are_dates),
            [("Are dates", True), ("Are plain numbers", False)],
            name="Its numbers",
            tip="How to read a time such as 20050215",
        )
        self.linked = Menu(
            lambda linked: change(linked=linked),
            [(words, keyword == "time") for keyword, words in TIME_KINDS.items()],
            name="The times",
            tip="Linked times fill one another's gaps, and need more computing.",
        )
        of_place = self.east, self.north, self.system, self._epsg, self.codes, self.unit
        of_time = self.time, self.digits, self.linked
        return [layout.heading("Columns"), layout.fields(*of_place, *of_time)]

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
        self._is_coast = CheckBox(
            lambda is_coast: self._bench.change_data(is_coast=is_coast),
            "It is a coast: nothing is correlated across the land",
            tip="For a lake or a bay. Otherwise the boundary only masks the maps.",
        )
        return [layout.heading("Optional"), self._covariates, self._boundary, self._is_coast]

    def _make_reading_menus(self) -> w.Accordion:
        sheet = Option("sheet", LABELS["sheet"], "The part of the file to read")
        self._reading = {
            option.keyword: Menu(
                partial(self._change_reading, option.keyword),
                [_AUTOMATIC, *option.choices.items()],
                name=option.label,
                tip=option.tip,
            )
            for option in (sheet, *OF_THE_FILE)
        }
        menus = layout.fields(*self._reading.values())
        return w.Accordion([menus], titles=["How the file is read"])

    # From a choice to a recipe

    def _data_picked(self, path: Path | None) -> None:
        if path is not None:
            self._bench.open(from_file(path))

    def _covariates_picked(self, path: Path | None) -> None:
        self._bench.change_data(covariates=None if path is None else from_file(path))

    def _boundary_picked(self, path: Path | None) -> None:
        boundary = None if path is None else BoundaryFile(path)
        self._bench.change_data(boundary=boundary, is_coast=False)

    def _axis_picked(self, _: str | None) -> None:
        if self.east.value is not None and self.north.value is not None:
            self._bench.change_data(coords=(self.east.value, self.north.value))

    def _use_system(self, system: CoordinateSystem) -> None:
        reading = replace(self._bench.recipe.reading, crs=system.crs)
        self._bench.change_data(geometry=system.geometry, reading=reading)

    def _epsg_typed(self, typed: str) -> None:
        code = typed.strip()
        self._use_system(CoordinateSystem(crs=f"EPSG:{code}" if code.isdecimal() else code or None))

    def _codes_typed(self, typed: str) -> None:
        words = [word.strip() for word in typed.split(";") if word.strip()]
        codes = (word if (number := typed_number(word)) is None else number for word in words)
        self._change_reading("na_values", tuple(codes))

    def _change_reading(self, keyword: str, value: object) -> None:
        reading = replace(self._bench.recipe.reading, **{keyword: value})  # type: ignore[arg-type]
        self._bench.change_data(reading=reading)

    def _mend_sure_faults(self) -> None:
        bench = self._bench
        sure = {finding.key for finding in (bench.attempt or bench.data).unmended}
        bench.change_data(mends=bench.recipe.mends | sure)

    def _finding_ticked(self, key: Hashable, is_ticked: bool) -> None:
        mends = self._bench.recipe.mends
        self._bench.change_data(mends=mends | {key} if is_ticked else mends - {key})

    def _restore(self, drop: Drop, _is_ticked: bool) -> None:
        drops = self._bench.recipe.drops
        self._bench.change_data(drops=tuple(other for other in drops if other != drop))

    # From prepared data to the page

    def _show_pickers(self, data: Prepared) -> None:
        recipe, in_use = data.recipe, self._bench.data
        is_same_file = recipe.source is in_use.recipe.source
        if data.axes is None and is_same_file and recipe.coords == in_use.recipe.coords:
            data = in_use  # the attempt failed before it came to the columns
        axes = data.axes
        numeric = [("Choose…", None), *columns.numeric(data.ds)]
        named = recipe.coords if isinstance(recipe.coords, tuple) else ()
        east, north, *_ = (*(named if axes is None else axes), None, None)
        self.east.show(east, numeric)
        self.north.show(north, numeric)

        system = CoordinateSystem(recipe.geometry, recipe.reading.crs)
        is_listed = system in SYSTEMS.values()
        typed = [] if is_listed else [(str(system.crs), system)]
        self.system.show(system, [*SYSTEMS.items(), *typed])
        self._epsg.show("" if is_listed else str(system.crs))
        self.unit.show(recipe.unit)
        self.unit.disabled = axes is not None and axes.spherical
        self.codes.show("; ".join(map(str, recipe.reading.na_values)))

        names = [] if axes is None else times.candidates(data.ds, axes)
        self.time.show(data.time_name, [("None: one map", NO_TIME), *names])
        layout.set_visible(self.digits, data.time_has_digits)
        self.digits.show(recipe.digits_are_dates)
        layout.set_visible(self.linked, data.times is not None)
        if data.times is not None:
            self.linked.show(data.times.linked)

    def _show_findings(self, data: Prepared) -> None:
        lines = []
        for finding in data.findings:
            if finding.cure is None:
                lines.append(layout.hint(*all_in_words([finding])))
                continue
            is_mended = finding.key in data.recipe.mends
            on_tick = partial(self._finding_ticked, finding.key)
            lines.append(CheckBox(on_tick, f"{finding.cause} {finding.cure.words}", is_mended))
        for drop in data.recipe.drops:
            text = f"Drop {drop.what} at {drop.where}, as picked on a map."
            lines.append(CheckBox(partial(self._restore, drop), text, True))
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
    """A table of the first rows, along the last dimension of data that have several."""
    dims = list(ds.dims)
    names = [name for name, column in ds.variables.items() if column.ndim][:_PREVIEW_COLUMNS]
    if not names or not all(ds.sizes.values()):
        return ""
    first = ds.isel(dict.fromkeys(dims[:-1], 0)).head({dims[-1]: _PREVIEW_ROWS})
    sizes = dict(first.sizes)
    cells = [list(map(_cell, first.variables[name].set_dims(sizes).values)) for name in names]
    head = [
        f"{name} [{unit}]"
        if (unit := ds[name].attrs.get("units")) and unit != in_name(str(name))
        else str(name)
        for name in names
    ]
    return layout.table(head, zip(*cells, strict=True))


def _cell(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, np.floating):
        # Through its text, a float32 gets no more digits than it knows.
        return f"{float(str(value)):.10g}"
    return str(value)
