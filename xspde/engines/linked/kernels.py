"""Single steps of the Kalman filter in `kalman.py`, which names the matrices.

A step has m values. The state has S numbers, in one or two parts of N entries each, and a value is
the sum of its `entry` in all the parts. BLAS is column-major, so it sees every matrix transposed.
"""

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.linalg.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, at, potrf, syrk, trmm, trtri


@kernel
def gain(
    prior: Array,
    explained: Array,
    entry: Array,
    entries: int,
    noise: Array,
    whitened: Array,
) -> bool:
    """Write W, and turn the upper triangle of the `noise` into U⁻¹. False if F has no factor."""
    m, size = whitened.shape
    whitened[:] = 0
    for v in range(m):
        for part in range(0, size, entries):
            a = part + entry[v]
            for b in range(size):
                whitened[v, b] += prior[a, b] - explained[a, b]
        for part in range(0, size, entries):
            for w in range(v, m):
                noise[v, w] += whitened[v, part + entry[w]]
    root, product = at(noise.ravel(), 0), at(whitened.ravel(), 0)
    if potrf((LOWER, m, root, m, 0)) != 0:
        return False
    trtri((LOWER, PLAIN, m, root, m, 0))
    trmm((RIGHT, LOWER, TRANSPOSED, PLAIN, size, m, 1.0, root, m, product, size))
    return True


@kernel
def advance(explained: Array, whitened: Array, decay: Array) -> None:
    """E becomes D (E + Wᵀ W) D."""
    m, size = whitened.shape
    product, target = at(whitened.ravel(), 0), at(explained.ravel(), 0)
    syrk((LOWER, PLAIN, size, m, 1.0, product, size, 1.0, target, size))
    for a in range(size):
        for b in range(a, size):
            explained[a, b] *= decay[a] * decay[b]
            explained[b, a] = explained[a, b]


@kernel
def retreat(
    information: Array, decay: Array, root: Array, whitened: Array, entry: Array, entries: int
) -> Array:
    """From the next step's information to this one's. Returns the step's block Λ of V⁻¹."""
    m, size = whitened.shape
    for a in range(size):
        for b in range(size):
            information[a, b] *= decay[a] * decay[b]
    gains = whitened.copy()
    triangle, product = at(root.ravel(), 0), at(gains.ravel(), 0)
    trmm((RIGHT, LOWER, PLAIN, PLAIN, size, m, 1.0, triangle, m, product, size))
    pulled = np.dot(gains, information)
    block = np.dot(root, root.T) + np.dot(pulled, gains.T)

    # N += Hᵀ (Λ H − 2 K N), and then its symmetric part.
    for v in range(m):
        for part in range(0, size, entries):
            for w in range(m):
                pulled[v, part + entry[w]] -= block[v, w] / 2
        for part in range(0, size, entries):
            a = part + entry[v]
            for b in range(size):
                information[a, b] -= 2 * pulled[v, b]
    for a in range(size):
        for b in range(a + 1, size):
            information[a, b] = (information[a, b] + information[b, a]) / 2
            information[b, a] = information[a, b]
    return block


@kernel
def add_traces(
    information: Array, explained: Array, decay: Array, gap: float, changing: Array, rates: Array
) -> None:
    """Add a step's derivatives of log|V| in the changing part (N, N), and in each entry's rate."""
    for a in range(len(changing)):
        total = 0.0
        for b in range(len(information)):
            total += information[a, b] * explained[a, b]
        if np.isfinite(gap):
            rates[a] += 2 * gap * total
        for b in range(len(changing)):
            changing[a, b] += information[a, b] * (1 - decay[a] * decay[b])


@kernel
def innovate(
    known: Array, columns: Array, root: Array, whitened: Array, entry: Array, entries: int
) -> Array:
    """Z = U⁻ᵀ (columns − H known) as (m, c), which also adds Wᵀ Z to what is `known` (S, c)."""
    surprise = columns.copy()
    for v in range(len(entry)):
        for part in range(0, len(known), entries):
            for c in range(known.shape[1]):
                surprise[v, c] -= known[part + entry[v], c]
    innovations = np.dot(root.T, surprise)
    update = np.dot(whitened.T, innovations)
    for a in range(len(known)):
        for c in range(known.shape[1]):
            known[a, c] += update[a, c]
    return innovations


@kernel
def weigh(
    pull: Array, innovations: Array, root: Array, whitened: Array, entry: Array, entries: int
) -> Array:
    """The weights U⁻¹ (Z − W pull) as (m, c), which also adds Hᵀ of them to the `pull` (S, c)."""
    weights = np.dot(root, innovations - np.dot(whitened, pull))
    for v in range(len(entry)):
        for part in range(0, len(pull), entries):
            for c in range(pull.shape[1]):
                pull[part + entry[v], c] += weights[v, c]
    return weights


@kernel
def run_on(sums: Array, decay: Array) -> None:
    """Add to each step of `sums` (T, N, c) the one before it, times the step's `decay` (T, N)."""
    for t in range(1, len(sums)):
        for a in range(sums.shape[1]):
            for c in range(sums.shape[2]):
                sums[t, a, c] += decay[t, a] * sums[t - 1, a, c]
