"""One variable as labels: text, categories, CF flags or dates."""

from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.inputs.decoding import numbers, times

# The attributes that say what a variable's labels are.
LABEL_ATTRS = ("flag_values", "flag_meanings", "date_format")


def is_categorical(array: xr.DataArray) -> bool:
    """Whether an array holds labels. Durations and complex numbers are not taken for those."""
    if numbers.is_numeric(array):
        return "flag_values" in array.attrs
    return array.dtype.kind not in "mc"


def labels(array: xr.DataArray) -> Array:
    """The labels as strings, empty where missing."""
    if numbers.is_numeric(array):
        return _flag_meanings(array)
    spelling = date_format(array)
    if spelling is not None:
        text = times.as_index(array.variable).strftime(spelling).fillna("")
        return np.array(text, str).reshape(array.shape)
    data = array.variable.to_base_variable().data
    values = np.asarray(data.astype(object) if isinstance(data, pd.Categorical) else array.values)
    values = times.with_plain_text(values)
    return np.where(pd.isna(values), "", values.astype(str))


def date_format(array: xr.DataArray) -> str | None:
    """How NumPy's dates are spelt as labels: as their file did, or else by ISO 8601."""
    if not (isinstance(array.dtype, np.dtype) and array.dtype.kind == "M"):
        return None
    if "date_format" in array.attrs:
        return str(array.attrs["date_format"])
    dates = times.as_index(array.variable).dropna()
    return "%Y-%m-%d" if dates.is_normalized else "%Y-%m-%d %H:%M:%S"


def _flag_meanings(array: xr.DataArray) -> Array:
    """The meanings of an array's CF flags. A code without a meaning is its own label."""
    codes = numbers.attribute_numbers(array.attrs, "flag_values")
    meanings = array.attrs.get("flag_meanings", "")
    meanings = meanings.split() if isinstance(meanings, str) else list(meanings)
    names = dict(zip(codes, meanings, strict=True)) if len(codes) == len(meanings) else {}

    values = numbers.decode(array, "The covariate").values
    distinct, which = np.unique(values, return_inverse=True)
    text = ["" if np.isnan(code) else names.get(code, f"{code:.15g}") for code in distinct]
    return np.array(text, str)[which].reshape(values.shape)


def _spelling_key(label: str) -> str:
    """What is left of a label without its case and its stray spaces."""
    return " ".join(label.split()).casefold()


def positions(known: list[str], given: list[str], date_format: str | None) -> Array:
    """Where each given label lies among the known ones, or -1. Case and spaces do not matter.

    With a `date_format`, neither does the spelling of a date.
    """
    exact = {label: k for k, label in enumerate(known)}
    alike = {_key(label, date_format): k for k, label in enumerate(known)}
    return np.array(
        [exact.get(label, alike.get(_key(label, date_format), -1)) for label in given], int
    )


def _key(label: str, date_format: str | None) -> str:
    if date_format is not None:
        for spelling in (date_format, "ISO8601"):
            date = pd.to_datetime(label, format=spelling, errors="coerce")
            if pd.notna(date):
                return (date if date.tz is None else date.tz_convert(None)).isoformat()
    return _spelling_key(label)


def merge_spellings(text: Array) -> tuple[Array, dict[str, list[str]]]:
    """Give labels that differ only in case or spaces their commonest spelling.

    Also returns the spellings that each such label had.
    """
    counts = Counter(text.ravel().tolist())
    by_key: dict[str, list[str]] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        by_key.setdefault(_spelling_key(label), []).append(label)

    merged = text.copy()
    changes = {}
    for key, spellings in by_key.items():
        if key == "":
            merged[np.isin(text, spellings)] = ""  # blanks are missing
        elif len(spellings) > 1:
            chosen = " ".join(spellings[0].split())
            merged[np.isin(text, spellings)] = chosen
            changes[chosen] = sorted(spellings)
    return merged, changes


def plain_coordinates(ds: xr.Dataset, names: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """Copies of variables for a result: a MultiIndex becomes its levels, categories their labels.

    NetCDF can hold them, but for times, which stay as they are so that they select what they did.
    """
    coords = {}
    for name in names:
        if name in ds.dims and isinstance(ds.indexes.get(name), pd.MultiIndex):
            continue  # its levels are coordinates too
        source = ds.variables[name]
        # The variable that `bounds` names is not copied.
        attrs = {key: value for key, value in source.attrs.items() if key != "bounds"}
        coords[name] = xr.Variable(source.dims, _plain_values(source), attrs)
    return coords


def _plain_values(source: xr.Variable) -> Array | pd.Index:
    if times.is_time(source) and not isinstance(source.dtype, np.dtype):
        index = times.as_index(source)
        # pandas keeps a zone or a frequency only in one dimension.
        return index.copy() if source.ndim == 1 else index.to_numpy(object).reshape(source.shape)
    values = np.array(source.values)
    if values.dtype.kind != "S":  # NetCDF holds those, and they select what they did
        values = times.with_plain_text(values)
    if values.dtype != object or times.is_time(source):
        return values
    if all(isinstance(value, str) for value in values.ravel()):
        return values
    return np.where(pd.isna(values), "", values).astype(str)
