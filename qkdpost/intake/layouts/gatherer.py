"""Sorting a table's labelled rows into records."""

from dataclasses import dataclass, field
from typing import Any

from qkdpost.intake.layouts.found import listed
from qkdpost.intake.layouts.record_keys import Key, SeenRecords
from qkdpost.model.table import Pick
from qkdpost.support.errors import InputError, shown

_MOST_OPEN = 2**16
"""Records whose rows are not together wait in memory, up to this many."""


@dataclass
class Gathered:
    """A record, with the number of its first row."""

    number: int
    cells: dict[Pick, Any] = field(default_factory=dict)
    labels: set[str] = field(default_factory=set)
    fault: str | None = None
    unread: dict[str, None] = field(default_factory=dict)
    """The labels of its rows that [input.names] does not ask for."""


class Gatherer:
    """Without a column that tells records apart, each begins with the first label."""

    def __init__(self, labels: list[str], key_name: str | None) -> None:
        self._labels, self._keyed = labels, key_name is not None
        self._open: dict[Key, Gathered] = {}
        self._seen = SeenRecords(key_name or "record", text_rises=False)
        self._ready: list[Gathered] = []
        self._count, self._latest = 0, ""
        self._between: Gathered | None = None
        """Without keys, the unread rows since the last one that was read."""

    def add(self, key: Key, label: str, number: int, cells: dict[Pick, Any]) -> None:
        if not self._keyed:
            self._count, self._between = self._count + (label == self._labels[0]), None
            key = None, self._count
        if not (key in self._open and self._open[key].labels) and (objection := self._seen.add(key)):
            cause = f"the row {shown(label)} is repeated, or its record is not told apart from an earlier one"
            self._ready.append(Gathered(number, fault=objection if self._keyed else cause))
            return
        record = self._record(key, number)
        if label in record.labels:
            record.fault = f"its record has the row {shown(label)} twice. Delete the repeat."
        record.labels.add(label)
        record.cells = cells | record.cells
        while len(record.labels) == len(self._labels) and key in self._open:
            self._close(next(iter(self._open)))  # those that it has overtaken will never be whole

    def pass_by(self, key: Key, label: str, number: int) -> None:
        """Take a row that is not read. A whole record of those has had its labels spelt anew, and must not vanish."""
        if self._keyed:
            if not self._seen.objection(key):
                self._record(key, number).unread[label] = None
            return
        if self._between and label in self._between.unread:
            self._refuse_unread(self._between)
            self._between = None
        self._between = self._between or Gathered(number)
        self._between.unread[label] = None

    def _record(self, key: Key, number: int) -> Gathered:
        if key not in self._open and len(self._open) >= _MOST_OPEN:
            raise InputError(f"over {_MOST_OPEN:,} records are incomplete or not together. Sort the table by record.")
        return self._open.setdefault(key, Gathered(number))

    def _refuse_unread(self, record: Gathered) -> None:
        if len(record.unread) >= len(self._labels):
            record.fault = (
                f"its record has the rows {listed(record.unread)} in place of {listed(self._labels)}. Spell them "
                "alike, or if they are no counts, list them in [input] ignore."
            )
            self._ready.append(record)

    def _close(self, key: Key) -> None:
        record = self._open.pop(key)
        if not record.labels:
            self._refuse_unread(record)
            return
        if missing := [label for label in self._labels if label not in record.labels]:
            record.fault = record.fault or f"its record has a missing row, for {listed(missing)}"
        elif not self._keyed:
            if (contents := repr(list(record.cells.values()))) == self._latest:
                record.fault = "it repeats the rows above, and would count twice. Delete it, or number the records."
            self._latest = contents
        self._ready.append(record)

    def finished(self, *, everything: bool = False) -> list[Gathered]:
        for key in list(self._open) if everything else ():
            self._close(key)
        ready, self._ready = self._ready, []
        return ready
