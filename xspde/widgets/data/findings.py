"""What is wrong with the rows and the values, each with its cure."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import MAX_LATITUDE, MAX_LONGITUDE
from xspde.common.screening import is_sentinel, suspects
from xspde.widgets.data.columns import AxisNames, numeric
from xspde.widgets.digits import count

_MOST_SCREENED = 5_000_000  # values of a variable; more would keep the user waiting
_MOST_LISTED = 4
_LEAST_POSSIBLE = 0.8  # if fewer of the positions are, the columns or their system are wrong
# A site strays if it lies so many radii from the middle, of the circle that holds the bulk. The
# corner of a square survey lies at 1.2, and the last of a million Gaussian sites at 2.5.
_BULK, _CODE_RADII, _STRAY_RADII = 0.9, 2, 5
_LEAST_SITES = 5


@dataclass(frozen=True, eq=False)
class Finding:
    """A fault of the data. It `is_sure` if no data could want it.

    `mend` cures it, as the Python `code` does to `ds`.
    """

    key: str
    text: str
    is_sure: bool
    mend: Callable[[xr.Dataset], xr.Dataset]
    code: str


def find(ds: xr.Dataset, axes: AxisNames, time: str | None) -> list[Finding]:
    """The faults of a Dataset, in the order in which they are to be mended."""
    found: list[Finding] = []
    for name in numeric(ds):
        if name not in (time, axes.east, axes.north, *ds.dims) and ds[name].size <= _MOST_SCREENED:
            found += _suspect_values(ds, name)
    if ds[axes.east].ndim == 1 and ds[axes.east].dims == ds[axes.north].dims:
        found += _bad_rows(ds, axes, time)
    return found


def _suspect_values(ds: xr.Dataset, name: str) -> Iterator[Finding]:
    array = ds[name]
    values = array.values[np.isfinite(array.values)]
    infinite = int(np.isinf(array.values).sum())
    if infinite:
        text = f"{name} has {count(infinite, 'infinite value')}. Treat as missing."
        code = f"ds = ds.assign({{{name!r}: ds[{name!r}].where(abs(ds[{name!r}]) < float('inf'))}})"
        yield Finding(f"infinite {name}", text, True, partial(_finite, name=name), code)
    if not len(values) or "flag_values" in array.attrs:
        return

    # A skewed variable's largest values are real, and look so on a log scale.
    found = suspects(values, np.log(values) if values.min() > 0 else values)
    # A zero far from all else stands for a blank, as it does in a pressure.
    codes = np.append(found.sentinels, found.outliers[found.outliers == 0])
    far = found.outliers[found.outliers != 0]
    if not len(found.rest):
        return
    rest = f"The rest lie from {found.rest[0]:g} to {found.rest[-1]:g}."
    for kind, wrong, reason in (
        ("codes", codes, "like a code for missing data"),
        ("far", far, "far from the others"),
    ):
        if len(wrong):
            how_many = count(int(np.isin(values, wrong).sum()), "value")
            listed = ", ".join(f"{value:g}" for value in wrong[:_MOST_LISTED])
            more = ", …" if len(wrong) > _MOST_LISTED else ""
            yield Finding(
                key=f"{kind} {name}",
                text=f"{name} has {how_many} {reason} ({listed}{more}). {rest} Treat as missing.",
                is_sure=kind == "codes",
                mend=partial(_without, name=name, wrong=wrong.tolist()),
                code=f"ds = ds.assign({{{name!r}: "
                f"ds[{name!r}].where(~ds[{name!r}].isin({wrong.tolist()!r}))}})",
            )


class _RowTest(NamedTuple):
    """A test of a table's rows. `keeps` marks those that pass, as `code` does for `rows`."""

    key: str
    complaint: str  # follows a number of rows
    is_sure: bool
    keeps: Callable[[pd.DataFrame], pd.Series]
    code: str


