"""Multifrontal kernels: factorisation, triangular solves and selected inversion.

The front of a supernode with w columns and d rows below them is a column-major panel of
(w + d) × w numbers in the factor, and a d × d update matrix in the workspace. Only lower triangles
are used. With the front's blocks F11 (w × w), F21 (d × w) and F22 (d × d), one elimination is

    L11 L11ᵀ = F11,    L21 = F21 L11⁻ᵀ,    update = F22 − L21 L21ᵀ.

A finished panel holds L11⁻¹ over Y = −L21 L11⁻¹, so that each step of a solve is one product.

Throughout, s is a supernode, p is the number of variables at a node, and m = w + d. `panels` and
`work` are flat arrays, in which `tree.panel[s]` and `tree.slot[s]` say where s begins. Indices in
inner loops are unsigned, which spares numba its test for negative ones. `runs` is scratch space
for twice as many integers as a front has nodes, and four more.
"""

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.linalg import blas
from xspde.linalg.blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, at
from xspde.linalg.symbolic import Tree

_FEW_COLUMNS = 4  # for so few, BLAS is quicker one column at a time


@kernel
def _shape(tree: Tree, s: int, p: int) -> tuple[int, int]:
    """The supernode's w columns and the d rows below them, counted in numbers and not in nodes."""
    return (tree.first[s + 1] - tree.first[s]) * p, (tree.row_start[s + 1] - tree.row_start[s]) * p


@kernel
def _exchange(
    tree: Tree, s: int, p: int, panel: Array, work: Array, runs: Array, upward: np.bool_
) -> None:
    """Add the children's update matrices to the front if `upward`, and otherwise fill them from it.

    The front's first w columns are the flat `panel` (m × w), and the rest is its update matrix. The
    flag is NumPy's, because numba would compile once for each of Python's True and False.
    """
    w, d = _shape(tree, s, p)
    child = tree.child[s]
    while child >= 0:
        relative = tree.relative[tree.row_start[child] : tree.row_start[child + 1]]
        size, run_count = len(relative) * p, 0
        # Rows come in a few unbroken runs, which the processor copies as vectors. `runs` holds
        # pairs: a run's first row in the child, and what to add to get its row in the front.
        for k in range(len(relative)):
            if k == 0 or relative[k] != relative[k - 1] + 1:
                runs[2 * run_count], runs[2 * run_count + 1] = k * p, (relative[k] - k) * p
                run_count += 1
        runs[2 * run_count] = size
        column_run = 0
        for j in range(size):
            if j == runs[2 * column_run + 2]:
                column_run += 1
            column = j + runs[2 * column_run + 1]
            if column < w:
                front, base = panel, column * (w + d)
            else:
                front, base = work, tree.slot[s] + (column - w) * d - w
            for run in range(column_run, run_count):
                start = max(j, runs[2 * run])
                length = np.uint64(runs[2 * run + 2] - start)
                in_child = np.uint64(tree.slot_above[child] + j * size + start)
                in_front = np.uint64(base + start + runs[2 * run + 1])
                if upward:
                    for i in range(length):
                        front[in_front + i] += work[in_child + i]
                else:
                    for i in range(length):
                        work[in_child + i] = front[in_front + i]
        child = tree.sibling[child]


@kernel
def copy_triangle(square: Array, size: int, packed: Array, outward: bool) -> None:
    """From a flat update matrix to its packed columns if `outward`, and otherwise back."""
    in_packed = np.uint64(0)
    for j in range(size):
        in_square, length = np.uint64(j * size + j), np.uint64(size - j)
        if outward:
            for i in range(length):
                packed[in_packed + i] = square[in_square + i]
        else:
            for i in range(length):
                square[in_square + i] = packed[in_packed + i]
        in_packed += length


@kernel
def factorize(
    tree: Tree,
    sequence: Array,
    values: Array,
    panels: Array,
    work: Array,
    runs: Array,
    pivots: Array,
) -> bool:
    """Eliminate the supernodes of `sequence` into zeroed `panels`. False if a pivot is ≤ 0.

    `values` (entries, p, p) are the matrix's blocks, and `pivots` (n p,) receives L's diagonal.
    """
    p = values.shape[1]
    for s in sequence:
        w, d = _shape(tree, s, p)
        m, base = w + d, tree.panel[s]
        for node in range(tree.first[s], tree.first[s + 1]):
            for k in range(tree.entry_start[node], tree.entry_start[node + 1]):
                corner = base + (node - tree.first[s]) * p * m + tree.place[k] * p
                for j in range(p):
                    for i in range(j if tree.place[k] == node - tree.first[s] else 0, p):
                        panels[corner + j * m + i] = values[tree.entry[k], i, j]
        for j in range(d):
            start = np.uint64(tree.slot[s] + j * d + j)
            for i in range(np.uint64(d - j)):
                work[start + i] = 0.0
        _exchange(tree, s, p, panels[base:], work, runs, np.bool_(True))
        l11, l21 = at(panels, base), at(panels, base + w)
        if blas.potrf((LOWER, w, l11, m, 0)) != 0:
            return False
        for j in range(w):
            pivots[tree.first[s] * p + j] = panels[base + j * m + j]
        blas.trtri((LOWER, PLAIN, w, l11, m, 0))
        if d:
            blas.trmm((RIGHT, LOWER, TRANSPOSED, PLAIN, d, w, 1.0, l11, m, l21, m))
            blas.syrk((LOWER, PLAIN, d, w, -1.0, l21, m, 1.0, at(work, tree.slot[s]), d))
            blas.trmm((RIGHT, LOWER, PLAIN, PLAIN, d, w, -1.0, l11, m, l21, m))
    return True


