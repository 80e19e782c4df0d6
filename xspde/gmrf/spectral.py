"""Stationary draws on a regular planar grid, by fast transforms and without a mesh.

A draw (nx, ny, p) is a sum of waves with complex standard normal amplitudes z_k,

    x_j(s) = Re Σ_k √w_k (L(k) z_k)_j exp(i k · (s − shift_j)),

where L Lᵀ is the spectrum and w_k is the weight of a quadrature over the wavenumbers k.

The spectrum is split by a smooth window. The high wavenumbers are short-ranged, so an FFT on a
slightly padded grid draws them without wrapping round. The low ones are summed as plane waves on
a fixed quadrature. Neither band's random numbers depend on the model, so one seed gives a field
that morphs as the parameters move, and there is no boundary to inflate the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from xspde.common import Array
from xspde.gmrf.draws import square_root
from xspde.model.process import SystemSum
from xspde.model.system import System

_PADDING = 0.125  # of the grid's longer side
_LEAST_PADDING = 16  # cells
_WIDTH = 5.0  # of the window's step, times the padding: it leaves exp(−WIDTH²/4) to wrap round
_WINDOW_EDGE = 2.5  # widths from zero, where the window has fallen to a half
_WINDOW_END = 5  # widths from zero, where next to nothing is left of it
_TABLE_SIZE = 4096  # wavenumbers at which the spectrum is factored; each wave takes the nearest
_MAX_RANGE = 200.0  # in sides of the grid: how far down the plane waves reach
_MAX_CELLS = 4e7  # of the padded grid
_CELLS_PER_RANGE = 3  # with fewer, the field is drawn on a finer grid
_MAX_OVERSAMPLED_CELLS = 2e5


@dataclass(frozen=True, eq=False)
class _Band:
    """Waves at every pair of `kx` and `ky`. A real field needs only half the plane of them."""

    kx: Array
    ky: Array
    weights: Array  # (kx, ky)


class GridSampler:
    """Draws a field on a grid of `shape` = (nx, ny) points, with signed `steps`."""

    def __init__(self, process: SystemSum, shape: Sequence[int], steps: Sequence[float]) -> None:
        self._shape = tuple(shape)
        self._steps = np.array(steps)
        self._finer = _oversampling(shape, steps, process.ranges.min())

        fine_steps = self._steps / self._finer
        cell = np.abs(fine_steps)
        sides = np.abs(self._steps) * (np.array(shape) - 1)
        padding = max(_PADDING * sides.max(), _LEAST_PADDING * cell.max())
        self._fft_shape = [
            fft.next_fast_len(int(count), real=True) for count in (sides + padding) / cell + 1
        ]
        width = _WIDTH / padding
        low = _low_band(sides, padding, width)
        high = _high_band(self._fft_shape, fine_steps, width)
        low_amplitudes, high_amplitudes = [], []
        for system in process.systems:
            low_roots, high_roots = _spectrum_roots(system, cell, [low, high])
            low_amplitudes.append(low_roots * np.sqrt(low.weights))
            high_amplitudes.append(high_roots * np.sqrt(high.weights, dtype=np.float32))
        self._low = _Waves(low.kx, low.ky, low_amplitudes, process.shift)
        self._high = _Waves(high.kx, high.ky, high_amplitudes, process.shift)

    def draw(self, rng: np.random.Generator) -> Array:
        """One field: (nx, ny, p)."""
        low = self._low.draw(rng)
        high = self._high.draw(rng)
        field = self._sum_plane_waves(low)
        field += self._transform(high)
        return np.moveaxis(field, 0, -1)

    def _sum_plane_waves(self, waves: Array) -> Array:
        """Re Σ waves · exp(i k · s) on the grid (p, nx, ny), summed over kx and then over ky."""
        x, y = (step * np.arange(n) for step, n in zip(self._steps, self._shape, strict=True))
        along_x = np.exp(1j * np.outer(x, self._low.kx)) @ waves
        phase = np.outer(self._low.ky, y)
        # Only the real part is wanted, which one product of real matrices gives.
        left = np.concatenate([along_x.real, -along_x.imag], axis=2)
        return left @ np.vstack([np.cos(phase), np.sin(phase)])

    def _transform(self, waves: Array) -> Array:
        """The sum of the high band by an FFT, cut from the fine, padded grid to (p, nx, ny)."""
        nx, ny = self._shape
        padded = fft.irfft2(waves, self._fft_shape, norm="forward", overwrite_x=True)
        return padded[:, :: self._finer[0], :: self._finer[1]][:, :nx, :ny]


@dataclass(frozen=True, eq=False)
class _Waves:
    """A band's wavenumbers, and for each scale the `amplitudes` √w L: (p, p, kx, ky)."""

    kx: Array
    ky: Array
    amplitudes: list[Array]
    shift: Array | None  # (p, 2)

    def draw(self, rng: np.random.Generator) -> Array:
        """Random complex amplitudes (p, kx, ky) of the sum of the scales."""
        total = self._draw_scale(self.amplitudes[0], rng)
        for amplitude in self.amplitudes[1:]:
            total += self._draw_scale(amplitude, rng)
        return total

    def _draw_scale(self, amplitude: Array, rng: np.random.Generator) -> Array:
        pairs = rng.standard_normal((*amplitude.shape[1:], 2), np.float32)
        white = pairs.view(np.complex64)[..., 0]
        waves = amplitude[:, 0] * white[0]
        for i in range(1, len(white)):
            waves += amplitude[:, i] * white[i]
        if self.shift is not None:
            for wave, (dx, dy) in zip(waves, self.shift, strict=True):
                wave *= np.outer(np.exp(-1j * self.kx * dx), np.exp(-1j * self.ky * dy))
        return waves


