"""The layout of a supernodal factor, worked out once for a pattern."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.common.threads import cores
from xspde.linalg.ordering import dissect

MAX_FACTOR_BYTES = 12e9
_LEAF_COLUMNS = 32
_PARALLEL_FLOPS = 1e8


class Tree(NamedTuple):
    """Supernodes, children before parents. Indices count nodes; offsets count numbers."""

    first: Array  # supernode s eliminates the nodes first[s]:first[s + 1]
    row_start: Array  # the nodes below it are rows[row_start[s]:row_start[s + 1]]
    rows: Array
    relative: Array  # each such row's place in the parent's front
    child: Array  # the first child, or -1
    sibling: Array  # the next child of the same parent, or -1
    panel: Array  # where its columns of the factor begin
    slot: Array  # where its update matrix lies in the workspace
    entry_start: Array  # the matrix's blocks in each node's column, from the diagonal down
    entry: Array  # each such block's index in the pattern
    place: Array  # and its row in the front


@dataclass(frozen=True, eq=False)
class Analysis:
    """An ordering and a layout, shared by all matrices with one pattern of `block`-sized blocks.

    `stages` lists, leaves first, groups of supernode sequences that can run side by side.
    """

    pattern: Any
    block: int
    order: Array
    tree: Tree
    mirror: Array
    stages: list[list[Array]]
    workspace: int
    flops: float

    @property
    def parallel(self) -> bool:
        return self.flops > _PARALLEL_FLOPS


def analyse(pattern: Any, points: Array, block: int = 1, layer: Array | None = None) -> Analysis:
    """Analyse a symmetric CSR pattern with sorted indices, whose rows lie at `points`."""
    n = pattern.shape[0]
    indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    layer = np.zeros(n, np.int8) if layer is None else layer.astype(np.int8)
    order, first = dissect(indptr, indices, points, layer, max(6, _LEAF_COLUMNS // block))
    numbered = sparse.csr_array((np.arange(1, len(indices) + 1), indices, indptr), shape=(n, n))
    mirror = numbered.T.tocsr().data - 1
    lower = sparse.tril(numbered[order][:, order], format="csc")
    lower.sort_indices()
    entry_start, entry_rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)

    parent, child, sibling = np.full((3, len(first) - 1), -1)
    owner = np.repeat(np.arange(len(first) - 1), np.diff(first))
    row_start, rows = _structure(entry_start, entry_rows, first, owner, parent, child, sibling)
    supernode = np.repeat(np.arange(len(parent)), np.diff(row_start))
    rows = np.sort(supernode * n + rows) - supernode * n
    relative, place = np.zeros_like(rows), np.zeros_like(entry_rows)
    _positions(entry_start, entry_rows, first, row_start, rows, child, sibling, relative, place)

    width, depth = np.diff(first) * block, np.diff(row_start) * block
    panel = np.concatenate([[0], np.cumsum(width * (width + depth))])
    check_memory(n, block, panel[-1])
    work = width**3 / 3 + width * depth * (width + depth + 0.0)
    stages, slot, workspace = _schedule(parent, work + 40.0 * (width + depth) ** 2, depth**2)
    tree = Tree(
        first,
        row_start,
        rows,
        relative,
        child,
        sibling,
        panel,
        slot,
        entry_start,
        lower.data.astype(np.int64) - 1,
        place,
    )
    return Analysis(pattern, block, order, tree, mirror, stages, workspace, float(work.sum()))


def check_memory(nodes: int, block: int, numbers: float) -> None:
    """Refuse a factor of this many numbers if it is past the limit."""
    if 8 * numbers > MAX_FACTOR_BYTES:
        raise ValueError(
            f"A mesh of {nodes:,} nodes with {block} variable(s) needs {8e-9 * numbers:.0f} GB of "
            f"memory or more, over the limit of {1e-9 * MAX_FACTOR_BYTES:.0f} GB. Use a coarser "
            "mesh (lower max_nodes), fewer variables or a lower smoothness."
        )


def _schedule(parent: Array, work: Array, size: Array) -> tuple[list[list[Array]], Array, int]:
    """Cut the tree into independent subtrees under a few shared supernodes, and lay out memory.

    Siblings' update matrices lie side by side. Beyond them, subtrees that run one after the other
    reuse the same memory, and those that may run together do not.
    """
    parents, sizes, total = parent.tolist(), size.tolist(), work.tolist()
    count = len(parents)
    for s, up in enumerate(parents):
        if up >= 0:
            total[up] += total[s]
    limit = work.sum() / (2.5 * cores()) if cores() > 1 else np.inf
    shared = [bool(t > limit) for t in total] + [True]  # the last stands for "no parent"
    family, beyond, height = [0] * (count + 1), [0] * (count + 1), [0] * (count + 1)
    for s, up in enumerate(parents):
        family[up] += sizes[s]
        need = family[s] + beyond[s]
        beyond[up] = beyond[up] + need if shared[up] else max(beyond[up], need)
        height[up] = max(height[up], height[s] + 1 if shared[s] else 1)

    slot, task = [0] * count, list(range(count))
    next_slot, next_free = [0] * (count + 1), [0] * count + [family[-1]]
    for s in reversed(range(count)):
        up = parents[s]
        slot[s] = next_slot[up]
        next_slot[up] += sizes[s]
        next_slot[s], next_free[s] = next_free[up], next_free[up] + family[s]
        if shared[up]:
            next_free[up] += family[s] + beyond[s]
        else:
            task[s] = task[up]

    stages: dict[int, list[Array]] = {}
    tasks = np.array(task)
    for root in sorted(set(task), key=lambda s: -total[s]):
        members = np.flatnonzero(tasks == root)
        stages.setdefault(height[root] if shared[root] else 0, []).append(
            _postorder(members, parents)
        )
    return [stages[key] for key in sorted(stages)], np.array(slot), family[-1] + beyond[-1] + 1


def _postorder(members: Array, parents: list[int]) -> Array:
    """Order a subtree depth first, which a graph in several pieces does not do by itself."""
    children: dict[int, list[int]] = {}
    for s in members[:-1].tolist():
        children.setdefault(parents[s], []).append(s)
    visited, stack = [], [int(members[-1])]
    while stack:
        visited.append(stack.pop())
        stack += children.get(visited[-1], [])
    return np.array(visited[::-1])


@kernel
def _structure(
    entry_start: Array,
    entry_rows: Array,
    first: Array,
    owner: Array,
    parent: Array,
    child: Array,
    sibling: Array,
) -> tuple[Array, Array]:
    """The unsorted rows below each supernode: its own entries' and its children's."""
    n = len(owner)
    row_start, rows = np.zeros(len(first), np.int64), np.zeros(4 * n, np.int64)
    seen = np.zeros(n, np.int64)
    used = 0
    for s in range(len(parent)):
        if used + n > len(rows):
            grown = np.zeros(2 * len(rows), np.int64)
            for k in range(used):
                grown[k] = rows[k]
            rows = grown
        source = entry_rows[entry_start[first[s]] : entry_start[first[s + 1]]]
        below, nearest = child[s], n
        while True:
            for row in source:
                if row >= first[s + 1] and seen[row] != s + 1:
                    seen[row], rows[used] = s + 1, row
                    used += 1
                    nearest = min(nearest, row)
            if below < 0:
                break
            source = rows[row_start[below] : row_start[below + 1]]
            below = sibling[below]
        row_start[s + 1] = used
        if nearest < n:
            parent[s] = owner[nearest]
            sibling[s], child[parent[s]] = child[parent[s]], s
    return row_start, rows[:used]


@kernel
def _positions(
    entry_start: Array,
    entry_rows: Array,
    first: Array,
    row_start: Array,
    rows: Array,
    child: Array,
    sibling: Array,
    relative: Array,
    place: Array,
) -> None:
    where = np.zeros(first[-1], np.int64)
    for s in range(len(child)):
        width = first[s + 1] - first[s]
        for k in range(width):
            where[first[s] + k] = k
        for k in range(row_start[s], row_start[s + 1]):
            where[rows[k]] = width + k - row_start[s]
        for k in range(entry_start[first[s]], entry_start[first[s + 1]]):
            place[k] = where[entry_rows[k]]
        below = child[s]
        while below >= 0:
            for k in range(row_start[below], row_start[below + 1]):
                relative[k] = where[rows[k]]
            below = sibling[below]
