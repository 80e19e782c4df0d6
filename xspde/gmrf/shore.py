"""How much a coast adds to a field's variance.

No correlation passes a mesh's edge, so the field is reflected there. Its variance doubles on a
straight shore, and grows further in an inlet. That *inflation* depends on the range, and only a
little on the smoothness. So it is taken from ν = 1, whose variance at the nodes is

    diag(K⁻¹ C K⁻¹) = −∂ diag(K⁻¹) / ∂κ²,    K = κ² C + G,

and is 1 / (4π κ²) in open water. It is computed for a ladder of ranges, and interpolated between
them. That makes it a smooth and cheap function of the range, which a fit can differentiate.

A reflected field also meets the shore with no slope. A *strip* of land, whose area is added to the
mass C of the shore's nodes, frees that slope. It carries no correlation.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf.blocks import Pattern
from xspde.linalg.factor import factorize
from xspde.linalg.symbolic import analyse
from xspde.mesh import elements, snapping
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.system import System, diffusion_tensor

_RUNG = np.log(2)  # between the logs of the ladder's ranges
_DIFFERENCE = 0.05  # of log κ², to each side
_TENSOR_DIGITS = 1  # of the log of an anisotropy, so that nearby ones share their ladder

# An anisotropy's `System.stretch`, rounded.
_Stretch: TypeAlias = tuple[float, float]


class Shore:
    """The ladders of one closed mesh. Each rung is computed when it is first needed."""

    def __init__(self, mesh: Mesh, strip: float) -> None:
        self.mesh = mesh
        self._strip = strip
        tessellation = tessellation_of(mesh)
        self._mass = elements.mass(mesh, strip)
        self._stencil = Pattern(elements.adjacency(tessellation.cells, len(self._mass)))
        self._analysis = analyse(self._stencil.matrix, tessellation.nodes)
        self._rungs: dict[tuple[_Stretch, int], Array] = {}

    def __reduce__(self) -> tuple[type["Shore"], tuple[Mesh, float]]:
        return Shore, (self.mesh, self._strip)

    def log_inflation(self, stretch: _Stretch, rung: int) -> Array:
        """The log of the inflation at each node, for one rung of the ladder of ranges."""
        if (stretch, rung) not in self._rungs:
            self._rungs[stretch, rung] = self._compute(stretch, np.exp(rung * _RUNG))
        return self._rungs[stretch, rung]

    def _compute(self, stretch: _Stretch, range_: float) -> Array:
        tensor = diffusion_tensor(stretch) if any(stretch) else None
        stiffness = elements.stiffness(self.mesh, self._stencil.matrix, tensor)
        lower, upper = (
            self._inverse_diagonal(stiffness, 8 / range_**2 * np.exp(step))
            for step in (-_DIFFERENCE, _DIFFERENCE)
        )
        inflation = 4 * np.pi * (lower - upper) / (2 * _DIFFERENCE)
        # It is under one only where the mesh is too coarse for the range.
        return np.log(np.maximum(inflation, 1))

    def _inverse_diagonal(self, stiffness: sparse.csr_array, square: float) -> Array:
        values = stiffness.data.copy()
        values[self._stencil.diagonal] += square * self._mass
        inverse = factorize(self._analysis, values).selected_inverse()
        return inverse.ravel()[self._stencil.diagonal]


class ShoreReader:
    """The inflation at n points, for systems with about the anisotropy of this one."""

    def __init__(self, shore: Shore, points: Array, system: System) -> None:
        self._shore = shore
        self._stretch = _rounded_stretch(system)
        cells, self._weights = snapping.locate(shore.mesh, points)
        self._corners = tessellation_of(shore.mesh).cells[cells]
        self._rungs: dict[int, Array] = {}

    def suits(self, system: System) -> bool:
        return _rounded_stretch(system) == self._stretch

    def inflation(self, log_range: Array) -> Array:
        """The inflation (n, p) for log ranges (n, p), by a Catmull–Rom spline through the rungs."""
        if log_range.size == 0:
            return np.ones(log_range.shape)
        below, t = np.divmod(log_range / _RUNG, 1)
        first = int(below.min()) - 1
        ladder = np.array([self._rung(rung) for rung in range(first, int(below.max()) + 3)])
        rung, point = below.astype(int) - first, np.arange(len(t))[:, None]
        a, b, c, d = (ladder[rung + offset, point] for offset in (-1, 0, 1, 2))
        cubic = (c - a) + t * ((2 * a - 5 * b + 4 * c - d) + t * (3 * (b - c) + d - a))
        return np.exp(b + t * cubic / 2)

    def _rung(self, rung: int) -> Array:
        if rung not in self._rungs:
            at_nodes = self._shore.log_inflation(self._stretch, rung)
            self._rungs[rung] = np.sum(self._weights * at_nodes[self._corners], axis=1)
        return self._rungs[rung]


def _rounded_stretch(system: System) -> _Stretch:
    cosine, sine = (0.0, 0.0) if system.stretch is None else system.stretch
    return round(cosine, _TENSOR_DIGITS), round(sine, _TENSOR_DIGITS)
