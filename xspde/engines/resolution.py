"""How fine a mesh the data and the model call for. docs/method.md gives the reasoning.

At a site, the edge is about 1/k for the highest wavenumber k that the data tell about. That is the
lower of two limits: that of the sites' spacing, and the wavenumber at which the spectrum sinks
under that of the noise. Elsewhere the edge is a fraction of the range, the `cap`. A `Request`
holds these wishes for one scale, as points (m, D) and sizes (m,).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xspde.common import EARTH_RADIUS, Array, memory
from xspde.common.indexing import sample
from xspde.common.messages import Argument, Phrase
from xspde.engines import footprint
from xspde.engines.budget import Budget, default_nodes, within_memory
from xspde.engines.data import Data, sampled_spacing
from xspde.gmrf.latent import Latent
from xspde.gmrf.projector import read_positions
from xspde.gmrf.shore import Shore
from xspde.mesh import elements, snapping
from xspde.mesh.generate import Request, generate
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum
from xspde.model.variation import QUANTITIES, SurfaceReader

if TYPE_CHECKING:
    from xspde.mesh.water import Water

_PER_RANGE = 10  # edges to a range, where there are no data
_EXTENSION = 1.25  # ranges; the boundary then adds about 0.3% to the variance
_RESOLUTION = 1.25  # edge × the highest wavenumber that the data tell about
_MAP_RESOLUTION = 0.9  # for the maps of the cheapest model, whose mean then errs by 3% of its sd
_WORTH_REFINING = 1.15  # times finer
_FINER_ON_A_LINE = 6  # times, because nodes cost next to nothing in one dimension
_MILD_ANISOTROPY = 1.5  # a ratio of ranges
_FEW_SITES = 2000  # with fewer, a finer mesh costs little
_TRUSTED_EDGE = 1.6  # caps; a longer cell lies in the margin
_LONG_RANGES = 0.9  # the quantile of a varying range that the margin is made for
_TWINS = 1.5  # two scales' ranges differ by less than this ratio, and their sds by more
_NO_SPECTRUM = 1e-300
_EDGE_SAMPLE = 2000  # points, for a typical edge

_SIMULATION_PER_RANGE = 15  # edges to a range
_SIMULATION_REFINEMENT = 4  # times finer at most, where the locations lie close
_SIMULATION_SAMPLE = 50_000  # locations, for their spacing

# How far a new request may differ before the mesh is made again, as ratios of lengths.
_STALE_SIZES = 1.2
_STALE_CAP = 1.4
_STALE_EXTENSION = 0.75


@dataclass(frozen=True, eq=False)
class Meshing:
    """A mesh for each scale, and how far each can be trusted away from the data.

    A cell longer than `trusted` lies in the margin. It is infinite for a mesh that a user gave.
    """

    meshes: tuple[Mesh, ...]
    trusted: tuple[float, ...]
    submesh: bool = True  # whether the variance that is too fine for the meshes is added
    coarsened: float = 1.0  # the factor by which the edges grew to fit the budget of nodes
    short_of_memory: bool = False  # whether they grew because memory set that budget
    water: "Water | None" = None  # if they end at a coast, up to which the variance is even
    evened: bool = False  # whether predicted variances are rid of the mesh's ripple
    may_refine: bool = False  # whether maps may have a finer mesh, as no argument has set this one

    @cached_property
    def shores(self) -> list[Shore]:
        return [] if self.water is None else [Shore(mesh, self.water.strip) for mesh in self.meshes]

    def latent(self, process: SystemSum) -> Latent:
        strip = None if self.water is None else self.water.strip
        return Latent(self.meshes, process, self.submesh, strip)

    @property
    def automatic(self) -> bool:
        return bool(np.isfinite(self.trusted[0]))

    @property
    def nodes(self) -> int:
        return sum(len(mesh.nodes) for mesh in self.meshes)

    def holds(self, points: Array, process: SystemSum) -> tuple[Array, Array]:
        """Which points are read inside all the meshes, and which in their trusted cells."""
        inside = np.ones(len(points), bool)
        fine_enough = np.ones(len(points), bool)
        for positions in read_positions(points, process, self.meshes[0].geometry == "sphere"):
            for mesh, longest_edge in zip(self.meshes, self.trusted, strict=True):
                cells = self._cells(mesh, positions)
                inside &= cells >= 0
                fine_enough &= tessellation_of(mesh).edges[cells] <= longest_edge
        return inside, inside & fine_enough

    def _cells(self, mesh: Mesh, points: Array) -> Array:
        """A mesh's shore is simpler than the water's, so it also holds what is within an edge."""
        cells = elements.locate(mesh, points)[0]
        outside = np.flatnonzero(cells < 0)
        if self.water is not None and len(outside) > 0:
            nearest, _, distance = snapping.nearest(mesh, points[outside])
            cells[outside] = np.where(distance < tessellation_of(mesh).edges[nearest], nearest, -1)
        return cells


def check_memory(meshing: Meshing, data: Data, process: SystemSum) -> None:
    """Refuse to compute on these meshes if there is no room for it."""
    nodes = [len(mesh.nodes) for mesh in meshing.meshes]
    coarser = (
        Phrase("Lower ", Argument("max_nodes")) if meshing.automatic else "Give a coarser mesh"
    )
    memory.check(
        footprint.sparse_bytes(nodes, process, footprint.Load.of(data)),
        f"A mesh of {meshing.nodes:,} nodes for {data.size} variable(s) at {len(data.points):,} "
        "sites",
        Phrase(coarser, ", take fewer variables or a lower smoothness, or delete earlier fits."),
    )


def build(
    wanted: Sequence[Request], budget: Budget, submesh: bool = True, water: "Water | None" = None
) -> Meshing:
    """A mesh for each request, with at most about the budget's nodes."""
    meshes, trusted, factors = [], [], []
    for request in wanted:
        mesh, factor = generate(request, budget.nodes)
        meshes.append(mesh if water is None else water.clip(mesh, request.points))
        trusted.append(_TRUSTED_EDGE * request.cap * factor**0.5)
        factors.append(factor)
    short_of_memory = budget.set_by == "memory" and max(factors) > 1
    meshing = Meshing(tuple(meshes), tuple(trusted), submesh, max(factors), short_of_memory, water)
    has_room = max(factors) == 1 and budget.set_by == "sizes"
    return replace(meshing, evened=submesh, may_refine=has_room and submesh and water is None)