def suits(process: SystemSum, shape: Sequence[int], steps: Sequence[float]) -> bool:
    """Whether the plane waves reach the longest range, and the padded grid fits in memory."""
    side = np.abs(np.multiply(steps, shape)).max()
    longest_range = max(scale.ranges.max() for scale in process.scales)
    finer = _oversampling(shape, steps, process.ranges.min())
    cells_along_side = side * finer[0] / abs(steps[0])
    # However thin the grid is, its padding makes it this large.
    least_cells = _PADDING * cells_along_side**2
    return bool(longest_range <= _MAX_RANGE * side and least_cells <= _MAX_CELLS)


def _oversampling(shape: Sequence[int], steps: Sequence[float], shortest_range: float) -> Array:
    """How many times finer each axis is drawn, for near-square cells and a few to a range."""
    cell = np.abs(steps)
    to_square = np.maximum(np.rint(cell / cell.min()), 1)
    affordable = np.floor(np.sqrt(_MAX_OVERSAMPLED_CELLS / np.prod(to_square * shape)))
    # In powers of two, and only where it matters, because a change redraws the noise.
    wanted = 2 ** np.ceil(np.log2(max(_CELLS_PER_RANGE * cell.min() / shortest_range, 1)))
    return (to_square * max(min(wanted, affordable), 1)).astype(int)


def _window(k: Array, width: float) -> Array:
    """A smooth step from 1 near zero to 0. The low band has its product over the two axes."""
    k = k / width
    plateau = special.erf(_WINDOW_EDGE - k) + special.erf(_WINDOW_EDGE + k)
    return plateau / (2 * special.erf(_WINDOW_EDGE))


