"""Regular grids that cover a Dataset's locations.

Arrays here run over the coordinates, as in (x, y). Users give `shape` and `spacing` in the order
of the grid's dimensions, which is the reverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import EARTH_RADIUS, Array, quantities
from xspde.common.messages import SPDEValueError
from xspde.inputs.decoding import numbers
from xspde.inputs.space import crs
from xspde.inputs.space.locations import MAX_LOCATIONS, Locations, axis_attrs
from xspde.mesh import sphere
from xspde.model import arguments

_DEFAULT_COUNT = {1: 500, 2: 200, 3: 40}  # cells along the longest side, by dimension
_FIGURE_CELLS = {1: 500, 2: 50_000}
_FIGURE_COUNTS = (60, 800)  # the least and most cells along a side
_MIN_COSINE = 0.05  # keeps a degree of longitude from having no length at a pole
_ROUNDING = 1e-9  # of a step: a side this near to a whole number of steps gets no further cell


@dataclass(frozen=True, eq=False)
class _Extent:
    """The box from `low` to `high`, in the coordinates' own units."""

    low: Array
    high: Array
    unit_length: Array  # of each coordinate: 1 in the plane, and km to a degree on the sphere

    @property
    def sides(self) -> Array:
        return (self.high - self.low) * self.unit_length


def make_grid(
    ds: xr.Dataset,
    places: list[Locations],
    shape: int | Sequence[int] | None,
    spacing: float | Sequence[float] | None,
) -> xr.Dataset:
    """The grid of `Dataset.spde.grid`."""
    where = places[0]
    dims = where.names[::-1]
    extent = _extent(places, margin=0)
    low, high = extent.low, extent.high
    if shape is not None and spacing is not None:
        raise SPDEValueError("Give shape or spacing, not both.")
    if shape is not None:
        counts = arguments.numbers("shape", shape, dims)[::-1]
        if (counts < 1).any() or (counts % 1).any():
            raise SPDEValueError(
                f"shape is {shape!r}.", f"Give positive whole numbers, for {dims}."
            )
    elif spacing is not None:
        spacing = quantities.plain("spacing", spacing, where.unit)
        step = arguments.positive("spacing", spacing, dims)[::-1]
        counts = np.ceil(extent.sides / step - _ROUNDING) + 1
        # The far end moves out to a whole number of steps.
        high = low + (counts - 1) * step / extent.unit_length
        if where.spherical:
            high = np.minimum(high, [low[0] + 360, 90])
    else:
        most_steps = _DEFAULT_COUNT[where.dim] - 1
        counts = np.ceil(extent.sides / extent.sides.max() * most_steps) + 1
    if counts.prod() > MAX_LOCATIONS:
        raise SPDEValueError(
            f"That grid has {counts.prod():,.0f} cells, over the limit of {MAX_LOCATIONS:,}.",
            "Use a smaller shape, or a larger spacing (in "
            f"{where.unit or 'the units of the coordinates'}).",
        )
    return _grid(ds, where, low, high, counts)


def figure_grid(ds: xr.Dataset, places: list[Locations], margin: float) -> xr.Dataset:
    """A grid that reaches a distance beyond the locations, and is fine even if it is narrow."""
    extent, dim = _extent(places, margin), places[0].dim
    step = (extent.sides.prod() / _FIGURE_CELLS[dim]) ** (1 / dim)
    counts = np.clip(np.ceil(extent.sides / step), *_FIGURE_COUNTS)
    return _grid(ds, places[0], extent.low, extent.high, counts)


def _grid(ds: xr.Dataset, where: Locations, low: Array, high: Array, counts: Array) -> xr.Dataset:
    axes = {
        name: (name, np.linspace(low[k], high[k], int(counts[k])), _axis_attrs(ds, where, k))
        for k, name in reversed(list(enumerate(where.names)))
    }
    return _declared(xr.Dataset(coords=axes), where)


def make_table(ds: xr.Dataset, where: Locations, raw: Array) -> xr.Dataset:
    """An empty Dataset at some positions, in the coordinates of the locations `where`."""
    columns = {
        name: ("cell", raw[:, k], _axis_attrs(ds, where, k)) for k, name in enumerate(where.names)
    }
    return _declared(xr.Dataset(coords=columns), where)


def _declared(ds: xr.Dataset, where: Locations) -> xr.Dataset:
    ds = ds.assign_attrs(geometry=where.geometry)
    if where.crs is None:
        return ds
    return ds.assign_coords(where.crs.coordinates).assign_attrs(where.crs.reference)


def _extent(places: list[Locations], margin: float) -> _Extent:
    where = places[0]
    raw = np.concatenate([place.raw[place.valid] for place in places])
    low, high = raw.min(axis=0), raw.max(axis=0)
    unit_length = np.ones(where.dim)
    if where.spherical:
        low[0], high[0] = sphere.longitude_span(raw[:, 0])
        middle_latitude = np.radians(low[1] + high[1]) / 2
        cosine = max(np.cos(middle_latitude), _MIN_COSINE)
        unit_length = np.radians(EARTH_RADIUS) * np.array([cosine, 1])
    if not (high > low).any():
        raise SPDEValueError(
            "All the locations coincide, so no grid covers them.",
            "Make one by hand.",
            names=where.names,
        )

    # Sites along one line still get a map, a tenth of its length to either side.
    longest_side = ((high - low) * unit_length).max()
    pad = np.where(high > low, 0, longest_side / unit_length / 10)
    pad = np.maximum(pad, margin / unit_length)
    if where.spherical:
        pad[0] = min(pad[0], (360 - (high[0] - low[0])) / 2)
    low, high = low - pad, high + pad
    if where.spherical:
        low[1], high[1] = max(low[1], -90), min(high[1], 90)
    return _Extent(low, high, unit_length)


def _axis_attrs(ds: xr.Dataset, where: Locations, axis: int) -> dict[str, object]:
    source = ds[where.names[axis]].attrs
    attrs = {key: value for key, value in source.items() if key in numbers.DESCRIPTIVE_ATTRS}
    # Locations are converted as they are read.
    given = crs.unit_name(source.get("units"))
    if given not in (None, where.raw_unit):
        attrs["units"] = "degrees" if where.spherical else where.unit
    direction = where.order.index(axis)
    if direction == 2:
        unit, upward = where.vertical
        attrs |= {} if unit is None else {"units": unit}
        return attrs | ({} if upward is None else {"positive": "up" if upward else "down"})
    return attrs if where.crs is None else {**axis_attrs(where.crs)[direction], **attrs}
