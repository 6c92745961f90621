"""A run of any length as a bounded number of bins of consecutive blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES
from qkdpost.model.result import Result, Span
from qkdpost.output.terminal import BUDGET_LABELS

MOST_BINS = 200
Floats = NDArray[np.float64]


@dataclass
class Rates:
    """Counts, and the rates that follow from them. Each array's last two axes are the basis and the intensity."""

    detections: Floats
    errors: Floats
    measured: Floats
    """The pulses sent and measured in that basis, where Q is known."""
    detected: Floats
    """The detections among those."""

    @property
    def gain(self) -> Floats:
        """Q, NaN where it is unknown."""
        return ratio(self.detected, self.measured)

    @property
    def error_rate(self) -> Floats:
        """E, NaN without detections."""
        return ratio(self.errors, self.detections)

    @property
    def basis_error_rate(self) -> Floats:
        """E over all intensities."""
        return ratio(self.errors.sum(axis=-1), self.detections.sum(axis=-1))


@dataclass
class Bin:
    """Sums and extremes over consecutive blocks. The two results of a block keyed in both bases count as one block."""

    blocks: int
    records: int
    no_key: int
    """Results without key."""
    incomplete: int
    """Blocks with gaps or skipped records."""
    numbers: tuple[int, int]
    times: tuple[float, float]
    """The first and the last of its results' numbers, and of its records' times."""
    keys: Floats
    """By key basis: the secure bits, the sum of the phase errors, and how many results had one."""
    least: Floats
    most: Floats
    """The extremes of a block's secure bits, and of the phase error of its X key and its Z key."""
    budget: Floats
    """In the order of BUDGET_LABELS."""
    counts: Floats
    """The arrays of `Rates`."""

    @classmethod
    def of(cls, results: Sequence[Result]) -> Self:
        """One block, from its result or its two."""
        first, rows = results[0], []
        for basis in BASES:
            seen, unknown = first.observed[basis], [(0, None)] * first.settings.protocol.size
            pairs = list(zip(seen.sent, seen.gain, strict=True)) if seen.sent and seen.gain else unknown
            sent = [0 if gain is None else pulses for pulses, gain in pairs]
            rows.append((seen.detections, seen.errors, sent, [pulses * (gain or 0) for pulses, gain in pairs]))
        keys = np.zeros((3, len(BASES)))
        for result in results:
            if not result.withheld:  # its estimates rest on counts that may be inflated
                basis_index = BASES.index(result.settings.protocol.key)
                keys[:, basis_index] = result.secure_length, result.estimates.phase_error, 1
        point = np.append(keys[0].sum(), ratio(keys[1], keys[2]))
        return cls(
            blocks=1,
            records=numbers_in(first.records),
            no_key=sum(result.status != "key" for result in results),
            incomplete=int(bool(first.gaps or first.skipped)),
            numbers=(first.block, results[-1].block),
            times=(first.time.first, first.time.last) if first.time else (np.nan, np.nan),
            keys=keys,
            least=point,
            most=point,
            budget=np.array([sum(getattr(r.budget, name) for r in results) for name in BUDGET_LABELS], float),
            counts=np.array(rows, float).swapaxes(0, 1),
        )

    def joined(self, later: "Bin") -> "Bin":
        return Bin(
            self.blocks + later.blocks,
            self.records + later.records,
            self.no_key + later.no_key,
            self.incomplete + later.incomplete,
            (self.numbers[0], later.numbers[1]),
            (self.times[0], later.times[1]),
            self.keys + later.keys,
            np.fmin(self.least, later.least),
            np.fmax(self.most, later.most),
            self.budget + later.budget,
            self.counts + later.counts,
        )

    @property
    def rates(self) -> Rates:
        return Rates(*self.counts)

    @property
    def phase_error(self) -> tuple[float, float, float]:
        """The mean, the least and the most over its results."""
        return float(ratio(self.keys[1].sum(), self.keys[2].sum())), np.fmin(*self.least[1:]), np.fmax(*self.most[1:])


def ratio(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, np.nan)


def numbers_in(spans: list[Span]) -> int:
    return sum(span.last - span.first + 1 for span in spans)


class Timeline:
    """Bins that double in width whenever there would be too many."""

    def __init__(self) -> None:
        self.bins: list[Bin] = []
        self.width = 1

    def add(self, new: Bin) -> None:
        if self.bins and self.bins[-1].blocks < self.width:
            self.bins[-1] = self.bins[-1].joined(new)
            return
        if len(self.bins) == MOST_BINS:
            self.bins = list(map(Bin.joined, self.bins[::2], self.bins[1::2]))
            self.width *= 2
        self.bins.append(new)

    def whole(self) -> Bin:
        return reduce(Bin.joined, self.bins)

    def record_seconds(self) -> Floats:
        """How long a record lasts in each bin. The times of n records span n − 1 of them.

        Where a bin's records have a single time, the usual step from one bin to the next stands in.
        """
        first, last = np.array([part.times for part in self.bins]).T
        own = ratio(last - first, np.array([part.records - 1.0 for part in self.bins]))
        usual = np.median(first[1:] - last[:-1]) if len(first) > 1 else np.nan
        return np.where(own > 0, own, max(usual, 0))