def automatic(
    data: Data,
    parameters: Parameters,
    budget: Budget,
    *,
    submesh: bool = True,
) -> Meshing:
    """The meshes for a model whose parameters are known."""
    budget = within_memory(budget, parameters.spde, footprint.Load.of(data))
    return build(requests(data, parameters), budget, submesh)


def refined(meshing: Meshing, data: Data, parameters: Parameters, budget: Budget) -> Meshing | None:
    """A finer one for the maps, if that takes just one cheap factor.

    The estimates gain little from it, and the likelihood must compare with that of more expensive
    models.
    """
    is_finer = _resolution(data) > _WORTH_REFINING * _MAP_RESOLUTION
    if not (meshing.may_refine and is_finer and _is_cheapest(data, parameters)):
        return None
    wanted = requests(data, parameters, _MAP_RESOLUTION)
    finer = build(wanted, within_memory(budget, parameters.spde, footprint.Load.of(data)))
    if finer.nodes > meshing.nodes:
        return replace(finer, may_refine=False)
    return (
        replace(meshing, may_refine=False, short_of_memory=True) if finer.short_of_memory else None
    )


def _is_cheapest(data: Data, parameters: Parameters) -> bool:
    """Whether it has one factor, of one variable on a surface, at the lowest degree."""
    system, *others = parameters.spde.systems
    one_factor = data.responses is None and data.linking is None and len(data.groups) == 1
    return one_factor and not others and (system.size, system.degree, data.dim) == (1, 2, 2)


def _resolution(data: Data) -> float:
    resolution = _RESOLUTION * float(np.clip(len(data.points) / _FEW_SITES, 0.1, 1)) ** 0.2
    return resolution / _FINER_ON_A_LINE if data.dim == 1 else resolution


class _Local(NamedTuple):
    """One variable at the sites of its spacing."""

    range: Array  # over the typical one
    noise: Array  # the variance of its measurements, as if the field had its typical sd


def requests(data: Data, parameters: Parameters, resolution: float | None = None) -> list[Request]:
    """For each scale, edges that resolve what the data say about it."""
    resolution = _resolution(data) if resolution is None else resolution
    local = []
    for j, (sites, _) in enumerate(data.spacing):
        reader = SurfaceReader(sites, data.size)
        sd, range_, nugget = (
            np.exp(reader.surfaces(parameters.variation, quantity)[:, j]) for quantity in QUANTITIES
        )
        noise = parameters.nugget[j, j] * nugget**2 + _typical_error(data, j)
        local.append(_Local(range_, noise / sd**2))
    process = parameters.spde
    return [_data_request(data, process, scale, local, resolution) for scale in process.scales]


def without_twins(wanted: list[Request], process: SystemSum) -> list[Request]:
    """The requests, with only the cap for a scale that is a fainter copy of another.

    On a coarse mesh such a copy gains by adding a second lattice. On a fine one it fades, and two
    fine meshes cost eight times as much as one.
    """

    def is_twin(scale: SystemSum) -> bool:
        return any(
            (np.abs(np.log(other.ranges / scale.ranges)) < np.log(_TWINS)).all()
            and (other.sd > _TWINS * scale.sd).all()
            for other in process.scales
        )

    return [
        replace(request, sizes=np.full_like(request.sizes, request.cap))
        if is_twin(scale)
        else request
        for request, scale in zip(wanted, process.scales, strict=True)
    ]


