"""The layout of a supernodal factor, worked out once for a pattern.

The pattern joins n nodes, and each of its entries is a block of p × p numbers. A *supernode* is a
run of nodes that are eliminated together, as dense columns of L. Its *rows* are the later nodes at
which those columns are not zero:

    rows(s) = (the neighbours of s, and the rows of its children) that come after s.

Its *front* is the dense matrix over its own nodes and then its rows. Its *parent* is the supernode
that holds the first of its rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array, memory
from xspde.common.jit import kernel
from xspde.common.messages import Argument, Phrase
from xspde.common.threads import cores
from xspde.linalg.ordering import dissect
from xspde.linalg.schedule import Task, schedule

# Dissection stops at pieces of this size, because BLAS gains little on smaller ones. The order
# decides which draw a seed gives, so a change to it would alter the results of stored fits.
_LEAF_COLUMNS = 32
_MIN_LEAF_NODES = 6
_INDEX = np.int32  # for the pattern's entries, which take much of a small factor's memory
_PARALLEL_FLOPS = 1e8  # a smaller factorisation is over before threads have started
_FLOPS_PER_COPY = 40.0  # moving one of a front's numbers takes about as long as this many flops


class Tree(NamedTuple):
    """Supernodes, children before parents. Indices count nodes; offsets count numbers."""

    first: Array  # supernode s eliminates the nodes first[s]:first[s + 1]
    row_start: Array  # the nodes below it are rows[row_start[s]:row_start[s + 1]]
    rows: Array
    relative: Array  # each such row's place in the parent's front
    child: Array  # the first child, or -1
    sibling: Array  # the next child of the same parent, or -1
    panel: Array  # where its columns of the factor begin
    slot: Array  # where its update matrix lies in its task's workspace
    slot_above: Array  # and in that of its parent's task
    entry_start: Array  # the matrix's blocks in each node's column, from the diagonal down
    entry: Array  # each such block's index in the pattern
    place: Array  # and its row in the front


@dataclass(frozen=True, eq=False)
class Analysis:
    """An ordering and a layout, shared by all matrices with one pattern of `block`-sized blocks."""

    pattern: sparse.csr_array
    block: int
    order: Array  # (n,): the nodes in their order of elimination
    tree: Tree
    mirror: Array  # (entries,): for the pattern's entry (i, j), the index of its entry (j, i)
    stages: list[list[Task]]  # leaves first; the tasks of one stage can run side by side
    workspace: int  # how many numbers the update matrices need at once
    flops: float  # the arithmetic in one factorisation

    @property
    def parallel(self) -> bool:
        """Whether the factor is large enough for threads to pay."""
        return self.flops > _PARALLEL_FLOPS

    @cached_property
    def widest_front(self) -> int:
        """How many rows of numbers the largest front has."""
        return self.block * int((np.diff(self.tree.first) + np.diff(self.tree.row_start)).max())


def analyse(
    pattern: sparse.csr_array, points: Array, block: int = 1, layer: Array | None = None
) -> Analysis:
    """Analyse a symmetric CSR pattern with sorted indices, whose rows lie at `points` (n, D).

    Where the pattern joins several meshes, `layer` (n,) is higher on the coarser ones.
    """
    n = pattern.shape[0]
    indptr, indices = np.asarray(pattern.indptr, _INDEX), np.asarray(pattern.indices, _INDEX)
    layer = np.zeros(n, np.int8) if layer is None else layer.astype(np.int8)
    leaf_nodes = max(_MIN_LEAF_NODES, _LEAF_COLUMNS // block)
    order, first = dissect(indptr, indices, points, layer, leaf_nodes)
    mirror, entry_start, entry_rows, entry = _trace_entries(indptr, indices, order)

    # The kernels fill in the tree's links, and then the rows' places in the fronts.
    supernode_count = len(first) - 1
    parent, child, sibling = np.full((3, supernode_count), -1)
    supernode_of = np.repeat(np.arange(supernode_count), np.diff(first))
    row_start, rows = _structure(
        entry_start, entry_rows, first, supernode_of, parent, child, sibling
    )
    rows = _sort_within_supernodes(rows, row_start, n)
    relative = np.zeros_like(rows)
    place = np.zeros_like(entry_rows)
    _positions(entry_start, entry_rows, first, row_start, rows, child, sibling, relative, place)

    width = np.diff(first) * block
    depth = np.diff(row_start) * block
    front_size = width + depth
    panel = np.concatenate([[0], np.cumsum(width * front_size)])
    flops = width**3 / 3 + width * depth * front_size.astype(float)
    total_flops = float(flops.sum())
    threads = cores() if total_flops > _PARALLEL_FLOPS else 1
    cost = flops + _FLOPS_PER_COPY * front_size**2
    plan = schedule(parent, cost, depth**2, width * front_size, threads)
    # The matrix and its selected inverse lie beside the factor.
    check_memory(n, block, panel[-1] + plan.workspace + 2 * pattern.nnz * block**2)

    tree = Tree(
        first=first,
        row_start=row_start,
        rows=rows,
        relative=relative,
        child=child,
        sibling=sibling,
        panel=panel,
        slot=plan.slot,
        slot_above=plan.slot_above,
        entry_start=entry_start,
        entry=entry,
        place=place,
    )
    return Analysis(pattern, block, order, tree, mirror, plan.stages, plan.workspace, total_flops)


def check_memory(nodes: int, block: int, numbers: float) -> None:
    """Refuse work on a mesh if there is no room for this many numbers."""
    memory.check(
        memory.NUMBER * numbers,
        f"A mesh of {nodes:,} nodes with {block} variable(s)",
        Phrase(
            "Use a coarser mesh (lower ",
            Argument("max_nodes"),
            "), fewer variables or a lower smoothness.",
        ),
    )


def _trace_entries(
    indptr: Array, indices: Array, order: Array
) -> tuple[Array, Array, Array, Array]:
    """Follow the pattern's entries through a transposition, and through the reordering.

    Returns each entry's mirror image, and then the reordered lower triangle in CSC form: where each
    column starts, each entry's row (unsorted), and each entry's index in the pattern.
    """
    n = len(order)
    # The entries are numbered from 1, because SciPy may drop a stored zero.
    numbers = np.arange(1, len(indices) + 1, dtype=_INDEX)
    transposed = sparse.csr_array((numbers, indices, indptr), shape=(n, n)).T.tocsr()
    columns = transposed[order]
    rank = np.empty(n, _INDEX)
    rank[order] = np.arange(n)
    rows = rank[columns.indices]
    is_lower = rows >= np.repeat(np.arange(n, dtype=_INDEX), np.diff(columns.indptr))
    lower = np.flatnonzero(is_lower)
    starts = np.searchsorted(lower, columns.indptr)
    return transposed.data - 1, starts, rows[lower], columns.data[lower] - 1


def _sort_within_supernodes(rows: Array, row_start: Array, node_count: int) -> Array:
    """Sort each supernode's rows. Offsets keep the supernodes apart, so one sort does them all."""
    supernodes = np.arange(len(row_start) - 1)
    offsets = np.repeat(supernodes * node_count, np.diff(row_start))
    return (np.sort(offsets + rows) - offsets).astype(_INDEX)


