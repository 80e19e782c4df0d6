"""Where a Dataset's values lie."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.inputs import conventions
from xspde.mesh import sphere
from xspde.model import arguments

MAX_LOCATIONS = 50_000_000
_LONGITUDE = 750  # admits any convention moved by a whole turn
_WAY_OUT = "Name them, as in coords=('a', 'b')."


class NotFoundError(ValueError):
    """There are no coordinates of the kind that is needed."""


@dataclass(frozen=True, eq=False)
class Locations:
    """Positions on the dimensions `dims`, flattened in that order."""

    names: tuple[str, ...]
    spherical: bool
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    raw: Array  # (n, d), as given: longitude and latitude on the sphere
    unit: str | None
    coords: dict[Hashable, xr.Variable]  # all that a result on these dimensions keeps

    @cached_property
    def valid(self) -> Array:
        return np.asarray(~np.isnan(self.raw).any(axis=1))

    @cached_property
    def points(self) -> Array:
        """The Cartesian positions of the valid locations."""
        raw = self.raw if self.valid.all() else self.raw[self.valid]
        return sphere.to_cartesian(*raw.T) if self.spherical else raw

    @property
    def dim(self) -> int:
        return len(self.names)

    def flatten(self, array: xr.DataArray, others: Mapping[Hashable, int]) -> Array:
        """(locations, the `others` flattened), or one column if `array` varies along none."""
        sizes = dict(zip(self.dims, self.shape, strict=True))
        sizes |= others if set(others) & set(array.dims) else {}
        values = array.variable.to_base_variable().set_dims(sizes).values
        return np.asarray(values).reshape(
            len(self.raw), math.prod(list(sizes.values())[len(self.dims) :])
        )

    def wrap(self, values: Any, before: Mapping[Hashable, int], attrs: Any = None) -> xr.Variable:
        """Label values (…, locations) that are flat in the locations and in the dims `before`."""
        shape = (*before.values(), *self.shape)
        return xr.Variable((*before, *self.dims), values.reshape(shape), attrs)

    def describe(self) -> str:
        low, high = self.raw[self.valid].min(axis=0), self.raw[self.valid].max(axis=0)
        parts = zip(self.names, low, high, strict=True)
        return ", ".join(f"{name} from {a:.6g} to {b:.6g}" for name, a, b in parts)


def as_dataset(table: Any, argument: str = "at") -> xr.Dataset:
    if isinstance(table, xr.DataArray):
        return table.to_dataset(name=table.name or "values")
    if isinstance(table, pd.DataFrame):
        return table.to_xarray()
    if not isinstance(table, xr.Dataset):
        raise TypeError(
            f"{argument} must be a Dataset with coordinates, such as ds.spde.grid(). "
            f"Got a {type(table).__name__}."
        )
    return table


def find(
    ds: xr.Dataset,
    coords: Any = None,
    geometry: str | None = None,
    *,
    variable: str | None = None,
    dim: int | None = None,
) -> Locations:
    """The locations of one variable, or of the whole Dataset. `dim` is that of a model."""
    arguments.choice("geometry", geometry, (None, "plane", "sphere"))
    if isinstance(coords, Mapping):
        coords = coords.get(variable) if variable else next(iter(coords.values()), None)
    if coords is None:
        names, spherical = _recognise(ds, geometry, variable, dim)
    else:
        names, spherical = _named(ds, coords, geometry)
    if dim is not None and len(names) != dim:
        raise NotFoundError(
            f"The model has dim={dim}, but the locations {list(names)} have {len(names)} "
            f"coordinate(s). Make the model with dim={len(names)}, or name the coordinates."
        )
    return _read(ds, names, spherical, variable)


def _named(ds: xr.Dataset, coords: Any, geometry: str | None) -> tuple[tuple[str, ...], bool]:
    names = (coords,) if isinstance(coords, str) else tuple(coords)
    if not 1 <= len(set(names)) == len(names) <= 3:
        raise ValueError(f"coords is {coords!r}. Give one, two or three different names.")
    for name in names:
        if name not in ds.variables:
            raise KeyError(f"coords names {name!r}, but the Dataset has {list(ds.variables)}.")
    roles = [
        next(
            (
                r
                for r in ("longitude", "latitude")
                if conventions.rank(r, n, ds[n].attrs, True) is not None
            ),
            None,
        )
        for n in names
    ]
    if geometry == "plane" or (geometry is None and (not any(roles) or len(names) == 1)):
        return names, False
    if len(names) != 2 or (geometry is None and not all(roles)) or roles[0] == roles[1] is not None:
        raise ValueError(
            f"coords {list(names)} are neither a longitude and a latitude nor all lengths. Convert "
            "them to one unit of length and pass geometry='plane', or give longitude and latitude "
            "with geometry='sphere'."
        )
    return (names[::-1] if roles[0] == "latitude" or roles[1] == "longitude" else names), True


def _recognise(
    ds: xr.Dataset, geometry: str | None, variable: str | None, dim: int | None
) -> tuple[tuple[str, ...], bool]:
    usable = [
        name
        for name, values in ds.variables.items()
        if variable is None or (name != variable and set(values.dims) <= set(ds[variable].dims))
    ]

    def best(role: str) -> tuple[int, list[Any]]:
        ranks = {
            n: conventions.rank(role, n, ds.variables[n].attrs, n in ds.coords) for n in usable
        }
        top = min((rank for rank in ranks.values() if rank is not None), default=9)
        return top, [name for name, rank in ranks.items() if rank == top]

    found = {role: best(role) for role in conventions.ROLES}

    def pick(*roles: str) -> tuple[str, ...]:
        for role in roles:
            first, *others = found[role][1]
            if any(not ds.variables[first].broadcast_equals(ds.variables[n]) for n in others):
                raise ValueError(
                    f"{found[role][1]} could each be the {role}, and cannot be told apart. "
                    + _WAY_OUT
                )
        return tuple(found[role][1][0] for role in roles)

    has = {role for role, (_, names) in found.items() if names}
    globe, plane = {"longitude", "latitude"} <= has, {"x", "y"} <= has
    if plane and dim == 3 and "z" in has:
        return pick("x", "y", "z"), False
    if globe and not (plane and geometry == "plane"):
        return pick("longitude", "latitude"), geometry != "plane"
    if plane:
        return pick("x", "y"), geometry == "sphere"
    # A lone x among the data variables more often means that y has a name we do not know.
    lone = has - {"z"} == {"x"} and (dim == 1 or found["x"][1][0] in ds.coords)
    if lone and geometry != "sphere":
        return pick("x"), False
    owner = f"{variable!r}" if variable else "the Dataset"
    raise NotFoundError(
        f"Found no coordinates for {owner} among {usable}: the usual names are lon and lat, x and "
        f"y, or easting and northing. {_WAY_OUT}"
    )


def _read(ds: xr.Dataset, names: tuple[str, ...], spherical: bool, variable: Any) -> Locations:
    ds = _without_copies(ds, names)
    spanned = {dim for name in names for dim in ds.variables[name].dims}
    if variable is not None and not spanned <= set(ds[variable].dims):
        raise NotFoundError(
            f"{variable!r} has the dimensions {ds[variable].dims}, so it does not lie on the "
            f"coordinates {list(names)}. Give its own, as in coords={{{variable!r}: ('a', 'b')}}."
        )
    dims = tuple(dim for dim in dimension_order(ds, spanned, variable) if dim in spanned)
    sizes = {dim: ds.sizes[dim] for dim in dims}
    if (count := np.prod(list(sizes.values()), dtype=float)) > MAX_LOCATIONS:
        raise ValueError(
            f"{list(names)} make a grid of {count:,.0f} locations, over the limit of "
            f"{MAX_LOCATIONS:,}. If they are stations, put them on one dimension."
        )
    columns = [_numbers(ds, name).set_dims(sizes).values.flatten() for name in names]
    units = {conventions.length_unit(ds.variables[name].attrs) for name in names} - {None}
    if spherical:
        columns = [
            np.degrees(column) if str(ds[name].attrs.get("units")).startswith("rad") else column
            for name, column in zip(names, columns, strict=True)
        ]
        _check_degrees(names, columns)
    elif len(units) > 1 and not all(str(unit).startswith("degree") for unit in units):
        raise ValueError(f"The coordinates {list(names)} have the units {units}. Convert to one.")
    unit = "km" if spherical else units.pop() if len(units) == 1 else None
    kept = [n for n in [*ds.coords, *names] if set(ds.variables[n].dims) <= spanned]
    return Locations(
        names,
        spherical,
        dims,
        tuple(sizes.values()),
        np.column_stack(columns),
        unit,
        plain_coordinates(ds, kept),
    )


def _without_copies(ds: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    """Drop a dimension along which the locations only repeat, as concatenating times leaves them.

    It holds replicates, which would otherwise be taken for one field.
    """
    for dim in ds.variables[names[0]].dims:
        if not all(dim in ds[name].dims and ds[name].ndim > 1 < ds.sizes[dim] for name in names):
            continue
        ends = [
            [_numbers(ds, name).reduce(pick.reduce, [dim]) for pick in (np.fmin, np.fmax)]
            for name in names
        ]
        if all(low.equals(high) for low, high in ends):
            pairs = zip(names, ends, strict=True)
            ds = ds.assign_coords({n: (low.dims, low.values, ds[n].attrs) for n, (low, _) in pairs})
    return ds


def dimension_order(
    ds: xr.Dataset, dims: set[Hashable], variable: Any = None
) -> Sequence[Hashable]:
    """The order in which the Dataset's own data have these dimensions."""
    candidates = [variable] if variable in ds.variables else [*ds.data_vars, *ds.coords]
    orders = (ds.variables[name].dims for name in candidates)
    return next((order for order in orders if dims <= set(order)), list(ds.sizes))


