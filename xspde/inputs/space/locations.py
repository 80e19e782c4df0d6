"""Where a Dataset's values lie: its coordinates, read as a flat list of locations."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xspde.common import MAX_LATITUDE, MAX_LONGITUDE, Array, memory, units
from xspde.common.indexing import sample
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.common.types import Coords, Geometry
from xspde.inputs.decoding import labels, numbers
from xspde.inputs.space import conventions, crs, ellipsoid, recognition
from xspde.inputs.space.crs import CRS
from xspde.inputs.space.georeference import Georeference, transform
from xspde.inputs.space.recognition import Axes, NotFoundError
from xspde.mesh import sphere
from xspde.model import arguments

# Dimensions in order, with their lengths.
Sizes = Mapping[Hashable, int]

MAX_LOCATIONS = 50_000_000
_LOCATION_BYTES = 90  # at the peak of reading one
_WHOLE_TURN = 360  # a longitude up to this is valid, whatever convention its attributes recall
_ROUND_THE_GLOBE = 270  # degrees of longitude, from which locations have no middle of their own
_SAMPLE = 2000  # locations, by which their middle and their projection are judged
_MOST_NAMED = 5
_OFF_LATTICE = 1e-6  # of a cell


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
    angles: CRS | None  # that of the coordinates before any change of unit, if it is geographic
    factors: tuple[float, ...]  # from the unit of each coordinate to that of `raw`
    order: tuple[int, ...]  # the columns of `raw` that hold east, north and the vertical
    vertical: tuple[str | None, bool | None]  # its unit in `raw` and if it points up, as declared
    angular_unit: str = "degree"  # of `raw` on the sphere

    @cached_property
    def georeference(self) -> Georeference:
        """What the numbers in `raw` mean."""
        middle = 0.0
        if self.in_degrees and self.valid.any():
            longitudes = self.raw[self.valid, self.order[0]]
            west, east = sphere.longitude_span(longitudes[sample(len(longitudes), _SAMPLE)])
            middle = round((west + east) / 2)
            if east - west > _ROUND_THE_GLOBE:
                middle = 180 * round((longitudes.min() + longitudes.max()) / 360)
        unknown_pole = self.spherical and self.crs is None
        return Georeference(
            self.crs, self.raw_unit, self.order, middle, *self.vertical, unknown_pole
        )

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

    def of_rows(self, dim: Hashable, numbers: Array) -> "Locations":
        """The locations that have these numbers, as a table on `dim` without any labels."""
        return replace(self, dims=(dim,), shape=(len(numbers),), raw=self.raw[numbers], coords={})

    def along(self, ds: xr.Dataset, dims: Iterable[Hashable]) -> "Locations":
        """These positions, repeated along any of these dimensions that they lack."""
        added = {dim: ds.sizes[dim] for dim in dims if dim not in self.dims}
        if not added:
            return self
        spanned = {*added, *self.dims}
        kept = [k for k, v in ds.coords.items() if set(v.dims) <= spanned and k not in self.coords]
        return replace(
            self,
            dims=(*added, *self.dims),
            shape=(*added.values(), *self.shape),
            raw=np.tile(self.raw, (math.prod(added.values()), 1)),
            coords=self.coords | labels.plain_coordinates(ds, kept),
        )

    def in_rows(self, ds: xr.Dataset, numbers: Array) -> str:
        """Some of the locations by their labels, for messages: "in 2 row(s): index 4; index 9"."""
        rows = []
        for place in zip(*np.unravel_index(numbers[:_MOST_NAMED], self.shape or 1), strict=True):
            pairs = zip(self.dims, place, strict=False)
            rows.append(", ".join(f"{dim} {ds.get_index(dim)[k]}" for dim, k in pairs))
        more = "; and more" if len(numbers) > _MOST_NAMED else ""
        return f"in {len(numbers):,} row(s){': ' if self.dims else ''}{'; '.join(rows)}{more}"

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
        """These positions in the georeference of others. Their own labels stay as they are.

        A CRS or a unit that only one of the two declares is taken to be that of both. Raises
        `UnitMismatchError` where nothing says how to convert.
        """
        moved = replace(
            self,
            raw=transform(self.raw, self.georeference, other.georeference),
            spherical=other.spherical,
            unit=other.unit,
            crs=other.crs,
            order=other.order,
            vertical=other.vertical,
            angular_unit=other.angular_unit,
        )
        if self.declared is None and other.crs is not None:
            labelled = self.declaring(other.crs.in_unit(self.raw_unit))
            return replace(moved, declared=labelled.declared, coords=labelled.coords)
        return moved

    def unconverted(self, ds: xr.Dataset) -> "Locations":
        """These positions as fits of the formats 1 and 2 have them, whose ranges and meshes do too.

        Those took grads for degrees, and a compound CRS's heights to be in its horizontal unit.
        """
        factors, kept = np.array(self.factors), self
        if self.spherical and self.angles and self.factors[0] == crs.DEGREES_IN["grad"]:
            kept = replace(self, crs=self.angles.in_unit("grad"), angular_unit="grad")
            factors[:] = 1
        elif self.dim == 3 and "units" not in ds[self.names[self.order[2]]].attrs:
            unit, upward = self.vertical
            if unit is not None and factors[self.order[2]] != 1:
                kept = replace(self, vertical=(f"{factors[self.order[2]]} {unit}", upward))
                factors[self.order[2]] = 1
        return replace(kept, raw=self.raw * (factors / self.factors), factors=tuple(factors))

    def from_lonlat(self, degrees: Array) -> Array:
        """Longitudes and latitudes (n, 2) of WGS 84, in the coordinates of these locations."""
        return transform(degrees, Georeference.of(crs.LONGITUDE_LATITUDE), self.georeference)

    def magnification(self) -> tuple[float, float]:
        """The least and the greatest factor by which a projection magnifies lengths here.

        They are taken over the locations and all directions, and are 1 without a projection.
        """
        if not self.georeference.is_projected:
            return 1.0, 1.0
        some = self.points[sample(len(self.points), _SAMPLE)]
        factors = ellipsoid.magnifications(some, self.georeference)
        factors = factors[np.isfinite(factors)]
        return (float(factors.min()), float(factors.max())) if factors.size else (1.0, 1.0)

    @property
    def raw_unit(self) -> str | None:
        return self.angular_unit if self.spherical else self.unit

    def declaring(self, system: CRS) -> "Locations":
        """These locations, whose results say that they are in a CRS."""
        coords = self.coords | system.coordinates
        return replace(self, declared=system, coords=coords).with_axes(system)

    def with_axes(self, system: CRS) -> "Locations":
        """These locations with the attributes that GDAL needs to place a grid."""
        if self.dim != 2:
            return self
        coords, names = dict(self.coords), [self.names[k] for k in self.order]
        if set(names) <= set(self.dims):
            for name, attrs in zip(names, axis_attrs(system), strict=True):
                coords[name] = xr.Variable(name, coords[name].values, attrs | coords[name].attrs)
        elif system.name in coords and coords.keys().isdisjoint(self.dims):
            affine = _geotransform(*(coords[name] for name in names))
            coords[system.name] = xr.Variable((), 0, coords[system.name].attrs | affine)
        return replace(self, coords=coords)


def _geotransform(east: xr.Variable, north: xr.Variable) -> dict[str, str]:
    """GDAL's attribute for a raster that is rotated or sheared, if the coordinates are of one."""
    if east.ndim != 2 or east.dims != north.dims or min(east.shape) < 2:
        return {}
    centres = np.stack([east.values, north.values], axis=-1).astype(float)
    if east.dims == ("x", "y"):  # rioxarray knows the rows by their name
        centres = centres.swapaxes(0, 1)
    first, (rows, columns) = centres[0, 0], centres.shape[:2]
    down, across = (centres[-1, 0] - first) / (rows - 1), (centres[0, -1] - first) / (columns - 1)
    lattice = first + np.arange(rows)[:, None, None] * down + np.arange(columns)[:, None] * across
    if not np.abs(centres - lattice).max() < _OFF_LATTICE * np.linalg.norm(across):
        return {}
    entries = np.column_stack([first - (down + across) / 2, across, down])
    return {"GeoTransform": " ".join(map(str, entries.ravel().tolist()))}


