"""Where a Dataset's values lie: its coordinates, read as a flat list of locations."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.types import Coords, Geometry
from xspde.inputs import decoding
from xspde.inputs.space import conventions, recognition
from xspde.inputs.space.recognition import Axes, NotFoundError
from xspde.mesh import sphere
from xspde.model import arguments

# Dimensions in order, with their lengths.
Sizes = Mapping[Hashable, int]

MAX_LOCATIONS = 50_000_000
MAX_LONGITUDE = 750  # admits any convention moved by a whole turn
_MAX_LATITUDE = 90 + 1e-5  # admits a pole that was rounded to single precision


@dataclass(frozen=True, eq=False)
class Locations:
    """Positions on the dimensions `dims`, flattened in that order."""

    names: tuple[str, ...]  # of the coordinates
    spherical: bool
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    raw: Array  # (locations, d), as in the Dataset: longitude and latitude on the sphere
    unit: str | None  # of distances
    coords: dict[Hashable, xr.Variable]  # all that a result on these dimensions keeps

    @cached_property
    def valid(self) -> Array:
        """Whether each location has all its coordinates."""
        return np.asarray(~np.isnan(self.raw).any(axis=1))

    @cached_property
    def points(self) -> Array:
        """The Cartesian positions of the valid locations."""
        raw = self.raw if self.valid.all() else self.raw[self.valid]
        return sphere.to_cartesian(*raw.T) if self.spherical else raw

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def geometry(self) -> Geometry:
        return "sphere" if self.spherical else "plane"

    def point_rows(self, numbers: Array) -> Array:
        """The rows of `points` that hold the valid locations with these numbers."""
        if self.valid.all():
            return numbers
        return (np.cumsum(self.valid) - 1)[numbers]

    def flatten(self, array: xr.DataArray, replicates: Sizes) -> Array:
        """The values as (locations, replicates), or one column if all replicates share them."""
        sizes = dict(zip(self.dims, self.shape, strict=True))
        if any(dim in array.dims for dim in replicates):
            sizes.update(replicates)
        columns = math.prod(size for dim, size in sizes.items() if dim not in self.dims)
        values = array.variable.to_base_variable().set_dims(sizes).values
        return np.asarray(values).reshape(len(self.raw), columns)

    def wrap(
        self, values: Array, before: Sizes, attrs: Mapping[str, object] | None = None
    ) -> xr.Variable:
        """Label values (…, locations) that are flat in the locations and in the dims `before`."""
        shape = (*before.values(), *self.shape)
        return xr.Variable((*before, *self.dims), values.reshape(shape), attrs)

    def describe(self) -> str:
        """The span of each coordinate, for messages."""
        raw = self.raw[self.valid]
        spans = zip(self.names, raw.min(axis=0), raw.max(axis=0), strict=True)
        return ", ".join(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in spans)

    def unit_differs(self, other: "Locations") -> bool:
        """Whether both declare a unit, and not the same one."""
        return self.unit is not None and other.unit is not None and self.unit != other.unit


def find(
    ds: xr.Dataset,
    coords: Coords | None = None,
    geometry: Geometry | None = None,
    *,
    variable: str | None = None,
    dim: int | None = None,
) -> Locations:
    """The locations of one variable, or of the whole Dataset. `dim` is that of a model."""
    arguments.choice("geometry", geometry, (None, "plane", "sphere"))
    if isinstance(coords, Mapping):
        coords = coords.get(variable) if variable else next(iter(coords.values()), None)
    if coords is None:
        axes = recognition.recognise(ds, geometry, variable, dim)
    else:
        axes = recognition.named(ds, coords, geometry)
    count = len(axes.names)
    if dim is not None and count != dim:
        raise NotFoundError(
            f"The model has dim={dim}, but the locations {list(axes.names)} have {count} "
            f"coordinate(s). Make the model with dim={count}, or name the coordinates."
        )
    return _read(ds, axes, variable)


def dimension_order(
    ds: xr.Dataset, dims: set[Hashable], variable: str | None = None
) -> list[Hashable]:
    """These dimensions, in the order in which `variable` or else the Dataset's data have them."""
    examples: Sequence[Hashable] = [*ds.data_vars, *ds.coords]
    if variable in ds.variables:
        examples = [variable]
    for name in examples:
        order = ds.variables[name].dims
        if dims <= set(order):
            return [dim for dim in order if dim in dims]
    return [dim for dim in ds.sizes if dim in dims]


