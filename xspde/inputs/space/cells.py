"""The cells that some locations stand for, in their own coordinates.

A cell has the bounds that its coordinates declare, or else reaches half way to its neighbours.
Areas are in the square of `area_unit`, and true if the fit has a place on the Earth. On a line they
are lengths, and in three dimensions volumes.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xspde.common import Array, units
from xspde.common.indexing import sample
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.inputs.space import bounds, ellipsoid
from xspde.inputs.space.crs import unit_factor
from xspde.inputs.space.ellipsoid import Ellipsoid
from xspde.inputs.space.georeference import Georeference, near, transform
from xspde.inputs.space.locations import Locations
from xspde.mesh import sphere

_ROUNDING = 0.02  # of a step
_WITH_NEIGHBOUR = 0.8  # the share of a grid's cells that has one at a single step
_AROUND, _ACROSS = 12, 0.3  # neighbours, and the cosine under which one lies along another side
_BENT, _INNER = (
    0.1,
    0.5,
)  # of a side; and the share of a turned grid's cells that are not on its edge
_SAMPLE = 1000  # cells, by which the evenness of a projection is judged
_EVEN = 1e-3  # a relative range of its scale, within which one factor serves all cells
_MOST_PIECES = 64  # of a cell's side
_CORNERS_AT_ONCE = 500_000


def earth_of(where: Locations) -> Ellipsoid | None:
    """The ellipsoid on which a fit's areas are measured, or None if they are the coordinates'."""
    crs = where.crs
    is_declared = crs is not None and not crs.assumed
    is_projected = where.georeference.is_projected
    if not (
        where.spherical or is_projected or (is_declared and where.in_degrees and where.dim == 2)
    ):
        return None
    return Ellipsoid.of(crs, "km" if where.georeference.is_angular else where.unit)


def area_unit(where: Locations) -> str | None:
    """The unit of length in whose square, or cube, a fit's areas are given."""
    return "km" if where.georeference.is_angular and earth_of(where) else where.unit


def area_units(where: Locations, times: str = "") -> str | None:
    """The unit of a fit's areas, or another unit times that."""
    unit, dim = area_unit(where), where.dim
    if unit is None:
        return None
    if not unit.isalpha():  # in "100 km", a power at the end would miss the factor
        try:
            unit = f"{units.conversion(unit, 'm') ** dim:.15g} m"
        except units.UnitMismatchError:
            unit = f"({unit})"
    return f"{times} {unit}{dim if dim > 1 else ''}".strip()