def _typical_error(data: Data, j: int) -> float:
    """The median known variance of one variable's measurements.

    Pseudo-observations differ by powers of ten, and it is the sharp ones that need a fine mesh.
    """
    observed = data.observed[:, j]
    errors = np.broadcast_to(data.error[:, j], observed.shape)[observed]
    if data.is_pseudo[:, j].any():
        return float(1 / np.mean(1 / errors)) if errors.all() else 0.0
    return float(np.median(errors)) if len(errors) > 0 else 0.0


def _data_request(
    data: Data, process: SystemSum, scale: SystemSum, local: list[_Local], resolution: float
) -> Request:
    """The request for one `scale` of a process."""
    # A scale that holds little of the variance can err more, in proportion to itself.
    per_range = _PER_RANGE * max((scale.sd / process.sd).max(), 0.5)
    request = _base_request(scale, data.spherical, per_range)
    extent = max(data.extent, scale.ranges.max() / 10)
    least = min(_least_edge(scale, extent), request.cap)

    # Variables that have the same sites share one array of them. The finest wish there wins.
    sites_by_id: dict[int, Array] = {}
    sizes_by_id: dict[int, Array] = {}
    lengths = _informed_lengths(data, process, scale, local, request.extension)
    for (sites, _), length, variable in zip(data.spacing, lengths, local, strict=True):
        sizes = np.minimum(
            variable.range * np.clip(resolution * length, least, request.cap), request.cap
        )
        sites_by_id[id(sites)] = sites
        sizes_by_id[id(sites)] = np.minimum(sizes, sizes_by_id.get(id(sites), np.inf))
    points = np.concatenate(list(sites_by_id.values()))
    sizes = np.concatenate(list(sizes_by_id.values()))

    if len(points) < len(data.points):
        # The spacing came from a sample, which may miss the outermost sites.
        outermost = _outermost(data.points)
        points = np.vstack([points, outermost])
        sizes = np.append(sizes, np.full(len(outermost), request.cap))
    longest = max(float(np.quantile(variable.range, _LONG_RANGES)) for variable in local)
    return _with_sizes(
        replace(request, extension=longest * request.extension), scale, points, sizes
    )


def _informed_lengths(
    data: Data, process: SystemSum, scale: SystemSum, local: list[_Local], extension: float
) -> list[Array]:
    """For each variable, 1/k at its sites for the highest wavenumber k that they tell about.

    Where the range varies, lengths are measured as if it had its typical value.
    """
    k = np.geomspace(1e-2, 1e7, 400) / scale.ranges.max()
    spectrum = scale.spectrum(k * k).diagonal(axis1=1, axis2=2)
    # To a long scale the shorter ones are noise, so what counts is how far it stands above them.
    for other in process.scales:
        if other.ranges.max() < scale.ranges.max():
            spectrum = spectrum - other.spectrum(k * k).diagonal(axis1=1, axis2=2)
    # It is made to fall, so that it can be inverted.
    spectrum = np.minimum.accumulate(np.maximum(spectrum, _NO_SPECTRUM))
    # The spacing times the highest wavenumber that matters, which is more for a smoother field.
    sampling_limit = 2.2 * np.clip(scale.systems[0].decay, 2, 3)

    lengths = []
    for j, (_, spacing) in enumerate(data.spacing):
        spacing = np.minimum(spacing / local[j].range, 1e3 * extension)  # a lone site has ∞
        log_noise = np.log(local[j].noise * spacing**data.dim + 2 * _NO_SPECTRUM)
        log_k_in_noise = np.interp(-log_noise, -np.log(spectrum[:, j]), np.log(k))
        # The longer of the two lengths, with a smooth change from one to the other.
        lengths.append((np.exp(-4 * log_k_in_noise) + (spacing / sampling_limit) ** 4) ** 0.25)
    return lengths


def for_simulation(points: Array, process: SystemSum, spherical: bool) -> Meshing:
    """Meshes for a model without data: edges follow the range, and the points where closer."""
    sites, spacing = sampled_spacing(
        points, process.dim, most=_SIMULATION_SAMPLE, tolerance=0, refine_repeats=False
    )
    # The spacing came from a sample, which may miss the outermost points.
    outermost = _outermost(points)
    anchors = np.vstack([sites, outermost])
    lengths = np.append(spacing / 2, np.full(len(outermost), np.inf))
    wanted = []
    for scale in process.scales:
        request = _base_request(scale, spherical, _SIMULATION_PER_RANGE)
        least = min(max(request.cap / _SIMULATION_REFINEMENT, _least_edge(scale)), request.cap)
        wanted.append(_with_sizes(request, scale, anchors, np.clip(lengths, least, request.cap)))
    nodes = Budget(default_nodes(len(points), process))
    return build(wanted, within_memory(nodes, process, footprint.Load(len(points))))


