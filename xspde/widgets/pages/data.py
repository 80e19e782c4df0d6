"""The first step: to bring data, say what their columns are, and mend them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import ipywidgets as w
import numpy as np
import pandas as pd
import xarray as xr

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.notice import error_text
from xspde.widgets.data import columns, files, times
from xspde.widgets.data.boundaries import BoundaryFile
from xspde.widgets.data.recipe import NO_TIME, Prepared, Recipe
from xspde.widgets.data.sources import Source, from_file
from xspde.widgets.data.systems import SYSTEMS, CoordinateSystem, placement
from xspde.widgets.pages.controls import FilePicker
from xspde.widgets.pages.page import Page
from xspde.widgets.work.wording import LABELS, all_in_words, in_words

_PREVIEW_ROWS = 5
_PREVIEW_COLUMNS = 40
_AUTOMATIC = ("Automatic", None)
_UNITS = [("As the data say", None), ("Metres", "m"), ("Kilometres", "km"), ("Feet", "ft")]
# The menus that say how to read a table, by their keywords of `read_stations`.
_READING_MENUS: dict[str, list[tuple[str, object]]] = {
    "sheet": [],
    "decimal": [("A point: 1,250.5", "."), ("A comma: 1.250,5", ",")],
    "dayfirst": [("The day comes first", True), ("The month comes first", False)],
    "delimiter": [("Comma", ","), ("Semicolon", ";"), ("Tab", "\t"), ("Space", " "), ("Bar", "|")],
    "encoding": [
        ("Unicode", "utf-8"),
        ("Western European", "cp1252"),
        ("Central European", "cp1250"),
        ("Cyrillic", "cp1251"),
        ("Greek", "cp1253"),
        ("Turkish", "cp1254"),
        ("Chinese", "gb18030"),
        ("Japanese", "cp932"),
        ("Korean", "cp949"),
    ],
}


class DataPage(Page):
    """It shows prepared data, and tells `changed` the recipe that each choice makes of theirs."""

    def __init__(self, changed: Callable[[Recipe], None]) -> None:
        super().__init__()
        self._changed = changed
        self._recipe = Recipe()
        self._shown = Prepared(self._recipe)
        self._file = FilePicker(
            "data",
            "A table (CSV, Excel), a GIS file of points, NetCDF or a GeoTIFF",
            files.DATA,
            self._data_picked,
            self._data_refused,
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
        self.children = [self._file, self.notice, self._details, self._reading_box]

    def show(self, data: Prepared) -> None:
        """Set every control to a recipe, and show what it gave."""
        is_new_source = data.recipe.source is not self._shown.recipe.source
        self._shown, self._recipe = data, data.recipe
        recipe, source = data.recipe, data.recipe.source
        with self._guard.quietly():
            if is_new_source:
                sheets = [] if source is None else source.sheets()
                options = [_AUTOMATIC, *zip(sheets, sheets, strict=True)]
                layout.refill_menu(self._reading["sheet"], options, None)
                layout.set_visible(self._reading["sheet"], len(sheets) > 1)
            for keyword, menu in self._reading.items():
                menu.value = getattr(recipe.reading, keyword)
            self._show_pickers(data)
            self._is_coast.value = recipe.is_coast
        self._file.show(None if source is None else source.title)
        self._covariates.show(None if recipe.covariates is None else recipe.covariates.title)
        self._boundary.show(None if recipe.boundary is None else recipe.boundary.title)
        layout.set_visible(self._is_coast, recipe.boundary is not None)
        layout.set_visible(self._details, bool(data.ds.variables))
        layout.set_visible(self._reading_box, source is not None and source.is_table)
        if data.error is not None and not data.ds.variables:
            self._reading_box.selected_index = 0  # the cure may be there
        self._preview.value = _preview(data.ds)
        self._show_findings(data)
        self._show_state(data)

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
            [("Each tells of the next", True), ("Are separate snapshots", False)],
        )
        watch = self._guard.watch
        watch(self.east, self._axes_picked)
        watch(self.north, self._axes_picked)
        watch(self.system, lambda: self._use_system(self.system.value))
        watch(self._epsg, self._epsg_typed)
        watch(self.unit, lambda: self._change(replace(self._recipe, unit=self.unit.value)))
        watch(self.codes, self._codes_typed)
        watch(self.time, lambda: self._change(replace(self._recipe, time=self.time.value)))
        watch(self.linked, lambda: self._change(replace(self._recipe, linked=self.linked.value)))
        controls = [self.east, self.north, self.system, self._epsg, self.unit, self.codes]
        return [layout.heading("Columns"), layout.fields(*controls, self.time, self.linked)]

    def _make_extras(self) -> list[w.Widget]:
        self._covariates = FilePicker(
            "a covariate grid",
            "Such as elevation: a GeoTIFF, NetCDF, or a table with a row for each cell",
            files.DATA,
            self._covariates_picked,
            self._fail,
        )
        self._boundary = FilePicker(
            "a boundary",
            "The study area: a GIS file of polygons, or a table of its corners",
            files.OUTLINES,
            self._boundary_picked,
            self._fail,
        )
        self._is_coast = layout.checkbox(
            "It is a coast: nothing is correlated across the land",
            tip="For a lake or a bay. Otherwise the boundary only masks the maps.",
        )
        self._guard.watch(
            self._is_coast,
            lambda: self._change(replace(self._recipe, is_coast=self._is_coast.value)),
        )
        return [layout.heading("Optional"), self._covariates, self._boundary, self._is_coast]

    def _make_reading_menus(self) -> w.Accordion:
        self._reading = {
            keyword: layout.menu(
                LABELS[keyword], "If the preview looks wrong", [_AUTOMATIC, *entries]
            )
            for keyword, entries in _READING_MENUS.items()
        }
        for keyword, menu in self._reading.items():
            self._guard.watch(menu, partial(self._reading_picked, keyword))
        return w.Accordion(
            [layout.fields(*self._reading.values())], titles=["How the file is read"]
        )

    # From a choice to a recipe

    def _change(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._changed(recipe)

    def _data_picked(self, path: Path | None) -> None:
        self._change(Recipe(_source(path)))

    def _data_refused(self, error: Exception) -> None:
        self._change(Recipe(refusal=error))  # or Fit would fit the previous file

    def _covariates_picked(self, path: Path | None) -> None:
        self._change(replace(self._recipe, covariates=_source(path)))

    def _boundary_picked(self, path: Path | None) -> None:
        boundary = None if path is None else BoundaryFile(path)
        self._change(replace(self._recipe, boundary=boundary, is_coast=False))

    def _axes_picked(self) -> None:
        if self.east.value is not None and self.north.value is not None:
            self._change(replace(self._recipe, coords=(self.east.value, self.north.value)))

    def _use_system(self, system: CoordinateSystem) -> None:
        reading = replace(self._recipe.reading, crs=system.crs)
        self._change(replace(self._recipe, geometry=system.geometry, reading=reading))

    def _epsg_typed(self) -> None:
        typed = self._epsg.value.strip()
        self._use_system(
            CoordinateSystem(crs=f"EPSG:{typed}" if typed.isdecimal() else typed or None)
        )

    def _codes_typed(self) -> None:
        words = [word.strip() for word in self.codes.value.split(";") if word.strip()]
        reading = replace(self._recipe.reading, na_values=tuple(map(_code, words)))
        self._change(replace(self._recipe, reading=reading))

    def _reading_picked(self, keyword: str) -> None:
        reading = replace(self._recipe.reading, **{keyword: self._reading[keyword].value})
        self._change(replace(self._recipe, reading=reading))

    def _mend_sure_faults(self) -> None:
        sure = {finding.key for finding in self._shown.unmended}
        self._change(replace(self._recipe, mends=self._recipe.mends | sure))

    def _finding_ticked(self, key: str, box: w.Checkbox) -> None:
        mends = self._recipe.mends | {key} if box.value else self._recipe.mends - {key}
        self._change(replace(self._recipe, mends=mends))

    # From prepared data to the page

    def _show_pickers(self, data: Prepared) -> None:
        recipe, axes = data.recipe, data.axes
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
        layout.set_visible(self.linked, data.times is not None)
        if data.times is not None:
            self.linked.value = data.times.linked

    def _show_findings(self, data: Prepared) -> None:
        lines = []
        for finding in data.findings:
            box = layout.checkbox(finding.text, finding.key in data.recipe.mends)
            box.add_class("xspde-wrapping")
            layout.on_change(box, partial(self._finding_ticked, finding.key, box))
            lines.append(box)
        layout.refill(self._findings, lines)
        layout.set_visible(self._findings_box, bool(lines))
        layout.set_visible(self._mend_all, bool(data.unmended))

    def _show_state(self, data: Prepared) -> None:
        self.notice.remark(all_in_words(data.remarks))
        if data.error is not None:
            cure = ["“Mend the sure faults” below may cure this."] if data.unmended else []
            self.notice.say(in_words(error_text(data.error)), *cure, kind="error")
        elif data.region is None:
            self.notice.say("Begin with a file that has coordinates and measurements.")
        else:
            lines = [f"{_size(data)} {placement(data.region)}"]
            if data.covariates is not None:
                lines.append(f"The covariate grid has {', '.join(data.covariates.names)}.")
            self.notice.say(*lines, kind="warning" if data.unmended else "good")


def _source(path: Path | None) -> Source | None:
    return None if path is None else from_file(path)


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
    cells = [pd.Series(first.variables[name].set_dims(sizes).values).map(_cell) for name in names]
    head = [
        f"{name} [{unit}]" if (unit := ds[name].attrs.get("units")) else str(name) for name in names
    ]
    return layout.table(head, zip(*cells, strict=True))


def _cell(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.7g}" if isinstance(value, float) else str(value)
