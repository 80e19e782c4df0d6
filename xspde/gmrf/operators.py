"""The matrices of one mesh that no parameter changes.

With the lumped mass matrix C, the stiffness matrix G and M = C⁻¹G, block (i, j) of the precision is

    Q_ij = Σ_k c_kij C M^k.

So Q is linear in the basis C M^k. Under anisotropy G = Σ_a g_a G_a, and there is one basis matrix
for each monomial in the three g_a. The basis is (terms, entries), on one CSR pattern. The
coefficients are (terms, p, p), and Q is (entries, p, p). For a fractional system, Q is that of the
latent vector in `rational.py`.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.common.threads import serial_blas
from xspde.gmrf import kernels, rational
from xspde.linalg.symbolic import Analysis, analyse, check_memory
from xspde.mesh import elements
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.system import System, transposed_product

# The xx, xy and yy components of a symmetric diffusion tensor, which give the three G_a.
_TENSORS = np.array([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])

# For the powers of the g_a in a monomial, the matrix that it multiplies.
_Terms: TypeAlias = dict[tuple[int, ...], sparse.csr_array]


# A fractional system is approximated up to this λ · edge², for the edge at this quantile of cells.
_TOP_SQUARE, _FINE_CELLS = 2.0, 0.1


class HalfBasis(NamedTuple):
    """The terms of the basis up to half its degree, on their own pattern."""

    values: Array  # (terms, entries)
    analysis: Analysis  # for a matrix of single numbers


class Operators:
    """A basis in which the precision of every system shaped like `system` is linear."""

    def __init__(self, mesh: Mesh, system: System, strip: float = 0.0) -> None:
        self.mesh = mesh
        self.block = system.size  # p
        self.steep = system.steep  # kept as the orders move, because the pattern depends on it
        self.mass = elements.mass(mesh, strip)  # the diagonal of C
        _check_least_memory(len(self.mass), mesh.dim, system)

        # The stencil joins a node to its neighbours, and is the pattern of G. That of Q reaches
        # one ring of neighbours further for each power of M.
        self.stencil = elements.adjacency(tessellation_of(mesh).cells, len(self.mass))
        self.pattern = _reach(self.stencil, system.degree)
        self._tensors = [None] if system.stretch is None else list(_TENSORS)
        self.powers = _monomials(len(self._tensors), system.degree)  # (terms, len(g))

    @cached_property
    def stencil_basis(self) -> Array:
        """The values of C and then of each G_a, on the stencil: (1 + len(g), entries)."""
        mass = _values_on(self.stencil, [sparse.diags_array(self.mass, format="csr")])
        stiffness = [
            elements.stiffness(self.mesh, self.stencil, tensor) for tensor in self._tensors
        ]
        return np.vstack([mass, *(matrix.data for matrix in stiffness)])

    @cached_property
    def basis(self) -> Array:
        """The matrix of each monomial, on the pattern."""
        stiffness = [with_values(self.stencil, values) for values in self.stencil_basis[1:]]
        terms = _basis_terms(self.mass, stiffness, self.powers.max())
        return _values_on(self.pattern, [terms[tuple(powers)] for powers in self.powers])

    @cached_property
    def analysis(self) -> Analysis:
        """How to factor a matrix of p × p blocks on the pattern."""
        return analyse(self.pattern, tessellation_of(self.mesh).nodes, self.block)

    @cached_property
    def stencil_analysis(self) -> Analysis:
        """How to factor a matrix of single numbers on the stencil."""
        return analyse(self.stencil, tessellation_of(self.mesh).nodes)

    @cached_property
    def half(self) -> HalfBasis:
        degrees = self.powers.sum(axis=1)
        pattern = _reach(self.stencil, degrees.max() // 2)
        values = self.basis[: np.count_nonzero(degrees <= degrees.max() // 2)]
        analysis = analyse(pattern, tessellation_of(self.mesh).nodes)
        return HalfBasis(values[:, entries_of(pattern, self.pattern)], analysis)

    @cached_property
    def filter_basis(self) -> Array:
        """The identity and then each C⁻¹G_a, on the stencil."""
        return self.stencil_basis / np.repeat(self.mass, np.diff(self.stencil.indptr))

    @cached_property
    def _top_square(self) -> float:
        return _TOP_SQUARE / float(np.quantile(tessellation_of(self.mesh).edges, _FINE_CELLS)) ** 2

    def rational(self, system: System) -> rational.Rational:
        """The rational approximation of a fractional system, for this mesh's wavenumbers."""
        return rational.approximate(system, self._top_square, self.steep)

    def in_basis(self, polynomial: Array, system: System) -> Array:
        """C times a polynomial in M, as coefficients of the basis's first terms."""
        powers = self.powers[self.powers.sum(axis=1) < len(polynomial)]
        monomials = np.prod(diffusion_weights(system) ** powers, axis=1)
        return (polynomial[powers.sum(axis=1)].T * monomials).T

    def coefficients(self, system: System) -> Array:
        """Q in the basis: (terms, p, p)."""
        if not system.fractional:
            return self.in_basis(system.precision_polynomial(), system)
        operator = self.rational(system).operator
        return self.in_basis(transposed_product(operator, operator), system)

    def filter_coefficients(self, system: System) -> Array:
        """The filter of each variable in `filter_basis`: (terms, p)."""
        if system.fractional:
            return self.in_basis(self.rational(system).filter, system)
        return self.in_basis(np.outer([1.0, 0.0], np.ones(self.block)), system)

    def filter_values(self, system: System) -> Array:
        """The filter of each variable on the stencil: (entries, p)."""
        return self.filter_basis.T @ self.filter_coefficients(system)

    @serial_blas()
    def precision(self, coefficients: Array) -> Array:
        """The blocks of Q on the pattern: (entries, p, p)."""
        p = self.block
        return (self.basis.T @ coefficients.reshape(-1, p * p)).reshape(-1, p, p)

    def apply(self, x: Array) -> Array:
        """Each basis matrix times x (nodes, ...): (terms, nodes, ...)."""
        flat = x.reshape(len(x), -1)
        products = [with_values(self.pattern, values) @ flat for values in self.basis]
        return np.stack(products).reshape(-1, *x.shape)

    def traces(self, blocks: Array) -> Array:
        """The derivative of tr(Q X) in the coefficients, for X given on the pattern."""
        return (self.basis @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])


