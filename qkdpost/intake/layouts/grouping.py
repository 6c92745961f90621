"""Tables with several rows for each record. A record with a row amiss is never counted in part."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import Config
from qkdpost.config.fields import TIMES
from qkdpost.intake.layouts.cells import PerRecord, vector
from qkdpost.intake.layouts.codes import BAD, Classifier, Codes, Value
from qkdpost.intake.layouts.found import KEYS, Found
from qkdpost.intake.layouts.record_keys import SeenRecords, identities
from qkdpost.model.batch import ABSENT, Invalid
from qkdpost.model.table import Array, Pick, Slab, stepwise
from qkdpost.support.errors import Cause, InputError, Kind, shown

MOST_SCATTERED_ROWS = 2**19
"""A table whose records' rows are not together is sorted in memory, up to this size."""


class Grid(NamedTuple):
    """Where some rows belong among their records."""

    shape: tuple[int, ...]
    """The number of records, and then the shape of one."""
    sound: Array
    slots: Array
    """For each sound row, its place in the flattened shape."""

    def of(self, values: Array, fill: int = 0) -> Array:
        """The rows' values in that shape, with `fill` for a row that is left out."""
        full = np.full((np.prod(self.shape), *values.shape[1:]), fill, values.dtype)
        full[self.slots] = values[self.sound]
        return full.reshape(*self.shape, *values.shape[1:])


