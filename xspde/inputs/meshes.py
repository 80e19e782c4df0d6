"""Meshes and grids for a Dataset's locations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.engines import resolution
from xspde.engines.resolution import Meshing
from xspde.inputs import locations
from xspde.inputs.inputs import variable_locations
from xspde.inputs.locations import Locations
from xspde.inputs.options import default_variables
from xspde.mesh import lattices, sphere
from xspde.mesh.generate import MAX_NODES, Request, generate
from xspde.mesh.mesh import Mesh
from xspde.mesh.sizing import Box
from xspde.model import arguments
from xspde.model.process import SystemSum

_RESOLVED = 3.0  # edges to a range


def every_location(ds: xr.Dataset, coords: Any, geometry: str | None) -> list[Locations]:
    """The Dataset's locations: several sets, where its variables lie on different ones."""
    try:
        places = [locations.find(ds, coords, geometry)]
        failure = None
    except ValueError as error:
        places, failure = [], error
    spanned = set(places[0].dims) if places else None
    if spanned is None or any(not spanned <= set(array.dims) for array in ds.data_vars.values()):
        try:
            names = tuple(default_variables(ds, coords, geometry, []))
            places = list(dict.fromkeys(variable_locations(ds, names, coords, geometry, None)))
        except ValueError:
            if failure:
                raise failure from None
    if not any(where.valid.any() for where in places):
        raise ValueError(f"{list(places[0].names)} hold no locations: all is NaN or empty.")
    return places


def given_meshing(mesh: Any, where: Locations, scales: int, submesh: bool) -> Meshing | None:
    """A user's mesh, or one for each scale, in the data's geometry."""
    if mesh is None:
        return None
    meshes = list(mesh) if isinstance(mesh, list | tuple) else [mesh] * scales
    if len(meshes) != scales or not all(isinstance(own, Mesh) for own in meshes):
        raise TypeError(f"mesh must be a Mesh, or one for each of the {scales} scale(s).")
    for s, own in enumerate(meshes):
        degrees = own.dim == 2 and (np.abs(own.nodes[:, :2]).max(axis=0) <= [750, 90]).all()
        if where.spherical and own.geometry == "plane" and degrees:
            meshes[s] = Mesh(sphere.to_cartesian(*own.nodes.T), own.cells, closed=own.closed)
        elif own.dim != where.dim or (own.geometry == "sphere") != where.spherical:
            raise ValueError(
                f"The mesh ({own.dim}-D, {own.geometry}) is in another kind of coordinates than "
                f"{list(where.names)}. Make it from this Dataset, with ds.spde.mesh()."
            )
    return Meshing(tuple(meshes), (np.inf,) * scales, submesh)


def resolution_fault(
    meshing: Meshing, process: SystemSum, points: Array, names: Sequence[str]
) -> str | None:
    counts = resolution.edges_per_range(meshing, process, points)
    if counts.min() >= _RESOLVED:
        return None
    kind, remedy = ("", "Raise max_nodes") if meshing.automatic else ("given ", "Give a finer one")
    return (
        f"The {kind}mesh cannot resolve {names[int(counts.argmin())]!r}: its range spans only "
        f"{counts.min():.2g} edge(s), so detail and uncertainty are rough. {remedy}, or take a "
        "smaller region."
    )


def warn_if_coarse(
    meshing: Meshing, process: SystemSum, points: Array, names: Sequence[str]
) -> None:
    if fault := resolution_fault(meshing, process, points, names):
        warn(fault)


def length(name: str, value: Any, *, zero: bool = False) -> float:
    return float(arguments.positive(name, value, ("the mesh",), zero=zero)[0])


def make_mesh(
    ds: xr.Dataset, places: list[Locations], max_edge: Any, extension: Any, boundary: Any
) -> Mesh:
    where, points = places[0], np.concatenate([place.points for place in places])
    box = Box.around(points, where.spherical)
    size = float(np.linalg.norm(box.sides))
    if not size and (max_edge is None or extension is None):
        raise ValueError("All the locations coincide. Give max_edge and extension.")
    edge = box.spacing_for(10_000) if max_edge is None else length("max_edge", max_edge)
    margin = size / 2 if extension is None else length("extension", extension, zero=True)
    # In a body-centred lattice, and on the globe, the longest edges exceed the nominal one.
    edge *= 0.999 if not where.spherical else 0.84 if size > 5000 else 0.98
    request = Request(points, np.full(len(points), edge), edge, max(margin, edge), where.spherical)
    try:
        lattice = generate(request, MAX_NODES, coarsen=False)[0]
    except lattices.OverBudgetError:
        raise ValueError(
            f"max_edge={max_edge} over a region {size:.4g} {where.unit or 'units'} across needs "
            f"more than the limit of {MAX_NODES:,} nodes. Raise max_edge."
        ) from None
    if boundary is None:
        return lattice
    from xspde.mesh import coast

    sites = np.concatenate([place.raw[place.valid] for place in places])
    return coast.clip(lattice, _water(ds, where, boundary, request.extension), sites)


