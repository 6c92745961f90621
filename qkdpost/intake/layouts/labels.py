"""The one reshaping step: what a table says in its rows becomes part of its names.

With [input] row_labels = ["intensity"], the cell of the row "decoy" in the column nZ is named "decoy/nZ". A table
with a row for each intensity, basis or counter, or any mix of those, then has a row for each record, like any other.
"""

import logging
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qkdpost.config.input import Input
from qkdpost.intake.layouts.cells import cell, vector
from qkdpost.intake.layouts.found import listed
from qkdpost.model.batch import Invalid
from qkdpost.model.table import MOST_COLUMNS, Array, Column, Pick, Sheets, Slab, Table, Where, plain_name
from qkdpost.model.vocabulary import names_leakage, statement_in
from qkdpost.support.errors import InputError
from qkdpost.support.numerals import parse_number
from qkdpost.support.validation import shown

MOST_LABELS = 200
_SAMPLE_ROWS = 2**15
_MOST_OPEN = 2**16
"""Records whose rows are not together wait in memory, up to this many. As many finished ones are remembered."""
_SUMMARY = re.compile(r"\b(totals?|sum|all)\b", re.IGNORECASE)
_PER_RECORD = ("record", "seq", "time", "source")
"""These columns keep their names. The first of the first three that a table has tells its records apart."""


def with_labels_in_names(table: Table, settings: Input) -> Table:
    """The table as [input] row_labels reshapes it, in each group that has those columns."""
    if not settings.row_labels:
        return table
    groups: dict[Where, list[Column]] = {}
    for column in table.columns:
        groups.setdefault(column.path[:-1], []).append(column)
    wanted = [plain_name(name) for name in settings.row_labels]
    reshaped: list[Table] = []
    for columns in groups.values():
        named = {plain_name(column.path[-1]): column for column in columns}
        if named.keys() >= set(wanted):
            labels = [named[name] for name in wanted]
            reshaped.append(LabelledRows(table.holder(labels[0]), columns, labels, settings))
    if not reshaped:
        raise InputError(f"[input] row_labels gives {listed(settings.row_labels)}, but no table has such columns")
    sheets = Sheets(table.name, table.container, reshaped)
    taken = {column for sheet in reshaped if isinstance(sheet, LabelledRows) for column in sheet.sources}
    sheets.attributes = [*table.attributes, *(column for column in table.columns if column not in taken)]
    return sheets


def label_text(value: Any, column: Column, decimal: str | None) -> str:
    """A label as names spell it, so that 0.50, "0,5" and 0.5 are one."""
    value = cell(value)
    value = column.labels.get(value, value)
    with suppress(ValueError):
        value = parse_number(value, decimal) if isinstance(value, str) else value
    return f"{value:.7g}" if isinstance(value, float) else "" if value is None else " ".join(str(value).split())


@dataclass
class _Record:
    number: int
    cells: dict[Pick, Any] = field(default_factory=dict)
    labels: set[str] = field(default_factory=set)
    fault: str | None = None