@kernel
def _structure(
    entry_start: Array,
    entry_rows: Array,
    first: Array,
    supernode_of: Array,
    parent: Array,
    child: Array,
    sibling: Array,
) -> tuple[Array, Array]:
    """Return `Tree.row_start`, and the unsorted rows of each supernode.

    `entry_start` and `entry_rows` are the reordered lower triangle in CSC form, and `supernode_of`
    (n,) is each node's supernode. The links `parent`, `child` and `sibling` (supernodes,) come in
    as −1, and are filled in.
    """
    n = len(supernode_of)
    row_start, rows = np.zeros(len(first), np.int64), np.zeros(4 * n, _INDEX)
    seen_by = np.zeros(n, np.int64)
    used = 0
    for s in range(len(parent)):
        if used + n > len(rows):
            grown = np.zeros(2 * len(rows), _INDEX)
            for k in range(used):
                grown[k] = rows[k]
            rows = grown
        candidates = entry_rows[entry_start[first[s]] : entry_start[first[s + 1]]]
        next_child, first_row = child[s], n
        while True:
            for row in candidates:
                if row >= first[s + 1] and seen_by[row] != s + 1:
                    seen_by[row], rows[used] = s + 1, row
                    used += 1
                    first_row = min(first_row, row)
            if next_child < 0:
                break
            candidates = rows[row_start[next_child] : row_start[next_child + 1]]
            next_child = sibling[next_child]
        row_start[s + 1] = used
        if first_row < n:
            parent[s] = supernode_of[first_row]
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
    """Fill in `Tree.relative`, which is as long as `rows`, and `Tree.place`, as `entry_rows`."""
    row_in_front = np.zeros(first[-1], np.int64)
    for s in range(len(child)):
        width = first[s + 1] - first[s]
        for k in range(width):
            row_in_front[first[s] + k] = k
        for k in range(row_start[s], row_start[s + 1]):
            row_in_front[rows[k]] = width + k - row_start[s]
        for k in range(entry_start[first[s]], entry_start[first[s + 1]]):
            place[k] = row_in_front[entry_rows[k]]
        next_child = child[s]
        while next_child >= 0:
            for k in range(row_start[next_child], row_start[next_child + 1]):
                relative[k] = row_in_front[rows[k]]
            next_child = sibling[next_child]
