"""How fine a mesh the data and the model call for. docs/method.md gives the reasoning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xspde.common import EARTH_RADIUS, Array
from xspde.engines.data import Data, sample
from xspde.gmrf.latent import displace
from xspde.mesh import elements
from xspde.mesh.generate import Request, generate
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.process import SystemSum

PER_RANGE = 10  # edges to a range, where there are no data
EXTENSION = 1.25  # ranges; the boundary then adds about 0.3% to the variance
_RESOLUTION = 1.25  # edge × the highest wavenumber that the data tell about
_LINE = 6  # times finer in one dimension, where nodes cost next to nothing
_MILD = 1.5  # a ratio of ranges
_SMALL = 2000  # sites; with fewer, a finer mesh costs little


@dataclass(frozen=True, eq=False)
class Meshing:
    """A mesh for each scale, and how far each can be trusted away from the data.

    A cell longer than `trusted` lies in the margin. It is infinite for a mesh that a user gave.
    """

    meshes: tuple[Mesh, ...]
    trusted: tuple[float, ...]
    submesh: bool = True
    coarsened: float = 1.0

    @property
    def automatic(self) -> bool:
        return bool(np.isfinite(self.trusted[0]))

    @property
    def nodes(self) -> int:
        return sum(len(mesh.nodes) for mesh in self.meshes)

    def holds(self, points: Array, process: SystemSum) -> tuple[Array, Array]:
        """Which points lie in all the meshes, and which in their trusted parts."""
        inside, good = np.ones((2, len(points)), bool)
        for moved in positions(points, process, self.meshes[0].geometry == "sphere"):
            for mesh, trusted in zip(self.meshes, self.trusted, strict=True):
                cells = elements.locate(mesh, moved)[0]
                inside &= cells >= 0
                good &= tessellation_of(mesh).edges[cells] <= trusted
        return inside, inside & good


def positions(points: Array, process: SystemSum, spherical: bool) -> list[Array]:
    """The points, and where each shifted variable is read for them."""
    shifts: Any = [] if process.shift is None else process.shift[process.shift.any(axis=1)]
    return [points, *(displace(points, shift, spherical)[0] for shift in shifts)]


def node_budget(sites: int, process: SystemSum, groups: int = 1) -> int:
    """Nodes for each scale: a few to a site, and fewer where each costs more."""
    system = process.systems[0]
    volume = 3 if system.dim == 3 else 1
    by_sites = min(8 * sites, 600_000) / (system.size * max(system.degree / 2, 1))
    least = min(54_000 / system.size**0.6, 84_000 / system.size)
    return int(max(max(by_sites, least) / volume / np.sqrt(groups), 2000))


def base_request(points: Array, scale: SystemSum, spherical: bool, per_range: float) -> Request:
    """The mesh for one scale without regard to data."""
    system = scale.systems[0]
    ranges = np.minimum(scale.ranges, 2 * EARTH_RADIUS) if spherical else scale.ranges
    per_range *= _LINE if system.dim == 1 else 1
    cap = max(ranges.min() / per_range, least_edge(scale))
    points = np.vstack(positions(points, scale, spherical))
    # A mild anisotropy keeps the isotropic lattice, so that the two likelihoods compare.
    warp = system.diffusion(-0.5) if system.anisotropy[0] > _MILD else None
    return Request(
        points, np.full(len(points), cap), cap, EXTENSION * ranges.max(), spherical, warp
    )


def least_edge(scale: SystemSum, extent: float = np.inf) -> float:
    """Q's condition number is about (κ · edge)^(−2α), which must stay well under 1/ε."""
    system = scale.systems[0]
    kappa = max(np.sqrt(np.abs(system.poles).min()), 2 / extent)
    return 10 ** (-6 / system.degree) / kappa