class GroupedRows(ABC):
    """Sorts rows into records. Each row has a place in an array of bases, intensities and outcomes."""

    _codes: Codes
    _coded: list[Pick]
    """The columns that say a row's place."""
    _counted: list[Pick]

    def __init__(self, found: Found, config: Config, extras: PerRecord, needed: Array) -> None:
        """`needed` is that array, and true for each place at which a record must have a row."""
        self._table, self._config, self._extras = found.table, config, extras
        self._origin, self._needed = found.table.origin("row"), needed
        self._stated, self._doubts = found.stated, found.doubts
        self._zero = config.input.missing_rows == "zero"
        self._rows = int(needed.sum())
        """How many rows a record has."""
        self._key = next((role for role in KEYS if role in found.columns), None)
        self._record_picks = [vector("record", column) for column in found.columns.get("record", ())]
        self._seen = SeenRecords(self._key or "record")

    @abstractmethod
    def _place(self, **codes: Value) -> int:
        """The place of a row with these codes."""

    @abstractmethod
    def _counts_in(self, slab: Slab, places: Array) -> dict[Any, Array]:
        """What some rows count, by our names."""

    @abstractmethod
    def _counters(self, rows: Slab, grid: Grid) -> dict[str, Array]:
        """The counters of the records that some rows make."""

    @abstractmethod
    def _describe(self, place: int) -> str:
        """What the row at a place counts."""

    def _rows_of_file(self) -> Iterator[Slab | Invalid]:
        classify = Classifier(self._coded, self._codes, self._place, self._table.unit("row"))
        picks = [*self._coded, *self._counted, *self._record_picks, *self._extras.picks]
        return stepwise(self._stated.slabs(picks), lambda slab: [self._keyed(slab, classify)])

    def _keyed(self, slab: Slab, classify: Classifier) -> Slab:
        """Some rows with their counts, their places, and the records that they belong to."""
        places = np.zeros(len(slab), np.uint8)
        if self._coded:
            places, fault = classify(slab)
            slab.faults.update({row: fault(row) for row in np.flatnonzero(places == BAD).tolist()})
        if min(self._needed.shape[:2]) > 1:
            self._stated.check_places(slab, places // self._needed.shape[2])
        values = self._counts_in(slab, places) | self._extras.values(slab)
        if not self._coded:  # each row is a record
            return replace(slab, values=values)
        key = next((pick for pick in (*self._record_picks, *self._extras.picks) if pick.role == self._key), None)
        records = [0] * len(slab) if key is None else identities(slab.values[key])
        if self._zero and None in records:
            raise InputError(f"{self._table.unit('row')} {slab.numbers[records.index(None)]}: {self._key} is empty")
        sources = values["source"].tolist() if "source" in values else [None] * len(slab)
        keys = np.fromiter(zip(sources, records, strict=True), object, len(slab))
        return Slab(values | {"place": places, "key": keys}, slab.number_array(), slab.progress, slab.faults)

    def slabs(self) -> Iterator[Slab | Invalid]:
        held: list[Slab] = []
        together = False
        for slab in self._rows_of_file():
            if isinstance(slab, Invalid):
                if self._zero:
                    place = slab.message.removeprefix(f"{self._table.name}, ")
                    raise InputError(f'{place}. With missing_rows = "zero", skipping it could hide errors.')
                yield slab
                continue
            rows = Slab.joined([*held, slab])
            keys = rows.values["key"]
            starts = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist()]
            ends_whole = self._table.live and len(rows) - starts[-1] == self._rows
            cut = len(rows) if ends_whole else starts[-1]
            together = together or (len(rows) > MOST_SCATTERED_ROWS and self._are_only_sparse(rows, starts))
            if 2 * cut <= self._rows * (len(starts) - 1) and not together:
                cut = 0  # the rows of a record are not together, so wait for the rest
            if not cut and len(rows) > MOST_SCATTERED_ROWS:
                if len(starts) == 1:
                    yield from self._records(rows)
                raise InputError(
                    f"its records' rows are incomplete or not together, and over {MOST_SCATTERED_ROWS:,} rows are "
                    "too many to sort. Sort the table by record."
                )
            if cut:
                yield from self._records(rows[:cut])
            held = [rows[cut:]] if cut < len(rows) else []
        if held:
            yield from self._records(held[0])

    def _are_only_sparse(self, rows: Slab, starts: list[int]) -> bool:
        """Whether records are short because zeros are left out. In any other order, some kinds of row come last."""
        present = np.isin(np.arange(self._needed.size), rows.values["place"]).reshape(self._needed.shape)
        mixed = bool(np.all(present.any(axis=1) >= self._needed.any(axis=1)) and present.any(axis=(0, 2)).all())
        return self._zero and mixed and len(set(rows.values["key"][starts])) == len(starts)

    def _records(self, rows: Slab) -> Iterator[Slab | Invalid]:
        order: dict[tuple[Any, Any], int] = {}
        owner = np.array([order.setdefault(key, len(order)) for key in rows.values["key"].tolist()])
        first_rows = np.unique(owner, return_index=True)[1]
        numbers = rows.number_array()[first_rows]
        sound = rows.values["place"] != BAD
        slots = (owner * self._needed.size + rows.values["place"])[sound]
        present = np.bincount(slots, minlength=len(order) * self._needed.size).reshape(len(order), -1)

        faults: dict[int, str] = {}
        for row, cause in sorted(rows.faults.items(), reverse=True):
            faults[int(owner[row])], numbers[owner[row]] = cause, rows.numbers[row]
        amiss = (present > 1) | ((present == 0) & self._needed.ravel() & (not self._zero))
        keys = list(order)
        for record in np.flatnonzero(amiss.any(axis=1)).tolist():
            place = int((present[record] > 1).argmax() if present[record].max() > 1 else amiss[record].argmax())
            faults.setdefault(record, self._amiss(keys[record][1], place, int(present[record, place])))
        for record, key in enumerate(keys):
            if repeat := self._seen.add(key):
                if self._zero:  # its first rows have counted as if they were all
                    raise InputError(f"{self._table.unit('row')} {numbers[record]}: {repeat}")
                faults[record] = repeat

        values = {role: rows.values[role][first_rows] for role in ("seq", *TIMES, "source") if role in rows.values}
        values |= self._counters(rows, Grid((len(order), *self._needed.shape), sound, slots))
        if self._key == "record":
            self._doubts.see_records([record for _, record in keys], numbers.tolist())
        yield from Slab(values, numbers, rows.progress, faults).sound_parts(self._origin)

    def _amiss(self, record: Any, place: int, rows: int) -> str:
        what, owner = self._describe(place), f"{self._key} {shown(record)}" if self._key else "the table"
        if rows:
            return (
                f"{owner} has a repeated row: {rows} for {what}. Delete the repeat, or if they are of different "
                "intervals, give the column that tells them apart as record in [input.names]."
            )
        advice = 'If rows that count 0 are left out, set [input] missing_rows = "zero".'
        return Cause(f"{owner} has a missing row, for {what}. {advice}", Kind.MISSING_ROW)


def sum_of_rows(parts: Array) -> Array:
    """Each record's sum, or ABSENT if all its rows are blank. Rows may each give a part, so equal ones add up too."""
    parts = parts.reshape(len(parts), -1)
    return np.where(parts.max(axis=1) < 0, ABSENT, np.clip(parts, 0, 2**53).sum(axis=1))


def leakage_figure(bits: Array, key: Array) -> Array:
    """A record's leakage if each of its `key` rows repeats it, and otherwise the sum of its rows."""
    bits, key = bits.reshape(len(bits), -1), key.reshape(len(key), -1)
    blank = (bits == ABSENT) | np.isnan(bits)
    given = np.where(blank, 0, bits)
    repeated = (key == given.max(axis=1, keepdims=True)).all(axis=1)
    total = np.where(repeated, key[:, 0], np.minimum(given, 2**53).sum(axis=1))
    total = np.where(given.min(axis=1) < 0, given.min(axis=1), total)
    return np.where(blank.any(axis=1) & (total == 0), bits.min(axis=1), total)
