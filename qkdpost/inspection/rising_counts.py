"""Whether counts that rise are running totals, or a link that is getting better, such as a satellite's."""

from typing import Literal

import numpy as np

from qkdpost.intake.guards.undeclared_totals import STEPS
from qkdpost.model.table import Array

_GENTLE = 0.7
"""A counter that keeps this share of its value, give or take noise, was neither reset nor wrapped."""
_SIGMAS = 6
_GENTLE_SHARE = 0.1
"""Even on a rising link, some faint counter falls at more steps than this. Totals do only at a glitch."""
_LEAP = 1.4
"""Totals from zero grow by more than this factor at their first two steps."""
_LEAST_FALLS = 2
_POISSON = (0.15, 3.0)
"""The range of χ² per degree of freedom within which steps scatter as counts do."""
_LOOSE_POISSON = 10
"""Even two steps of totals stay below this χ² per degree of freedom, but for a chance of 0.2%."""
_LEAST_EXPECTED = 5
"""The usual floor for a cell of a χ² test."""
_SMOOTH = 0.3
"""The correlation of successive residuals is -0.5 for counting noise, and near 1 for a smooth curve."""
_STEADY = 0.25
_FEW_ROWS = 3


def rising_counts_are(detections: Array) -> Literal["totals", "intervals", "unknown"]:
    """What some records are, given a row with the detections of both bases for each."""
    rows = _changing(detections)
    if all(map(_shows_intervals, np.hsplit(rows, 2))):
        return "intervals"
    falls, gentle = _falls(rows)
    if gentle.any():
        return "unknown"
    steps = np.vstack([rows[:1], np.diff(rows, axis=0)[~falls]])
    if len(steps) < 2:
        return "unknown"
    scatter, correlation = _scatter(steps[1:] if len(steps) > _FEW_ROWS else steps)
    noisy = scatter > _POISSON[0] and correlation < _SMOOTH
    steady = _are_steady(steps)
    from_zero = steady[0] and steady.mean() > 1 - _STEADY
    # Without noise, steady totals from zero and a pass that rises evenly are the same numbers.
    return (
        "totals"
        if (noisy and (scatter < _POISSON[1] or from_zero)) or (from_zero and len(rows) <= _FEW_ROWS)
        else "unknown"
    )


def holds_totals(detections: Array) -> bool:
    """Whether one basis's detections rise as totals do in some of the records, whatever the other rows hold."""
    rows = _changing(detections)
    falls, gentle = _falls(rows)
    ends, lengths = _rises(falls)
    long = (lengths >= STEPS) & ~np.append(gentle, False)[ends]  # a pass turns gently at its top
    if not all(_is_measured_rise(rows[end - n : end + 1]) for end, n in zip(ends[long], lengths[long], strict=True)):
        return True
    last = rows[len(rows) - 1 - lengths[-1] :]
    if len(last) < _FEW_ROWS:
        return False
    steps = np.diff(last, axis=0)
    beyond_noise = (steps.sum(axis=1) > _SIGMAS * np.sqrt(2 * last[1:].sum(axis=1))).all()
    like_counts = _scatter(steps)[0] < (_POISSON[1] if len(steps) > _FEW_ROWS else _LOOSE_POISSON)
    return bool(beyond_noise and like_counts and _are_steady(steps).mean() > 1 / 2)


def _shows_intervals(detections: Array) -> bool:
    """Whether one basis's detections go both ways, and even their longest rise is none of totals."""
    rows = _changing(detections)
    falls, gentle = _falls(rows)
    ends, lengths = _rises(falls)
    longest = len(lengths) - 1 - int(lengths[::-1].argmax())
    rise, after = rows[ends[longest] - lengths[longest] : ends[longest] + 1], gentle[ends[longest] :]
    descends = after.sum() >= max(_LEAST_FALLS, len(after) / 2)
    changes = np.diff(rows.sum(axis=1))
    return bool(
        gentle.sum() >= max(_LEAST_FALLS, _GENTLE_SHARE * len(gentle))
        and (len(rise) <= _FEW_ROWS or descends or _is_measured_rise(rise))
        and (changes > 0).sum() >= _LEAST_FALLS  # or they may be totals with the newest first
        and not _abrupt(rows).all(axis=1).any()
        and not holds_totals(rows)
    )


def _is_measured_rise(rows: Array) -> bool:
    """Whether rising rows never leap, and their steps scatter too much to be counts themselves."""
    sums = rows.sum(axis=1)
    return bool((sums[1:] < _LEAP * sums[:-1]).all() and _scatter(np.diff(rows, axis=0))[0] > _POISSON[1])


def _changing(detections: Array) -> Array:
    """The rows, less the empty ones and those that repeat the one before."""
    rows = detections[detections.any(axis=1)].astype(np.float64)
    changed: Array = rows[np.diff(rows, axis=0, prepend=0).any(axis=1)]
    return changed


def _abrupt(rows: Array) -> Array:
    abrupt: Array = rows[1:] < _GENTLE * rows[:-1] - _SIGMAS * np.sqrt(rows[:-1])
    return abrupt


def _falls(rows: Array) -> tuple[Array, Array]:
    """For each step, whether some counter falls, and whether it does so while none is reset or wraps."""
    falls = np.asarray((rows[1:] < rows[:-1]).any(axis=1))
    return falls, falls & ~_abrupt(rows).any(axis=1)


def _rises(falls: Array) -> tuple[Array, Array]:
    """For each stretch without a fall, its last row and its number of steps."""
    ends = np.flatnonzero(np.append(falls, True))
    return ends, np.diff(ends, prepend=-1) - 1


def _are_steady(steps: Array) -> Array:
    sizes = steps.sum(axis=1)
    steady: Array = np.abs(sizes / np.median(sizes) - 1) < _STEADY
    return steady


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
