"""The records with which a tagger marks the tags that it lost."""

import numpy as np
from numpy.typing import NDArray

from qkdpost.model.table import Array
from qkdpost.model.tags import Lost
from qkdpost.tags.raw import Event, Places


class Overflows:
    """Follows the marks through a series of files. An overflow may end in a later file than it began."""

    def __init__(self) -> None:
        self._open: tuple[int, str] | None = None
        """The start of an overflow that has not ended, and its place."""
        self._last: int | None = None
        """The time of the last record."""

    @property
    def is_open(self) -> bool:
        return self._open is not None

    def clicks(
        self, times: NDArray[np.int64], events: Array | None, places: Places
    ) -> tuple[NDArray[np.bool_] | None, list[Lost]]:
        """Which records are clicks outside any overflow, or None if all are, and the overflows that have ended."""
        before, self._last = int(times[0]) if self._last is None else self._last, int(times[-1])
        if events is None or not (self._open or events.any()):
            return None, []
        kept, lost, since = np.asarray(events == Event.TAG), [], 0
        for row in np.flatnonzero(events).tolist():
            event, time = events[row], int(times[row])
            if event == Event.ERROR:
                raise places.refusal(
                    row, "the tagger reports an error, after which its time is invalid. End the run here."
                )
            if self._open is None:
                # Without a mark of its beginning, the loss may reach back to the record before.
                start = time if event == Event.OVERFLOW_BEGIN else min(time, int(times[row - 1]) if row else before)
                self._open, since = (start, places.of(row)), row
            if event in (Event.OVERFLOW_END, Event.LOST_BEFORE):
                kept[since:row] = False
                lost.append(Lost(self._open[0], max(time, self._open[0]), f"{self._open[1]}: the tagger overflowed"))
                self._open = None
        if self._open:
            kept[since:] = False
        return kept, lost

    def unended(self) -> list[Lost]:
        """An overflow that lasts to the end of the run."""
        if self._open is None or self._last is None:
            return []
        start, place = self._open
        return [Lost(start, max(start, self._last), f"{place}: the tagger overflowed until the end of the run")]
