"""Stationary draws on a regular planar grid, by fast transforms and without a mesh.

The spectrum is split by a smooth window. The high wavenumbers are short-ranged, so an FFT on a
slightly padded grid draws them without wrapping round. The low ones are summed as plane waves on
a fixed quadrature. Neither part's random numbers depend on the model, so one seed gives a field
that morphs as the parameters move, and there is no boundary to inflate the variance.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft, special

from xspde.common import Array
from xspde.gmrf.draws import square_root
from xspde.model.process import SystemSum
from xspde.model.system import System

_PADDING = 0.125  # of the grid's longer side
_WIDTH = 5.0  # of the window's step, times the padding: it leaves exp(−WIDTH²/4) to wrap round
_TABLE = 4096
MAX_RANGE = 200.0  # in sides of the grid: how far down the plane waves reach


class GridSampler:
    """Draws on `shape` = (nx, ny) points with signed `steps`."""

    def __init__(self, process: SystemSum, shape: Sequence[int], steps: Sequence[float]) -> None:
        self._shape, self._steps = tuple(shape), np.array(steps)
        self._finer = oversampling(shape, steps, process.ranges.min())
        step = self._steps / self._finer
        sides = np.abs(self._steps) * (np.array(shape) - 1)
        padding = max(_PADDING * sides.max(), 16 * np.abs(step).max())
        self._size = [fft.next_fast_len(int(n), True) for n in (sides + padding) / np.abs(step) + 1]
        self._width = _WIDTH / padding
        self._low = [self._quadrature(side + padding, sides.max()) for side in sides]
        high = fft.fftfreq(self._size[0], step[0]), fft.rfftfreq(self._size[1], step[1])
        self._high = [2 * np.pi * frequency for frequency in high]
        self._shift = process.shift
        self._amplitudes = [self._amplitude(system, np.abs(step)) for system in process.systems]

    def _window(self, k: Array) -> Array:
        """1 near zero and 0 far from it. The low band is its product over the two axes."""
        k = k / self._width
        return (special.erf(2.5 - k) + special.erf(2.5 + k)) / (2 * special.erf(2.5))

    def _quadrature(self, period: float, side: float) -> tuple[Array, Array]:
        """Wavenumbers spaced geometrically near zero, where a long range peaks, then evenly."""
        step, smallest = 0.5, 1 / (MAX_RANGE * side)
        slope = 0.8 * 2 * np.pi / period / step
        last = np.arcsinh(np.sinh(5 * self._width / slope) * slope / smallest)
        u = step * (np.arange(-np.ceil(last / step), np.ceil(last / step)) + 0.5)
        inner = smallest / slope * np.sinh(u)
        k = slope * np.arcsinh(inner)
        return k, step * smallest * np.cosh(u) / np.hypot(1, inner) * self._window(k)

    def _amplitude(self, system: System, step: Array) -> tuple[Array, Array]:
        """Square roots (p, p, kx, ky) of the covariance that each low and high wave carries."""
        diffusion = system.diffusion()
        unit = np.abs(system.poles).min()

        def position(kx: Array, ky: Array) -> Array:
            square = diffusion[0, 0] * kx[:, None] ** 2 + diffusion[1, 1] * ky**2
            if diffusion[0, 1]:
                square = square + 2 * diffusion[0, 1] * kx[:, None] * ky
            return np.log1p(square / unit)

        (kx, wx), (ky, wy) = self._low
        upper = slice(len(ky) // 2, None)  # a real field needs half the plane
        low, high = position(kx, ky[upper]), position(*self._high)
        spacing = max(low.max(), high.max()) / (_TABLE - 1)
        spectrum = system.spectrum(unit * np.expm1(spacing * np.arange(_TABLE)))
        folded = _beyond_nyquist(system, step) * step.prod()
        roots = np.moveaxis(square_root(spectrum + folded), 0, -1).astype(np.float32)

        low_weight = 2 * np.outer(wx, wy[upper]) / (2 * np.pi) ** 2
        high_weight = np.maximum(1 - np.outer(*(self._window(k) for k in self._high)), 0)
        high_weight /= 2 * step.prod() * np.prod(self._size)
        # The inverse real transform keeps only the real part of these columns.
        high_weight[:, [0, -1] if self._size[1] % 2 == 0 else [0]] *= 2
        low_roots, high_roots = (
            np.take(roots, np.rint(at / spacing).astype(np.intp), axis=2) for at in (low, high)
        )
        return low_roots * np.sqrt(low_weight), high_roots * np.sqrt(high_weight, dtype=np.float32)

    def draw(self, rng: np.random.Generator) -> Array:
        """One field: (nx, ny, p)."""
        kx, ky = self._low[0][0], self._low[1][0]
        ky = ky[len(ky) // 2 :]
        low, high = (
            reduce(np.add, (self._waves(roots[band], *k, rng) for roots in self._amplitudes))
            for band, k in enumerate([(kx, ky), (self._high[0], self._high[1])])
        )
        x, y = (step * np.arange(n) for step, n in zip(self._steps, self._shape, strict=True))
        half = np.exp(1j * np.outer(x, kx)) @ low
        phase = np.outer(ky, y)
        field = np.concatenate([half.real, -half.imag], axis=2) @ np.vstack(
            [np.cos(phase), np.sin(phase)]
        )
        rough = fft.irfft2(high, self._size, norm="forward", overwrite_x=True)
        field += rough[:, :: self._finer[0], :: self._finer[1]][:, : len(x), : len(y)]
        return np.moveaxis(field, 0, -1)

    def _waves(self, roots: Array, kx: Array, ky: Array, rng: np.random.Generator) -> Array:
        """Random complex amplitudes (p, kx, ky)."""
        white = rng.standard_normal((*roots.shape[1:], 2), np.float32).view(np.complex64)[..., 0]
        waves: Array = reduce(np.add, (roots[:, i] * white[i] for i in range(len(white))))
        if self._shift is not None:
            for wave, (dx, dy) in zip(waves, self._shift, strict=True):
                wave *= np.outer(np.exp(-1j * kx * dx), np.exp(-1j * ky * dy))
        return waves


def oversampling(shape: Sequence[int], steps: Sequence[float], reach: float) -> Array:
    """How many times finer each axis is drawn, for near-square cells and few under a range."""
    size = np.abs(steps)
    finer = np.maximum(np.rint(size / size.min()), 1)
    room = np.sqrt(2e5 / np.prod(finer * shape))
    # In powers of two, and only where it matters, because a change redraws the noise.
    wanted = 2 ** np.ceil(np.log2(max(3 * size.min() / reach, 1)))
    return (finer * max(min(wanted, np.floor(room)), 1)).astype(int)


def _beyond_nyquist(system: System, step: Array) -> Array:
    """The covariance at wavenumbers that the grid cannot hold. Sampling folds it back."""
    angle = (np.arange(32) + 0.5) * np.pi / 32
    direction = np.column_stack([np.cos(angle), np.sin(angle)])
    edge = np.pi / (np.abs(direction @ system.diffusion(-0.5)) * step).max(axis=1)
    beyond = np.linspace(-14, 14, 57)
    square = edge[:, None] ** 2 * (1 + np.exp(beyond))
    weights = edge[:, None] ** 2 * np.exp(beyond) * 0.5 / (4 * np.pi * len(angle))
    return np.tensordot(weights.ravel(), system.spectrum(square.ravel()), 1)