class LabelledRows(Table):
    """A record with a row amiss is never counted in part."""

    textual, rereadable = True, False

    def __init__(self, table: Table, columns: Sequence[Column], labels: Sequence[Column], settings: Input) -> None:
        self._table, self._settings = table, settings
        self.name, self.container, self.live = table.name, table.container, table.live
        self.decimal = table.decimal
        self._labels = [vector("label", column) for column in labels]
        rows = len(self._labels[0])
        if any(len(label) != rows for label in self._labels):
            raise InputError(f"[input] row_labels gives {listed(settings.row_labels)}, which differ in length")
        readable = [column for column in columns if not column.problem and column not in labels]
        picks = {
            column: pick
            for column in readable
            if not settings.ignores(column.name) and (pick := _along_rows(column, rows))
        }
        self.sources = [*labels, *picks]
        """The table's own columns that it stands for."""
        named = {plain_name(column.path[-1]): column for column in picks}
        roles = {role: named.get(plain_name(str(settings.names.get(role, role)))) for role in _PER_RECORD}
        kept = {role: picks[column] for role, column in roles.items() if column}
        key = next((kept[role] for role in _PER_RECORD[:-1] if role in kept), None)
        self._keys = [] if key is None else [key, *([kept["source"]] if "source" in kept else [])]

        sample = {pick: pick.read(0, min(rows, _SAMPLE_ROWS)) for pick in (*self._labels, *picks.values())}
        self._spellings: dict[str, str] = {}
        self._above = [""] * len(labels)
        texts = np.array(self._texts(sample, self._labels), object)
        self._above = [""] * len(labels)
        self._known = dict.fromkeys(texts.tolist())
        if len(self._known) > MOST_LABELS or len(self._known) * len(picks) > MOST_COLUMNS:
            raise InputError(
                f"{listed(settings.row_labels)} has over {MOST_LABELS} labels, or too many columns for each"
            )
        self._origins: dict[Column, tuple[str | None, Pick]] = {}
        for pick in picks.values():
            *above, name = pick.column.path
            for label in [None] if pick in kept.values() else self._known:
                if label and _SUMMARY.search(label) and statement_in(name):  # a sum of intensities states nothing
                    continue
                values = sample[pick][texts == (label if label is not None else next(iter(self._known), ""))]
                path = (*above, name if label is None else f"{label}/{name}")
                column = Column.of(path, values, row_axis=0, ceiling=pick.column.ceiling)
                self._origins[column] = label, pick
        self.columns = list(self._origins)

    def unit(self, row: str) -> str:
        return self._table.unit("row")

    def origin(self, row: str) -> str:
        return self._table.origin("row")

    def note(self, remark: str, level: int = logging.WARNING) -> None:
        self._table.note(remark, level)

    def _texts(self, values: dict[Pick, Array], picks: Sequence[Pick]) -> list[str]:
        columns = []
        for pick in picks:
            cells = values[pick].ravel().tolist()
            texts = {text: label_text(text, pick.column, self.decimal) for text in {c for c in cells if type(c) is str}}
            columns.append([texts[c] if type(c) is str else label_text(c, pick.column, self.decimal) for c in cells])
        return [self._label(parts) for parts in zip(*columns, strict=True)]

    def _label(self, parts: tuple[str, ...]) -> str:
        """A row's label as it was first spelt. A blank before another label is a merged cell, and is as above."""
        if parts[-1]:
            self._above = [part or above for part, above in zip(parts, self._above, strict=True)]
        label = "/".join(self._above if parts[-1] else parts)
        plain = unicodedata.normalize("NFKC", label).rstrip(".")
        plain = re.sub(r"[^\W\d_]{3,}", lambda word: word[0].casefold(), plain)  # but N and n may differ
        return (
            self._spellings.setdefault(plain, label)
            if len(self._spellings) <= MOST_LABELS
            else self._spellings.get(plain, label)
        )

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        wanted: dict[str | None, list[tuple[Pick, Pick]]] = {}
        for pick in picks:
            label, source = self._origins[pick.column]
            wanted.setdefault(label, []).append((pick, source))
        gatherer = _Gatherer([label for label in self._known if label in wanted], bool(self._keys))
        # The container needs to know what the columns count, to tell whole rows from room that is not yet filled.
        sources = {source: pick.role for pairs in wanted.values() for pick, source in pairs}
        sources |= dict.fromkeys((*self._labels, *self._keys), "record")
        asked = {source: Pick(role, source.column, source.axis) for source, role in sources.items()}
        for slab in self._table.slabs(list(asked.values())):
            if isinstance(slab, Invalid):
                yield slab
                continue
            values = {source: slab.values[pick] for source, pick in asked.items()}
            keys = self._texts_of_keys(values) if self._keys else [None] * len(slab)
            for row, (label, key) in enumerate(zip(self._texts(values, self._labels), keys, strict=True)):
                number = int(slab.numbers[row])
                if label not in self._known:
                    self._check_late(label, number)
                elif label in wanted:
                    pairs = (*wanted[label], *wanted.get(None, ()))
                    gatherer.add(key, label, number, {pick: values[source][row] for pick, source in pairs})
            yield from self._as_slabs(gatherer.finished(), picks, slab.progress)
        yield from self._as_slabs(gatherer.finished(everything=True), picks, None)

    def _texts_of_keys(self, values: dict[Pick, Array]) -> list[Any]:
        return list(zip(*(map(cell, values[pick].ravel().tolist()) for pick in self._keys), strict=True))

    def _check_late(self, label: str, number: int) -> None:
        if (names_leakage(label) or statement_in(label)) and not self._settings.ignores(label):
            raise InputError(
                f"{self.unit('')} {number}: {shown(label)} is not in the first rows. Give it in all records."
            )

    def _as_slabs(
        self, records: list[_Record], picks: Sequence[Pick], progress: float | None
    ) -> Iterator[Slab | Invalid]:
        if not records:
            return
        sound = next((record for record in records if not record.fault), None)
        rows = [sound if record.fault else record for record in records]
        values = {pick: _stacked([row.cells[pick] for row in rows if row]) for pick in picks} if sound else {}
        faults = {place: record.fault for place, record in enumerate(records) if record.fault}
        numbers = np.array([record.number for record in records])
        yield from Slab(values, numbers, progress, faults).sound_parts(self.origin(""))


