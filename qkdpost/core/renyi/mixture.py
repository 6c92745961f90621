"""Whether a source within its tolerances could have given a basis's counts.

A weighted sum turns impossible counts into key, so this asks of the counts what a valid bet assumes of them. The
expected counts must be a sum, over photon numbers, of multiples of some W between W⁻ and W⁺. Where the bound tells
right detections from wrong, each has its own multiples, except that vacuum gives as many of one as of the other.

SciPy's nnls would need every column listed, and importing it costs more than solving a first block.
"""

from collections.abc import Sequence

import numpy as np

from qkdpost.core.binomial import DIVERGENCE, interval
from qkdpost.core.concentration import ROUNDING
from qkdpost.core.inputs import Array
from qkdpost.core.renyi.source import Emission, laws

_MOST_STEPS = 400
_NEAR = 0.05
"""A fit this near, in widths of an interval, is as good as exact."""
_INSIDE = 0.999
"""The fit aims this far inside each interval, so that it gets in without having to converge."""


class Explanations:
    """The expected counts that one basis can have: by setting, or with `split` the right ones and then the wrong."""

    def __init__(self, basis: Emission, *, split: bool) -> None:
        self._least, self._most = (_right_and_wrong(w) if split else w for w in laws(basis))
        self._split = split
        self._witness: list[float] = []
        """The shares that explained the latest block. On a steady link they explain the next one too."""

    def explain(self, counts: Sequence[float]) -> bool:
        """Whether some of them lie within every count's binomial interval."""
        total = sum(counts)
        if not total or self._witness_explains(counts, total):
            return True
        fitted = self._fit(np.array(counts, float), *np.array([interval(n, total - n) for n in counts], float).T)
        if fitted is not None and fitted.sum() > 0:
            self._witness = (fitted / fitted.sum()).tolist()
        return fitted is not None

    def _witness_explains(self, counts: Sequence[float], total: float) -> bool:
        return bool(witness := self._witness) and all(  # χ² ≥ N·KL
            (n - total * share) ** 2 <= DIVERGENCE * total * share * (1 - share)
            for n, share in zip(counts, witness, strict=True)
        )

    def _fit(self, counts: Array, lowest: Array, highest: Array) -> Array | None:
        """Lawson and Hanson's non-negative least squares, with each column made only when the residual calls for it.

        There are too many columns to list: every corner of every [W⁻, W⁺], and every corner of the intervals. A last
        row makes the latter's amounts sum to 1. The first pass aims at the counts themselves, for a central witness.
        """
        width = (highest - lowest) / 2
        below, above, spare = (lowest - counts) / width, (highest - counts) / width, ROUNDING * counts / width + 1e-9
        least, most, target = self._least / width, self._most / width, np.append(counts / width, 1.0)
        columns, amounts, residual = np.empty((len(target), 0)), np.empty(0), target
        for reach in (0.0, _INSIDE):
            for _ in range(_MOST_STEPS):
                short = np.tile(residual[:-1] > 0, (len(least), 1))
                if self._split:
                    short[0] = np.tile((residual[:-1] / width).reshape(2, -1).sum(axis=0) > 0, 2)
                offers = np.zeros((len(least) + 1, len(target)))
                offers[:-1, :-1] = np.where(short, most, least)
                offers[-1] = np.append(-reach * np.where(short[-1], below, above), 1.0)
                offers /= np.linalg.norm(offers, axis=1, keepdims=True) + 1e-300
                columns, amounts = _with_column(columns, amounts, offers[(offers @ residual).argmax()], target)
                earlier, residual = residual, target - columns @ amounts
                miss = (columns @ (amounts * (columns[-1] == 0)) - target)[:-1]
                fits = bool(((below - spare <= miss) & (miss <= above + spare)).all())
                stalled = not residual @ residual < earlier @ earlier
                if fits and (reach or stalled or np.abs(miss).max() < _NEAR):
                    return np.asarray(np.maximum(counts + miss * width, 0.0))
                if stalled:
                    break
        return None


def _right_and_wrong(w: Array) -> Array:
    nothing = np.zeros_like(w[1:])
    return np.block([[w[:1], w[:1]], [w[1:], nothing], [nothing, w[1:]]])


def _with_column(columns: Array, amounts: Array, column: Array, target: Array) -> tuple[Array, Array]:
    """Add a column and move towards the least-squares amounts, dropping any whose amount reaches 0 on the way."""
    columns, amounts = np.column_stack([columns, column]), np.append(amounts, 0.0)
    while len(amounts):
        wanted = np.linalg.lstsq(columns, target, rcond=None)[0]
        wanted += np.linalg.lstsq(columns, target - columns @ wanted, rcond=None)[0]  # counts span many digits
        if wanted.min() > 0:
            return columns, np.asarray(wanted, np.float64)
        steps = np.where(wanted > 0, np.inf, amounts / (amounts + np.abs(wanted) + 1e-300))
        kept = np.arange(len(amounts)) != steps.argmin()
        columns, amounts = columns[:, kept], np.maximum(amounts + steps.min() * (wanted - amounts), 0.0)[kept]
    return columns, amounts
