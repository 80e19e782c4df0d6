"""The part of the data on which the candidates are compared. All of them get the same.

They are fitted without a mesh, so that none moves their likelihoods and a free smoothness costs
nothing extra.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines.data import Data
from xspde.engines.dense.places import WIDEST_REGION, is_wide
from xspde.engines.linked import cost
from xspde.mesh import sphere

_SHARE, _LEAST_VALUES, _MOST_VALUES = 0.2, 4000, 15_000
_SHARING = 0.1  # what a replicate costs if it shares its factor with another
_LEAST_REPLICATES, _MOST_REPLICATES = 20, 200
_LEAST_SITES = 100  # of each variable
_LINKED_SECONDS, _MOST_LINKED_SECONDS, _LINKED_RATIO = 1.0, 3.0, 10
_SHRINK = 0.85
_PATCH = 40  # sites


@dataclass(frozen=True, eq=False)
class Sample:
    rows: Array
    replicates: Array
    in_sectors: bool = False

    @classmethod
    def whole(cls, data: Data) -> "Sample":
        return cls(np.arange(len(data.points)), np.arange(data.replicate_count))

    def of(self, data: Data) -> Data:
        part = data.subset(self.rows).of_replicates(self.replicates)
        return _in_sectors(part) if self.in_sectors else part


def draw(data: Data) -> Sample:
    return _independent(data) if data.linking is None else _linked(data)


def _linked(data: Data) -> Sample:
    """Patches of sites and stretches of time, whose step costs a fraction of a plain fit's."""
    whole = _step_seconds(data)
    allowed = np.clip(whole / _LINKED_RATIO, _LINKED_SECONDS, _MOST_LINKED_SECONDS)
    share = 1.0
    while True:
        drawn = Sample(*cost.sample_of(data, share))
        if _step_seconds(drawn.of(data)) <= allowed or share * whole < allowed / _LINKED_RATIO:
            return drawn
        share *= _SHRINK


def _step_seconds(data: Data) -> float:
    return cost.step_seconds(data.in_tiles(cost.tiles_for(data)))


def _independent(data: Data) -> Sample:
    """Replicates go first, because the sites are what tell the models apart."""
    count, values = data.replicate_count, np.count_nonzero(data.observed)
    work = values * (len(data.groups) + _SHARING * (count - len(data.groups))) / count
    share = np.clip(_SHARE * work, _LEAST_VALUES, _MOST_VALUES) / work
    kept = min(int(np.clip(share * count, _LEAST_REPLICATES, _MOST_REPLICATES)), count)
    replicates = _replicates(data, kept)
    sites = max(share * count / kept * data.present.sum(axis=0).max(), _LEAST_SITES)
    wanted = (_site_ranks(data) < sites) & data.observed[..., replicates].any(axis=(1, 2))
    return Sample(
        np.flatnonzero(wanted),
        replicates,
        data.extents is None and is_wide(data.points, data.spherical),
    )


def _replicates(data: Data, count: int) -> Array:
    """About `count` replicates, among them the one with most values of each variable."""
    fullest = data.observed.sum(axis=0).argmax(axis=1)
    return np.union1d(sample(data.replicate_count, count), fullest)


def _site_ranks(data: Data) -> Array:
    """(n,): each site's place in the queue of the variable that wants it soonest."""
    rank = np.full(len(data.points), np.inf)
    for mask in {mask.tobytes(): mask for mask in data.present.T}.values():
        rows = np.flatnonzero(mask)
        queue = rows[_queue(data.points[rows])]
        rank[queue] = np.minimum(rank[queue], np.arange(len(queue)))
    return rank


def _queue(points: Array) -> Array:
    """Compact patches, which show the smoothness and the nugget, in turn with scattered points."""
    scattered = np.random.default_rng(0).permutation(len(points))[:_MOST_VALUES]
    batches = np.array_split(scattered, 1 + len(scattered) // _PATCH)
    centres = points[[batch[0] for batch in batches]]
    patches = KDTree(points, balanced_tree=False).query(centres, min(_PATCH, len(points)))[1]
    queue = np.concatenate([np.append(*pair) for pair in zip(patches, batches, strict=True)])
    return queue[np.sort(np.unique(queue, return_index=True)[1])]


def _in_sectors(data: Data) -> Data:
    """Sectors of longitude as replicates of the first, so that an anisotropy needs no mesh."""
    longitude, latitude = sphere.to_lonlat(data.points).T
    west, east = sphere.longitude_span(longitude)
    count = 1 + int((east - west) / WIDEST_REGION)
    width = (east - west) / count + 1e-6
    sector, within = np.divmod((longitude - west + 1e-7) % 360, width)

    turned = replace(data, points=sphere.to_cartesian(within, latitude))
    sectors, replicates = np.divmod(np.arange(count * data.replicate_count), data.replicate_count)
    elsewhere = sector[:, None, None] != sectors
    return turned.of_replicates(replicates).without(elsewhere)
