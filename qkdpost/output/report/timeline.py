"""A run of any length as a bounded number of bins of consecutive blocks."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES
from qkdpost.model import Result
from qkdpost.output.terminal import BUDGET_LABELS

MOST_BINS = 200
Floats = NDArray[np.float64]


@dataclass
class Bin:
    """Sums and extremes over consecutive blocks."""

    blocks: int
    no_key: int
    incomplete: int
    """Blocks with gaps or skipped records."""
    block_numbers: float
    times: float
    """The sums of the blocks' numbers and end times, whose means place the bin."""
    phase_errors: float
    least: Floats
    most: Floats
    """The extremes of the secure length and the phase error."""
    budget: Floats
    """In the order of BUDGET_LABELS."""
    counts: Floats
    """Detections, errors, pulses sent where Q is known, and those times Q; each by basis and intensity."""

    @classmethod
    def of(cls, result: Result) -> Self:
        size, rows = result.settings.protocol.size, []
        for basis in BASES:
            seen = result.observed[basis]
            pairs = list(zip(seen.sent, seen.gain, strict=True)) if seen.sent and seen.gain else [(0, None)] * size
            sent = [0 if gain is None else pulses for pulses, gain in pairs]
            rows.append((seen.detections, seen.errors, sent, [pulses * (gain or 0) for pulses, gain in pairs]))
        point = np.array([result.secure_length, result.estimates.phase_error], float)
        return cls(
            blocks=1,
            no_key=int(result.status != "key"),
            incomplete=int(bool(result.gaps or result.skipped)),
            block_numbers=float(result.block),
            times=result.time.last if result.time else np.nan,
            phase_errors=result.estimates.phase_error,
            least=point,
            most=point,
            budget=np.array([getattr(result.budget, name) for name in BUDGET_LABELS], float),
            counts=np.array(rows, float).swapaxes(0, 1),
        )

    def joined(self, other: "Bin") -> "Bin":
        return Bin(
            self.blocks + other.blocks,
            self.no_key + other.no_key,
            self.incomplete + other.incomplete,
            self.block_numbers + other.block_numbers,
            self.times + other.times,
            self.phase_errors + other.phase_errors,
            np.minimum(self.least, other.least),
            np.maximum(self.most, other.most),
            self.budget + other.budget,
            self.counts + other.counts,
        )

    @property
    def gain(self) -> Floats:
        """Q by basis and intensity, NaN where it is unknown."""
        return ratio(self.counts[3], self.counts[2])

    @property
    def error_rate(self) -> Floats:
        """E by basis and intensity, NaN without detections."""
        return ratio(self.counts[1], self.counts[0])

    @property
    def basis_error_rate(self) -> Floats:
        """E by basis, over all intensities."""
        return ratio(self.counts[1].sum(axis=1), self.counts[0].sum(axis=1))


def ratio(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, np.nan)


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