def _reach(stencil: sparse.csr_array, rings: int) -> sparse.csr_array:
    """The pattern that joins each node to so many rings of neighbours."""
    pattern = stencil
    for _ in range(rings - 1):
        pattern = pattern @ stencil
    pattern.sort_indices()
    return pattern


def _check_least_memory(nodes: int, dim: int, system: System) -> None:
    """Refuse a hopeless mesh before any work, by an underestimate of its factor and operators."""
    blocks_per_node = (dim - 1) * system.degree**2 * np.log2(nodes) + system.degree
    operators_per_node = 20 * (system.degree + 1) ** dim
    numbers_per_node = blocks_per_node * system.size**2 + operators_per_node
    check_memory(nodes, system.size, nodes * numbers_per_node)


def _monomials(count: int, degree: int) -> Array:
    """The powers of so many g_a in each monomial up to a degree, the lowest degrees first."""
    return np.array(
        [
            [factors.count(a) for a in range(count)]
            for total in range(degree + 1)
            for factors in combinations_with_replacement(range(count), total)
        ]
    )


def _basis_terms(mass: Array, stiffness: list[sparse.csr_array], degree: int) -> _Terms:
    """Expand (Σ_a g_a G_a C⁻¹)^k C in monomials of the g_a, for k from 0 to `degree`."""
    steps = [matrix @ sparse.diags_array(1 / mass) for matrix in stiffness]
    highest: _Terms = {(0,) * len(steps): sparse.diags_array(mass, format="csr")}
    terms = dict(highest)
    for _ in range(degree):
        highest = _raise_degree(highest, steps)
        terms.update(highest)
    return terms


def _raise_degree(terms: _Terms, steps: list[sparse.csr_array]) -> _Terms:
    """Multiply by Σ_a g_a steps[a], and collect the terms that have the same monomial."""
    raised: _Terms = {}
    for powers, matrix in terms.items():
        for a, step in enumerate(steps):
            monomial = (*powers[:a], powers[a] + 1, *powers[a + 1 :])
            product = step @ matrix
            raised[monomial] = product + raised[monomial] if monomial in raised else product
    return raised


def diffusion_weights(system: System) -> Array:
    """The g_a in G = Σ_a g_a G_a."""
    return np.ones(1) if system.stretch is None else system.diffusion()[np.triu_indices(2)]


def with_values(pattern: sparse.csr_array, values: Array) -> sparse.csr_array:
    """The matrix that has these values (entries,) on a pattern."""
    return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def entries_of(inner: sparse.csr_array, outer: sparse.csr_array, offset: int = 0) -> Array:
    """Where `outer` keeps the entries of `inner`, which lies on its diagonal at `offset`."""
    entries = np.empty(inner.nnz, np.int64)
    kernels.embed(*elements.index_arrays(outer), *elements.index_arrays(inner), offset, entries)
    return entries


def _values_on(pattern: sparse.csr_array, matrices: list[sparse.csr_array]) -> Array:
    """The matrices' values (matrices, entries) on a pattern. SciPy's products may drop zeros."""
    values = np.zeros((len(matrices), pattern.nnz))
    for row, matrix in zip(values, matrices, strict=True):
        row[entries_of(matrix, pattern)] = matrix.data
    return values
