"""From an isotropic spectrum to its covariance, in flat space and on the sphere.

    C(h) = (2π)^−d ∫ S(‖k‖²) exp(ik·h) dk                     in d flat dimensions,
    C(θ) = Σ_l (2l + 1) S(l(l + 1)/R²) P_l(cos θ) / 4πR²      on the sphere of radius R.

A spectrum maps values (m,) of λ = ‖k‖², real or complex, to (m, p, p). Its poles are the λ at which
it is infinite. The variance beyond a wavenumber k falls at least as fast as k^−tail. Distances are
(n,), and covariances are (n, p, p).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre
from scipy import interpolate, special

from xspde.common import EARTH_RADIUS, Array

Spectrum: TypeAlias = Callable[[Array], Array]

# The area of the unit sphere in d dimensions, over (2π)^d.
SHELL = {1: 1 / np.pi, 2: 1 / (2 * np.pi), 3: 1 / (2 * np.pi**2)}

# A pole at a smaller angle to the real axis leaves a system's determinant within 0.04% of zero.
REAL_ANGLE = 0.02

_LOG_TAIL = 27  # the integral stops where its integrand is down by exp(−27), about 1e-12
_STEPS_PER_ANGLE = 5.5  # the trapezoidal rule's error is then exp(−2π · 5.5), about 1e-15
_VANISHED = 40  # a wave that is damped by exp(−40) is not evaluated
_MOST_WAVES = 1_000_000  # values held at once; poles near the real axis need very many nodes
_MOST_DIRECT = 1500  # more distances than this are interpolated

_HANDOVER_DEGREE = 2000  # where the sphere's series hands over to its flat limit
_NEAR_ANGLE = 1.0  # in radians; further off, the high degrees cancel
_PANEL_WIDTH = 20  # in the degree l: about three periods of J₀(lθ) at the most
_PANEL_NODES = 24
_MOST_KEPT = 500_000  # distances × degrees, for weights that are worth keeping for the next call


@dataclass(frozen=True)
class _Ray:
    """The path k = exp(t + i · angle), for t from `start` to `stop`."""

    start: int
    stop: int
    angle: float

    @property
    def step(self) -> float:
        return self.angle / _STEPS_PER_ANGLE

    def nodes(self) -> Array:
        return np.exp(np.arange(self.start, self.stop, self.step) + 1j * self.angle)


def transform(spectrum: Spectrum, poles: Array, distance: Array, dim: int, tail: float) -> Array:
    """The covariance in flat space.

    The path is turned into the complex plane, halfway to the nearest pole. The integrand then
    decays instead of oscillating, and the trapezoidal rule in log k converges geometrically.
    Unlike partial fractions, this does not care whether poles coincide.
    """
    ray = _ray_between(poles, dim, tail)
    k = ray.nodes()
    spectra = spectrum(k * k)
    weights = SHELL[dim] * ray.step * k**dim
    terms = spectra.reshape(len(k), -1) * weights[:, None]

    def integrate(h: Array) -> Array:
        blocks = np.array_split(h.astype(float), 1 + len(h) * len(k) // _MOST_WAVES)
        integrals = [(_waves(block.tobytes(), ray, dim) @ terms).real for block in blocks]
        return np.concatenate(integrals)

    if len(distance) <= _MOST_DIRECT:
        covariance = integrate(distance)
    else:
        covariance = _interpolated(integrate, distance, poles, ray)
    return covariance.reshape(-1, *spectra.shape[1:])


def _ray_between(poles: Array, dim: int, tail: float) -> _Ray:
    """A ray between the real axis and the poles, long enough to hold the whole integral.

    Its angle is rounded down to π over a power of two, and its ends out to multiples of four.
    Nearby models then share a ray, and `_waves` can be reused.
    """
    nearest_angle = np.abs(np.angle(poles)).min()  # in λ, which is twice that in k
    if nearest_angle < REAL_ANGLE:  # as at a trial step, which the optimiser then rejects
        raise np.linalg.LinAlgError("The system is singular at a real wavenumber.")
    halvings = np.floor(np.log2(nearest_angle / np.pi) + 1e-9)
    angle = np.pi / 4 * 2**halvings
    wavenumbers = np.sqrt(np.abs(poles))
    start = np.log(wavenumbers.min()) - _LOG_TAIL / dim
    stop = np.log(wavenumbers.max()) + _LOG_TAIL / tail
    return _Ray(4 * int(np.floor(start / 4)), 4 * int(np.ceil(stop / 4)), float(angle))


def _interpolated(
    integrate: Callable[[Array], Array], distance: Array, poles: Array, ray: _Ray
) -> Array:
    """A cubic spline in arcsinh(h / unit), which is like log h but also takes h = 0."""
    unit = 1e-7 / np.sqrt(np.abs(poles)).max()  # far below the model's shortest length
    position = np.arcsinh(distance / unit)
    # A ray with a small step belongs to a covariance that oscillates, and needs closer knots.
    spacing = np.clip(ray.step / 4, 0.005, 0.04)
    knots = np.arange(0, position.max() + 0.2, spacing)
    spline = interpolate.CubicSpline(knots, integrate(unit * np.sinh(knots)))
    return spline(position)


@lru_cache(maxsize=8)
def _waves(distance_bytes: bytes, ray: _Ray, dim: int) -> Array:
    """The outgoing wave whose real part, for real k, is the mean of exp(ik·h) over directions.

    The result is (distances, nodes). The distances come as bytes, which the cache can hash.
    """
    distance = np.frombuffer(distance_bytes)
    z = distance[:, None] * ray.nodes()
    if dim == 1:
        return np.exp(1j * z)
    waves = np.zeros(z.shape, complex)
    waves[distance == 0] = 1
    apart = distance > 0
    if dim == 2:
        needed = apart[:, None] & (z.imag < _VANISHED)
        waves[needed] = special.hankel1(0, z[needed])
    else:
        # Taking 1/(iz) away changes only the imaginary part, and avoids a cancellation.
        waves[apart] = np.expm1(1j * z[apart]) / (1j * z[apart])
    return waves


def on_sphere(
    spectrum: Spectrum, poles: Array, distance: Array, tail: float, handover: int = _HANDOVER_DEGREE
) -> Array:
    """The covariance on the Earth, at great-circle distances in km.

    The terms fall slowly, so only the low degrees are summed. A smooth window hands the others
    to Hilb's approximation P_l ≈ √(θ/sin θ) J₀((l + ½)θ), for which the flat transform does.
    """
    # Angles past π wrap round. Small ones are kept as they are, where arccos would lose digits.
    theta = distance / EARTH_RADIUS
    theta = np.where(distance < EARTH_RADIUS, theta, np.arccos(np.cos(theta)))

    # The narrow peak of a long range needs a fine first panel. Most models share the coarsest.
    peak_width = EARTH_RADIUS * np.sqrt(np.abs(poles).min())
    first_edge = 10 ** min(np.floor(np.log10(peak_width)) - 1, -3)
    low_degrees = _kept_low_degrees if len(theta) * handover <= _MOST_KEPT else _low_degrees
    squares, weights = low_degrees(theta.tobytes(), handover, first_edge)
    covariance = np.tensordot(weights, spectrum(squares), 1)

    near = theta < _NEAR_ANGLE
    flat = transform(spectrum, poles, theta[near] * EARTH_RADIUS, 2, tail)
    covariance[near] += _hilb_factor(theta[near])[:, None, None] * flat
    return covariance


def _hilb_factor(theta: Array) -> Array:
    return np.sqrt(1 / np.sinc(theta / np.pi))


def _low_degrees(theta_bytes: bytes, handover: int, first_edge: float) -> tuple[Array, Array]:
    """What the sphere adds to the flat transform, as values (m,) of λ and their weights (n, m).

    That is the Legendre series under the window, less the flat transform under the window.
    """
    theta = np.frombuffer(theta_bytes)
    last = 2 * handover  # where the window has closed

    def density(degree: Array) -> Array:
        window = special.erfc((degree - handover) / (handover / 6)) / 2
        return degree * window / (2 * np.pi * EARTH_RADIUS**2)

    halves = np.arange(last) + 0.5  # l + ½, whose square less ¼ is l(l + 1)
    series = legendre.legvander(np.cos(theta), last - 1) * density(halves)

    degree, panel_weights = _panels(first_edge, last)
    near = theta < _NEAR_ANGLE
    flat = np.zeros((len(theta), len(degree)))
    flat[near] = _hilb_factor(theta[near])[:, None] * special.j0(theta[near, None] * degree)
    flat *= panel_weights * density(degree)

    squares = np.concatenate([halves**2 - 0.25, degree**2]) / EARTH_RADIUS**2
    return squares, np.hstack([series, -flat])


_kept_low_degrees = lru_cache(maxsize=2)(_low_degrees)


def _panels(first_edge: float, last: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights in the degree kR. The first panels grow geometrically."""
    growing = np.geomspace(first_edge, _PANEL_WIDTH, 16)
    even = np.arange(2 * _PANEL_WIDTH, last + 1, _PANEL_WIDTH)
    edges = np.concatenate([[0], growing, even])
    widths = np.diff(edges)[:, None]
    nodes, weights = legendre.leggauss(_PANEL_NODES)  # on [−1, 1]
    return (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()
