"""Multifrontal kernels: factorisation, triangular solves and selected inversion.

The front of a supernode with w columns and d rows below them is a column-major panel of
(w + d) × w numbers in the factor, and a d × d update matrix in the workspace. Only lower triangles
are used. A finished panel holds L11⁻¹ over L21, because multiplying by a small triangle is much
faster than solving with it.

With the front's blocks F11 (w × w), F21 (d × w) and F22 (d × d), one elimination is

    L11 L11ᵀ = F11,    L21 = F21 L11⁻ᵀ,    update = F22 − L21 L21ᵀ.

Throughout, s is a supernode, p is the number of variables at a node, and m = w + d. `panels` and
`work` are flat arrays, in which `tree.panel[s]` and `tree.slot[s]` say where s begins. Indices in
inner loops are unsigned, which spares numba its test for negative ones.
"""

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.linalg import blas
from xspde.linalg.blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, at
from xspde.linalg.symbolic import Tree


@kernel
def _shape(tree: Tree, s: int, p: int) -> tuple[int, int]:
    """The supernode's w columns and the d rows below them, counted in numbers and not in nodes."""
    return (tree.first[s + 1] - tree.first[s]) * p, (tree.row_start[s + 1] - tree.row_start[s]) * p


@kernel
def _exchange(tree: Tree, s: int, p: int, panel: Array, work: Array, upward: np.bool_) -> None:
    """Add the children's update matrices to the front if `upward`, and otherwise fill them from it.

    The front's first w columns are the flat `panel` (m × w), and the rest is its update matrix. The
    flag is NumPy's, because numba would compile once for each of Python's True and False.
    """
    w, d = _shape(tree, s, p)
    runs = np.zeros(2 * (w + d) // p + 4, np.int64)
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
                in_child = np.uint64(tree.slot[child] + j * size + start)
                in_front = np.uint64(base + start + runs[2 * run + 1])
                if upward:
                    for i in range(length):
                        front[in_front + i] += work[in_child + i]
                else:
                    for i in range(length):
                        work[in_child + i] = front[in_front + i]
        child = tree.sibling[child]


@kernel
def factorize(
    tree: Tree, sequence: Array, values: Array, panels: Array, work: Array, pivots: Array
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
                    for i in range(p):
                        panels[corner + j * m + i] = values[tree.entry[k], i, j]
        for j in range(d):
            start = np.uint64(tree.slot[s] + j * d + j)
            for i in range(np.uint64(d - j)):
                work[start + i] = 0.0
        _exchange(tree, s, p, panels[base:], work, np.bool_(True))
        l11, l21 = at(panels, base), at(panels, base + w)
        if blas.potrf((LOWER, w, l11, m, 0)) != 0:
            return False
        for j in range(w):
            pivots[tree.first[s] * p + j] = panels[base + j * m + j]
        blas.trtri((LOWER, PLAIN, w, l11, m, 0))
        if d:
            blas.trmm((RIGHT, LOWER, TRANSPOSED, PLAIN, d, w, 1.0, l11, m, l21, m))
            blas.syrk((LOWER, PLAIN, d, w, -1.0, l21, m, 1.0, at(work, tree.slot[s]), d))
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
        blas.trtri((LOWER, PLAIN, w, at(panels, tree.panel[s]), w + d, 0))


@kernel
def substitute(tree: Tree, p: int, panels: Array, x: Array, r: int, forward: bool) -> None:
    """Overwrite the flat row-major (n p, r) matrix `x` by L⁻¹x if `forward`, and otherwise by L⁻ᵀx.

    x1 is the supernode's w rows of x, and x2 a dense stand-in for the d rows below it. BLAS is
    column-major, so it sees their transposes, and the factor multiplies them from the right.
    """
    supernode_count, max_depth = len(tree.child), 1
    for s in range(supernode_count):
        max_depth = max(max_depth, _shape(tree, s, p)[1])
    gathered = np.zeros(max_depth * r, np.float64)
    per_node = p * r
    for turn in range(supernode_count):
        s = turn if forward else supernode_count - 1 - turn
        w, d = _shape(tree, s, p)
        m, rows = w + d, tree.rows[tree.row_start[s] : tree.row_start[s + 1]]
        l11_inverse, l21 = at(panels, tree.panel[s]), at(panels, tree.panel[s] + w)
        x1, x2 = at(x, tree.first[s] * per_node), at(gathered, 0)
        if forward:
            blas.trmm((RIGHT, LOWER, TRANSPOSED, PLAIN, r, w, 1.0, l11_inverse, m, x1, r))
            blas.gemm((PLAIN, TRANSPOSED, r, d, w, 1.0, x1, r, l21, m, 0.0, x2, r))
            for k in range(len(rows)):
                for i in range(per_node):
                    x[rows[k] * per_node + i] -= gathered[k * per_node + i]
        else:
            for k in range(len(rows)):
                for i in range(per_node):
                    gathered[k * per_node + i] = x[rows[k] * per_node + i]
            blas.gemm((PLAIN, PLAIN, r, w, d, -1.0, x2, r, l21, m, 1.0, x1, r))
            blas.trmm((RIGHT, LOWER, PLAIN, PLAIN, r, w, 1.0, l11_inverse, m, x1, r))


@kernel
def invert(
    tree: Tree, sequence: Array, panels: Array, work: Array, mirror: Array, inverse: Array
) -> None:
    """Takahashi's recursion from the root down, into `inverse` on the matrix's own pattern.

    With Y = L21 L11⁻¹: S21 = −S22 Y and S11 = L11⁻ᵀL11⁻¹ − Yᵀ S21, where S22 comes from the parent.
    `inverse` has the shape (entries, p, p), and `mirror` (entries,) gives each block's transpose.
    """
    p, max_panel = inverse.shape[1], 1
    for s in sequence:
        max_panel = max(max_panel, tree.panel[s + 1] - tree.panel[s])
    panel_copy, front = np.zeros(max_panel, np.float64), np.zeros(max_panel, np.float64)
    for turn in range(len(sequence)):
        s = sequence[len(sequence) - 1 - turn]
        w, d = _shape(tree, s, p)
        m, base = w + d, np.uint64(tree.panel[s])
        for i in range(np.uint64(m * w)):
            panel_copy[i] = front[i] = panels[base + i]
        y, s11, s21 = at(panel_copy, w), at(front, 0), at(front, w)
        blas.lauum((LOWER, w, s11, m, 0))
        if d:
            blas.trmm((RIGHT, LOWER, PLAIN, PLAIN, d, w, 1.0, at(panel_copy, 0), m, y, m))
            blas.symm((LEFT, LOWER, d, w, -1.0, at(work, tree.slot[s]), d, y, m, 0.0, s21, m))
            blas.gemm((TRANSPOSED, PLAIN, w, w, d, -1.0, y, m, s21, m, 1.0, s11, m))
        for node in range(tree.first[s], tree.first[s + 1]):
            for k in range(tree.entry_start[node], tree.entry_start[node + 1]):
                for j in range(p):
                    column = (node - tree.first[s]) * p + j
                    for i in range(p):
                        row = tree.place[k] * p + i
                        if row >= column:
                            inverse[tree.entry[k], i, j] = front[column * m + row]
                            inverse[mirror[tree.entry[k]], j, i] = front[column * m + row]
        _exchange(tree, s, p, front, work, np.bool_(False))
