"""What is remembered of the clock and of the arrival times, in a fixed amount of memory."""

import numpy as np

from qkdpost.sifting.buffer import Piece
from qkdpost.sifting.setup import Bytes, Floats, Setup

_MOST_POINTS, _POINTS_A_PIECE = 4096, 16
_BINS_A_GATE, _FEWEST_BINS, _MOST_BINS = 50, 200, 4000


class ClockHistory:
    """The placed pieces so far, which predict where the next lock lies."""

    def __init__(self, setup: Setup) -> None:
        self._period = setup.period
        self._points: list[tuple[int, int, float]] = []
        """Rows of a lock's number, a time and the position in the pattern then."""
        self._stride = self._pieces = self.locks = 0
        self._begin = self._end = 0, 0.0
        self._rate, self._rated_over = 1 / setup.period, 0
        self._pulses = self._time = 0.0

    def begin_lock(self, piece: Piece, offset: int) -> None:
        self.locks += 1
        self._begin = piece.begin_time, piece.base + offset + piece.begin
        self._remember(self._begin)

    def add(self, piece: Piece, offset: int) -> None:
        self._end = piece.end_time, piece.base + offset + piece.end
        self._pulses, self._time = (
            self._pulses + piece.end - piece.begin,
            self._time + piece.end_time - piece.begin_time,
        )
        # A very short lock tells less about the rate than an earlier long one does.
        if (span := self._end[0] - self._begin[0]) > min(self._rated_over, 1e6 * self._period):
            self._rate, self._rated_over = (self._end[1] - self._begin[1]) / span, span
        self._pieces += 1
        if self._pieces % 2**self._stride == 0:
            step = max(len(piece.times) // _POINTS_A_PIECE, _POINTS_A_PIECE)
            for time, position in zip(
                piece.times[step::step].tolist(), piece.positions[step::step].tolist(), strict=True
            ):
                self._remember((time, piece.base + offset + position))
            self._remember(self._end)

    def _remember(self, point: tuple[int, float]) -> None:
        self._points.append((self.locks, *point))
        if len(self._points) > _MOST_POINTS:
            self._points, self._stride = self._points[::2], self._stride + 1

    def predict(self, piece: Piece) -> tuple[float | None, float]:
        """The offset that a piece should have, and the pulses since the last one that was placed."""
        unseen = (piece.begin_time - self._end[0]) * self._rate
        return self._end[1] + unseen - (piece.base + piece.begin) if self.locks else None, unseen

    @property
    def rate_error(self) -> float:
        return self._pulses * self._period / self._time - 1 if self._time else 0.0

    def lateness(self) -> Floats:
        """Rows of seconds from pulse 0, and picoseconds behind a clock of the mean rate. NaN parts two locks."""
        locks = np.array([point[0] for point in self._points])
        times = np.array([time - self._points[0][1] for _, time, _ in self._points], float)
        positions = np.array([point[2] for point in self._points])
        late = times - (positions - positions[0]) * self._period / (1 + self.rate_error)
        rows = np.column_stack([positions * self._period * 1e-12, late])
        return np.insert(rows, np.flatnonzero(np.diff(locks)) + 1, np.nan, axis=0)


class Histogram:
    """Each detector's clicks across one period."""

    def __init__(self, setup: Setup) -> None:
        self._bins = int(min(max(_BINS_A_GATE / setup.gate, _FEWEST_BINS), _MOST_BINS))
        self.counts = np.zeros((len(setup.channels), self._bins), np.int64)

    def add(self, errors: Floats, detectors: Bytes) -> None:
        """Take the clicks' distances from their pulses, from −1/2 to 1/2."""
        cells = ((errors + 0.5) * (self._bins * (1 - 1e-12))).astype(np.int64)
        cells += detectors * np.int16(self._bins)
        self.counts += np.bincount(cells, minlength=self.counts.size).reshape(self.counts.shape)
