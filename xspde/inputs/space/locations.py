"""Where a Dataset's values lie: its coordinates, read as a flat list of locations."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xspde.common import MAX_LATITUDE, MAX_LONGITUDE, Array, memory, units
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.common.types import Coords, Geometry
from xspde.inputs.decoding import labels, numbers
from xspde.inputs.space import conventions, crs, recognition
from xspde.inputs.space.crs import CRS
from xspde.inputs.space.recognition import Axes, NotFoundError
from xspde.mesh import sphere
from xspde.model import arguments

# Dimensions in order, with their lengths.
Sizes = Mapping[Hashable, int]

MAX_LOCATIONS = 50_000_000
_LOCATION_BYTES = 90  # at the peak of reading one
_WHOLE_TURN = 360  # a longitude up to this is valid, whatever convention its attributes recall


@dataclass(frozen=True, eq=False)
class Locations:
    """Positions on the dimensions `dims`, flattened in that order."""

    names: tuple[str, ...]  # of the coordinates
    spherical: bool
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    raw: Array  # (locations, d) in `crs`: longitude and latitude on the sphere
    unit: str | None  # of distances
    crs: CRS | None  # of `raw`, if it is known
    coords: dict[Hashable, xr.Variable]  # all that a result on these dimensions keeps
    declared: CRS | None  # what such a result says that it is in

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

    @property
    def in_degrees(self) -> bool:
        return self.spherical or self.unit == "degree"

    def point_rows(self, which: Array) -> Array:
        """The rows of `points` that hold the valid locations with these numbers."""
        if self.valid.all():
            return which
        return (np.cumsum(self.valid) - 1)[which]

    def points_at(self, which: Array) -> Array:
        """The Cartesian positions of the valid locations with these numbers."""
        return self.points[self.point_rows(which)]

    def flatten(self, array: xr.DataArray, replicates: Sizes) -> Array:
        """The values as (locations, replicates), or one column if all replicates share them."""
        sizes = dict(zip(self.dims, self.shape, strict=True))
        if any(dim in array.dims for dim in replicates):
            sizes.update(replicates)
        columns = math.prod(size for dim, size in sizes.items() if dim not in self.dims)
        values = array.variable.to_base_variable().set_dims(sizes).values
        return np.asarray(values).reshape(len(self.raw), columns)

    def spread(self, array: xr.DataArray, replicates: Sizes) -> Array:
        """The values as `flatten` gives them, but as one row if all the locations share them."""
        if not set(array.dims).isdisjoint(self.dims) or not array.dims:
            return self.flatten(array, replicates)
        return np.asarray(array.variable.to_base_variable().set_dims(replicates)).reshape(1, -1)

    def wrap(
        self, values: Array, before: Sizes, attrs: Mapping[str, object] | None = None
    ) -> xr.Variable:
        """Label values (…, locations) that are flat in the locations and in the dims `before`."""
        shape = (*before.values(), *self.shape)
        if self.declared is not None:
            attrs = {**({} if attrs is None else attrs), **self.declared.reference}
        return xr.Variable((*before, *self.dims), values.reshape(shape), attrs)

    def describe(self) -> str:
        """The span of each coordinate, for messages."""
        raw = self.raw[self.valid]
        spans = zip(self.names, raw.min(axis=0), raw.max(axis=0), strict=True)
        return ", ".join(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in spans)

    def length_in_words(self, length: float) -> str:
        """A distance with its unit, for messages."""
        number = f"{length:,.0f}" if length >= 100 else f"{length:.3g}"
        return f"{number} {self.unit}" if self.unit else number

    def in_system_of(self, other: "Locations") -> "Locations":
        """These positions in the CRS and the unit of others. Their own labels stay as they are.

        A CRS or a unit that only one of the two declares is taken to be that of both. Raises
        `UnitMismatchError` where nothing says how to convert.
        """
        if self.crs is not None and other.crs is not None and not self.crs.same_as(other.crs):
            raw = self.raw * units.conversion(self.raw_unit, self.crs.unit)
            raw[:, :2] = self.crs.transform(raw[:, :2], other.crs)
            raw *= units.conversion(other.crs.unit, other.raw_unit)
        elif self.in_degrees != other.in_degrees:
            raise units.UnitMismatchError
        else:
            raw = self.raw * units.conversion(self.raw_unit, other.raw_unit)
        moved = replace(self, raw=raw, spherical=other.spherical, unit=other.unit, crs=other.crs)
        if self.declared is None and other.crs is not None:
            return moved.declaring(other.crs.in_unit(self.raw_unit))
        return moved

    @property
    def raw_unit(self) -> str | None:
        return "degree" if self.spherical else self.unit

    def declaring(self, system: CRS) -> "Locations":
        """These locations, whose results say that they are in a CRS."""
        coords = self.coords | system.coordinates
        return replace(self, declared=system, coords=coords).with_axes(system)

    def with_axes(self, system: CRS) -> "Locations":
        """These locations with the attributes that GDAL needs on a grid's axes to place it."""
        if self.dim != 2 or not set(self.names) <= set(self.dims):
            return self
        coords = dict(self.coords)
        for name, attrs in zip(self.names, axis_attrs(system), strict=True):
            coords[name] = xr.Variable(name, coords[name].values, attrs | coords[name].attrs)
        return replace(self, coords=coords)


