"""Three passes over a large Dataset, which count its sites, divide them, and draw samples.

The parameters are estimated from scattered sites, which show the long distances, and from whole
patches, which show the short ones. So many determine them far better than a map can tell.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xspde.common import Array, cluster, collected_warnings
from xspde.engines.dense.places import is_wide
from xspde.fitting.chunked.regions import Regions
from xspde.inputs import pieces
from xspde.inputs.decoding import labels
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.pieces import ROW, Piece, Pieces
from xspde.inputs.reading import read_inputs
from xspde.inputs.targets.finding import locations_in

if TYPE_CHECKING:
    from dask.distributed import Client

MOST_SITES = 2_000_000  # that one process takes whole
_REGION_SITES = 150_000  # of one variable. With its halo, a region then takes half a gigabyte.
_SCATTERED, _SCATTERED_EACH = 100_000, 300  # sites of each variable; and at least, for each region
_PATCHES, _PATCH_SITES = 300, 1000
_GUIDE_SHARE = 0.05  # of the scattered sites
_SQUARES = 20_000  # over the whole, each of which gives one site to every region


class Locator(NamedTuple):
    """Finds the points of a table's rows, as the fit of a few of them would."""

    guide: Inputs

    def __call__(self, table: xr.Dataset) -> tuple[xr.Dataset, Array]:
        """The rows that have a position, and their points."""
        with collected_warnings():
            where = locations_in(self.guide, table)
        return table.isel({ROW: where.valid}), where.points

    def sites(self, piece: Piece, loaded: xr.Dataset) -> tuple[xr.Dataset, Array]:
        """The same for those of a piece's rows that have any value."""
        table = piece.table(loaded)
        return self(table.isel({ROW: _present(table, self.guide.names).any(axis=0)}))


@dataclass(frozen=True, eq=False)
class Survey:
    source: Pieces
    count: int  # of the sites
    locator: Locator
    regions: Regions
    touched: list[list[int]]  # for each piece, the regions that have sites in it
    overview: xr.Dataset  # sites from all over, which tell each region the mean and its far side
    sample: xr.Dataset
    is_wide: bool

    @classmethod
    def of(cls, source: Pieces, options: DataOptions, client: "Client | None") -> "Survey | None":
        """The survey, unless there turn out to be few sites with a value."""
        names = options.variables
        counts = np.sum(cluster.over(source, _count, names, client=client), axis=0)
        count = int(counts[-1])
        if count <= MOST_SITES:
            return None
        size = _REGION_SITES / len(names)
        shares = max(_SCATTERED, _SCATTERED_EACH * count / size) / np.maximum(counts[:-1], 1)
        scattered = pieces.joined(cluster.over(source, _drawn, names, shares, client=client))
        few = _chosen(scattered, names, _GUIDE_SHARE * shares)
        with collected_warnings():  # the fit to the sample gives them
            locator = Locator(read_inputs(few, options.bare())[0])
        share = shares.min()
        even, points = locator(scattered.isel({ROW: pieces.lots(scattered) < share}))
        regions = Regions.of(points, int(share * size))
        sampler = _Sampler.of(locator, regions, points, pieces.lots(even), share, options)
        found = cluster.over(source, sampler, client=client)
        spread = sampler.thinned(*locator(pieces.joined(own.spread for own in found)))
        overview = pieces.joined([few, spread])
        sample = pieces.joined([scattered, spread, *(own.patches for own in found)])
        touched, wide = (
            [own.regions for own in found],
            is_wide(points, locator.guide.data.spherical),
        )
        return cls(source, count, locator, regions, touched, overview, sample, wide)


def _present(table: xr.Dataset, names: tuple[str, ...]) -> Array:
    """(p, rows): whether a variable has a value in any replicate."""
    masks = [table[name].notnull().transpose(ROW, ...).values for name in names]
    return np.array([mask.any(axis=tuple(range(1, mask.ndim))) for mask in masks])


def _count(piece: Piece, loaded: xr.Dataset, names: tuple[str, ...]) -> Array:
    """The sites of each variable, and then those of any."""
    present = _present(piece.table(loaded), names)
    return np.append(present.sum(axis=1), present.any(axis=0).sum())


def _drawn(piece: Piece, loaded: xr.Dataset, names: tuple[str, ...], shares: Array) -> xr.Dataset:
    return _chosen(piece.table(loaded), names, shares)


def _chosen(table: xr.Dataset, names: tuple[str, ...], shares: Array) -> xr.Dataset:
    """A share of each variable's sites. Those of a smaller share are among them."""
    is_drawn = _present(table, names) & (pieces.lots(table) < shares[:, None])
    return table.isel({ROW: is_drawn.any(axis=0)})


class _Found(NamedTuple):
    """What one piece adds to a survey."""

    regions: list[int]
    patches: xr.Dataset
    spread: xr.Dataset


@dataclass(frozen=True, eq=False)
class _Sampler:
    locator: Locator
    regions: Regions
    centres: KDTree  # of the patches
    radii: Array
    edge: float  # of a square
    covariates: list[str]

    @classmethod
    def of(
        cls,
        locator: Locator,
        regions: Regions,
        points: Array,
        lots: Array,
        share: float,
        options: DataOptions,
    ) -> "_Sampler":
        """The `points` are this share of all the sites."""
        centres = points[np.argsort(lots)[:_PATCHES]]
        radii = KDTree(points).query(centres, [2 + int(share * _PATCH_SITES)])[0][:, 0]
        edge = np.ptp(points, axis=0).max() / _SQUARES ** (1 / locator.guide.data.dim)
        return cls(locator, regions, KDTree(centres), radii, float(edge) or 1.0, options.covariates)

    def __call__(self, piece: Piece, loaded: xr.Dataset) -> _Found:
        table, points = self.locator.sites(piece, loaded)
        distance, centre = self.centres.query(points)
        patches = table.isel({ROW: distance <= self.radii[centre]})
        return _Found(list(self.regions.holding(points)), patches, self.thinned(table, points))

    def thinned(self, table: xr.Dataset, points: Array) -> xr.Dataset:
        """The site with the lowest lot in each square, and in each category of each variable.

        So a lone site is always among them, and every region has seen every category.
        """
        lots, names = pieces.lots(table), self.locator.guide.names
        rows = [_lowest(lots, np.floor(points / self.edge))]
        for name in self.covariates:
            if table[name].dims == (ROW,) and labels.is_categorical(table[name]):
                category = pd.factorize(table[name].values)[0]
                rows.append(_lowest(lots, np.column_stack([category, *_present(table, names)])))
        return table.isel({ROW: np.unique(np.concatenate(rows))})


def _lowest(lots: Array, keys: Array) -> Array:
    """For each distinct row of the `keys`, the one with the lowest lot."""
    order = np.lexsort([lots, *keys.T])
    return order[np.diff(keys[order], axis=0, prepend=np.nan).any(axis=1)]
