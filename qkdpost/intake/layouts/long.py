"""A row for each basis and intensity of each record. A record with a row amiss is never counted in part."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qkdpost.config import BASES, Basis, Config
from qkdpost.config.fields import TIMES, in_each_basis
from qkdpost.config.input import COUNTERS, OWN_LEAKAGE
from qkdpost.intake.layouts.cells import Cells, PerRecord, vector, widened
from qkdpost.intake.layouts.codes import BAD, Classifier, Codes, Value
from qkdpost.intake.layouts.found import KEYS, Found
from qkdpost.intake.layouts.rates import read_rates
from qkdpost.intake.layouts.record_keys import SeenRecords, identities
from qkdpost.model.batch import ABSENT, Invalid
from qkdpost.model.table import Array, Slab
from qkdpost.support.errors import InputError, shown

MOST_SCATTERED_ROWS = 2**19
"""A table whose records' rows are not together is sorted in memory, up to this size."""
_COUNTS = ("count", *(label for label in COUNTERS if label != "error_rate"))
_LEAKAGE = ("leaked_bits", *OWN_LEAKAGE)


class LongTable:
    def __init__(self, found: Found, config: Config, cells: Cells, extras: PerRecord) -> None:
        self._table, self._config, self._cells, self._extras = found.table, config, cells, extras
        self._origin, self._size = found.table.origin("row"), config.protocol.size
        self._stated, self._doubts = found.stated, found.doubts
        self._zero = config.input.missing_rows == "zero"
        roles = ("basis", "intensity", "error", "record", "error_rate", *_COUNTS)
        self._picks = {role: vector(role, found.columns[role][0]) for role in roles if role in found.columns}
        self._outcomes = 2 if "count" in self._picks else 1
        self._rows = 2 * self._size * self._outcomes
        """How many rows a record has."""
        self._key = next((role for role in KEYS if role in found.columns), None)
        self._leaking: set[Basis] = set()
        """The bases whose rows have had leakage."""
        self._seen = SeenRecords(self._key or "record")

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
        present = np.isin(np.arange(self._rows), rows.values["place"]).reshape(2, self._size, self._outcomes)
        mixed = bool(present.any(axis=1).all() and present.any(axis=(0, 2)).all())
        return self._zero and mixed and len(set(rows.values["key"][starts])) == len(starts)

    def _rows_of_file(self) -> Iterator[Slab | Invalid]:
        codes, picks = Codes(self._config, self._table), self._picks

        def place(basis: Value, intensity: Value, error: Value | None = None) -> int:
            index = codes.basis(basis)
            outcome = 0 if error is None else codes.bit(error, "error")
            return (index * self._size + codes.intensity(intensity, index)) * self._outcomes + outcome

        coded = [picks[role] for role in ("basis", "intensity", "error") if role in picks]
        classify = Classifier(coded, codes, place, self._table.unit("row"))
        key = next((pick for pick in (*picks.values(), *self._extras.picks) if pick.role == self._key), None)
        for slab in self._stated.slabs([*picks.values(), *self._extras.picks]):
            if isinstance(slab, Invalid):
                yield slab
                continue
            places, fault = classify(slab)
            self._stated.check_places(slab, places // self._outcomes)
            slab.faults.update({row: fault(row) for row in np.flatnonzero(places == BAD).tolist()})
            values = {role: widened(self._cells.counts(slab, picks[role])).ravel() for role in _COUNTS if role in picks}
            if "error_rate" in picks:
                rates = read_rates(slab, picks["error_rate"], self._config.input.error_rate_unit)
                values["error_rate"], values["half_step"] = (part.ravel() for part in rates)
            values |= self._extras.values(slab)
            records = [0] * len(slab) if key is None else identities(slab.values[key])
            if self._zero and None in records:
                raise InputError(f"{self._table.unit('row')} {slab.numbers[records.index(None)]}: {self._key} is empty")
            sources = values["source"].tolist() if "source" in values else [None] * len(slab)
            keys = np.fromiter(zip(sources, records, strict=True), object, len(slab))
            yield Slab(values | {"place": places, "key": keys}, slab.number_array(), slab.progress, slab.faults)

    def _records(self, rows: Slab) -> Iterator[Slab | Invalid]:
        order: dict[tuple[Any, Any], int] = {}
        owner = np.array([order.setdefault(key, len(order)) for key in rows.values["key"].tolist()])
        first_rows = np.unique(owner, return_index=True)[1]
        numbers = rows.number_array()[first_rows]
        sound = rows.values["place"] != BAD
        slots = (owner * self._rows + rows.values["place"])[sound]
        present = np.bincount(slots, minlength=len(order) * self._rows).reshape(len(order), -1)

        faults: dict[int, str] = {}
        for row, cause in sorted(rows.faults.items(), reverse=True):
            faults[int(owner[row])], numbers[owner[row]] = cause, rows.numbers[row]
        amiss = (present > 1) if self._zero else (present != 1)
        keys = list(order)
        for record in np.flatnonzero(amiss.any(axis=1)).tolist():
            place = int((present[record] > 1).argmax() if present[record].max() > 1 else amiss[record].argmax())
            faults.setdefault(record, self._amiss(keys[record][1], place, int(present[record, place])))
        for record, key in enumerate(keys):
            if repeat := self._seen.add(key):
                if self._zero:  # its first rows have counted as if they were all
                    raise InputError(f"{self._table.unit('row')} {numbers[record]}: {repeat}")
                faults[record] = repeat

        def grid(values: Array) -> Array:
            """The values as (records, bases, intensities, outcomes)."""
            full = np.zeros(present.size, values.dtype)
            full[slots] = values[sound]
            return full.reshape(len(order), 2, self._size, self._outcomes)

        values = {role: rows.values[role][first_rows] for role in ("seq", *TIMES, "source") if role in rows.values}
        for role in (*_COUNTS, "error_rate", "half_step"):
            for index, basis in enumerate(BASES if role in rows.values else ()):
                counts = grid(rows.values[role])[:, index]
                if role == "count":
                    values[f"{basis}.correct"], values[f"{basis}.errors"] = counts[..., 0], counts[..., 1]
                else:
                    values[f"{basis}.{role}"] = counts.max(axis=2)
        leakage = {role: grid(widened(rows.values[role])) for role in _LEAKAGE if role in rows.values}
        values |= self._leakage(leakage)
        for index, role in enumerate(in_each_basis("followed")):
            if role in rows.values:  # its rows may each give a part, so equal parts are added up too
                parts = grid(widened(rows.values[role]))[:, index].reshape(len(order), -1)
                values[role] = np.where(parts.max(axis=1) < 0, ABSENT, np.maximum(parts, 0).sum(axis=1))
        self._doubts.see_leakage(leakage.values(), self._config.protocol)
        if self._key == "record":
            self._doubts.see_records([record for _, record in keys], numbers.tolist())
        yield from Slab(values, numbers, rows.progress, faults).sound_parts(self._origin)

    def _leakage(self, columns: dict[str, Array]) -> dict[str, Array]:
        """Each record's figures. If both bases give key and the rows of both have leakage, each basis has its own."""
        protocol = self._config.protocol
        key_rows = dict(zip(_LEAKAGE, (BASES.index(protocol.key), 0, 1), strict=True))
        figures = {role: _figure(bits, bits[:, key_rows[role]]) for role, bits in columns.items()}
        if protocol.two_keys and columns.keys() == {"leaked_bits"}:
            x, z = (_figure(bits, bits) for bits in columns["leaked_bits"].swapaxes(0, 1))
            if not (self._leaking and self._config.input.cumulative):  # running totals cannot change their meaning
                self._leaking |= {basis for basis, bits in zip(BASES, (x, z), strict=True) if (bits > 0).any()}
            least, total = np.fmin(x, z), np.fmax(x, 0) + np.fmax(z, 0)
            single = np.where((least < ABSENT) | (total == 0), least, total)
            nothing = single.clip(ABSENT, 0)  # 0, or no figure at all
            three = (nothing, x, z) if len(self._leaking) == 2 else (single, nothing, nothing)
            figures = dict(zip(_LEAKAGE, three, strict=True))
        return figures

    def _amiss(self, record: Any, place: int, rows: int) -> str:
        basis, level, outcome = np.unravel_index(place, (2, self._size, self._outcomes))
        what = f"{BASES[basis]} at intensity {self._config.protocol.intensities_of(BASES[basis])[level]:g}"
        what += f" with error = {outcome}" if self._outcomes == 2 else ""
        owner = f"{self._key} {shown(record)}" if self._key else "the table"
        if rows:
            return (
                f"{owner} has a repeated row: {rows} for {what}. Delete the repeat, or if they are of different "
                "intervals, give the column that tells them apart as record in [input.names]."
            )
        advice = 'If rows that count 0 are left out, set [input] missing_rows = "zero".'
        return f"{owner} has a missing row, for {what}. {advice}"


def _figure(bits: Array, key: Array) -> Array:
    """A record's leakage if each of its `key` rows repeats it, and otherwise the sum of its rows."""
    bits, key = bits.reshape(len(bits), -1), key.reshape(len(key), -1)
    blank = (bits == ABSENT) | np.isnan(bits)
    given = np.where(blank, 0, bits)
    repeated = (key == given.max(axis=1, keepdims=True)).all(axis=1)
    total = np.where(repeated, key[:, 0], np.minimum(given, 2**53).sum(axis=1))
    total = np.where(given.min(axis=1) < 0, given.min(axis=1), total)
    return np.where(blank.any(axis=1) & (total == 0), bits.min(axis=1), total)