def axis_attrs(system: CRS) -> list[dict[str, str]]:
    """CF's attributes for the east and the north axis of a grid."""
    if system.geographic:
        prefix = "grid_" if system.rotated else ""
        east, north = ("degrees",) * 2 if system.rotated else ("degrees_east", "degrees_north")
        if system.unit != "degree":
            east = north = str(system.unit)
        return [
            {"axis": "X", "standard_name": f"{prefix}longitude", "units": east},
            {"axis": "Y", "standard_name": f"{prefix}latitude", "units": north},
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
    angles: CRS | None = None,
) -> Locations:
    """The locations of one variable, or of the whole Dataset. `dim` is that of a model.

    They also span the dimensions `along`, even where they only repeat on those. `angles` is
    the geographic CRS of those that declare none, in place of WGS 84.
    """
    arguments.choice("geometry", geometry, (None, "plane", "sphere"))
    if isinstance(coords, Mapping):
        coords = coords.get(variable) if variable else next(iter(coords.values()), None)
    if coords is None:
        axes = recognition.recognise(ds, geometry, variable, dim, crs.declared(ds, variable))
    else:
        declared = crs.declared(ds, variable, [coords] if isinstance(coords, str) else coords)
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
    return _read(ds, axes, variable, along, angles)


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
    along: Collection[Hashable],
    angles: CRS | None,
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

    order = tuple(range(2)) if axes.spherical else recognition.axis_order(ds, names)
    as_given = _system(ds, axes, order, crs.declared(ds, variable, names), angles)
    given = _declared_units(ds, names, order, as_given)
    if not axes.spherical and recognition.is_section(ds, names):
        as_given = None
    unit, factors = _one_unit(names, given, axes.spherical)
    columns = [column * factor for column, factor in zip(columns, factors, strict=True)]
    if axes.spherical:
        _check_degrees(names[0], columns[0], "longitude", limit=MAX_LONGITUDE, usual_limit=360)
        _check_degrees(names[1], columns[1], "latitude", limit=MAX_LATITUDE, usual_limit=90)
        np.clip(columns[1], -90, 90, out=columns[1])
    system = None if as_given is None else as_given.in_unit(unit)
    # Results keep the coordinates as they are given.
    labelled = as_given.in_unit(given[0]) if as_given is not None and axes.spherical else system

    kept = [name for name in [*ds.coords, *names] if set(ds.variables[name].dims) <= set(sizes)]
    coords = labels.plain_coordinates(ds, kept)
    # A projection still describes the axes of a grid that is read by its longitudes and latitudes.
    of_grid = crs.declared(ds, variable)
    describes_grid = of_grid is not None and not set(names) <= set(sizes) and len(sizes) > 1
    is_the_same = as_given is not None and of_grid is not None and as_given.name == of_grid.name
    shown = of_grid if describes_grid and not is_the_same else labelled
    if shown is not None:
        coords |= shown.coordinates
    where = Locations(
        names=names,
        spherical=axes.spherical,
        dims=tuple(sizes),
        shape=tuple(sizes.values()),
        raw=np.column_stack(columns),
        unit="km" if axes.spherical else unit,
        crs=system,
        coords=coords,
        declared=shown,
        angles=as_given if as_given is not None and as_given.geographic else None,
        factors=factors,
        order=order,
        vertical=_vertical(ds[names[order[2]]], unit, as_given)
        if len(names) == 3
        else (None, None),
    )
    return where if labelled is None or shown is not labelled else where.with_axes(labelled)


