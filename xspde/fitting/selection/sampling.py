"""The part of the data on which the candidates are compared. All of them get the same.

They are fitted densely, which is exact: no mesh then moves their likelihoods, and a free smoothness
costs nothing extra. So the sample is as large as makes a step about as expensive as one of a plain
fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines import choice
from xspde.engines.data import Data
from xspde.engines.dense.places import WIDEST_REGION, is_wide
from xspde.engines.linked import cost
from xspde.engines.timeline import Linking
from xspde.mesh import sphere
from xspde.model.process import SystemSum

_OF_PLAIN = 1.25  # times the cost of a plain fit's step
_LEAST_SECONDS, _MOST_SECONDS = 0.06, 1.5  # for a step, as `engines/choice.py` estimates them
_LEAST_REPLICATES, _MOST_REPLICATES = 20, 200
_LEAST_SITES, _MOST_SITES = 100, 6000  # of each variable
_LINKED_SECONDS, _MOST_LINKED_SECONDS, _LINKED_RATIO = 1.0, 3.0, 10
_SHRINK = 0.85
_PATCH = 40  # sites


@dataclass(frozen=True, eq=False)
class Sample:
    rows: Array
    replicates: Array
    in_sectors: bool = False
    neighbours: int | None = None  # of the tiles, for the candidates whose replicates are linked

    @classmethod
    def whole(cls, data: Data) -> "Sample":
        return cls(np.arange(len(data.points)), np.arange(data.replicate_count)).tiled(data)

    def tiled(self, data: Data) -> "Sample":
        """This sample with the tiles that a persistent part needs, so that candidates compare."""
        if data.replicate_count == 1 or self.in_sectors:
            return self
        part = self.of(replace(data, linking=Linking(data.timeline, persistent=True)))
        return replace(self, neighbours=cost.most_neighbours(part, _MOST_SECONDS))

    def of(self, data: Data) -> Data:
        part = (
            data.subset(self.rows).of_replicates(self.replicates).with_neighbours(self.neighbours)
        )
        return _in_sectors(part) if self.in_sectors else part


def draw(data: Data, plain: SystemSum) -> Sample:
    """A sample of data whose plain model is shaped like `plain`."""
    drawn = _independent(data, plain) if data.linking is None else _linked(data)
    return drawn.tiled(data)


def _linked(data: Data) -> Sample:
    """Patches of sites and stretches of time, whose step costs a fraction of a plain fit's."""
    whole = cost.step_seconds(data.with_neighbours(cost.most_neighbours(data, cost.PATIENCE)))
    allowed = np.clip(whole / _LINKED_RATIO, _LINKED_SECONDS, _MOST_LINKED_SECONDS)
    share = 1.0
    while True:
        drawn = Sample(*cost.sample_of(data, share)).tiled(data)
        if cost.step_seconds(drawn.of(data)) <= allowed or share * whole < allowed / _LINKED_RATIO:
            return drawn
        share *= _SHRINK


def _independent(data: Data, plain: SystemSum) -> Sample:
    plain_step = choice.mesh_step(data, plain)
    if choice.dense_is_cheaper(data, plain):
        plain_step = choice.dense_step(data, plain)
    allowed = np.clip(_OF_PLAIN * plain_step, _LEAST_SECONDS, _MOST_SECONDS)
    in_sectors = is_wide(data.points, data.spherical)
    rank = _site_ranks(data)

    sites = min(int(data.present.sum(axis=0).max()), _MOST_SITES)
    count = min(data.replicate_count, _MOST_REPLICATES)
    while True:
        replicates = _replicates(data, count)
        wanted = (rank < sites) & data.observed[..., replicates].any(axis=(1, 2))
        drawn = Sample(np.flatnonzero(wanted), replicates, in_sectors)
        part = drawn.of(data)
        if choice.dense_is_possible(part, plain) and choice.dense_step(part, plain) <= allowed:
            return drawn
        # Replicates go first, because the sites are what tell the models apart.
        if count > _LEAST_REPLICATES:
            count = max(int(_SHRINK * count), _LEAST_REPLICATES)
        elif sites > _LEAST_SITES:
            sites = int(_SHRINK * sites)
        else:
            return drawn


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
    scattered = np.random.default_rng(0).permutation(len(points))[:_MOST_SITES]
    batches = np.array_split(scattered, 1 + len(scattered) // _PATCH)
    centres = points[[batch[0] for batch in batches]]
    patches = KDTree(points, balanced_tree=False).query(centres, min(_PATCH, len(points)))[1]
    queue = np.concatenate([np.append(*pair) for pair in zip(patches, batches, strict=True)])
    return queue[np.sort(np.unique(queue, return_index=True)[1])]


def _in_sectors(data: Data) -> Data:
    """Sectors of longitude as replicates of the first, in which a dense fit can be anisotropic."""
    longitude, latitude = sphere.to_lonlat(data.points).T
    west, east = sphere.longitude_span(longitude)
    count = 1 + int((east - west) / WIDEST_REGION)
    width = (east - west) / count + 1e-6
    sector, within = np.divmod((longitude - west + 1e-7) % 360, width)

    turned = replace(data, points=sphere.to_cartesian(within, latitude))
    sectors, replicates = np.divmod(np.arange(count * data.replicate_count), data.replicate_count)
    elsewhere = sector[:, None, None] != sectors
    return turned.of_replicates(replicates).without(elsewhere)
