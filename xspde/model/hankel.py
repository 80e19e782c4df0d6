"""From an isotropic rational spectrum to its covariance, in flat space and on the sphere."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import interpolate, special

from xspde.common import EARTH_RADIUS, Array

Spectrum = Callable[[Array], Array]

# The area of the unit sphere in d dimensions, over (2π)^d.
SHELL = {1: 1 / np.pi, 2: 1 / (2 * np.pi), 3: 1 / (2 * np.pi**2)}
_DIRECT = 1000  # more distances than this are interpolated
_DEGREE = 2000  # where the sphere's series hands over to its flat limit


def transform(spectrum: Spectrum, poles: Array, distance: Array, dim: int) -> Array:
    """C(h) = (2π)^−d ∫ S(‖k‖²) exp(ik·h) dk, for S given as a function of λ = ‖k‖².

    The path is turned into the complex plane, halfway to the nearest pole. The integrand then
    decays instead of oscillating, and the trapezoidal rule in log k converges geometrically.
    Unlike partial fractions, this does not care whether poles coincide.
    """
    scales = np.sqrt(np.abs(poles))
    # Rounded, so that nearby models share their nodes and the waves below can be reused.
    angle = np.pi / 4 * 2 ** np.floor(np.log2(np.abs(np.angle(poles)).min() / np.pi) + 1e-9)
    low, high = np.log(scales.min()) - 27 / dim, np.log(scales.max()) + 27
    path = 4 * int(np.floor(low / 4)), 4 * int(np.ceil(high / 4)), float(angle)
    k, step = _nodes(*path)
    values = spectrum(k * k)
    terms = values.reshape(len(k), -1) * (SHELL[dim] * step * k**dim)[:, None]

    def at(h: Array) -> Array:
        # Poles near the real axis need very many nodes.
        parts = np.array_split(h.astype(float), 1 + len(h) * len(k) // 1_000_000)
        return np.concatenate([(_waves(own.tobytes(), path, dim) @ terms).real for own in parts])

    if len(distance) <= _DIRECT:
        return at(distance).reshape(-1, *values.shape[1:])
    unit = 1e-7 / scales.max()
    position = np.arcsinh(distance / unit)
    knots = np.arange(0, position.max() + 0.2, min(0.04, max(step / 4, 0.005)))
    spline = interpolate.CubicSpline(knots, at(unit * np.sinh(knots)))
    return spline(position).reshape(-1, *values.shape[1:])


def _nodes(low: int, high: int, angle: float) -> tuple[Array, float]:
    step = angle / 5.5
    return np.exp(np.arange(low, high, step) + 1j * angle), step


@lru_cache(maxsize=8)
def _waves(distances: bytes, path: tuple[int, int, float], dim: int) -> Array:
    """The outgoing wave whose real part, for real k, is the mean of exp(ik·h) over directions."""
    distance = np.frombuffer(distances)
    z = distance[:, None] * _nodes(*path)[0]
    wave = np.zeros(z.shape, complex)
    wave[distance == 0] = 1
    if dim == 1:
        return np.exp(1j * z)
    apart = (distance > 0)[:, None]
    if dim == 2:
        live = apart & (z.imag < 40)
        wave[live] = special.hankel1(0, z[live])
    else:
        # Taking 1/(iz) away changes only the imaginary part, and avoids a cancellation.
        live = np.broadcast_to(apart, z.shape)
        wave[live] = np.expm1(1j * z[live]) / (1j * z[live])
    return wave


def on_sphere(spectrum: Spectrum, poles: Array, distance: Array) -> Array:
    """Σ (2l + 1) S(l(l + 1)/R²) P_l(cos θ) / 4πR² at great-circle distances in km.

    The terms fall slowly, so only the low degrees are summed. A smooth window hands the others
    to Hilb's approximation P_l ≈ √(θ/sin θ) J₀((l + ½)θ), for which the flat transform does.
    """
    theta = np.arccos(np.cos(distance / EARTH_RADIUS))
    theta = np.where(distance < EARTH_RADIUS, distance / EARTH_RADIUS, theta)
    near = theta < 1.0  # further off, the high degrees cancel
    hilb = np.sqrt(1 / np.sinc(theta[near] / np.pi))[:, None, None]

    def window(degree: Array) -> Array:
        return special.erfc((degree - _DEGREE) / (_DEGREE / 6)) / 2

    half = np.arange(2 * _DEGREE) + 0.5
    weights = half * window(half) / (2 * np.pi * EARTH_RADIUS**2)
    terms = spectrum((half**2 - 0.25) / EARTH_RADIUS**2) * weights[:, None, None]
    low = np.tensordot(np.polynomial.legendre.legvander(np.cos(theta), len(half) - 1), terms, 1)

    # What the window removed is the flat covariance less its own low degrees.
    nodes, widths = np.polynomial.legendre.leggauss(24)
    start = min(1.0, 0.1 * EARTH_RADIUS * np.sqrt(np.abs(poles).min()))
    edges = np.concatenate([[0], np.geomspace(start, 20, 16), np.arange(40, 2 * _DEGREE + 1, 20)])
    degree = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = (np.diff(edges)[:, None] * widths / 2).ravel() * degree * window(degree)
    terms = spectrum((degree / EARTH_RADIUS) ** 2) * weights[:, None, None]
    removed = np.tensordot(special.j0(theta[near, None] * degree), terms, 1)
    flat = transform(spectrum, poles, theta[near] * EARTH_RADIUS, 2)
    low[near] += hilb * (flat - removed / (2 * np.pi * EARTH_RADIUS**2))
    return low