def axis_attrs(system: CRS) -> list[dict[str, str]]:
    """CF's attributes for the east and the north axis of a grid."""
    if system.rotated:
        return [{"axis": "X"}, {"axis": "Y"}]
    if system.geographic:
        return [
            {"axis": "X", "standard_name": "longitude", "units": "degrees_east"},
            {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"},
        ]
    # No `axis`: GDAL takes an X axis in any other unit than metres for a longitude.
    unit = {} if system.unit is None else {"units": system.unit}
    return [
        {"standard_name": "projection_x_coordinate"} | unit,
        {"standard_name": "projection_y_coordinate"} | unit,
    ]


def find(
    ds: xr.Dataset,
    coords: Coords | None = None,
    geometry: Geometry | None = None,
    *,
    variable: str | None = None,
    dim: int | None = None,
    along: Collection[Hashable] = (),
) -> Locations:
    """The locations of one variable, or of the whole Dataset. `dim` is that of a model.

    They also span the dimensions `along`, even where they only repeat on those.
    """
    arguments.choice("geometry", geometry, (None, "plane", "sphere"))
    if isinstance(coords, Mapping):
        coords = coords.get(variable) if variable else next(iter(coords.values()), None)
    declared = crs.declared(ds, variable)
    if coords is None:
        axes = recognition.recognise(ds, geometry, variable, dim, declared)
    else:
        axes = recognition.named(ds, coords, geometry, declared)
    count = len(axes.names)
    if dim is not None and count != dim:
        raise NotFoundError(
            Phrase(
                "The model has ",
                Argument("dim", dim),
                f", but the locations {list(axes.names)} have {count} coordinate(s).",
            ),
            Phrase("Make the model with ", Argument("dim", count), ", or name the coordinates."),
            names=axes.names,
        )
    return _read(ds, axes, variable, declared, along)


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


def decoded_coordinate(ds: xr.Dataset, name: str) -> xr.Variable:
    """A coordinate as floats, without the attributes that said how it was encoded."""
    array = ds[name]
    is_longitude = conventions.could_be("longitude", name, array.attrs)
    always_valid = _WHOLE_TURN if is_longitude else -1
    values = numbers.decode(array, "The coordinate", always_valid=always_valid).values
    dropped = (*numbers.ENCODING_ATTRS, "bounds")
    attrs = {key: value for key, value in array.attrs.items() if key not in dropped}
    return xr.Variable(array.dims, values, attrs)


def _read(
    ds: xr.Dataset,
    axes: Axes,
    variable: str | None,
    declared: CRS | None,
    along: Collection[Hashable],
) -> Locations:
    names = axes.names
    decoded = xr.Dataset(coords={name: decoded_coordinate(ds, name) for name in names})
    positions = _without_copies(decoded, names, along)
    # Coordinates that need no decoding stay as they are in results, whole numbers included.
    changed = {
        name: positions.variables[name]
        for name in names
        if not positions.variables[name].equals(ds.variables[name])
    }
    ds = ds.assign_coords(changed)
    sizes = _spanned_sizes(ds, names, variable, along)
    columns = [positions.variables[name].set_dims(sizes).values.flatten() for name in names]

    system = _system(ds, axes, declared)
    unit: str | None
    if axes.spherical:
        columns, unit = _longitude_and_latitude(ds, names, columns), "km"
    else:
        columns, unit = _in_one_unit(ds, names, columns, system)
        system = None if system is None else system.in_unit(unit)

    kept = [name for name in [*ds.coords, *names] if set(ds.variables[name].dims) <= set(sizes)]
    coords = labels.plain_coordinates(ds, kept)
    # A projection still describes the axes of a grid that is read by its longitudes and latitudes.
    describes_grid = declared is not None and not set(names) <= set(sizes) and len(sizes) > 1
    shown = declared if describes_grid else system
    if shown is not None:
        coords |= shown.coordinates
    where = Locations(
        names=names,
        spherical=axes.spherical,
        dims=tuple(sizes),
        shape=tuple(sizes.values()),
        raw=np.column_stack(columns),
        unit=unit,
        crs=system,
        coords=coords,
        declared=shown,
    )
    return where if system is None else where.with_axes(system)


def _system(ds: xr.Dataset, axes: Axes, declared: CRS | None) -> CRS | None:
    """The CRS of these coordinates, which need not be the one that the Dataset declares."""
    names = axes.names
    if len(names) < 2:
        return None
    if recognition.declared_degrees(ds, names, declared):
        return declared
    if axes.spherical or conventions.could_be("longitude", names[0], ds[names[0]].attrs):
        applies = declared is not None and declared.geographic and not declared.rotated
        return declared if applies else crs.LONGITUDE_LATITUDE
    if declared is None or declared.geographic:
        return None
    # The CRS of a table's points says nothing of its other columns.
    east = ds.variables[names[0]]
    for other in ds.variables.values():
        is_east = other.attrs.get("standard_name") == conventions.ROLES["x"].standard_name
        if is_east and conventions.FROM_GEOMETRY in other.attrs and not other.equals(east):
            return None
    return declared


def _without_copies(
    ds: xr.Dataset, names: tuple[str, ...], kept: Collection[Hashable]
) -> xr.Dataset:
    """Drop a dimension along which the locations only repeat, as concatenating times leaves them.

    It holds replicates, which would otherwise be taken for one field.
    """
    for dim in ds.variables[names[0]].dims:
        could_repeat = all(dim in ds[name].dims and ds[name].ndim > 1 for name in names)
        if not could_repeat or ds.sizes[dim] < 2 or dim in kept:
            continue
        # These reductions skip NaN, so a station may be absent at some times.
        lowest = {name: ds.variables[name].reduce(np.fmin.reduce, [dim]) for name in names}
        highest = {name: ds.variables[name].reduce(np.fmax.reduce, [dim]) for name in names}
        if all(lowest[name].equals(highest[name]) for name in names):
            ds = ds.assign_coords(
                {name: (once.dims, once.values, ds[name].attrs) for name, once in lowest.items()}
            )
    return ds


def _spanned_sizes(
    ds: xr.Dataset, names: tuple[str, ...], variable: str | None, along: Collection[Hashable]
) -> Sizes:
    """The dimensions that the coordinates span together."""
    spanned = set(along).union(*(ds.variables[name].dims for name in names))
    if variable is not None and not spanned <= set(ds[variable].dims):
        raise NotFoundError(
            f"{variable!r} has the dimensions {ds[variable].dims}, so it does not lie on the "
            f"coordinates {list(names)}.",
            Phrase("Give its own", Code(f", as in coords={{{variable!r}: ('a', 'b')}}"), "."),
            names=[variable],
        )
    sizes = {dim: ds.sizes[dim] for dim in dimension_order(ds, spanned, variable)}
    count = math.prod(sizes.values())
    if count > MAX_LOCATIONS:
        raise SPDEValueError(
            f"{list(names)} make a grid of {count:,.0f} locations, over the limit of "
            f"{MAX_LOCATIONS:,}.",
            "If they are stations, put them on one dimension.",
            names=names,
        )
    memory.check(count * _LOCATION_BYTES, f"{count:,} locations", "Take a part, or a coarser grid.")
    return sizes


def _in_one_unit(
    ds: xr.Dataset, names: tuple[str, ...], columns: list[Array], system: CRS | None
) -> tuple[list[Array], str | None]:
    """Planar coordinates in the first unit that they declare, or else in that of their CRS."""
    declared = [units.spelling(ds.variables[name].attrs.get("units")) for name in names]
    if system is not None:
        declared[:2] = [system.unit if unit is None else unit for unit in declared[:2]]
    unit = next((unit for unit in declared if unit is not None), None)
    try:
        factors = [units.conversion(given, unit) for given in declared]
    except units.UnitMismatchError:
        raise SPDEValueError(
            f"The coordinates {list(names)} have the units {declared}.",
            "Convert to one.",
            names=names,
        ) from None
    return [column * factor for column, factor in zip(columns, factors, strict=True)], unit


def _longitude_and_latitude(
    ds: xr.Dataset, names: tuple[str, ...], columns: list[Array]
) -> list[Array]:
    """The longitudes and latitudes in degrees, checked."""
    longitude, latitude = (
        np.degrees(column) if conventions.in_radians(ds[name].attrs) else column
        for name, column in zip(names, columns, strict=True)
    )
    _check_degrees(names[0], longitude, "longitude", limit=MAX_LONGITUDE, usual_limit=360)
    _check_degrees(names[1], latitude, "latitude", limit=MAX_LATITUDE, usual_limit=90)
    return [longitude, np.clip(latitude, -90, 90, out=latitude)]


def _check_degrees(name: str, degrees: Array, role: str, limit: float, usual_limit: int) -> None:
    wrong = degrees[np.abs(degrees) > limit]
    if wrong.size:
        raise SPDEValueError(
            f"{name!r} has {wrong.size} value(s) that are no {role}, such as {wrong[0]:g}.",
            Phrase(
                "Drop them",
                Code(
                    f" with ds[{name!r}] = ds[{name!r}].where(abs(ds[{name!r}]) <= {usual_limit})"
                ),
                ".",
            ),
            Phrase(
                "If longitude and latitude are swapped, swap them back; if they are lengths, use ",
                Argument("geometry", "plane"),
                ".",
            ),
            names=[name],
        )
