"""The matrices of one mesh that no parameter changes."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf import kernels
from xspde.linalg.symbolic import Analysis, analyse, check_memory
from xspde.mesh import elements
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.system import System

_TENSORS = np.array([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])


class Operators:
    """A basis in which the precision of every system shaped like `system` is linear.

    With M = C⁻¹G, block (i, j) of Q is C · Σ_k c_kij M^k, so the basis is C M^k. Under anisotropy
    G = Σ_a g_a G_a, and there is one basis matrix for each monomial in the three g_a.
    """

    def __init__(self, mesh: Mesh, system: System) -> None:
        self.mesh, self.block = mesh, system.size
        self.mass = elements.mass(mesh)
        count = len(self.mass)
        # Less than any factor in two or three dimensions takes, and known before any work.
        fill = (mesh.dim - 1) * system.degree**2 * np.log2(count) + system.degree
        check_memory(count, self.block, count * fill * self.block**2)
        self.stencil = self.pattern = elements.adjacency(
            tessellation_of(mesh).cells, len(self.mass)
        )
        tensors = [None] if system.stretch is None else list(_TENSORS)
        stiffness = [elements.stiffness(mesh, self.stencil, tensor) for tensor in tensors]
        for _ in range(system.degree - 1):
            self.pattern = self.pattern @ self.stencil
        self.pattern.sort_indices()

        mass = sparse.diags_array(self.mass, format="csr")
        steps = [matrix @ sparse.diags_array(1 / self.mass) for matrix in stiffness]
        terms = level = {(0,) * len(steps): mass}
        for _ in range(system.degree):
            raised: dict[tuple[int, ...], Any] = {}
            for powers, matrix in level.items():
                for a, step in enumerate(steps):
                    key = (*powers[:a], powers[a] + 1, *powers[a + 1 :])
                    raised[key] = step @ matrix + raised[key] if key in raised else step @ matrix
            terms, level = terms | raised, raised
        self.powers = np.array(list(terms))
        self.basis = np.stack([_spread(matrix, self.pattern) for matrix in terms.values()])
        self.stencil_basis = np.stack([_spread(m, self.stencil) for m in [mass, *stiffness]])

    @cached_property
    def analysis(self) -> Analysis:
        return analyse(self.pattern, tessellation_of(self.mesh).nodes, self.block)

    @cached_property
    def stencil_analysis(self) -> Analysis:
        return analyse(self.stencil, tessellation_of(self.mesh).nodes)

    def coefficients(self, system: System) -> Array:
        """Q in the basis: (terms, p, p)."""
        monomials = np.prod(diffusion_weights(system) ** self.powers, axis=1)
        return system.precision_polynomial()[self.powers.sum(axis=1)] * monomials[:, None, None]

    def precision(self, coefficients: Array, out: Array | None = None) -> Array:
        """The blocks of Q on the pattern: (entries, p, p)."""
        p = self.block
        values = np.empty((self.pattern.nnz, p, p)) if out is None else out
        kernels.refill(self.basis, coefficients.reshape(-1, p * p), values.reshape(-1, p * p))
        return values

    def apply(self, x: Array) -> Array:
        """Each basis matrix times x (nodes, ...): (terms, nodes, ...)."""
        flat = x.reshape(len(x), -1)
        products = [with_values(self.pattern, values) @ flat for values in self.basis]
        return np.stack(products).reshape(-1, *x.shape)

    def traces(self, blocks: Array) -> Array:
        """The derivative of tr(Q X) in the coefficients, for X given on the pattern."""
        return (self.basis @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])


def diffusion_weights(system: System) -> Array:
    """The g_a in G = Σ_a g_a G_a."""
    return np.ones(1) if system.stretch is None else system.diffusion()[np.triu_indices(2)]


def with_values(pattern: Any, values: Array) -> Any:
    return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def entries_of(part: Any, whole: Any, offset: int = 0) -> Array:
    """Where `whole` keeps the entries of `part`, which lies on its diagonal at `offset`."""
    at = np.empty(part.nnz, np.int64)
    kernels.embed(*elements.index_arrays(whole), *elements.index_arrays(part), offset, at)
    return at


def _spread(matrix: Any, pattern: Any) -> Array:
    """A matrix's values on a pattern that contains its own. SciPy's products drop zeros."""
    values = np.zeros(pattern.nnz)
    values[entries_of(matrix, pattern)] = matrix.data
    return values
