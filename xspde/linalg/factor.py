"""The one interface to sparse Cholesky factors, and the choice of who computes them.

A precision matrix Q of n × n blocks, each p × p, is factored as Q = Pᵀ L Lᵀ P. The permutation P
and the pattern of the lower triangle L come from an `Analysis`. A matrix is given by its blocks
(entries, p, p) in the order of the pattern's CSR data, and vectors have the shape (n, p, columns).
If p is 1, its axes may be left out of both.
"""

import os
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.common.threads import parallel_map, serial_blas
from xspde.linalg import cholmod, supernodal
from xspde.linalg.schedule import Task
from xspde.linalg.symbolic import Analysis
from xspde.linalg.workspace import Pass, Scratch


@dataclass(frozen=True, eq=False)
class Factor:
    """The factor of Q, with log det Q. `panels` holds L as `supernodal` lays it out."""

    analysis: Analysis
    panels: Array
    log_determinant: float

    def solve(self, right: Array) -> Array:
        """Q⁻¹ right."""
        return self._substitute(right[self.analysis.order], forward_first=True)

    def colour(self, white: Array) -> Array:
        """Turn standard normal numbers z into draws Pᵀ L⁻ᵀ z, whose precision is Q."""
        return self._substitute(white, forward_first=False)

    @serial_blas()
    def selected_inverse(self) -> Array:
        """The blocks of Q⁻¹ where Q has blocks: (entries, p, p)."""
        analysis = self.analysis
        inverse = np.empty((len(analysis.mirror), analysis.block, analysis.block))

        def run(sequence: Array, scratch: Scratch) -> None:
            supernodal.invert(
                analysis.tree, sequence, self.panels, *scratch, analysis.mirror, inverse
            )

        downward = Pass(analysis, upward=False)
        for stage in reversed(analysis.stages):
            downward.run(stage, run)
        return inverse

    @serial_blas()
    def _substitute(self, ordered: Array, *, forward_first: bool) -> Array:
        """Pᵀ L⁻ᵀ L⁻¹ ordered if `forward_first`, and otherwise Pᵀ L⁻ᵀ ordered."""
        analysis, n, columns = self.analysis, len(ordered), ordered.shape[-1]
        tree, p = analysis.tree, analysis.block
        result = np.empty(ordered.shape)
        if columns == 0:
            return result
        x = np.array(ordered, dtype=float, order="C").reshape(n, p * columns)

        def rows_below(task: Task) -> Array:
            return tree.rows[tree.row_start[task.top] : tree.row_start[task.top + 1]]

        def run(task: Task, forward: bool) -> Array:
            beyond = np.zeros((len(rows_below(task)), p * columns))
            given, found = np.zeros((2, analysis.widest_front * columns))
            supernodal.substitute(
                tree, task.supernodes, self.panels, x, beyond, given, found, p, forward
            )
            return beyond

        for stage in analysis.stages if forward_first else []:
            shares = parallel_map(partial(run, forward=True), stage, threaded=analysis.parallel)
            for task, share in zip(stage, shares, strict=True):
                x[rows_below(task)] += share
        for stage in reversed(analysis.stages):
            parallel_map(partial(run, forward=False), stage, threaded=analysis.parallel)
        result[analysis.order] = x.reshape(ordered.shape)
        return result


def factorize(analysis: Analysis, values: Array) -> Factor:
    """Factor the matrix with blocks `values` (entries, p, p). Raises `LinAlgError` if indefinite.

    The embedded back end is the faster one. XSPDE_BACKEND=cholmod selects the other.
    """
    name = os.environ.get("XSPDE_BACKEND", "embedded")
    if name not in _BACKENDS:
        raise ValueError(f"XSPDE_BACKEND is {name!r}. Set it to 'embedded' or 'cholmod'.")
    panels = np.zeros(analysis.tree.panel[-1])
    blocks = np.ascontiguousarray(values).reshape(len(values), analysis.block, analysis.block)
    pivots = _BACKENDS[name](analysis, blocks, panels)
    if not np.isfinite(pivots).all():
        raise np.linalg.LinAlgError("The precision matrix is not finite.")
    return Factor(analysis, panels, 2 * float(np.log(pivots).sum()))


@serial_blas()
def _embedded(analysis: Analysis, values: Array, panels: Array) -> Array:
    """Fill the zeroed `panels` with our own kernels, and return the diagonal of L."""
    pivots = np.empty(len(analysis.order) * analysis.block)

    def run(sequence: Array, scratch: Scratch) -> bool:
        work, runs, _ = scratch
        return supernodal.factorize(analysis.tree, sequence, values, panels, work, runs, pivots)

    upward = Pass(analysis, upward=True)
    for stage in analysis.stages:
        if not all(upward.run(stage, run)):
            raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
    return pivots


def lower_triangle(analysis: Analysis, values: Array) -> sparse.csc_matrix:
    """The lower triangle of P Q Pᵀ, in CSC form."""
    pattern, p = analysis.pattern, analysis.block
    matrix = sparse.bsr_matrix((values, pattern.indices, pattern.indptr)).tocsr()
    order = (analysis.order[:, None] * p + np.arange(p)).ravel()
    lower = sparse.tril(matrix[order][:, order], format="csc")
    lower.sort_indices()
    return lower


@dataclass(frozen=True, eq=False)
class _CholmodState:
    """What the CHOLMOD back end keeps between factorisations of one pattern."""

    # The lower triangle, holding each number's place in the flat blocks, counted from 1.
    numbered: sparse.csc_matrix
    # A handle serves one thread at a time. These are not in use.
    idle_handles: list[cholmod.Cholmod] = field(default_factory=list)


_cholmod_states: WeakKeyDictionary[Analysis, _CholmodState] = WeakKeyDictionary()


def _cholmod(analysis: Analysis, values: Array, panels: Array) -> Array:
    """Fill the zeroed `panels` from CHOLMOD's factor, and return the diagonal of L."""
    if not cholmod.available():
        raise ImportError(
            "XSPDE_BACKEND=cholmod needs scikit-sparse. Unset the variable, or install "
            "SuiteSparse's headers and then the extra xspde[cholmod]. Debian 12's SuiteSparse is "
            "too old for scikit-sparse 0.5, so there run: apt install build-essential "
            "libsuitesparse-dev, and then pip install 'xspde[cholmod]' 'scikit-sparse<0.5'."
        )
    if analysis not in _cholmod_states:
        numbers = np.arange(1, values.size + 1).reshape(values.shape)
        _cholmod_states[analysis] = _CholmodState(lower_triangle(analysis, numbers))
    state = _cholmod_states[analysis]
    data = values.ravel()[state.numbered.data - 1]
    matrix = sparse.csc_matrix((data, state.numbered.indices, state.numbered.indptr))
    with serial_blas():
        try:
            handle = state.idle_handles.pop()
        except IndexError:
            handle = cholmod.Cholmod(matrix)
        handle.factorize(matrix)
        lower = handle.lower()
        state.idle_handles.append(handle)
        supernodal.adopt(
            analysis.tree, analysis.block, lower.indptr, lower.indices, lower.data, panels
        )
    return lower.diagonal()


_BACKENDS = {"embedded": _embedded, "cholmod": _cholmod}
