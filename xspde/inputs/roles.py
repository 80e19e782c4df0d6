"""What a variable is for, by its CF attributes and its name, if it is no measurement."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xspde.inputs.decoding import times
from xspde.inputs.space import conventions

STATION = "station"

_BOOKKEEPING_ATTRS = (
    "flag_values",
    "flag_masks",
    "flag_meanings",
    "sample_dimension",
    "instance_dimension",
    "cf_role",
    "axis",
)
_BOOKKEEPING_STANDARD_NAMES = re.compile(
    r".*(status_flag|quality_flag|number_of_observations|standard_error)|time|realization"
)
# The attributes in which a variable lists others that describe it.
_LISTING_ATTRS = ("ancillary_variables", "bounds")

_FLAG_WORDS = {"qc", "qa", "flag", "flags", "censored"}
_IDENTIFIER_WORDS = {"id", "fid", "objectid", "stationid", "siteid", "wmo", "code"}
_IDENTIFIER_NAMES = re.compile(
    r"(station|site|sample|plot|point|row)([ _.]?(no|nr|num|number))?|index|column_\d+|unnamed: \d+"
)
# A second pair of coordinates, beside the one that is recognised.
_POSITION_NAMES = re.compile(r"[xy][ _.]?(loc|pos|coord|utm|k?m)|(utm|coord|point)[ _.]?[xy]")
_STATION_NAMES = re.compile(r"station([ _.]?(id|name|code|no|nr|num|number))?")
_NUMBERED = r"([ _.]?(id|name|code|no|nr|num|number))?"
_PROFILE_NAMES = re.compile(
    r"((drill|bore)?[ _.]?hole|[bd]h|well|core|cast|profile|pedon)" + _NUMBERED
)
_SITE_NAMES = re.compile(r"(station|site|id)" + _NUMBERED)
_STATION_ROLES = ("timeseries_id", "profile_id")  # a station may have several profiles
_COUNT_NAMES = re.compile(r"row_?size|(n|num)_?obs")
_TIME_NAMES = {
    "time",
    "date",
    "datetime",
    "timestamp",
    "year",
    "month",
    "week",
    "day",
    "doy",
    "hour",
}
_REPLICATE_NAMES = {"replicate", "member", "realization", "realisation", "run", "survey", "season"}


def is_bookkeeping(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable is a coordinate, a flag, a count of rows or an identifier."""
    variable = ds.variables[name]
    attrs = variable.attrs
    # A flux may be positive up or down too, so a vertical coordinate needs its name as well.
    vertical = "positive" in attrs and conventions.could_be_vertical(name, {})
    if vertical or conventions.is_surely_position(name, attrs):
        return True
    if any(key in attrs for key in _BOOKKEEPING_ATTRS) or str(name) in _listed(ds):
        return True
    if _BOOKKEEPING_STANDARD_NAMES.fullmatch(str(attrs.get("standard_name", ""))):
        return True

    plain = str(name).strip().lower()
    if plain in _TIME_NAMES | _REPLICATE_NAMES or " since " in str(attrs.get("units", "")):
        return True
    if _IDENTIFIER_NAMES.fullmatch(plain) or _POSITION_NAMES.fullmatch(plain):
        return True
    counts_another = plain.startswith("n_") and any(
        str(other).lower().startswith(plain.removeprefix("n_")) for other in ds.data_vars
    )
    named_so = (
        counts_another
        or not set(conventions.words(name)).isdisjoint(_FLAG_WORDS | _IDENTIFIER_WORDS)
        or _COUNT_NAMES.fullmatch(plain) is not None
    )
    # A name alone can mislead, as that of temperature_qc does if it holds checked temperatures.
    return named_so and _is_whole(variable)


def is_time_like(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable labels times: by its type, its CF attributes or its name."""
    attrs = variable.attrs
    if times.is_time(variable) or attrs.get("axis") == "T" or attrs.get("standard_name") == "time":
        return True
    if " since " in str(attrs.get("units", "")):
        return True
    return not set(conventions.words(name)[-1:]).isdisjoint(_TIME_NAMES)


def is_replicate_like(name: Hashable) -> bool:
    return not set(conventions.words(name)).isdisjoint(_REPLICATE_NAMES)


def station_name(ds: xr.Dataset, dims: Collection[Hashable]) -> Hashable | None:
    """The variable on some of `dims` that names the stations, or else a dimension of that name."""
    names = [name for name, v in ds.variables.items() if v.dims and set(v.dims) <= set(dims)]
    found: list[Hashable] = [name for name in names if name == STATION]
    for role in _STATION_ROLES:
        found += [name for name in names if ds.variables[name].attrs.get("cf_role") == role]
    found += [name for name in [*names, *dims] if _STATION_NAMES.fullmatch(str(name).lower())]
    return found[0] if found else None


def profile_name(ds: xr.Dataset, dims: Collection[Hashable]) -> Hashable | None:
    """The variable on some of `dims` that names the profiles, casts or drill holes."""
    names = [name for name, v in ds.variables.items() if v.dims and set(v.dims) <= set(dims)]
    found = [name for name in names if ds.variables[name].attrs.get("cf_role") == "profile_id"]
    for pattern in (_PROFILE_NAMES, _SITE_NAMES):
        found += [name for name in names if pattern.fullmatch(str(name).rpartition("/")[2].lower())]
    return found[0] if found else None


def _listed(ds: xr.Dataset) -> set[str]:
    names = set()
    for variable in ds.variables.values():
        for key in variable.attrs.keys() & _LISTING_ATTRS:
            names.update(str(variable.attrs[key]).split())
    return names


def _is_whole(variable: xr.Variable) -> bool:
    if variable.dtype.kind != "f":
        return True
    return not (np.asarray(variable.values) % 1 > 0).any()
