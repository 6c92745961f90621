"""The one reshaping step: what a table says in its rows becomes part of its names.

With [input] row_labels = ["intensity"], the cell of the row "decoy" in the column nZ is named "decoy/nZ". A table
with a row for each intensity, basis or counter, or any mix of those, then has a row for each record, like any other.
"""

import logging
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from qkdpost.config.input import WINDOW, Input
from qkdpost.intake.layouts.cells import cell, vector
from qkdpost.intake.layouts.found import KEYS, listed
from qkdpost.intake.layouts.gatherer import Gathered, Gatherer
from qkdpost.intake.layouts.record_keys import Key, identities
from qkdpost.model.batch import Invalid
from qkdpost.model.table import MOST_COLUMNS, Array, Column, NotedRows, Pick, Sheets, Slab, Table, Where, plain_name
from qkdpost.model.vocabulary import bears_on_length, outcome_in, statement_in
from qkdpost.support.errors import InputError, shown
from qkdpost.support.numerals import parse_number

MOST_LABELS = 200
_SAMPLE_ROWS = 2**15
_SUMMARY = re.compile(r"\b(totals?|sum|all)\b", re.IGNORECASE)
_PER_RECORD = (*KEYS, "source", *WINDOW)
"""These columns keep their names."""


def with_labels_in_names(table: Table, settings: Input) -> Table:
    """The table as [input] row_labels reshapes it, in each group that has those columns."""
    if not settings.row_labels:
        return table
    groups: dict[Where, list[Column]] = {}
    for column in table.columns:
        groups.setdefault(column.path[:-1], []).append(column)
    wanted = [plain_name(name) for name in settings.row_labels]
    reshaped = []
    for columns in groups.values():
        named = {plain_name(column.path[-1]): column for column in columns}
        if named.keys() >= set(wanted):
            labels = [named[name] for name in wanted]
            reshaped.append(LabelledRows(table.holder(labels[0]), columns, labels, settings))
    if not reshaped:
        raise InputError(f"[input] row_labels gives {listed(settings.row_labels)}, but no table has such columns")
    sheets = Sheets(table.name, table.container, reshaped)
    taken = {column for sheet in reshaped for column in sheet.sources}
    sheets.attributes = [*table.attributes, *(column for column in table.columns if column not in taken)]
    return sheets


def label_text(value: Any, column: Column, decimal: str | None) -> str:
    """A label as names spell it, so that 0.50, "0,5" and 0.5 are one."""
    value = cell(value)
    value = column.labels.get(value, value)
    with suppress(ValueError):
        value = parse_number(value, decimal) if isinstance(value, str) else value
    return f"{value:.7g}" if isinstance(value, float) else "" if value is None else " ".join(str(value).split())