def requests(data: Data, process: SystemSum, nugget: Array) -> list[Request]:
    """For each scale, edges that resolve what the data say about it."""
    result = []
    noise = nugget.diagonal() + [_typical_error(data, j) for j in range(data.size)]
    for scale in process.scales:
        # A scale that holds little of the variance can err more, in proportion to itself.
        per_range = PER_RANGE * max((scale.sd / process.sd).max(), 0.5)
        request = base_request(data.points[:1], scale, data.spherical, per_range)
        # To a long scale, the shorter ones are noise.
        shorter = [s for s in process.scales if s.ranges.max() < scale.ranges.max()]
        floor = sum(s.spectrum(np.zeros(1))[0].diagonal() for s in shorter) + np.zeros(data.size)
        k = np.geomspace(1e-2, 1e7, 100) / scale.ranges.max()
        spectrum = np.minimum.accumulate(scale.spectrum(k * k).diagonal(axis1=1, axis2=2))
        least = min(least_edge(scale, max(data.extent, scale.ranges.max() / 10)), request.cap)
        fine = _RESOLUTION * np.clip(len(data.points) / _SMALL, 0.1, 1) ** 0.2
        fine /= _LINE if data.dim == 1 else 1
        degree = min(scale.systems[0].degree, 3)
        by_sites: dict[int, tuple[Array, Array]] = {}
        for j, (sites, spacing) in enumerate(data.spacing):
            spacing = np.minimum(spacing, 1e3 * request.extension)
            level = np.log(noise[j] * spacing**data.dim + floor[j] + 1e-300)
            drowned = np.interp(-level, -np.log(spectrum[:, j]), np.log(k))
            length = (np.exp(-4 * drowned) + (spacing / (2.2 * max(degree, 2))) ** 4) ** 0.25
            sizes = np.clip(fine * length, least, request.cap)
            _, before = by_sites.get(id(sites), (sites, sizes))
            by_sites[id(sites)] = sites, np.minimum(sizes, before)
        points, sizes = (np.concatenate(part) for part in zip(*by_sites.values(), strict=True))
        if len(points) < len(data.points):
            # The spacing came from a sample, which may miss the outermost sites.
            ends = data.points[[*data.points.argmin(axis=0), *data.points.argmax(axis=0)]]
            points, sizes = np.vstack([points, ends]), np.append(sizes, [request.cap] * len(ends))
        moved = positions(points, scale, data.spherical)
        result.append(replace(request, points=np.vstack(moved), sizes=np.tile(sizes, len(moved))))
    return result


def _typical_error(data: Data, j: int) -> float:
    error = np.broadcast_to(data.error[:, j], data.observed[:, j].shape)[data.observed[:, j]]
    return float(np.median(error)) if len(error) else 0.0


def build(wanted: Sequence[Request], budget: float, submesh: bool = True) -> Meshing:
    meshes, factors = zip(*(generate(request, budget) for request in wanted), strict=True)
    trusted = tuple(1.6 * r.cap * f**0.5 for r, f in zip(wanted, factors, strict=True))
    return Meshing(meshes, trusted, submesh, max(factors))


def still_serves(before: Sequence[Request], after: Sequence[Request], coarsened: float) -> bool:
    """Whether meshes made for `before` are about as good as new ones for `after` would be."""
    for old, new in zip(before, after, strict=True):
        if len(old.sizes) != len(new.sizes):
            return False
        moved = np.abs(old.points - new.points).max() > new.cap
        first, second = (np.eye(2) if own.warp is None else own.warp for own in (old, new))
        turned = np.linalg.cond(np.linalg.solve(first, second)) > _MILD
        # A mesh held back by its budget would come out the same however fine the wish.
        coarse = coarsened < 1.2 and float(np.median(old.sizes / new.sizes)) > 1.2
        coarse = coarse or old.cap > 1.4 * new.cap
        if moved or turned or coarse or old.extension < 0.75 * new.extension:
            return False
    return True


def edges_per_range(meshing: Meshing, process: SystemSum, points: Array) -> Array:
    """How many edges, at the typical point, fit into each variable's range on its worst scale."""
    pairs = zip(meshing.meshes, process.scales, strict=True)
    return np.min([scale.ranges / typical_edge(mesh, points) for mesh, scale in pairs], axis=0)


def typical_edge(mesh: Mesh, points: Array) -> float:
    cells = elements.locate(mesh, points[sample(len(points), 2000)])[0]
    return float(np.median(tessellation_of(mesh).edges[cells]))