@kernel
def adopt(tree: Tree, p: int, indptr: Array, indices: Array, data: Array, panels: Array) -> None:
    """Copy another library's factor L, in CSC form and in our order, into zeroed `panels`."""
    row_in_front = np.zeros(len(indptr), np.int64)
    for s in range(len(tree.child)):
        w, d = _shape(tree, s, p)
        for k in range(w):
            row_in_front[tree.first[s] * p + k] = k
        for k in range(d):
            row_in_front[tree.rows[tree.row_start[s] + k // p] * p + k % p] = w + k
        for j in range(w):
            column = tree.first[s] * p + j
            for k in range(indptr[column], indptr[column + 1]):
                # Its supernodes are padded with zeros that have no place in ours.
                if data[k] != 0.0:
                    panels[tree.panel[s] + j * (w + d) + row_in_front[indices[k]]] = data[k]
        l11, l21 = at(panels, tree.panel[s]), at(panels, tree.panel[s] + w)
        blas.trtri((LOWER, PLAIN, w, l11, w + d, 0))
        blas.trmm((RIGHT, LOWER, PLAIN, PLAIN, d, w, -1.0, l11, w + d, l21, w + d))


@kernel
def substitute(
    tree: Tree,
    sequence: Array,
    panels: Array,
    x: Array,
    beyond: Array,
    given: Array,
    result: Array,
    p: int,
    forward: bool,
) -> None:
    """A task's share of overwriting `x` (n, p · r) by L⁻¹x if `forward`, and otherwise by L⁻ᵀx.

    Other tasks add to the rows below this one's top too, so what it has for them goes into `beyond`
    (those rows, p · r). `given` and `result` are flat scratch space for a front's rows of x.
    """
    per_node, top = x.shape[1], sequence[-1]
    r = per_node // p
    for turn in range(len(sequence)):
        s = sequence[turn if forward else len(sequence) - 1 - turn]
        w, d = _shape(tree, s, p)
        m, first, node_count = w + d, tree.first[s], w // p
        rows = tree.rows[tree.row_start[s] : tree.row_start[s + 1]]
        for k in range(node_count if forward else node_count + len(rows)):
            node = first + k if k < node_count else rows[k - node_count]
            for i in range(per_node):
                given[k * per_node + i] = x[node, i]

        panel = at(panels, tree.panel[s])
        if r <= _FEW_COLUMNS:
            way = PLAIN if forward else TRANSPOSED
            for c in range(r):
                blas.gemv((way, m, w, 1.0, panel, m, at(given, c), r, 0.0, at(result, c), r))
        else:
            # BLAS is column-major, so it sees the transposes, and the panel comes from the right.
            way, outer, inner = (TRANSPOSED, m, w) if forward else (PLAIN, w, m)
            blas.gemm(
                (PLAIN, way, r, outer, inner, 1.0, at(given, 0), r, panel, m, 0.0, at(result, 0), r)
            )

        for k in range(node_count):
            for i in range(per_node):
                x[first + k, i] = result[k * per_node + i]
        in_top = 0
        for k in range(len(rows) if forward else 0):
            target, row = x, rows[k]
            if row >= tree.first[top + 1]:
                while tree.rows[tree.row_start[top] + in_top] < row:
                    in_top += 1
                target, row = beyond, in_top
            for i in range(per_node):
                target[row, i] += result[(node_count + k) * per_node + i]


@kernel
def invert(
    tree: Tree,
    sequence: Array,
    panels: Array,
    work: Array,
    runs: Array,
    front: Array,
    mirror: Array,
    inverse: Array,
) -> None:
    """Takahashi's recursion from the root down, into `inverse` on the matrix's own pattern.

    S21 = S22 Y and S11 = L11⁻ᵀL11⁻¹ + Yᵀ S21, where S22 comes from the parent. `front` is scratch
    space for a panel. `inverse` is (entries, p, p), and `mirror` gives each block's transpose.
    """
    p = inverse.shape[1]
    for turn in range(len(sequence)):
        s = sequence[len(sequence) - 1 - turn]
        w, d = _shape(tree, s, p)
        m = w + d
        l11_inverse, y = at(panels, tree.panel[s]), at(panels, tree.panel[s] + w)
        s11, s21 = at(front, 0), at(front, w)
        blas.syrk((LOWER, TRANSPOSED, w, w, 1.0, l11_inverse, m, 0.0, s11, m))
        if d:
            blas.symm((LEFT, LOWER, d, w, 1.0, at(work, tree.slot[s]), d, y, m, 0.0, s21, m))
            blas.gemm((TRANSPOSED, PLAIN, w, w, d, 1.0, y, m, s21, m, 1.0, s11, m))
        for node in range(tree.first[s], tree.first[s + 1]):
            for k in range(tree.entry_start[node], tree.entry_start[node + 1]):
                for j in range(p):
                    column = (node - tree.first[s]) * p + j
                    for i in range(p):
                        row = tree.place[k] * p + i
                        if row >= column:
                            inverse[tree.entry[k], i, j] = front[column * m + row]
                            inverse[mirror[tree.entry[k]], j, i] = front[column * m + row]
        _exchange(tree, s, p, front, work, runs, np.bool_(False))
