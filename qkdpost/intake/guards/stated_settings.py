"""The intensities and probabilities that a table notes beside its counts, against the config's."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.input import PER_BASIS
from qkdpost.config.protocol import MOST_INTENSITIES, basis_of
from qkdpost.model.batch import Invalid
from qkdpost.model.stated import (
    Floats,
    agrees,
    as_floats,
    contradiction,
    refuse_other_fields,
    refuse_other_settings,
    refuse_worse_efficiency,
    settings_in,
)
from qkdpost.model.table import Array, Column, Pick, Slab, Table
from qkdpost.model.vocabulary import names_efficiency, statement_in
from qkdpost.support.errors import InputError, reworded

_ROWS_AT_ONCE = 2**16
_DECIMAL_IN_NAME = re.compile(r"(?<![\d.,])\d(?:[.,p]\d+(?:e-\d+)?|e-\d+)(?![\d.,])")


def intensities_in_names(names: Sequence[str]) -> list[float | None]:
    """The number in each of some names such as nZ_0.48 and nZ_0.16, where they differ by one."""
    found = [_DECIMAL_IN_NAME.findall(name) for name in names]
    shared = set(found[0]).intersection(*found[1:])
    own = [[text for text in texts if text not in shared] for texts in found]
    return [float(re.sub("[,p]", ".", texts[0])) if len(texts) == 1 else None for texts in own]


class StatedSettings:
    """Checks the columns that state settings: those of a finished file at once, and a text's as its rows are read."""

    def __init__(self, table: Table, unused: Sequence[Column], config: Config, *, measured: bool = False) -> None:
        """`table` holds the counts, and `unused` are the columns and attributes near them that no layout reads.

        If the leakage is `measured`, the efficiency that they state does not matter.
        """
        self._efficiency = math.inf if measured else config.security.ec_efficiency
        self._table, self._config, self._protocol = table, config, config.protocol
        self.slabs_of = table.slabs
        """Gives the rows that are to be checked."""
        stating = [column for column in unused if not column.problem and states_a_setting(column.name)]
        own = set(table.columns) if table.textual and stating else set()
        self._picks = [Pick("stated", column, 0) for column in stating if column in own]
        self.check([column for column in stating if column not in own])

    def check_names(self, columns: Mapping[str, list[Column]]) -> None:
        """A list of columns may carry its intensities in its names."""
        for role in PER_BASIS:
            if len(listed := columns.get(role, ())) != self._protocol.size:
                continue
            basis = basis_of(role)
            for index, mean in enumerate(intensities_in_names([column.name for column in listed])):
                if mean is None or self._config.input.ignores("intensities"):
                    continue
                if not agrees(np.array(mean), self._protocol, "intensities", basis, index):
                    name = f"the name {listed[index].name}, at place {index + 1} of {role},"
                    raise contradiction(name, "intensities", [mean], self._protocol, basis, "intensities")

    def check(self, columns: Sequence[Column], start: int = 0) -> None:
        """Check whole columns, or from a row on those that have one for each record."""
        small = {c.name: self._rows(c, c.whole()) for c in columns if _is_small(c) and c.stored(None)}
        self._refuse(small)
        large = {column: int(np.argmax(column.shape)) for column in columns if not _is_small(column)}
        ends = {c: c.stored(axis) for c, axis in large.items()}
        for first in range(start, max(ends.values(), default=0), _ROWS_AT_ONCE):
            stretches = {
                c.name: self._rows(c, np.moveaxis(c.read(axis, first, min(first + _ROWS_AT_ONCE, ends[c])), axis, 0))
                for c, axis in large.items()
                if first < ends[c]
            }
            self._refuse(small | stretches)

    def _refuse(self, stated: Mapping[str, Floats]) -> None:
        refuse_other_settings(stated, self._protocol)
        refuse_worse_efficiency(stated, self._efficiency)

    def _rows(self, column: Column, cells: Array) -> Floats:
        """Values as (rows, values a row), less the zeros of room that is not yet filled."""
        if not cells.size:
            return np.zeros((0, 1))
        values, size = as_floats(cells, self._table.decimal), self._protocol.size
        if values.size == size:
            values = values.reshape(1, size)
        elif values.ndim == 2 and size in values.shape:
            values = values if values.shape[1] == size else values.T
        else:
            values = values.reshape(-1, 1)
        return values[values.any(axis=1)] if math.prod(column.shape) > 1 else values

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        """The table's slabs of some picks, each checked before it is given."""
        for pick in picks if self._table.textual else ():
            if pick.axis != 0:
                raise InputError(f"{pick.column.name} holds a list, but {pick.role} takes one value a row")
        for slab in self.slabs_of([*picks, *self._picks]):
            if self._picks and isinstance(slab, Slab):
                self._check_slab(slab)
            yield slab

    def _check_slab(self, slab: Slab) -> None:
        stated = {
            pick.column.name: as_floats(slab.values[pick], self._table.decimal).reshape(len(slab), -1)
            for pick in self._picks
        }
        try:
            self._refuse(stated)
        except InputError as error:
            if len(slab) == 1:
                raise InputError(reworded(f"{self._table.unit('row')} {slab.numbers[0]}: {error}", error)) from None
            self._check_slab(slab[: len(slab) // 2])
            self._check_slab(slab[len(slab) // 2 :])
            raise

    def check_places(self, slab: Slab, places: Array) -> None:
        """In a long table, each row states its own intensity's settings. A place is basis × k + intensity."""
        for pick in self._picks:
            statement, name = statement_in(pick.column.name), pick.column.name
            if statement is None or statement.level or statement.number is not None or slab.values[pick].ndim > 1:
                continue
            values = settings_in(statement, as_floats(slab.values[pick], self._table.decimal))
            for place, (side, index) in enumerate(np.ndindex(len(BASES), self._protocol.size)):
                wrong = (places == place) & ~np.isnan(values)
                wrong &= ~agrees(values, self._protocol, statement.setting, BASES[side], index)
                if wrong.any() and statement.basis in (None, BASES[side]):
                    row, mean = int(wrong.argmax()), self._protocol.intensities_of(BASES[side])[index]
                    where = f"{self._table.unit('row')} {slab.numbers[row]}, of intensity {mean:g}: {name}"
                    raise contradiction(where, statement.setting, [values[row]], self._protocol, BASES[side], name)


def states_a_setting(name: str) -> bool:
    return bool(statement_in(name) or names_efficiency(name))


def refuse_other_notes(notes: Sequence[Column], config: Config, *, measured: bool) -> None:
    """Raise an InputError if values that stand beside a run's files state other settings than the config."""
    heeded = {note.name: note.whole() for note in notes if not config.input.ignores(note.name)}
    refuse_other_fields(heeded.items(), config.protocol)
    refuse_worse_efficiency(heeded, math.inf if measured else config.security.ec_efficiency)


def _is_small(column: Column) -> bool:
    return math.prod(column.shape) <= 2 * MOST_INTENSITIES