@dataclass(frozen=True, eq=False)
class Cells:
    centres: Array  # (t, d)
    ends: Array  # (t, d, 2, d): from the centre to the two ends of each of the cell's axes
    vertices: Array | None  # (t, k, 2): from the centre to its corners, if those say more
    system: Georeference  # of all those
    fitted: Locations

    def __getitem__(self, rows: Array) -> "Cells":
        if self.vertices is not None:
            ends = self.ends[rows] if len(self.ends) else self.ends
            return replace(
                self, centres=self.centres[rows], ends=ends, vertices=self.vertices[rows]
            )
        return replace(self, centres=self.centres[rows], ends=self.ends[rows])

    def corners(self, rows: Array | slice = slice(None)) -> Array:
        """The corners (rows, k, 2), in order round each cell."""
        if self.vertices is not None:
            return self.centres[rows, None] + self.vertices[rows]
        ends = self.ends[rows]
        corners = self.centres[rows, None] + ends[:, 0, [0, 1, 1, 0]] + ends[:, 1, [0, 0, 1, 1]]
        if self.system.unit == "degree" and earth_of(self.fitted):
            latitudes = corners[..., self.system.order[1]]
            np.clip(latitudes, -90, 90, out=latitudes)
        return corners

    def rings(self, rows: Array | slice = slice(None), pieces: int = 2) -> Array:
        """The outlines (rows, k, 2) of some cells. Curved sides are cut into so many pieces."""
        corners = self.corners(rows)
        if self.vertices is None or self.system.unit != "degree":
            return corners
        order = list(self.system.order)
        points = sphere.to_cartesian(*np.moveaxis(corners[..., order], -1, 0))
        rings = sphere.to_lonlat(_with_sides_cut(points, pieces))
        middles = self.centres[rows, order[0], None]
        rings[..., 0] = near(rings[..., 0], middles)
        # A cell round a pole is a band from its edge to the pole.
        last = np.minimum(np.arange(rings.shape[1]), 3)
        for row in np.flatnonzero(np.ptp(rings[..., 0], axis=1) > 180):
            edge = rings[row, :, 1].mean()
            pole = np.copysign(90, edge)
            rings[row] = np.array([[-180, edge], [180, edge], [180, pole], [-180, pole]])[last]
        return rings[..., order]

    def areas(self, rows: Array) -> Array:
        """The areas of some of the cells."""
        earth = earth_of(self.fitted)
        if self.fitted.dim != 2:
            return self._volumes(rows, is_true=earth is not None)
        corners = self.corners(rows)
        if earth is None:
            flat = self._in_fit(corners) - self._in_fit(self.centres[rows, None])
            if self.fitted.in_degrees:
                east = self.fitted.order[0]
                flat[..., east] = near(flat[..., east], 0)
            return _flat_areas(flat)
        if not ellipsoid.is_lonlat(self.system):
            return self._projected_areas(corners, earth)
        if self.vertices is not None:
            return self._true_areas(corners, earth, 1)
        # These lie between meridians and parallels.
        return np.ptp(earth.equal_area(ellipsoid.lonlat(corners, self.system)), axis=1).prod(axis=1)

    def _projected_areas(self, corners: Array, earth: Ellipsoid) -> Array:
        """True areas. Where the scale is even, as in a UTM zone, a sample of the cells tells it."""
        longest = np.abs(corners - np.roll(corners, 1, axis=1)).max(initial=0)
        pieces = int(
            np.clip(np.ceil(longest / ellipsoid.longest_side(self.system)), 1, _MOST_PIECES)
        )
        flat, some = _flat_areas(corners), sample(len(corners), _SAMPLE)
        true = self._true_areas(corners[some], earth, pieces)
        if flat[some].any():
            scale = true.sum() / flat[some].sum()
            if np.allclose(scale * flat[some], true, rtol=_EVEN / 2, atol=0):
                return scale * flat
        return self._true_areas(corners, earth, pieces)

    def _in_fit(self, positions: Array) -> Array:
        flat = positions.reshape(-1, self.fitted.dim)
        return transform(flat, self.system, self.fitted.georeference).reshape(positions.shape)

    def _true_areas(self, corners: Array, earth: Ellipsoid, pieces: int) -> Array:
        """The areas within some corners, with each side cut into so many great circles."""
        areas = []
        for some in np.array_split(corners, 1 + corners.size * pieces // _CORNERS_AT_ONCE):
            rings = ellipsoid.lonlat(_with_sides_cut(some, pieces), self.system)
            areas.append(earth.triangles(rings[:, :1], rings[:, 1:-1], rings[:, 2:]).sum(axis=1))
        return np.nan_to_num(np.abs(np.concatenate(areas)))

    def _volumes(self, rows: Array, *, is_true: bool) -> Array:
        ends = self._in_fit(self.centres[rows, None, None] + self.ends[rows])
        volumes = np.abs(np.linalg.det(np.nan_to_num(ends[:, :, 1] - ends[:, :, 0])))
        if is_true:
            centres = self._in_fit(self.centres[rows])
            volumes /= ellipsoid.magnifications(centres, self.fitted.georeference).prod(axis=1)
        return np.nan_to_num(volumes)


def _with_sides_cut(corners: Array, pieces: int) -> Array:
    """Rings (t, k pieces, ·) along the straight sides between corners (t, k, ·)."""
    count, sides, dim = corners.shape
    steps = (np.roll(corners, -1, axis=1) - corners)[:, :, None] / pieces
    rings = corners[:, :, None] + np.arange(pieces)[:, None] * steps
    return rings.reshape(count, sides * pieces, dim)


def _flat_areas(corners: Array) -> Array:
    """The areas within corners (t, k, 2) in a plane."""
    x, y = np.moveaxis(corners - corners[:, :1], -1, 0)
    return np.nan_to_num(np.abs((x[:, :-1] * y[:, 1:] - y[:, :-1] * x[:, 1:]).sum(axis=1)) / 2)


def cells_at(
    given: Locations,
    fitted: Locations,
    sources: list[xr.Dataset],
    purpose: str,
    valid: Array | None = None,
) -> Cells:
    """The cells of the valid locations of a grid, or of a table whose rows lie on one.

    The first of the `sources` is their Dataset, and any other is the fit's.
    """
    valid = given.valid if valid is None else valid
    system = given.georeference
    if system.crs is None:
        system = replace(system, crs=fitted.crs, unit=system.unit or fitted.raw_unit)
    # A DataArray cannot hold bounds, so one on the data's own grid gets the data's.
    sources = sources if system.shares_crs(fitted.georeference) else sources[:1]
    offsets = [bounds.offsets(given, axis, sources) for axis in range(given.dim)]
    east = offsets[given.order[0]]
    if east is not None and given.in_degrees:
        east[:] = near(east, 0)

    if given.dim == 2 and all(own is not None and own.shape[1] > 2 for own in offsets):
        outlines = _in_order(np.stack([own[valid] for own in offsets if own is not None], axis=-1))
        return Cells(given.raw[valid], np.empty(0), outlines, system, fitted)
    intervals = {k: own for k, own in enumerate(offsets) if own is not None and own.shape[1] == 2}
    vertices = None
    if len(intervals) == given.dim:
        ends = np.zeros((len(given.raw), given.dim, 2, given.dim))
    elif not _is_grid(given):
        ends = _ends_in_table(given, purpose)
    else:
        ends = _ends_in_grid(given.raw, given)
        if ellipsoid.is_lonlat(system) and not (ends == 0).any(axis=3).all() and given.dim == 2:
            vertices = _curvilinear_vertices(given)[valid]
    for k, own in intervals.items():
        along = np.abs(ends[..., k]).sum(axis=(0, 2)).argmax() if len(intervals) < given.dim else k
        ends[:, along, :, k] = np.where(np.isnan(own), ends[:, along, :, k], own)
    return Cells(given.raw[valid], ends[valid], vertices, system, fitted)


def _in_order(vertices: Array) -> Array:
    """Vertices (t, k, 2) in order round their centres. A missing one repeats the first."""
    vertices = np.nan_to_num(np.where(np.isnan(vertices), vertices[:, :1], vertices))
    order = np.argsort(np.arctan2(vertices[..., 1], vertices[..., 0]), axis=1)
    return np.take_along_axis(vertices, order[..., None], axis=1)


def _is_grid(where: Locations) -> bool:
    if len(where.shape) != where.dim or min(where.shape) < 2:
        return False
    return where.dim > 1 or len(np.unique(np.sign(np.diff(where.raw[:, 0])))) == 1


def _ends_in_grid(positions: Array, where: Locations) -> Array:
    """`Cells.ends` for a grid's positions, which are its `raw` or else Cartesian."""
    ends = []
    for axis in range(where.dim):
        rows = np.moveaxis(positions.reshape(*where.shape, -1), axis, 0)
        steps = rows[1:] - rows[:-1]
        if where.in_degrees and positions is where.raw:
            steps[..., where.order[0]] = near(steps[..., where.order[0]], 0)
        gap = np.full_like(steps[:1], np.nan)
        back, ahead = np.concatenate([gap, steps / 2]), np.concatenate([steps / 2, gap])
        both = -np.where(np.isnan(back), ahead, back), np.where(np.isnan(ahead), back, ahead)
        ends.append([np.moveaxis(end, 0, axis).reshape(positions.shape) for end in both])
    return np.nan_to_num(np.moveaxis(np.array(ends), 2, 0))


def _curvilinear_vertices(where: Locations) -> Array:
    """`Cells.vertices` for longitudes and latitudes, found in space, as those bend at a pole."""
    to_degrees = unit_factor(where.raw_unit, "degree")
    centres = where.raw[:, where.order] * to_degrees
    points = sphere.to_cartesian(*centres.T)
    ends = _ends_in_grid(points, where)
    corners = points[:, None] + ends[:, 0, [0, 1, 1, 0]] + ends[:, 1, [0, 0, 1, 1]]
    vertices = sphere.to_lonlat(corners) - centres[:, None]
    vertices[..., 0] = near(vertices[..., 0], 0)
    return vertices[..., where.order] / to_degrees


def _ends_in_table(given: Locations, purpose: str) -> Array:
    raw = given.raw[given.valid]
    steps = lattice_steps(raw)
    sides = _turned_sides(raw) if steps is None else np.diag(steps)
    if sides is None:
        raise SPDEValueError(
            f"{purpose} needs cells with areas, and the locations {list(given.names)} are no "
            "regular grid.",
            Phrase(
                "Give a grid",
                Code(", such as ds.spde.grid()"),
                ", or a table that has each of a grid's cells once.",
            ),
            names=given.names,
        )
    ends = np.zeros((len(given.raw), given.dim, 2, given.dim))
    ends[given.valid] = np.stack([-sides / 2, sides / 2], axis=-2)
    return ends


def _turned_sides(raw: Array) -> Array | None:
    """(t, 2, 2): the sides of cells that make a grid in other coordinates, as after projecting."""
    if raw.shape[1] != 2 or len(raw) <= _AROUND:
        return None
    tree, every = KDTree(raw), np.arange(len(raw))
    distance, nearest = tree.query(raw, range(2, _AROUND + 2))
    if not distance.all():
        return None
    steps = raw[nearest] - raw[:, None]
    cosines = np.sum(steps * steps[:, :1], axis=2) / (distance * distance[:, :1])
    sides = np.stack(
        [steps[:, 0], steps[every, (np.abs(cosines) < _ACROSS).argmax(axis=1)]], axis=1
    )
    # Within a grid, a step the other way along either side leads to a cell too.
    misses = tree.query(raw[:, None] - sides)[0] / np.linalg.norm(sides, axis=2)
    is_inner = (misses < _BENT).all(axis=1) & (np.abs(cosines) < _ACROSS).any(axis=1)
    if is_inner.mean() < _INNER:
        return None
    return sides[is_inner][KDTree(raw[is_inner]).query(raw)[1]]


def lattice_steps(raw: Array, filled: float = _WITH_NEIGHBOUR) -> Array | None:
    """The steps of the lattice on which the rows lie, if so many have a neighbour there."""
    steps = []
    for column in raw.T:
        gaps = np.diff(np.unique(column))
        gaps = gaps[gaps > 1e-6 * np.ptp(column)]
        if not len(gaps):
            return None
        steps.append(np.ptp(column) / np.round(gaps / gaps.min()).sum())
    units = (raw - raw.min(axis=0)) / steps
    nearest = KDTree(units).query(units, 2)[0][:, 1]
    is_on_lattice = np.abs(units - np.round(units)).max() < _ROUNDING and nearest.min() > 0.5
    is_filled = np.mean(nearest < 1 + _ROUNDING) >= filled
    return np.array(steps) if is_on_lattice and is_filled else None
