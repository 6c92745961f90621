"""What tells records apart in a table that has several rows for each, and which of them have come."""

from contextlib import suppress
from functools import cache
from typing import Any

from qkdpost.intake.layouts.cells import cell
from qkdpost.model.table import Array
from qkdpost.support.errors import shown

Key = tuple[Any, Any]
"""A source, and the record's number, name or time within that."""
_REMEMBERED = 2**16
"""Past this many records, their numbers must rise, so that memory stays flat and a repeat still shows."""


class SeenRecords:
    """Messages call the records' numbers `column`. Unless `text_rises`, a text such as a date may come in any order."""

    def __init__(self, column: str, *, text_rises: bool = True) -> None:
        self._column, self._text_rises = column, text_rises
        self._seen: set[Key] = set()
        self._before: set[Key] = set()
        """Those that `_seen` held when it was last full."""
        self._forgotten: dict[Any, Any] = {}
        """For each source, the highest record that is not in `_seen`."""

    def objection(self, key: Key) -> str | None:
        """Why this may not be a new record."""
        source, record = key
        if record is None:
            return f"{self._column} is empty"
        ordered = self._text_rises or not isinstance(record, str)
        if key in self._seen or (not ordered and key in self._before):
            return f"{self._column} {shown(record)} has repeated rows, apart from its first ones. Delete them."
        if ordered and source in self._forgotten and _rank(record) <= self._forgotten[source]:
            return (
                f"{self._column} {shown(record)} is out of order, so it may be a repeat. "
                f"Sort the table by {self._column}."
            )
        return None

    def add(self, key: Key) -> str | None:
        """Enter a new record, or return the objection to it."""
        if objection := self.objection(key):
            return objection
        if len(self._seen) == _REMEMBERED:
            for source, old in self._seen:
                self._forgotten[source] = max(_rank(old), self._forgotten.get(source, _rank(old)))
            self._before, self._seen = self._seen, set()
        self._seen.add(key)
        return None


def _rank(record: Any) -> tuple[Any, ...]:
    """Orders numbers by value, and names such as r9 and r10 as people would."""
    return (1, len(record), record) if isinstance(record, str) else (0, record)


def identities(values: Array) -> list[Any]:
    """What tells records apart, so that "7", 7 and 7.0 are one. None stands for a blank."""
    items = values.ravel().tolist()
    if values.dtype.kind in "iu":
        return list(items)
    of_text = cache(_identity)
    return [of_text(item) if type(item) is str else _identity(item) for item in items]


def _identity(value: Any) -> Any:
    value = cell(value)
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            value = kind(value)
            break
    return value if value == value else None