def plain_coordinates(ds: xr.Dataset, names: Sequence[Hashable]) -> dict[Hashable, xr.Variable]:
    """Copies that NetCDF can hold: a MultiIndex becomes its levels, and categories their labels."""
    result = {}
    for name in names:
        if name in ds.dims and isinstance(ds.indexes.get(name), pd.MultiIndex):
            continue
        source = ds.variables[name]
        values = np.array(source.values)
        if values.dtype == object and not all(isinstance(v, str) for v in values.ravel()):
            dates = type(values.flat[0]).__module__.startswith("cftime")
            values = values if dates else np.where(pd.isna(values), "", values).astype(str)
        attrs = {key: value for key, value in source.attrs.items() if key != "bounds"}
        result[name] = xr.Variable(source.dims, values, attrs)
    return result


def _numbers(ds: xr.Dataset, name: str) -> xr.Variable:
    values = numeric(ds[name], "The coordinate")
    return xr.Variable(ds.variables[name].dims, values)


def labels(array: xr.DataArray) -> Array:
    """Text or categories as strings, empty where missing."""
    data = array.variable.to_base_variable().data
    values = np.asarray(data.astype(object) if isinstance(data, pd.Categorical) else array.values)
    return np.where(pd.isna(values), "", values.astype(str))


def is_numeric(array: xr.DataArray) -> bool:
    if array.dtype == object:
        kind = pd.api.types.infer_dtype(np.ravel(array.values), skipna=True)
        return kind in ("floating", "integer", "mixed-integer-float", "decimal", "empty")
    return pd.api.types.is_numeric_dtype(array.dtype) and array.dtype.kind != "c"


