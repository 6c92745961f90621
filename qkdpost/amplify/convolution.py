"""Long cyclic convolutions of bits, as two-dimensional FFTs.

When R and C are coprime, k ↦ (k mod R, k·R⁻¹ mod C) maps a cycle of RC points onto an R × C grid and preserves
addition (Good and Thomas). A convolution on the cycle is then one on the grid, whose short rows fit the cache and can
be shared among threads. Row r of the grid holds the points r, r + R, r + 2R…, rotated by r·R⁻¹ mod C.
"""

from bisect import bisect_left
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from qkdpost.amplify.bits import Bits
from qkdpost.support.errors import QkdpostError

Spectrum = NDArray[np.complex128]

_ROW = 4096
_STRIP = 128
_ODD_SIZES = sorted(3**a * 5**b * 7**c * 11**d for a, b, c, d in product(range(9), range(6), range(4), range(2)))
LONGEST = 6075 * _ROW
"""The most points in one transform. A spectrum takes 8 bytes a point."""
MARGIN = 1e-3
"""The furthest that a sum may lie from a whole number. Rounding goes wrong at 1/2."""


class Cycle:
    """A cycle of at least the given number of points. Fresh memory costs as much as the FFT, so it takes little."""

    def __init__(self, points: int) -> None:
        columns = min(_ROW, 1 << points.bit_length() // 2)
        rows = _ODD_SIZES[bisect_left(_ODD_SIZES, -(-points // columns))]
        self._workers = -1 if points > 2**18 else 1
        self._strips = [slice(start, start + _STRIP) for start in range(0, rows, _STRIP)]
        self._shifts = np.arange(rows) * pow(rows, -1, columns) % columns
        self._rows, self._columns = rows, columns

    def spectrum(self, bits: Bits) -> Spectrum:
        """The transform of bits, followed by zeros to the end of the cycle."""
        points = np.pad(bits, (0, self._rows * self._columns - len(bits))).reshape(self._columns, self._rows)
        by_row = np.empty((self._rows, self._columns // 2 + 1), np.complex128)
        for strip in self._strips:
            grid = _rotated(points[:, strip].T, -self._shifts[strip])
            by_row[strip] = fft.rfft(grid.astype(np.float64), workers=self._workers)
        spectrum: Spectrum = fft.fft(by_row, axis=0, overwrite_x=True, workers=self._workers)
        return spectrum

    def parities(self, spectrum: Spectrum) -> Bits:
        """The whole numbers that a spectrum stands for, modulo 2. The spectrum is used up."""
        by_row = fft.ifft(spectrum, axis=0, overwrite_x=True, workers=self._workers)
        points = np.empty((self._columns, self._rows), np.uint8)
        for strip in self._strips:
            sums = fft.irfft(by_row[strip], self._columns, workers=self._workers)
            nearest = np.rint(sums)
            sums -= nearest
            if not np.abs(sums, out=sums).max() <= MARGIN:
                raise QkdpostError("The FFT was too inexact to round safely, so no key was made. Check SciPy's build.")
            points.T[strip] = _rotated(nearest.astype(np.int32).astype(np.uint8) & 1, self._shifts[strip])
        return points.ravel()


def _rotated(rows: Bits, starts: NDArray[np.int_]) -> Bits:
    """Each row read round from its own start."""
    count, length = rows.shape
    twice = np.tile(np.ascontiguousarray(rows), 2)
    rotated: Bits = sliding_window_view(twice, length, axis=1)[np.arange(count), starts % length]
    return rotated
