"""Finding pulses among clicks, from their times alone."""

import math
from typing import NamedTuple

import numpy as np

from qkdpost.sifting.curves import Curve
from qkdpost.sifting.setup import MOST_RATE_ERROR, Bytes, Floats, Integers, wrapped

_BIN = 4096
"""Over so many pulses, the largest rate error turns the phase by a quarter."""
_LONGEST = 2**27
"""The most pulses that one search spans."""
_SURE = 28.0
"""With the logarithm of the number of rates added, noise reaches this power less than once in 1e8 searches."""
_STEP_PS, _STEPS = 25, 2**21
"""The histogram of intervals that shows periods from 50 ps to a few microseconds."""
_LONGEST_PERIOD = 2e6


class Sighting(NamedTuple):
    """A steady clock that some clicks keep to."""

    curve: Curve
    offsets: Floats
    """Where in the period each detector's clicks lie."""
    contrast: float


def find_pulses(times: Integers, detectors: Bytes, period: float) -> Sighting | None:
    """Try every rate near the nominal one. Each detector adds its own power, so that their delays do not matter."""
    positions = (times - times[0]) / period
    if positions[-1] > _LONGEST:
        return None
    # A short window gets shorter bins, and so a finer choice of rates.
    width = min(_BIN, max(positions[-1] / 16, 1.0))
    bins = (positions / width).astype(np.int64)
    size = 2 ** math.ceil(math.log2(3 * (int(bins[-1]) + 1)))
    series = np.zeros((4, size), np.complex64)
    np.add.at(series, (detectors, bins), np.exp(2j * np.pi * wrapped(positions)).astype(np.complex64))
    rates = np.fft.fftfreq(size, width)
    allowed = np.flatnonzero(np.abs(rates) <= MOST_RATE_ERROR + rates[1] / 2)
    counts = np.maximum(np.bincount(detectors, minlength=4), 1)
    power = (np.square(np.abs(np.fft.fft(series)[:, allowed])) / counts[:, None]).sum(axis=0)
    if power.max() < _SURE + math.log(len(allowed)):
        return None
    curve = Curve.steady(int(times[0]), period / (1 - rates[allowed[power.argmax()]]))
    sums = phasor_sums(curve.at(times), detectors)
    return Sighting(curve, np.angle(sums) / (2 * np.pi), float(np.abs(sums).sum()) / len(times))


def phasor_sums(positions: Floats, detectors: Bytes) -> "np.ndarray[tuple[int], np.dtype[np.complex128]]":
    """For each detector, the sum of its clicks' phases as unit vectors."""
    angles = 2 * np.pi * wrapped(positions)
    real, imaginary = (np.bincount(detectors, part(angles), 4) for part in (np.cos, np.sin))
    return np.asarray(real + 1j * imaginary)


def period_of(times: Integers, detectors: Bytes) -> float | None:
    """The period that some clicks plainly keep to, whatever it is.

    The intervals between one detector's clicks are whole periods, so their histogram is a comb.
    """
    own = [times[detectors == detector] for detector in range(4)]
    intervals = np.concatenate([row[lag:] - row[:-lag] for row in own for lag in (1, 2, 3, 4)])
    intervals = intervals[(intervals > 0) & (intervals < _STEP_PS * (_STEPS - 1))]
    comb = np.fft.rfft(np.bincount((intervals + _STEP_PS // 2) // _STEP_PS, minlength=_STEPS), 2 * _STEPS).real
    span = 2 * _STEPS * _STEP_PS
    # The histogram's own outline fills the lowest frequencies. It has died away once the spectrum first falls to 0.
    faded = np.flatnonzero(comb < 0.05 * len(intervals))
    lowest = max(int(faded[0]) if len(faded) else len(comb), math.ceil(span / _LONGEST_PERIOD))
    comb[:lowest] = comb[len(comb) // 2 :] = 0
    if comb.max() < max(8 * math.sqrt(len(intervals)), 0.1 * len(intervals), 1):
        return None
    tooth = int((comb >= 0.55 * comb.max()).argmax())  # the first, since its multiples are about as tall
    period = span / (tooth + int(comb[tooth : tooth + tooth // 2 + 1].argmax()))
    for _ in range(3):
        counts = np.rint(intervals / period)
        near = np.abs(intervals / period - counts) < 0.25
        if not counts[near].any():
            return None
        period = float(intervals[near] @ counts[near] / (counts[near] @ counts[near]))
    return period
