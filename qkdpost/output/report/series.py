"""The records of a run of any length, as a bounded number of points."""

from typing import Literal

import numpy as np

from qkdpost.config import BASES
from qkdpost.model.batch import ABSENT, Batch
from qkdpost.output.report.run import Run
from qkdpost.output.report.timeline import MOST_BINS, Floats, Rates, ratio

# Records count as equally long if this share of the steps between points lie this close to the usual one.
# The rest are taken for gaps and pauses.
_REGULAR_SHARE, _REGULAR_WITHIN = 0.95, 0.25


class Series:
    """Sums over consecutive records, in points that double in width whenever there would be too many.

    Single detections come summed into records that mean nothing of themselves. For those, a point's width is in key
    bits or in seconds, and no record may reach across two points.
    """

    def __init__(self, run: Run, unit: Literal["records", "bits", "seconds"] = "records", width: float = 1) -> None:
        self._run, self._key = run, BASES.index(run.key_basis)
        self.unit, self.width = unit, width
        self.period: tuple[float, float] | None = None
        """Where the unit is seconds, the times of the first and the latest detection. The caller keeps it."""
        self._counts = np.zeros((MOST_BINS, 4, len(BASES), run.settings.protocol.size))
        """Detections, errors, pulses sent, and the detections of the records that had those."""
        self._records = np.zeros((MOST_BINS, 2))
        """All of a point's records, and those within the results' blocks."""
        self._times = np.full(MOST_BINS, np.nan)
        """That of a point's first record."""
        self.records = self.bits = self.size = 0
        self._within = np.zeros(run.settings.protocol.size)

    def add(self, batch: Batch) -> None:
        """Take the run's next records, as they were counted."""
        if not len(batch):
            return
        key = batch.counters[self._run.key_basis].detections
        bits = key.sum(axis=1)
        after = float(self.bits) + bits.cumsum(dtype=float)
        within = (after > self._run.offsets[0]) | (not self._run.offsets[0])
        within &= after - bits < self._run.offsets[1]
        within |= (after == self._run.offsets[1]) & (bits == 0)
        if self.period and batch.time is not None:
            places = batch.time - self.period[0]
        else:
            places = after - bits if self.unit == "bits" else self.records + np.arange(len(batch), dtype=float)
        points, starts = np.unique((places // self.widen_for(places[-1])).astype(int), return_index=True)

        def sums(values: np.ndarray) -> Floats:
            return np.asarray(np.add.reduceat(values, starts, dtype=float))

        for index, basis in enumerate(BASES):
            counts = batch.counters[basis]
            columns = [counts.detections, counts.errors]
            if counts.sent is not None:
                known = counts.sent[:, :1] != ABSENT
                columns += [counts.sent * known, counts.detections * known]
            self._counts[points, : len(columns), index] += np.stack([sums(column) for column in columns], axis=1)
        if batch.time is not None:
            new = self._records[points, 0] == 0
            self._times[points[new]] = batch.time[starts[new]]
        self._records[points] += np.stack([np.diff(starts, append=len(batch)), sums(within)], axis=1)
        self._within += within.astype(float) @ key
        self.records, self.bits, self.size = self.records + len(batch), int(after[-1]), int(points[-1]) + 1

    def widen_for(self, place: float) -> float:
        """Join neighbouring points until there is one for this place, and return their width."""
        while place // self.width >= MOST_BINS:
            for values in (self._counts, self._records):
                values[: MOST_BINS // 2], values[MOST_BINS // 2 :] = values[::2] + values[1::2], 0
            self._times[: MOST_BINS // 2], self._times[MOST_BINS // 2 :] = self._times[::2].copy(), np.nan
            self.width *= 2
        return self.width

    @property
    def rates(self) -> Rates:
        """The counts of each point. Q has the same meaning as in a result."""
        detections, errors, sent, detected = self._counts[: self.size].swapaxes(0, 1)
        if share := self._run.settings.receiver_share:
            shares = np.where(np.arange(len(BASES)) == self._key, share, 1 - share)
        else:
            pulses = sent.sum(axis=2)
            shares = ratio(pulses, pulses.sum(axis=1, keepdims=True) * pulses.all(axis=1, keepdims=True))
        return Rates(detections, errors, sent * shares[..., None], detected)

    @property
    def records_a_point(self) -> Floats:
        return self._records[: self.size, 0]

    @property
    def outside(self) -> Floats:
        """For each point, 1 if it has records and none is within the results' blocks."""
        return np.where(self._records[: self.size, 1], 0.0, self.records_a_point > 0)

    @property
    def times(self) -> Floats | None:
        """When each point starts. None unless each has a time, and the clock advances and never goes back."""
        times = self.period[0] + self.width * np.arange(self.size) if self.period else self._times[: self.size]
        return times if self.size > 1 and (np.diff(times) >= 0).all() and times[-1] > times[0] else None

    @property
    def record_seconds(self) -> float | None:
        """How long a record lasts, if they all last about as long."""
        if self.times is None or self.unit != "records":
            return None
        steps = np.diff(self.times) / self.records_a_point[:-1]
        usual = float(np.median(steps))
        regular = np.abs(steps - usual) <= _REGULAR_WITHIN * usual
        return float(steps[regular].mean()) if usual and regular.mean() >= _REGULAR_SHARE else None

    @property
    def seconds_a_point(self) -> Floats | None:
        """How long the counts of each point took, if that is known. NaN for a last point that is mostly empty."""
        if self.period and self.times is not None:
            seconds = np.minimum(self.width, self.period[1] - self.times)
            return np.where(seconds > self.width / 2, seconds, np.nan)
        return self.records_a_point * each if (each := self.record_seconds) else None

    @property
    def mismatch(self) -> str | None:
        """A warning, if these are not the records that gave the results."""
        run = self._run
        if self.bits < run.offsets[1]:
            fault = f"they hold {self.bits:,} sifted bits in {run.key_basis}, and the results need {run.offsets[1]:,}"
        elif self.unit != "records" or run.absent or np.allclose(self._within, run.key_detections, rtol=1e-12, atol=0):
            return None
        else:
            fault = f"their detections in {run.key_basis} do not add up to those of the blocks"
        return f"The records given are not exactly those that gave these results: {fault}."