class LabelledRows(Table):
    """A record with a row amiss is never counted in part."""

    textual, rereadable = True, False

    def __init__(self, table: Table, columns: Sequence[Column], labels: Sequence[Column], settings: Input) -> None:
        self._table, self._settings = table, settings
        self.name, self.container, self.live = table.name, table.container, table.live
        self.decimal, self.row_name = table.decimal, table.unit("row")
        self._labels = [vector("label", column) for column in labels]
        rows = len(self._labels[0])
        if any(len(label) != rows for label in self._labels):
            raise InputError(f"[input] row_labels gives {listed(settings.row_labels)}, which differ in length")
        readable = [c for c in columns if not (c.problem or c in labels or settings.ignores(c.name))]
        picks = {column: pick for column in readable if (pick := _along_rows(column, rows))}
        self.sources = [*labels, *picks]
        """The table's own columns that it stands for."""
        named = {plain_name(column.path[-1]): column for column in picks}
        roles = {role: named.get(plain_name(str(settings.names.get(role, role)))) for role in _PER_RECORD}
        kept = {role: picks[column] for role, column in roles.items() if column}
        key = next((kept[role] for role in KEYS if role in kept), None)
        self._keys = [] if key is None else [key, *([kept["source"]] if "source" in kept else [])]

        sample = {pick: pick.read(0, min(rows, _SAMPLE_ROWS)) for pick in (*self._labels, *picks.values())}
        self._spellings: dict[str, str] = {}
        self._above = [""] * len(labels)
        texts = np.array(self._texts(sample), object)
        self._above = [""] * len(labels)
        self._known = dict.fromkeys(texts.tolist())
        if len(self._known) > MOST_LABELS or len(self._known) * len(picks) > MOST_COLUMNS:
            raise InputError(f"{listed(settings.row_labels)} has over {MOST_LABELS} labels, or too many columns each")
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

    def origin(self, row: str) -> str:
        return self._table.origin("row")

    def note(self, remark: str, level: int = logging.WARNING) -> None:
        self._table.note(remark, level)

    def _texts(self, values: dict[Pick, Array]) -> list[str]:
        columns = []
        for pick in self._labels:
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
        if len(self._spellings) <= MOST_LABELS:
            self._spellings.setdefault(plain, label)
        return self._spellings.get(plain, label)

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        wanted: dict[str | None, list[tuple[Pick, Pick]]] = {}
        for pick in picks:
            label, source = self._origins[pick.column]
            wanted.setdefault(label, []).append((pick, source))
        key_name = self._keys[0].column.name if self._keys else None
        gatherer = Gatherer([label for label in self._known if label in wanted], key_name)
        ignores = self._settings.ignores
        left_out = lru_cache(lambda label: not label or bool(_SUMMARY.search(label)) or ignores(label))
        # The container needs to know what the columns count, to tell whole rows from room that is not yet filled.
        sources = {source: pick.role for pairs in wanted.values() for pick, source in pairs}
        sources |= dict.fromkeys((*self._labels, *self._keys), "record")
        asked = {source: Pick(role, source.column, source.axis) for source, role in sources.items()}
        unread = NotedRows(self, "left out, since [input.names] has no such label")
        for slab in self._table.slabs(list(asked.values())):
            if isinstance(slab, Invalid):
                yield slab
                continue
            values = {source: slab.values[pick] for source, pick in asked.items()}
            keys = self._keys_in(values) if self._keys else [(None, None)] * len(slab)
            for row, (label, key) in enumerate(zip(self._texts(values), keys, strict=True)):
                number = int(slab.numbers[row])
                if label not in self._known and (bears_on_length(label) or outcome_in(label)) and not ignores(label):
                    complaint = f"{shown(label)} is not in the first rows. Give it in all records."
                    raise InputError(f"{self.row_name} {number}: {complaint}")
                if label in wanted:
                    pairs = (*wanted[label], *wanted.get(None, ()))
                    gatherer.add(key, label, number, {pick: values[source][row] for pick, source in pairs})
                    continue
                unread.add(number, label)
                if not left_out(label):
                    gatherer.pass_by(key, label, number)
            yield from self._as_slabs(gatherer.finished(), picks, slab.progress)
        yield from self._as_slabs(gatherer.finished(everything=True), picks, None)
        unread.report()

    def _keys_in(self, values: dict[Pick, Array]) -> list[Key]:
        records, *sources = (identities(values[pick]) for pick in self._keys)
        return list(zip(sources[0] if sources else [None] * len(records), records, strict=True))

    def _as_slabs(
        self, records: list[Gathered], picks: Sequence[Pick], progress: float | None
    ) -> Iterator[Slab | Invalid]:
        sound = next((record for record in records if not record.fault), None)
        rows = [sound if record.fault else record for record in records]
        values = {pick: _stacked([row.cells[pick] for row in rows if row]) for pick in picks} if sound else {}
        faults = {place: record.fault for place, record in enumerate(records) if record.fault}
        numbers = np.array([record.number for record in records])
        yield from Slab(values, numbers, progress, faults).sound_parts(self.origin(""))


def _along_rows(column: Column, rows: int) -> Pick | None:
    """The column with its rows first, if it has one value or one short list for each row."""
    axes = range(len(column.shape)) if column.row_axis is None else [column.row_axis]
    return next((Pick("cell", column, axis) for axis in axes if column.shape[axis] == rows), None)


def _stacked(cells: list[Any]) -> Array:
    """Cells as an array of their own type, whose maximum may be a clamped number."""
    if all(isinstance(item, np.generic | np.ndarray) for item in cells):
        return np.stack(cells)
    return np.fromiter(cells, object, len(cells))
