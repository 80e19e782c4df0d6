"""The one interface to sparse Cholesky factors, and the choice of who computes them."""

import os
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.common.threads import cores, parallel_map, serial_blas
from xspde.linalg import cholmod, supernodal
from xspde.linalg.symbolic import Analysis


@dataclass(frozen=True, eq=False)
class Factor:
    """Q = PᵀL LᵀP. Vectors have the shape (nodes, p, columns)."""

    analysis: Analysis
    panels: Array
    log_determinant: float

    def solve(self, right: Array) -> Array:
        """Q⁻¹ right."""
        return self._substitute(right[self.analysis.order], (True, False))

    def colour(self, white: Array) -> Array:
        """Turn standard normal numbers into draws with precision Q."""
        return self._substitute(white, (False,))

    @serial_blas()
    def selected_inverse(self) -> Array:
        """The blocks of Q⁻¹ where Q has blocks: (entries, p, p)."""
        analysis = self.analysis
        inverse = np.empty((len(analysis.mirror), analysis.block, analysis.block))
        work = np.empty(analysis.workspace)

        def run(sequence: Array) -> None:
            supernodal.invert(analysis.tree, sequence, self.panels, work, analysis.mirror, inverse)

        for stage in reversed(analysis.stages):
            parallel_map(run, stage, worth=analysis.parallel)
        return inverse

    @serial_blas()
    def _substitute(self, ordered: Array, passes: tuple[bool, ...]) -> Array:
        analysis, columns = self.analysis, ordered.shape[2]
        result = np.empty(ordered.shape)

        def run(part: slice) -> None:
            x = np.array(ordered[:, :, part], dtype=float, order="C")
            for forward in passes:
                supernodal.substitute(
                    analysis.tree, analysis.block, self.panels, x.reshape(-1), x.shape[2], forward
                )
            result[analysis.order, :, part] = x

        width = max(8, -(-columns // cores()))
        parts = [slice(start, start + width) for start in range(0, columns, width)]
        parallel_map(run, parts, worth=analysis.parallel)
        return result


def factorize(analysis: Analysis, values: Array) -> Factor:
    """Factor the matrix with blocks `values` (entries, p, p). Raises `LinAlgError` if indefinite.

    The embedded back end is the faster one. XSPDE_BACKEND=cholmod selects the other.
    """
    name = os.environ.get("XSPDE_BACKEND", "embedded")
    if name not in _BACKENDS:
        raise ValueError(f"XSPDE_BACKEND is {name!r}. Set it to 'embedded' or 'cholmod'.")
    panels = np.zeros(analysis.tree.panel[-1])
    pivots = _BACKENDS[name](analysis, np.ascontiguousarray(values), panels)
    if not np.isfinite(pivots).all():
        raise np.linalg.LinAlgError("The precision matrix is not finite.")
    return Factor(analysis, panels, 2 * float(np.log(pivots).sum()))


@serial_blas()
def _embedded(analysis: Analysis, values: Array, panels: Array) -> Array:
    work, pivots = np.empty(analysis.workspace), np.empty(len(analysis.order) * analysis.block)

    def run(sequence: Array) -> bool:
        return supernodal.factorize(analysis.tree, sequence, values, panels, work, pivots)

    for stage in analysis.stages:
        if not all(parallel_map(run, stage, worth=analysis.parallel)):
            raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
    return pivots


# For each analysis: where the lower triangle's numbers come from, and CHOLMOD's idle handles.
_cholmod_state: WeakKeyDictionary[Analysis, tuple[Any, list[Any]]] = WeakKeyDictionary()


def lower_triangle(analysis: Analysis, values: Array) -> Any:
    """The reordered matrix's lower triangle in CSC form."""
    pattern, p = analysis.pattern, analysis.block
    matrix = sparse.bsr_matrix((values, pattern.indices, pattern.indptr)).tocsr()
    order = (analysis.order[:, None] * p + np.arange(p)).ravel()
    lower = sparse.tril(matrix[order][:, order], format="csc")
    lower.sort_indices()
    return lower


def _cholmod(analysis: Analysis, values: Array, panels: Array) -> Array:
    if not cholmod.available():
        raise ImportError(
            "XSPDE_BACKEND=cholmod needs scikit-sparse. Install the extra xspde[cholmod], "
            "or unset the variable."
        )
    if analysis not in _cholmod_state:
        numbers = np.arange(1, values.size + 1).reshape(values.shape)
        _cholmod_state[analysis] = lower_triangle(analysis, numbers), []
    source, idle = _cholmod_state[analysis]
    matrix = sparse.csc_matrix((values.ravel()[source.data - 1], source.indices, source.indptr))
    with serial_blas():
        try:
            handle = idle.pop()
        except IndexError:
            handle = cholmod.Cholmod(matrix)
        handle.factorize(matrix)
        lower = handle.lower()
        idle.append(handle)
        supernodal.adopt(
            analysis.tree, analysis.block, lower.indptr, lower.indices, lower.data, panels
        )
    return lower.diagonal()


_BACKENDS = {"embedded": _embedded, "cholmod": _cholmod}
