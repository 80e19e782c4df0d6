"""Meshes for a Dataset's locations: making one on request, and checking one that is given."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xspde.common import MAX_LONGITUDE, Array, quantities, warn
from xspde.common.messages import Argument, Code, Message, Phrase, SPDETypeError, SPDEValueError
from xspde.engines import footprint, resolution
from xspde.engines.resolution import Meshing
from xspde.inputs.space.locations import Locations
from xspde.mesh import lattices, sphere
from xspde.mesh.generate import MAX_NODES, Request, generate
from xspde.mesh.mesh import Mesh
from xspde.mesh.sizing import Box
from xspde.model import arguments
from xspde.model.process import SystemSum

if TYPE_CHECKING:
    from xspde.inputs.space.coasts import Boundary

_MIN_EDGES_PER_RANGE = 3.0  # with fewer, a mesh is said not to resolve a variable
_DEFAULT_NODES = 10_000  # over the locations' box, when no max_edge is given

# A lattice's longest edges exceed its nominal one, which is therefore this share of max_edge.
_NOMINAL_EDGE_FLAT = 0.999
_NOMINAL_EDGE_REGIONAL = 0.98
_NOMINAL_EDGE_GLOBAL = 0.84
_GLOBAL_DIAGONAL = 5000  # km: a larger region may be meshed as the whole globe


def make_mesh(
    ds: xr.Dataset,
    places: list[Locations],
    max_edge: float | None,
    extension: float | None,
    boundary: "Boundary | None",
) -> Mesh:
    """The mesh of `Dataset.spde.mesh`."""
    where = places[0]
    max_edge = quantities.plain("max_edge", max_edge, where.unit)
    extension = quantities.plain("extension", extension, where.unit)
    points = np.concatenate([place.points for place in places])
    box = Box.around(points, where.spherical)
    diagonal = float(np.linalg.norm(box.sides))
    if diagonal == 0 and (max_edge is None or extension is None):
        raise SPDEValueError(
            "All the locations coincide.", Code("Give max_edge and extension."), names=where.names
        )

    edge = box.spacing_for(_DEFAULT_NODES) if max_edge is None else _length("max_edge", max_edge)
    edge *= _nominal_share(where.spherical, diagonal)
    margin = diagonal / 2 if extension is None else _length("extension", extension, zero=True)
    margin = max(margin, edge)
    request = Request(points, np.full(len(points), edge), edge, margin, where.spherical)
    most = min(MAX_NODES, footprint.most_nodes(where.dim))
    try:
        lattice, _ = generate(request, most, coarsen=False)
    except lattices.OverBudgetError:
        raise SPDEValueError(
            Phrase(
                Argument("max_edge", max_edge),
                f" over a region {diagonal:.4g} {where.unit or 'units'} across needs more than "
                f"the limit of {most:,} nodes.",
            ),
            Phrase("Raise ", Argument("max_edge"), "."),
        ) from None
    if boundary is None:
        return lattice

    from xspde.inputs.space import coasts  # only now, because it loads shapely

    return coasts.clip_to_water(lattice, ds, places, boundary, margin)


def _length(argument: str, value: float, *, zero: bool = False) -> float:
    return float(arguments.positive(argument, value, ("the mesh",), zero=zero)[0])


def _nominal_share(spherical: bool, diagonal: float) -> float:
    if not spherical:
        return _NOMINAL_EDGE_FLAT
    return _NOMINAL_EDGE_GLOBAL if diagonal > _GLOBAL_DIAGONAL else _NOMINAL_EDGE_REGIONAL


def given_meshing(
    mesh: Mesh | Sequence[Mesh] | None, where: Locations, scales: int, submesh: bool
) -> Meshing | None:
    """A user's mesh, or one for each scale, in the data's geometry."""
    if mesh is None:
        return None
    entries = list(mesh) if isinstance(mesh, list | tuple) else [mesh] * scales
    meshes = [entry for entry in entries if isinstance(entry, Mesh)]
    if len(entries) != scales or len(meshes) != scales:
        raise SPDETypeError(f"mesh must be a Mesh, or one for each of the {scales} scale(s).")
    converted = tuple(_in_geometry_of(where, scale_mesh) for scale_mesh in meshes)
    trusted_edges = (np.inf,) * scales  # a user's mesh is trusted however coarse it is
    return Meshing(converted, trusted_edges, submesh)


def _in_geometry_of(where: Locations, mesh: Mesh) -> Mesh:
    if where.spherical and _could_be_in_degrees(mesh):
        return Mesh(sphere.to_cartesian(*mesh.nodes.T), mesh.cells, closed=mesh.closed)
    if mesh.dim != where.dim or mesh.geometry != where.geometry:
        raise SPDEValueError(
            f"The mesh ({mesh.dim}-D, {mesh.geometry}) is in another kind of coordinates than "
            f"{list(where.names)}.",
            Phrase("Make it from this Dataset", Code(", with ds.spde.mesh()"), "."),
            names=where.names,
        )
    return mesh


def _could_be_in_degrees(mesh: Mesh) -> bool:
    if mesh.geometry != "plane" or mesh.dim != 2:
        return False
    return bool((np.abs(mesh.nodes) <= [MAX_LONGITUDE, 90]).all())


def coarseness_message(
    meshing: Meshing, process: SystemSum, points: Array, names: Sequence[str]
) -> str | None:
    """What to tell the user if, at these points, the mesh is too coarse for some variable."""
    edges_per_range = resolution.edges_per_range(meshing, process, points)
    worst = int(edges_per_range.argmin())
    if edges_per_range[worst] >= _MIN_EDGES_PER_RANGE:
        return None
    subject = "The mesh" if meshing.automatic else "The given mesh"
    remedy = Phrase("Raise ", Argument("max_nodes")) if meshing.automatic else "Give a finer one"
    if meshing.short_of_memory:
        remedy = "Use a machine with more memory"
    return Message(
        f"{subject} cannot resolve {names[worst]!r}: its range spans only "
        f"{edges_per_range[worst]:.2g} edge(s), so detail and uncertainty are rough.",
        Phrase(remedy, ", or take a smaller region."),
        names=[names[worst]],
    )


def warn_if_coarse(
    meshing: Meshing, process: SystemSum, points: Array, names: Sequence[str]
) -> None:
    message = coarseness_message(meshing, process, points, names)
    if message is not None:
        warn(message)
    elif meshing.short_of_memory:
        warn(
            "Too little memory made the mesh for these locations coarser than planned, so another "
            "machine may give other results.",
            Phrase("Free some memory", Code(", or give a mesh of your own"), "."),
        )
