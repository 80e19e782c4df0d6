"""Multifrontal kernels: factorisation, triangular solves and selected inversion.

The front of a supernode with w columns and d rows below them is a column-major panel of
(w + d) × w numbers in the factor, and a d × d update matrix in the workspace. Only lower triangles
are used. A finished panel holds L11⁻¹ over L21, because multiplying by a small triangle is much
faster than solving with it.
"""

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.linalg import blas
from xspde.linalg.blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, at
from xspde.linalg.symbolic import Tree


@kernel
def _shape(tree: Tree, s: int, p: int) -> tuple[int, int]:
    return (tree.first[s + 1] - tree.first[s]) * p, (tree.row_start[s + 1] - tree.row_start[s]) * p


@kernel
def _exchange(tree: Tree, s: int, p: int, panel: Array, work: Array, upward: bool) -> None:
    """Add the children's update matrices to the front, or fill them from it."""
    w, d = _shape(tree, s, p)
    runs = np.zeros(2 * (w + d) // p + 4, np.int64)
    below = tree.child[s]
    while below >= 0:
        relative = tree.relative[tree.row_start[below] : tree.row_start[below + 1]]
        size, count = len(relative) * p, 0
        # Rows come in a few unbroken runs, which the processor copies as vectors.
        for k in range(len(relative)):
            if k == 0 or relative[k] != relative[k - 1] + 1:
                runs[2 * count], runs[2 * count + 1] = k * p, (relative[k] - k) * p
                count += 1
        runs[2 * count] = size
        current = 0
        for j in range(size):
            if j == runs[2 * current + 2]:
                current += 1
            column = j + runs[2 * current + 1]
            if column < w:
                front, base = panel, column * (w + d)
            else:
                front, base = work, tree.slot[s] + (column - w) * d - w
            for run in range(current, count):
                start = max(j, runs[2 * run])
                length = np.uint64(runs[2 * run + 2] - start)
                here = np.uint64(tree.slot[below] + j * size + start)
                there = np.uint64(base + start + runs[2 * run + 1])
                if upward:
                    for i in range(length):
                        front[there + i] += work[here + i]
                else:
                    for i in range(length):
                        work[here + i] = front[there + i]
        below = tree.sibling[below]


@kernel
def factorize(
    tree: Tree, sequence: Array, values: Array, panels: Array, work: Array, pivots: Array
) -> bool:
    """Eliminate the supernodes of `sequence` into zeroed `panels`. False if not positive."""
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
        top, bottom = at(panels, base), at(panels, base + w)
        if blas.potrf((LOWER, w, top, m, 0)) != 0:
            return False
        for j in range(w):
            pivots[tree.first[s] * p + j] = panels[base + j * m + j]
        blas.trtri((LOWER, PLAIN, w, top, m, 0))
        if d:
            blas.trmm((RIGHT, LOWER, TRANSPOSED, PLAIN, d, w, 1.0, top, m, bottom, m))
            blas.syrk((LOWER, PLAIN, d, w, -1.0, bottom, m, 1.0, at(work, tree.slot[s]), d))
    return True


@kernel
def adopt(tree: Tree, p: int, indptr: Array, indices: Array, data: Array, panels: Array) -> None:
    """Copy another library's factor L, in CSC form and in our order, into zeroed `panels`."""
    where = np.zeros(len(indptr), np.int64)
    for s in range(len(tree.child)):
        w, d = _shape(tree, s, p)
        for k in range(w):
            where[tree.first[s] * p + k] = k
        for k in range(d):
            where[tree.rows[tree.row_start[s] + k // p] * p + k % p] = w + k
        for j in range(w):
            column = tree.first[s] * p + j
            for k in range(indptr[column], indptr[column + 1]):
                # Its supernodes are padded with zeros that have no place in ours.
                if data[k] != 0.0:
                    panels[tree.panel[s] + j * (w + d) + where[indices[k]]] = data[k]
        blas.trtri((LOWER, PLAIN, w, at(panels, tree.panel[s]), w + d, 0))


@kernel
def substitute(tree: Tree, p: int, panels: Array, x: Array, r: int, forward: bool) -> None:
    """Overwrite the flat row-major (n, r) matrix `x` by L⁻¹x if `forward`, else by L⁻ᵀx."""
    count, most = len(tree.child), 1
    for s in range(count):
        most = max(most, _shape(tree, s, p)[1])
    spare = np.zeros(most * r, np.float64)
    step = p * r
    for turn in range(count):
        s = turn if forward else count - 1 - turn
        w, d = _shape(tree, s, p)
        m, rows = w + d, tree.rows[tree.row_start[s] : tree.row_start[s + 1]]
        top, bottom = at(panels, tree.panel[s]), at(panels, tree.panel[s] + w)
        own, other = at(x, tree.first[s] * step), at(spare, 0)
        if forward:
            blas.trmm((RIGHT, LOWER, TRANSPOSED, PLAIN, r, w, 1.0, top, m, own, r))
            blas.gemm((PLAIN, TRANSPOSED, r, d, w, 1.0, own, r, bottom, m, 0.0, other, r))
            for k in range(len(rows)):
                for i in range(step):
                    x[rows[k] * step + i] -= spare[k * step + i]
        else:
            for k in range(len(rows)):
                for i in range(step):
                    spare[k * step + i] = x[rows[k] * step + i]
            blas.gemm((PLAIN, PLAIN, r, w, d, -1.0, other, r, bottom, m, 1.0, own, r))
            blas.trmm((RIGHT, LOWER, PLAIN, PLAIN, r, w, 1.0, top, m, own, r))


@kernel
def invert(
    tree: Tree, sequence: Array, panels: Array, work: Array, mirror: Array, inverse: Array
) -> None:
    """Takahashi's recursion from the root down, into `inverse` on the matrix's own pattern.

    With Y = L21 L11⁻¹: S21 = −S22 Y and S11 = L11⁻ᵀL11⁻¹ − Yᵀ S21, where S22 comes from the parent.
    """
    p, most = inverse.shape[1], 1
    for s in sequence:
        most = max(most, tree.panel[s + 1] - tree.panel[s])
    copy, front = np.zeros(most, np.float64), np.zeros(most, np.float64)
    for turn in range(len(sequence)):
        s = sequence[len(sequence) - 1 - turn]
        w, d = _shape(tree, s, p)
        m, base = w + d, np.uint64(tree.panel[s])
        for i in range(np.uint64(m * w)):
            copy[i] = front[i] = panels[base + i]
        y, s11, s21 = at(copy, w), at(front, 0), at(front, w)
        blas.lauum((LOWER, w, s11, m, 0))
        if d:
            blas.trmm((RIGHT, LOWER, PLAIN, PLAIN, d, w, 1.0, at(copy, 0), m, y, m))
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