def _low_band(sides: Array, padding: float, width: float) -> _Band:
    """The plane waves, with the window in their weights."""
    kx, x_weights = _quadrature(sides[0] + padding, sides.max(), width)
    ky, y_weights = _quadrature(sides[1] + padding, sides.max(), width)
    upper = slice(len(ky) // 2, None)
    return _Band(kx, ky[upper], 2 * np.outer(x_weights, y_weights[upper]) / (2 * np.pi) ** 2)


def _quadrature(period: float, longest_side: float, width: float) -> tuple[Array, Array]:
    """Wavenumbers on one axis and their weights, by the midpoint rule in u.

    k = slope · asinh(smallest / slope · sinh u) is spaced geometrically near zero, where a long
    range peaks. Further out it is spaced evenly, and so closely that no `period` repeats.
    """
    step = 0.5
    smallest = 1 / (_MAX_RANGE * longest_side)
    widest_spacing = 0.8 * 2 * np.pi / period
    slope = widest_spacing / step
    last = np.arcsinh(np.sinh(_WINDOW_END * width / slope) * slope / smallest)
    half_count = np.ceil(last / step)
    u = step * (np.arange(-half_count, half_count) + 0.5)
    inner = smallest / slope * np.sinh(u)
    k = slope * np.arcsinh(inner)
    spacing = step * smallest * np.cosh(u) / np.hypot(1, inner)
    return k, spacing * _window(k, width)


def _high_band(fft_shape: Sequence[int], steps: Array, width: float) -> _Band:
    """The waves of a real FFT, with what the window leaves in their weights."""
    kx = 2 * np.pi * fft.fftfreq(fft_shape[0], steps[0])
    ky = 2 * np.pi * fft.rfftfreq(fft_shape[1], steps[1])
    weights = np.maximum(1 - np.outer(_window(kx, width), _window(ky, width)), 0)
    weights /= 2 * np.abs(steps).prod() * np.prod(fft_shape)
    # The inverse real transform keeps only the real part of these columns.
    real_columns = [0, -1] if fft_shape[1] % 2 == 0 else [0]
    weights[:, real_columns] *= 2
    return _Band(kx, ky, weights)


def _spectrum_roots(system: System, cell: Array, bands: Sequence[_Band]) -> list[Array]:
    """For each band, L (p, p, kx, ky), from a table that is even in log(1 + λ / unit)."""
    unit = np.abs(system.poles).min()
    diffusion = system.diffusion()
    positions = [np.log1p(_squared_wavenumbers(band, diffusion) / unit) for band in bands]
    spacing = max(position.max() for position in positions) / (_TABLE_SIZE - 1)
    spectrum = system.spectrum(unit * np.expm1(spacing * np.arange(_TABLE_SIZE)))
    aliased = _beyond_nyquist(system, cell) * cell.prod()
    table = np.moveaxis(square_root(spectrum + aliased), 0, -1).astype(np.float32)
    return [
        np.take(table, np.rint(position / spacing).astype(np.intp), axis=2)
        for position in positions
    ]


def _squared_wavenumbers(band: _Band, diffusion: Array) -> Array:
    """λ = kᵀ D k for the diffusion tensor D: (kx, ky)."""
    kx, ky = band.kx[:, None], band.ky
    squares = diffusion[0, 0] * kx**2 + diffusion[1, 1] * ky**2
    if diffusion[0, 1] != 0:
        squares += 2 * diffusion[0, 1] * kx * ky
    return squares


def _beyond_nyquist(system: System, cell: Array) -> Array:
    """The covariance (p, p) at wavenumbers that the grid cannot hold. Sampling folds it back.

    It is integrated along rays, on each of which λ = nyquist² · (1 + exp t).
    """
    rays, step, t_limit = 32, 0.5, 14
    angles = (np.arange(rays) + 0.5) * np.pi / rays
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    nyquist = np.pi / (np.abs(directions @ system.diffusion(-0.5)) * cell).max(axis=1)
    least_nu = min(system.orders.min() - 1, 1)  # the integrand falls as exp(−ν t)
    t = np.arange(-t_limit, t_limit / least_nu + step, step)
    squares = nyquist[:, None] ** 2 * (1 + np.exp(t))
    weights = nyquist[:, None] ** 2 * np.exp(t) * step / (4 * np.pi * rays)
    return np.tensordot(weights.ravel(), system.spectrum(squares.ravel()), 1)
