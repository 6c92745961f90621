"""Files of single detections that overlap. Their order is random, so a stretch that comes twice is a copy."""

import zlib
from collections.abc import Iterator

from qkdpost.model.batch import Events, Invalid
from qkdpost.support.errors import InputError

_STRETCH = 2048
_LEAST_PACKED = 128
"""A stretch that packs into fewer bytes is sorted or made up, and may well come twice."""


class EventCopies:
    """The first and the last events of each table of one run."""

    def __init__(self) -> None:
        self._ends: dict[int, str] = {}
        self._previous: tuple[bytes, str] | None = None

    def refuse(self, items: Iterator[Events | Invalid], name: str) -> Iterator[Events | Invalid]:
        """One table's events. Raises an InputError if it shares an end with an earlier table, or overlaps the last."""
        head, tail, count = b"", b"", 0
        for item in items:
            if isinstance(item, Events):
                if self._previous and self._previous[0] in tail + item.cells.tobytes():
                    raise _copy_of(self._previous[1])
                if count < _STRETCH and len(head := (head + item.cells[:_STRETCH].tobytes())[:_STRETCH]) == _STRETCH:
                    self._compare(head)
                tail, count = (tail + item.cells[-_STRETCH:].tobytes())[-_STRETCH:], count + len(item.cells)
            yield item
        self._compare(tail)
        self._ends |= {hash(end): name for end in (head, tail) if _is_random(end)}
        self._previous = (tail, name) if _is_random(tail) else None

    def _compare(self, end: bytes) -> None:
        if other := self._ends.get(hash(end)):
            raise _copy_of(other)


def _is_random(cells: bytes) -> bool:
    return len(zlib.compress(cells)) >= _LEAST_PACKED


def _copy_of(other: str) -> InputError:
    return InputError(f"it has a long stretch of the same detections as {other}, so they would count twice.")