def widen(meshing: Meshing, data: Data, parameters: Parameters, targets: Array) -> Meshing:
    """Meshes that are as fine as `meshing` at the data, and also serve some targets beyond it."""
    wanted, process = [], parameters.spde
    for request, scale in zip(requests(data, parameters), process.scales, strict=True):
        added = np.vstack(read_positions(targets, scale, data.spherical))
        at_data = np.minimum(request.sizes * meshing.coarsened, request.cap)
        points = np.vstack([request.points, added])
        sizes = np.append(at_data, np.full(len(added), request.cap))
        wanted.append(replace(request, points=points, sizes=sizes))
    nodes_now = max(len(mesh.nodes) for mesh in meshing.meshes)
    nodes = nodes_now + 2 * default_nodes(len(data.points), process)
    budget = within_memory(Budget(nodes), process, footprint.Load.of(data))
    return replace(build(wanted, budget, meshing.submesh, meshing.water), evened=meshing.evened)


def _base_request(scale: SystemSum, spherical: bool, per_range: float) -> Request:
    """A request with `per_range` edges to a range, which has no points until `_with_sizes`."""
    system = scale.systems[0]
    ranges = np.minimum(scale.ranges, 2 * EARTH_RADIUS) if spherical else scale.ranges
    if system.dim == 1:
        per_range *= _FINER_ON_A_LINE
    cap = max(ranges.min() / per_range, _least_edge(scale))
    extension = _EXTENSION * ranges.max()
    # A mild anisotropy keeps the isotropic lattice, so that the two likelihoods compare.
    warp = system.diffusion(-0.5) if system.anisotropy[0] > _MILD_ANISOTROPY else None
    return Request(np.empty((0, system.dim)), np.empty(0), cap, extension, spherical, warp)


def _with_sizes(request: Request, scale: SystemSum, points: Array, sizes: Array) -> Request:
    """The request for edges of `sizes` wherever the scale is read for the `points`."""
    positions = read_positions(points, scale, request.spherical)
    return replace(request, points=np.vstack(positions), sizes=np.tile(sizes, len(positions)))


def _least_edge(scale: SystemSum, extent: float = np.inf) -> float:
    """Q's condition number is about (κ · edge)^(−2α), and this edge holds it to 1e12."""
    system = scale.systems[0]
    kappa = max(np.sqrt(np.abs(system.poles).min()), 2 / extent)
    # The second root of a fractional system's quadratic lies far out, and costs about one order.
    order = min(system.decay + 1, system.degree)
    return 10 ** (-6 / order) / kappa


def _outermost(points: Array) -> Array:
    """The points that are lowest and highest along each axis."""
    return points[np.concatenate([points.argmin(axis=0), points.argmax(axis=0)])]


def still_serves(before: Sequence[Request], after: Sequence[Request], coarsened: float) -> bool:
    """Whether meshes made for `before` are about as good as new ones for `after` would be."""
    return not any(_is_stale(old, new, coarsened) for old, new in zip(before, after, strict=True))


def _is_stale(old: Request, new: Request, coarsened: float) -> bool:
    if len(old.sizes) != len(new.sizes):
        return True
    moved = np.abs(old.points - new.points).max() > new.cap
    turned = np.linalg.cond(np.linalg.solve(_warp(old), _warp(new))) > _MILD_ANISOTROPY
    # A mesh held back by its budget would come out the same however fine the wish.
    could_be_finer = coarsened < _STALE_SIZES
    coarse_at_data = could_be_finer and np.median(old.sizes / new.sizes) > _STALE_SIZES
    coarse_elsewhere = old.cap > _STALE_CAP * new.cap
    narrow = old.extension < _STALE_EXTENSION * new.extension
    return bool(moved or turned or coarse_at_data or coarse_elsewhere or narrow)


def _warp(request: Request) -> Array:
    return np.eye(2) if request.warp is None else request.warp


def edges_per_range(meshing: Meshing, process: SystemSum, points: Array) -> Array:
    """How many edges, at the typical point, fit into each variable's range on its worst scale."""
    pairs = zip(meshing.meshes, process.scales, strict=True)
    return np.min([scale.ranges / typical_edge(mesh, points) for mesh, scale in pairs], axis=0)


def typical_edge(mesh: Mesh, points: Array) -> float:
    """The median edge of the cells that hold the points."""
    cells = elements.locate(mesh, points[sample(len(points), _EDGE_SAMPLE)])[0]
    return float(np.median(tessellation_of(mesh).edges[cells]))