def _along_rows(column: Column, rows: int) -> Pick | None:
    """The column with its rows first, if it has one value or one short list for each row."""
    axis = (
        column.row_axis
        if column.row_axis is not None
        else next((n for n, s in enumerate(column.shape) if s == rows), None)
    )
    return Pick("cell", column, axis) if axis is not None and column.shape[axis] == rows else None


def _stacked(cells: list[Any]) -> Array:
    """Cells as an array of their own type, whose maximum may be a clamped number."""
    if all(isinstance(item, np.generic | np.ndarray) for item in cells):
        return np.stack(cells)
    return np.fromiter(cells, object, len(cells))


class _Gatherer:
    """Sorts rows into records. Without a column that tells records apart, each begins with the first label."""

    def __init__(self, labels: list[str], keyed: bool) -> None:
        self._labels, self._keyed = labels, keyed
        self._open: dict[Any, _Record] = {}
        self._closed: dict[Any, None] = {}
        self._ready: list[_Record] = []
        self._count, self._latest = 0, ""

    def add(self, key: Any, label: str, number: int, cells: dict[Pick, Any]) -> None:
        if not self._keyed:
            key = self._count = self._count + (label == self._labels[0])
        if key in self._closed or (self._keyed and key[0] is None):
            cause = f"the row {shown(label)} is repeated, or its record is not told apart from an earlier one"
            self._ready.append(_Record(number, fault=cause))
            return
        record = self._open.setdefault(key, _Record(number))
        if label in record.labels:
            record.fault = f"its record has the row {shown(label)} twice. Delete the repeat."
        record.labels.add(label)
        record.cells = cells | record.cells
        if len(record.labels) == len(self._labels):
            while key in self._open:  # those that it has overtaken will never be whole
                self._close(next(iter(self._open)))
        elif len(self._open) > _MOST_OPEN:
            raise InputError(f"over {_MOST_OPEN:,} records are incomplete or not together. Sort the table by record.")

    def _close(self, key: Any) -> None:
        record = self._open.pop(key)
        if missing := [label for label in self._labels if label not in record.labels]:
            record.fault = record.fault or f"its record has a missing row, for {listed(missing)}"
        elif not self._keyed:
            if (contents := repr(list(record.cells.values()))) == self._latest:
                record.fault = "it repeats the rows above, and would count twice. Delete it, or number the records."
            self._latest = contents
        self._ready.append(record)
        self._closed[key] = None
        if len(self._closed) > 2 * _MOST_OPEN:
            self._closed = dict.fromkeys(list(self._closed)[_MOST_OPEN:])

    def finished(self, *, everything: bool = False) -> list[_Record]:
        for key in list(self._open) if everything else ():
            self._close(key)
        ready, self._ready = self._ready, []
        return ready
