"""Where blocks and records lie along a chart."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from matplotlib import dates
from numpy.typing import ArrayLike

from qkdpost.output.report.run import Run
from qkdpost.output.report.series import Series
from qkdpost.output.report.timeline import Floats

_PAUSE = 8
"""A step of over so many usual ones is a pause."""
_READABLE_SECONDS = 1e5
"""Times below this are shown as they stand, as those of a pass are."""


def is_dated(first: float, last: float) -> bool:
    """Whether times look like seconds since 1970, and not like a clock that started with the run."""
    return 1e9 < first <= last < 1e10


@dataclass
class Clock:
    """How a page shows times."""

    label: str
    origin: float = 0.0
    dated: bool = False

    @classmethod
    def of(cls, run: Run, series: Series | None) -> Self:
        times = [*(run.period or ()), *(series.times if series and series.times is not None else ())] or [0.0]
        first, last = min(times), max(times)
        if is_dated(first, last) and last - first > 60:
            return cls("time (UTC)", dated=True)
        if max(-first, last) < _READABLE_SECONDS:
            return cls("time (s)")
        return cls("seconds since the first record", first)

    def __call__(self, times: Floats) -> Floats:
        if self.dated:
            return np.asarray(dates.date2num((times * 1e6).astype("datetime64[us]")))  # type: ignore[no-untyped-call]
        return times - self.origin


@dataclass
class Abscissa:
    """Each value's place along a chart: a point, or a span."""

    places: Floats
    """A row for each value, with its point or with its start and end."""
    label: str
    clock: Clock | None = None
    pauses: list[int] = field(default_factory=list)
    """The values that come after a pause, which no line crosses."""

    @classmethod
    def of_blocks(cls, run: Run, clock: Clock) -> Self:
        """Each block over its span of time where the records give one, and else at its number."""
        bins = run.timeline.bins
        if run.seconds:
            first, last = np.array([part.times for part in bins]).T
            step = run.timeline.record_seconds()
            pauses = np.flatnonzero(first[1:] - last[:-1] > _PAUSE * np.fmax(step[:-1], step[1:]))
            ends = np.append(first[1:], last[-1] + step[-1])
            ends[pauses] = (last + step)[pauses]
            if (ends >= first).all():
                return cls(clock(np.column_stack([first, ends])), clock.label, clock, (pauses + 1).tolist())
        spans = np.array([part.numbers for part in bins], float) + np.array([-0.5, 0.5])
        return cls(spans, "block", None, (np.flatnonzero(spans[1:, 0] > spans[:-1, 1]) + 1).tolist())

    @classmethod
    def of_records(cls, series: Series, clock: Clock) -> Self:
        """Each point at its first record's time, and else at that record's place in the run."""
        if (times := series.times) is None:
            places = np.arange(series.size, dtype=float) * series.width
            return cls(places[:, None], "sifted bits so far" if series.unit == "bits" else "record")
        steps = np.diff(times)
        pauses = np.flatnonzero(steps > _PAUSE * np.median(steps[steps > 0])) + 1
        return cls(clock(times)[:, None], clock.label, clock, pauses.tolist())

    @property
    def middles(self) -> Floats:
        return np.asarray(self.places.mean(axis=1))

    @property
    def corners(self) -> Floats:
        """The corners of a line."""
        return self._broken(self.places)

    def heights(self, values: ArrayLike) -> Floats:
        """The heights of those corners."""
        return self._broken(np.broadcast_to(np.asarray(values, float)[:, None], self.places.shape))

    def _broken(self, rows: Floats) -> Floats:
        return np.insert(rows, self.pauses, np.nan, axis=0).ravel()
