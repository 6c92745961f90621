"""Records without a seq that were saved twice. Only their times and their counts can show it."""

import logging
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice

import numpy as np

from qkdpost.model.batch import Batch, Invalid, split_around
from qkdpost.model.table import Array
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

_DISTINCTIVE = 1000
"""Records with fewer detections may agree by chance."""
_REMEMBERED = 2**16
"""Times are compared with this many of a run's first records, and as many of its latest."""


def _distinctive_counts(batch: Batch) -> Array:
    """Each record's counts in a row, or zeros if they are too few to tell it by."""
    x, z = batch.counters["X"], batch.counters["Z"]
    counts = np.hstack([x.detections, z.detections, x.errors, z.errors])
    return np.asarray(counts * (counts[:, : counts.shape[1] // 2].sum(axis=1, dtype=float) >= _DISTINCTIVE)[:, None])


class CopiedGroups:
    """The groups of one file that are joined into a run."""

    def __init__(self) -> None:
        self._openings: dict[bytes, str] = {}

    def refuse(self, opening: Batch, group: str) -> None:
        """Raise an InputError if a group's first record is that of an earlier group, with no other time."""
        first = _distinctive_counts(opening[:1])
        time = b"" if opening.time is None else opening.time[:1].tobytes()
        if first.any() and (other := self._openings.setdefault(first.tobytes() + time, group)) != group:
            raise InputError(f"it opens with the same counts as {other}, so they would count twice.")


class Repeats:
    """What the files of one run have held so far."""

    def __init__(self) -> None:
        self._openings: dict[bytes, tuple[str, bytes]] = {}
        self._lone: dict[bytes, str] = {}
        self._first: list[Batch] = []
        self._latest: list[Batch] = []
        self._clock = -np.inf
        self._behind = False
        """Whether the latest record's time was before the latest time seen."""

    def refuse(self, items: Iterator[Batch | Invalid], name: str, *, live: bool = False) -> Iterator[Batch | Invalid]:
        """One table's records, with an Invalid in the place of each repeat. Raises an InputError if it is a copy."""
        if not live and (head := list(islice(items, 1))):
            if isinstance(first := head[0], Batch) and len(first) == 1 and first.seq is None:
                head += islice(items, 1)
                if len(head) == 1:
                    self._compare_lone(first, name)
            items = chain(head, items)
        for index, item in enumerate(items):
            if isinstance(item, Invalid) or item.seq is not None:
                yield item
                continue
            if index == 0:
                self._compare_openings(_distinctive_counts(item[:2]), name)
            cause = "it repeats an earlier record's time and counts, and would count twice."
            yield from split_around(item, self._repeated_rows(item), partial(item.blame, cause=cause))

    def _compare_lone(self, record: Batch, name: str) -> None:
        """Files of one record are copies if they say the same, as they would be if they had the same bytes."""
        counts, time = _distinctive_counts(record), b"" if record.time is None else record.time.tobytes()
        key = counts.tobytes() + time + repr(record.sources).encode()
        if counts.any() and (other := self._lone.setdefault(key, name)) != name:
            raise InputError(f"it holds the same record as {other}, which would count twice.")

    def _compare_openings(self, rows: Array, name: str) -> None:
        first, second = rows[0].tobytes(), rows[-1].tobytes()
        if not rows[0].any():
            return
        other, its_second = self._openings.setdefault(first, (name, second))
        if other != name and first != second == its_second:
            raise InputError(f"it opens with the same records as {other}, so they would count twice.")
        if other != name:  # constant counts are made up, and one record is little to go by
            log.warning(
                "%s opens with the same counts as %s. If it has the same records, they count twice.", name, other
            )

    def _repeated_rows(self, batch: Batch) -> list[int]:
        """The rows at which the clock has gone back to an earlier record with the same counts."""
        if batch.time is None:
            return []
        clock = np.fmax.accumulate(np.append(self._clock, batch.time))
        behind = np.append(self._behind, batch.time < clock[:-1])
        self._clock, self._behind = clock[-1], bool(behind[-1])
        earlier = [*self._first, *self._latest]
        self._remember(batch)
        if not behind.any():
            return []
        # The latest time of an earlier stretch is repeated too, once the clock catches up with it.
        times, known, repeated = batch.time[batch.time <= clock[:-1]], set(), []
        for part in (*earlier, batch):
            assert part.time is not None
            near = np.flatnonzero(np.isin(part.time, times))
            for row, time, counts in zip(
                near.tolist(), part.time[near].tolist(), _distinctive_counts(part[near]), strict=True
            ):
                if part is batch and (time, counts.tobytes()) in known and counts.any():
                    repeated.append(row)
                known.add((time, counts.tobytes()))
        return repeated

    def _remember(self, batch: Batch) -> None:
        # A live input comes a record at a time, so the number of batches is limited too.
        if len(self._first) < 256 and sum(map(len, self._first)) < _REMEMBERED:
            self._first.append(batch)
            return
        self._latest.append(batch)
        while len(self._latest) > 256 or sum(map(len, self._latest[1:])) >= _REMEMBERED:
            del self._latest[0]