def _system(
    ds: xr.Dataset, axes: Axes, order: tuple[int, ...], declared: CRS | None, angles: CRS | None
) -> CRS | None:
    """The CRS of these coordinates, which need not be the one that the Dataset declares."""
    names = tuple(axes.names[k] for k in order[:2])
    if len(names) < 2:
        return None
    east = ds.variables[names[0]]
    if recognition.declared_degrees(ds, names, declared):
        return declared
    if conventions.could_be("grid_longitude", names[0], east.attrs):
        return angles if angles is not None and angles.rotated else None
    is_longitude = conventions.could_be("longitude", names[0], east.attrs)
    if axes.spherical or is_longitude:
        for system in (declared, angles):
            if system is not None and system.geographic and not (system.rotated and is_longitude):
                return system
        return crs.LONGITUDE_LATITUDE
    if declared is None or declared.geographic:
        return None
    # The CRS of a table's points says nothing of its other columns.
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


def _declared_units(
    ds: xr.Dataset, names: tuple[str, ...], order: tuple[int, ...], system: CRS | None
) -> list[str | None]:
    """The unit that each coordinate declares, or else that of its axis in the CRS."""
    found = [crs.unit_name(ds.variables[name].attrs.get("units")) for name in names]
    if system is not None:
        for k in order[:2]:
            found[k] = found[k] or system.unit
            # A geostationary satellite's angles are lengths in units of its height.
            if found[k] == "radian" and "perspective_point_height" in system.attrs:
                found[k] = f"{np.asarray(system.attrs['perspective_point_height']).item()} m"
        for k in order[2:]:
            if system.projected and _is_height_of_crs(ds[names[k]]):
                found[k] = found[k] or system.vertical[0]
    return found


def _one_unit(
    names: tuple[str, ...], given: list[str | None], spherical: bool
) -> tuple[str | None, tuple[float, ...]]:
    """Degrees on the sphere, or else the first of the `given` units, and the factors to that."""
    if spherical:
        return "degree", tuple(crs.DEGREES_IN.get(str(unit), 1.0) for unit in given)
    unit = next((unit for unit in given if unit is not None), None)
    try:
        return unit, tuple(crs.unit_factor(each, unit) for each in given)
    except units.UnitMismatchError:
        raise SPDEValueError(
            f"The coordinates {list(names)} have the units {given}.", "Convert to one.", names=names
        ) from None


def _vertical(
    height: xr.DataArray, unit: str | None, system: CRS | None
) -> tuple[str | None, bool | None]:
    """The field `Locations.vertical`, where all the lengths have been converted to `unit`."""
    declared, upward = system.vertical if system and _is_height_of_crs(height) else (None, None)
    if "positive" in height.attrs:
        upward = str(height.attrs["positive"]).strip().lower() != "down"
    if unit not in crs.DEGREES_IN and (declared or height.attrs.get("units")):
        declared = unit
    return declared, upward


def _is_height_of_crs(height: xr.DataArray) -> bool:
    """Whether a CRS's vertical axis is this coordinate. It is no column of depths in a well."""
    return conventions.could_be("z", height.name, height.attrs)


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