def _read(ds: xr.Dataset, axes: Axes, variable: str | None) -> Locations:
    names = axes.names
    ds = _without_copies(ds, names)
    sizes = _spanned_sizes(ds, names, variable)
    columns = [_coordinate(ds, name).set_dims(sizes).values.flatten() for name in names]
    if axes.spherical:
        columns = _longitude_and_latitude(ds, names, columns)
    coords = [name for name in [*ds.coords, *names] if set(ds.variables[name].dims) <= set(sizes)]
    return Locations(
        names=names,
        spherical=axes.spherical,
        dims=tuple(sizes),
        shape=tuple(sizes.values()),
        raw=np.column_stack(columns),
        unit="km" if axes.spherical else _shared_unit(ds, names),
        coords=decoding.plain_coordinates(ds, coords),
    )


def _coordinate(ds: xr.Dataset, name: str) -> xr.Variable:
    return xr.Variable(ds.variables[name].dims, decoding.numeric(ds[name], "The coordinate"))


def _without_copies(ds: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    """Drop a dimension along which the locations only repeat, as concatenating times leaves them.

    It holds replicates, which would otherwise be taken for one field.
    """
    for dim in ds.variables[names[0]].dims:
        could_repeat = all(dim in ds[name].dims and ds[name].ndim > 1 for name in names)
        if not could_repeat or ds.sizes[dim] < 2:
            continue
        # These reductions skip NaN, so a station may be absent at some times.
        lowest = {name: _coordinate(ds, name).reduce(np.fmin.reduce, [dim]) for name in names}
        highest = {name: _coordinate(ds, name).reduce(np.fmax.reduce, [dim]) for name in names}
        if all(lowest[name].equals(highest[name]) for name in names):
            ds = ds.assign_coords(
                {name: (once.dims, once.values, ds[name].attrs) for name, once in lowest.items()}
            )
    return ds


def _spanned_sizes(ds: xr.Dataset, names: tuple[str, ...], variable: str | None) -> Sizes:
    """The dimensions that the coordinates span together."""
    spanned: set[Hashable] = set()
    for name in names:
        spanned.update(ds.variables[name].dims)
    if variable is not None and not spanned <= set(ds[variable].dims):
        raise NotFoundError(
            f"{variable!r} has the dimensions {ds[variable].dims}, so it does not lie on the "
            f"coordinates {list(names)}. Give its own, as in coords={{{variable!r}: ('a', 'b')}}."
        )
    sizes = {dim: ds.sizes[dim] for dim in dimension_order(ds, spanned, variable)}
    count = math.prod(sizes.values())
    if count > MAX_LOCATIONS:
        raise ValueError(
            f"{list(names)} make a grid of {count:,.0f} locations, over the limit of "
            f"{MAX_LOCATIONS:,}. If they are stations, put them on one dimension."
        )
    return sizes


def _shared_unit(ds: xr.Dataset, names: tuple[str, ...]) -> str | None:
    """The one unit of planar coordinates, if they declare it."""
    declared = [conventions.length_unit(ds.variables[name].attrs) for name in names]
    units = {unit for unit in declared if unit is not None}
    if len(units) == 1:
        return units.pop()
    # Degrees east and degrees north may be taken as a plane.
    if not all(unit.startswith("degree") for unit in units):
        raise ValueError(f"The coordinates {list(names)} have the units {units}. Convert to one.")
    return None


def _longitude_and_latitude(
    ds: xr.Dataset, names: tuple[str, ...], columns: list[Array]
) -> list[Array]:
    """The two columns in degrees, checked."""
    longitude, latitude = (
        np.degrees(column) if conventions.in_radians(ds[name].attrs) else column
        for name, column in zip(names, columns, strict=True)
    )
    _check_degrees(names[0], longitude, "longitude", limit=MAX_LONGITUDE, usual_limit=360)
    _check_degrees(names[1], latitude, "latitude", limit=_MAX_LATITUDE, usual_limit=90)
    return [longitude, np.clip(latitude, -90, 90, out=latitude)]


def _check_degrees(name: str, degrees: Array, role: str, limit: float, usual_limit: int) -> None:
    wrong = degrees[np.abs(degrees) > limit]
    if wrong.size:
        raise ValueError(
            f"{name!r} has {wrong.size} value(s) that are no {role}, such as {wrong[0]:g}. "
            f"Drop them with ds[{name!r}] = ds[{name!r}].where(abs(ds[{name!r}]) <= "
            f"{usual_limit}). If longitude and latitude are swapped, swap them back; if they are "
            "lengths, pass geometry='plane'."
        )
