"""Whether counts that rise are running totals, or a link that is getting better, such as a satellite's."""

from typing import Literal

import numpy as np

from qkdpost.model.table import Array

_GENTLE = 0.7
"""A counter that keeps this share of its value, give or take noise, was neither reset nor wrapped."""
_SIGMAS = 6
_GENTLE_SHARE = 0.05
_POISSON = (0.15, 3.0)
"""The range of χ² per degree of freedom within which steps scatter as counts do."""
_LEAST_EXPECTED = 5
"""The usual floor for a cell of a χ² test."""
_SMOOTH = 0.3
"""The correlation of successive residuals is -0.5 for counting noise, and near 1 for a smooth curve."""
_STEADY = 0.25
_FEW_ROWS = 3


def rising_counts_are(detections: Array) -> Literal["totals", "intervals", "unknown"]:
    """What some records are, given a row with the detections of both bases for each."""
    rows = detections[detections.any(axis=1)].astype(np.float64)
    before, after = rows[:-1], rows[1:]
    falls = after < before
    abrupt = falls & (after < _GENTLE * before - _SIGMAS * np.sqrt(before))
    gentle, rises = falls.any(axis=1) & ~abrupt.any(axis=1), after.sum(axis=1) > before.sum(axis=1)
    if gentle.sum() >= max(2, _GENTLE_SHARE * len(after)):
        return "intervals" if rises.sum() >= 2 and not abrupt.all(axis=1).any() else "unknown"  # or the newest is first
    steps = np.vstack([rows[:1], (after - before)[~falls.any(axis=1)]])
    steps = steps[steps.any(axis=1)]
    if len(steps) < 2:
        return "unknown"
    scatter, correlation = _scatter(steps[1:] if len(steps) > _FEW_ROWS else steps)
    noisy = scatter > _POISSON[0] and correlation < _SMOOTH
    sizes = steps.sum(axis=1)
    steady = np.abs(sizes / np.median(sizes) - 1) < _STEADY
    from_zero = steady[0] and steady.mean() > 1 - _STEADY
    # Without noise, steady totals from zero and a pass that rises evenly are the same numbers.
    return (
        "totals"
        if (noisy and (scatter < _POISSON[1] or from_zero)) or (from_zero and len(rows) <= _FEW_ROWS)
        else "unknown"
    )


def _scatter(steps: Array) -> tuple[float, float]:
    """χ² per degree of freedom for each step being shared among the counters as the next is, and its smoothness.

    The steps of totals are counts, and give 1 however the link fades. A simulator's give 0, and the differences of
    measured intervals far more.
    """
    first, second = steps[:-1], steps[1:]
    share = first.sum(axis=1, keepdims=True) / (first + second).sum(axis=1, keepdims=True)
    variance = (first + second) * share * (1 - share)
    counted = variance >= _LEAST_EXPECTED / 2
    residuals = np.where(counted, first - (first + second) * share, 0) / np.sqrt(np.maximum(variance, 1))
    freedom = counted.sum(axis=1) - 1
    if not (freedom > 0).any() or not residuals.any():
        return 0.0, 1.0
    scatter = np.median((residuals**2).sum(axis=1)[freedom > 0] / freedom[freedom > 0])
    return float(scatter), float((residuals[:-1] * residuals[1:]).sum() / (residuals**2).sum())
