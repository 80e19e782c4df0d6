"""The order of Vecchia's approximation, and what each part of it is conditioned on.

The rows are taken from coarse to fine: a few that span the region, then as many again between them,
and so on. That is nearly a max–min order (Guinness 2018). Each level is cut into compact blocks,
whose rows share their neighbours and so one factorisation (Schäfer, Katzfuss and Owhadi 2021).
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.threads import query_workers

NONE = -1  # pads a list of rows
_OWN_SHARE = 0.25  # a block's own rows, over its neighbours. With more, those are spread thin.
_SEARCHED = 0.55  # the nearest rows that each of them proposes, over the same
_ROWS_AT_ONCE = 100_000


class Blocks(NamedTuple):
    """Block b has the values `members[starts[b]:starts[b + 1]]`, of which the last are its own."""

    starts: Array
    members: Array
    own: Array  # (blocks,): how many
    offsets: Array  # (blocks + 1,): of its own × members entries of the factor

    @classmethod
    def of(cls, lists: list[tuple[Array, Array]], observed: Array) -> "Blocks":
        """From padded lists of neighbouring and of own rows, which have the `observed` values."""
        number = numbered(observed)
        members, sizes, own = [], [], []
        for neighbours, rows in lists:
            values = number[np.hstack([neighbours, rows])].reshape(len(rows), -1)
            members.append(values[values != NONE])
            sizes.append(np.count_nonzero(values != NONE, axis=1))
            own.append(np.count_nonzero(number[rows] != NONE, axis=(1, 2)))
        size, count = np.concatenate(sizes), np.concatenate(own)
        return cls(_starts(size), np.concatenate(members), count, _starts(size * count))

    def members_of(self, block: int) -> Array:
        return self.members[self.starts[block] : self.starts[block + 1]].astype(int)


def _starts(sizes: Array) -> Array:
    return np.append(0, np.cumsum(sizes))


def numbered(observed: Array) -> Array:
    """(m + 1, p): the number of each observed value. The last row serves the padding."""
    number = np.full((len(observed) + 1, observed.shape[1]), NONE, np.int32)
    number[:-1][observed] = np.arange(np.count_nonzero(observed))
    return number


def masks_of(observed: Array) -> list[Array]:
    """The distinct sets of rows that a variable has. Each gets neighbours, however rare it is."""
    return list({mask.tobytes(): mask for mask in observed.T if mask.any()}.values())


def in_space(positions: Array, observed: Array, neighbours: int) -> Blocks:
    """The blocks of m rows at `positions` (m, D), each with at most so many neighbouring rows."""
    levels = levels_of(positions, own_rows(neighbours) + neighbours)
    lists = [(np.empty((1, 0), int), levels[0][None])]
    for number in range(1, len(levels)):
        pool = np.concatenate(levels[: number + 1])
        lists += of_level(positions, observed, pool, len(levels[number]), neighbours)
    return Blocks.of(lists, observed)


def in_time(positions: Array, observed: Array, neighbours: int) -> Blocks:
    """The same where the last axis is time, in whose order the past screens off most."""
    size = own_rows(neighbours)
    order = tree_order(positions)
    blocks = _padded(order, size)
    rows = blocks[np.argsort(positions[blocks[:, 0], -1], kind="stable")]
    return Blocks.of(of_level(positions, observed, rows.ravel(), rows.size, neighbours), observed)


def levels_of(positions: Array, most: int) -> list[Array]:
    """The rows from coarse to fine. The first level has at `most` so many. Each doubles them."""
    order = tree_order(positions)
    stride = 2 ** int(np.ceil(np.log2(max(len(order) / most, 1))))
    levels = [order[::stride]]
    while stride > 1:
        levels.append(order[stride // 2 :: stride])
        stride //= 2
    return levels


def own_rows(neighbours: int) -> int:
    """A block's own rows. Only a power of two of them are compact in the `tree_order`."""
    return 2 ** max(int(np.log2(_OWN_SHARE * neighbours)), 0)


def _padded(rows: Array, size: int) -> Array:
    return np.pad(rows, (0, -len(rows) % size), constant_values=NONE).reshape(-1, size)


def of_level(
    positions: Array, observed: Array, pool: Array, count: int, neighbours: int
) -> list[tuple[Array, Array]]:
    """The last `count` rows of a pool in blocks, each with its nearest rows that come earlier."""
    size = own_rows(neighbours)
    pools = [np.flatnonzero(mask[pool] & (pool != NONE)) for mask in masks_of(observed)]
    pools = [places for places in pools if len(places)]
    trees = [KDTree(positions[pool[places]], balanced_tree=False) for places in pools]
    searched = max(int(_SEARCHED * neighbours), 2)
    lists = []
    step = size * (1 + _ROWS_AT_ONCE // size)
    for first in range(len(pool) - count, len(pool), step):
        rows = _padded(pool[first : first + step], size)
        at = positions[np.where(rows == NONE, rows[:, :1], rows)]
        found = [
            nearest(tree, places, at, searched) for tree, places in zip(trees, pools, strict=True)
        ]
        # The nearest of every row and variable come first, then the second nearest, and so on.
        ranked = np.stack(found, axis=3).swapaxes(1, 2).reshape(len(rows), -1)
        ranked[ranked >= first + size * np.arange(len(rows))[:, None]] = NONE
        chosen = first_distinct(ranked, neighbours)
        lists.append((np.where(chosen == NONE, NONE, pool[chosen]), rows))
    return lists


def nearest(tree: KDTree, labels: Array, at: Array, count: int) -> Array:
    """(..., count): the `labels` of a tree's points that are nearest to each of some, padded."""
    workers = query_workers(at[..., 0].size * count // 10)
    found = tree.query(at, count, workers=workers)[1].reshape(*at.shape[:-1], count)
    return np.append(labels, NONE)[found]


def first_distinct(lists: Array, count: int) -> Array:
    """(lists, count): the first distinct entries of each padded list, in their order."""
    width = lists.shape[1]
    entries, places = np.divmod(np.sort(lists * width + np.arange(width), axis=1), width)
    is_new = np.diff(entries, axis=1, prepend=NONE) > 0
    places = np.sort(np.where(is_new, places, width), axis=1)[:, :count]
    return np.take_along_axis(np.pad(lists, ((0, 0), (0, 1)), constant_values=NONE), places, 1)


def tree_order(positions: Array) -> Array:
    """The order of a k-d tree's leaves, in which each aligned run of 2^k points is compact."""
    count = len(positions)
    order, axes = np.arange(count), positions.T.copy()
    for power in range(max(count - 1, 0).bit_length(), 0, -1):
        size = 2**power
        starts = np.arange(0, count, size)
        spans = np.maximum.reduceat(axes, starts, 1) - np.minimum.reduceat(axes, starts, 1)
        keys = axes[np.repeat(spans.argmax(axis=0), size)[:count], np.arange(count)]
        runs = np.pad(keys, (0, -count % size), constant_values=np.inf).reshape(-1, size)
        moved = (np.argsort(runs, axis=1, kind="stable") + starts[:, None]).ravel()[:count]
        order, axes = order[moved], axes.take(moved, axis=1)
    return order