def _row_tests(
    table: pd.DataFrame, axes: AxisNames, keys: list[str], is_flat: bool
) -> Iterator[_RowTest]:
    """The tests for a table whose `keys` place a row. If it `is_flat`, rows hold all values."""
    has_time = len(keys) > 2
    yield _RowTest(
        "unplaced",
        f"without {'coordinates or a time' if has_time else 'coordinates'}. Drop.",
        True,
        lambda rows: rows[keys].notna().all(axis=1),
        f"rows[{keys!r}].notna().all(axis=1)",
    )
    if axes.spherical:
        names, limits = [axes.east, axes.north], [MAX_LONGITUDE, MAX_LATITUDE]
        yield _RowTest(
            "impossible",
            "with an impossible longitude or latitude. Drop.",
            True,
            lambda rows: (rows[names].astype(float).abs() <= limits).all(axis=1),
            f"(rows[{names!r}].astype(float).abs() <= {limits!r}).all(axis=1)",
        )
    yield from _stray_sites(table, axes)
    if is_flat:
        yield _RowTest(
            "copies",
            "with an exact copy further up. Drop.",
            True,
            lambda rows: ~rows.duplicated(),
            "~rows.duplicated()",
        )
        yield _RowTest(
            "repeats",
            f"with the {'site and time' if has_time else 'site'} of an earlier row. Keep only the "
            "first, if these are not new measurements.",
            False,
            lambda rows: ~rows.duplicated(keys),
            f"~rows.duplicated({keys!r})",
        )


def _stray_sites(table: pd.DataFrame, axes: AxisNames) -> Iterator[_RowTest]:
    """Sites far from the others: at 0, 0 or at a code for missing data, or anywhere else."""
    names = [axes.east, axes.north]
    sites = table[names].dropna().drop_duplicates().to_numpy(float)
    is_code = (sites == 0).all(axis=1) | is_sentinel(sites).any(axis=1)
    if len(sites) - is_code.sum() < _LEAST_SITES:
        return
    positions = sites
    if axes.spherical:
        east, north = np.radians(sites.T)
        flat = np.cos(north)
        positions = np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])
    distance = np.linalg.norm(positions - np.median(positions[~is_code], axis=0), axis=1)
    radius = np.quantile(distance[~is_code], _BULK, method="lower")
    for key, is_sure, is_stray, reason in (
        ("coded", True, is_code & (distance > _CODE_RADII * radius), "which stands for no place"),
        ("stray", False, ~is_code & (distance > _STRAY_RADII * radius), "far from the others"),
    ):
        if is_stray.any():
            places = [tuple(site) for site in sites[is_stray].tolist()]
            east, north = places[0]
            yield _RowTest(
                key,
                f"at a position such as {east:.10g}, {north:.10g}, {reason}. Drop.",
                is_sure,
                partial(_lies_elsewhere, names=names, places=places),
                f"~rows[{names!r}].astype(float).apply(tuple, axis=1).isin({places!r})",
            )


def _lies_elsewhere(rows: pd.DataFrame, names: list[str], places: Sequence[object]) -> pd.Series:
    return pd.Series(~pd.MultiIndex.from_frame(rows[names].astype(float)).isin(places))


def _bad_rows(ds: xr.Dataset, axes: AxisNames, time: str | None) -> Iterator[Finding]:
    dim = str(ds[axes.east].dims[0])
    keys = [axes.east, axes.north]
    if time is not None and ds[time].dims == (dim,):
        keys.append(time)
    other_dims = [str(other) for other in ds.dims if other != dim]
    table_code = f"ds.drop_dims({other_dims!r})" if other_dims else "ds"

    def table(data: xr.Dataset) -> pd.DataFrame:
        return data.drop_dims(other_dims).to_dataframe()

    def mend(data: xr.Dataset, test: _RowTest) -> xr.Dataset:
        return data.isel({dim: test.keeps(table(data)).values})

    if dim in keys:
        return  # the locations are an index, and not columns
    rows = table(ds)
    for test in _row_tests(rows, axes, keys, is_flat=not other_dims):
        kept = test.keeps(rows).values
        if not kept.all():
            yield Finding(
                test.key,
                f"{count(int((~kept).sum()), 'row')} {test.complaint}",
                test.is_sure and (test.key != "impossible" or kept.mean() > _LEAST_POSSIBLE),
                partial(mend, test=test),
                f"rows = {table_code}.to_dataframe()\n"
                f"ds = ds.isel({{{dim!r}: ({test.code}).values}})",
            )
        rows = rows[kept]  # so that a row is counted once


def _without(ds: xr.Dataset, name: str, wrong: list[float]) -> xr.Dataset:
    return ds.assign({name: ds[name].where(~ds[name].isin(wrong))})


def _finite(ds: xr.Dataset, name: str) -> xr.Dataset:
    return ds.assign({name: ds[name].where(abs(ds[name]) < np.inf)})