def _water(ds: xr.Dataset, where: Locations, boundary: Any, margin: float) -> Any:
    """The polygon in which the field lives."""
    import shapely

    from xspde.mesh import coast

    if where.dim != 2:
        raise ValueError(f"A boundary needs two coordinates, and there are {list(where.names)}.")
    mask = ds.get(boundary) if isinstance(boundary, str) else boundary
    if isinstance(mask, xr.DataArray):
        grid = mask.to_dataset(name="_mask")
        for name in set(where.names) - set(grid.variables):
            grid = (
                grid.assign_coords({name: ds[name]})
                if set(ds[name].dims) <= set(mask.dims)
                else grid
            )
        own = locations.find(
            grid,
            where.names if set(where.names) <= set(grid.variables) else None,
            "sphere" if where.spherical else "plane",
            variable="_mask",
        )
        flags = np.isin(mask.values, (0, 1)) | mask.isnull().values
        if (
            mask.ndim != 2
            or len(own.dims) != 2
            or min(own.shape) < 2
            or not (flags.all() and own.valid.all())
        ):
            raise ValueError(
                "A mask must be a 2-D grid with coordinates, True in the water and False on land, "
                "such as ds.sst.isel(time=0).notnull()."
            )
        x, y = own.raw.T.reshape(2, *own.shape)
        margin /= np.radians(sphere.EARTH_RADIUS) if where.spherical else 1
        boundary = coast.mask_polygon(x, y, mask.values == 1, margin, where.spherical)
    if not isinstance(boundary, shapely.Geometry) or boundary.area == 0:
        raise TypeError(
            "boundary must be a shapely polygon around the water, with holes for islands, or a "
            "grid's mask that is True in some cells, or the name of one."
        )
    if not boundary.is_valid:
        raise ValueError(
            f"The boundary is not a valid polygon ({shapely.is_valid_reason(boundary)}). Mend it "
            "with shapely.make_valid."
        )
    return boundary


def make_grid(ds: xr.Dataset, places: list[Locations], shape: Any, spacing: Any) -> xr.Dataset:
    where = places[0]
    raw = np.concatenate([place.raw[place.valid] for place in places])
    low, high = raw.min(axis=0), raw.max(axis=0)
    degree = np.ones(where.dim)
    if where.spherical:
        low[0], high[0] = sphere.longitude_span(raw[:, 0])
        middle = np.radians(low[1] + high[1]) / 2
        degree = np.radians(sphere.EARTH_RADIUS) * np.array([max(np.cos(middle), 0.05), 1])
    if not (high > low).any():
        raise ValueError("All the locations coincide, so no grid covers them. Make one by hand.")
    # Sites along one line still get a map of their surroundings.
    pad = np.where(high > low, 0, ((high - low) * degree).max() / degree / 10)
    low, high = low - pad, high + pad
    if where.spherical:
        low[1], high[1] = max(low[1], -90), min(high[1], 90)
    sides, backwards = (high - low) * degree, where.names[::-1]
    if shape is not None and spacing is not None:
        raise ValueError("Give shape or spacing, not both.")
    if shape is not None:
        counts = arguments.numbers("shape", shape, backwards)[::-1]
        if (counts < 1).any() or (counts % 1).any():
            raise ValueError(f"shape is {shape!r}. Give positive whole numbers, for {backwards}.")
    elif spacing is not None:
        step = arguments.positive("spacing", spacing, backwards)[::-1]
        counts = np.ceil(sides / step - 1e-9) + 1
        high = low + (counts - 1) * step / degree
        if where.spherical:
            high = np.minimum(high, [low[0] + 360, 90])
    else:
        counts = np.ceil(sides / sides.max() * {1: 499, 2: 199, 3: 39}[where.dim]) + 1
    if counts.prod() > locations.MAX_LOCATIONS:
        raise ValueError(
            f"That grid has {counts.prod():,.0f} cells, over the limit of "
            f"{locations.MAX_LOCATIONS:,}. Use a smaller shape, or a larger spacing (in "
            f"{where.unit or 'the units of the coordinates'})."
        )
    axes = {}
    for name, a, b, count in zip(where.names, low, high, counts.astype(int), strict=True):
        attrs = {
            k: v for k, v in ds[name].attrs.items() if k in ("units", "long_name", "standard_name")
        }
        if str(attrs.get("units")).startswith("rad") and where.spherical:
            attrs["units"] = "degrees"
        axes[name] = (name, np.linspace(a, b, count), attrs)
    return xr.Dataset(
        coords={name: axes[name] for name in backwards},
        attrs={"geometry": "sphere" if where.spherical else "plane"},
    )