def numeric(array: xr.DataArray, kind: str) -> Array:
    """The values as floats, NaN where missing."""
    values = np.asarray(array.values)
    if not is_numeric(array):
        flat = pd.Series(values.ravel()).dropna().astype(str)
        odd = flat[pd.to_numeric(flat, errors="coerce").isna()]
        example = f", such as {odd.iloc[0]!r}" if len(odd) else ""
        raise TypeError(
            f"{kind} {array.name!r} holds text or other values that are not numbers{example}. "
            "Convert it to numbers, with NaN for what is missing."
        )
    if values.dtype == object:
        values = np.where(pd.isna(values), np.nan, values)
    values = values.astype(float)
    if count := np.isinf(values).sum():
        raise ValueError(
            f"{kind} {array.name!r} has {count} infinite value(s). Set them to NaN, as in "
            f"ds[{array.name!r}].where(np.isfinite(ds[{array.name!r}]))."
        )
    return values


def _check_degrees(names: tuple[str, ...], columns: list[Array]) -> None:
    kinds = (("longitude", _LONGITUDE), ("latitude", 90 + 1e-5))
    for name, column, (kind, limit) in zip(names, columns, kinds, strict=True):
        if (wrong := column[np.abs(column) > limit]).size:
            raise ValueError(
                f"{name!r} has {wrong.size} value(s) that are no {kind}, such as {wrong[0]:g}. "
                f"Drop them with ds[{name!r}] = ds[{name!r}].where(abs(ds[{name!r}]) <= "
                f"{360 if kind == 'longitude' else 90}). If longitude and latitude are swapped, "
                "swap them back; if they are lengths, pass geometry='plane'."
            )
    np.clip(columns[1], -90, 90, out=columns[1])
