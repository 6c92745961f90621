"""A column's values as counts, times or names, whatever type the file gave them."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from qkdpost.config.fields import OPTIONAL, TIMES
from qkdpost.config.input import SINGLES, WHOLE_RECORD, WINDOW, Input
from qkdpost.intake.guards.ceilings import Ceilings
from qkdpost.model.batch import ABSENT
from qkdpost.model.record import MAX_SENT, MAX_SOURCE_LENGTH, NOT_RATES, checked_count
from qkdpost.model.table import NO_RESULT, RECALCULATE, Array, Column, Pick, Slab, Table
from qkdpost.support.errors import Cause, InputError, Kind, reworded, shown
from qkdpost.support.numerals import parse_number
from qkdpost.support.times import in_seconds
from qkdpost.support.validation import plain

_BLANKS = ("", "na", "nan", "n/a", "null", "none")
_OPTIONAL = ("seq", *OPTIONAL)
_SECONDS = (*TIMES, "duration")


def is_vector(column: Column) -> bool:
    return not column.problem and sum(size != 1 for size in column.shape) <= 1


def vector(role: str, column: Column) -> Pick:
    """A column with one value a row. MATLAB gives such a one two dimensions."""
    long_axes = [axis for axis, size in enumerate(column.shape) if size != 1]
    if len(long_axes) > 1:
        raise InputError(f"{column.name} has the shape {column.shape}, but {role} takes one value a row")
    return Pick(role, column, long_axes[0] if long_axes else (column.row_axis or 0) if column.shape else None)


def cell(value: Any) -> Any:
    """One value as plain Python: text is stripped, and None if it is blank."""
    value = plain(value) if isinstance(value, np.generic) else value
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, str):
        return value.strip(" \t\0\xa0'") or None
    return value if isinstance(value, int | float | None) else shown(value)


class Cells:
    """Converts the columns of one table. What is wrong with a row goes into its slab's faults."""

    def __init__(self, table: Table, settings: Input) -> None:
        self._table, self._bits = table, settings.counter_bits
        self.absences = table.textual or not settings.cumulative
        """Whether an optional value that is missing becomes ABSENT. An array's running totals may be negative."""
        self._ceilings = Ceilings(settings)
        self._expected = settings.expected_counts and not settings.cumulative
        self._warned = False

    def counts(self, slab: Slab, pick: Pick) -> Array:
        """Numbers as they are, for `screen` to judge, and text as int64. A blank may be ABSENT."""
        values, name = slab.values[pick], pick.column.name
        optional = self.absences and pick.role.endswith(_OPTIONAL)
        if values.dtype.kind in "iuf":
            self._ceilings.mark(slab, pick)
            never_wraps = pick.role == "seq" or (optional and not self._bits)
            if never_wraps and not values.min(initial=0) >= 0:  # or -1 would pass for ABSENT
                for place in np.argwhere(values < 0):
                    slab.faults.setdefault(int(place[0]), f"{name}: {values[*place]:.10g} is negative")
            if values.dtype.kind != "f":
                return values
            if values.itemsize < 8 and not self._expected:
                rounded = np.isfinite(values) & (values >= 2 ** (np.finfo(values.dtype).nmant + 1))
                for row in np.nonzero(rounded)[0].tolist():
                    slab.faults[row] = f"{name} overflows the digits of {values.dtype.name}. Save counts as integers."
            missing = np.isnan(values)
            if optional:
                return np.where(missing, ABSENT, values)
            for row in np.nonzero(missing)[0].tolist():
                slab.faults.setdefault(row, f"{name} is missing. A fill value or NaN is not a count.")
            return values
        if values.dtype.kind not in "OSU":
            raise InputError(f"{name} holds values of the type {values.dtype.name}, which are not counts")
        flat = values.ravel().tolist()
        with suppress(ValueError, TypeError, OverflowError):
            if set(map(type, flat)) == {int} or ((digits := "".join(flat)).isascii() and digits.isdigit()):
                numbers = np.array(list(map(int, flat)), np.int64)
                if numbers.min() >= 0:
                    return numbers.reshape(values.shape)
        kind = np.float64 if self._expected and pick.role != "seq" else np.int64
        return self._each(slab, pick, lambda value: self._count(value, optional, pick.role), kind)

    def _count(self, value: Any, optional: bool, role: str) -> float:
        if value is None or value != value or (optional and isinstance(value, str) and value.casefold() in _BLANKS):
            if optional:
                return ABSENT
            raise ValueError("the cell is empty")
        if value == NO_RESULT:
            raise ValueError(RECALCULATE)
        number = parse_number(value, self._table.decimal) if isinstance(value, str) else value
        if self._expected and role != "seq" and isinstance(number, float) and 0 <= number < MAX_SENT:
            return number
        is_fraction = isinstance(number, float) and 0 < number < 2**53 and number % 1
        if is_fraction and not role.endswith(("seq", "leaked_bits")):
            grouped = isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", value)
            hint = " If that mark separates thousands, set [input] decimal to the other." if grouped else ""
            raise ValueError(Cause(f"{shown(value)} is not a whole number. {NOT_RATES}{hint}", Kind.NOT_WHOLE))
        if self._bits and role != "seq" and type(number) is int and -(2 ** (self._bits - 1)) <= number < 0:
            number += 2**self._bits  # a signed counter that has wrapped
        return checked_count(number, MAX_SENT)

    def seconds(self, slab: Slab, pick: Pick) -> Array:
        values = slab.values[pick]
        if values.dtype.kind in "iuf":
            return values.astype(np.float64, copy=False)
        if values.dtype.kind in "mM":
            return in_seconds(values)
        return self._each(slab, pick, lambda value: self._time(value, pick), np.float64)

    def _time(self, value: Any, pick: Pick) -> float:
        """A time that cannot be read without a guess is left out."""
        if value is None:
            return math.nan
        with suppress(ValueError, OverflowError):
            return float(parse_number(value, self._table.decimal) if isinstance(value, str) else value)
        with suppress(ValueError, TypeError, OverflowError):
            moment = datetime.fromisoformat(value)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if not self._warned:
            self._table.note(
                f"{pick.column.name} holds {shown(value)}, which is not plainly seconds or an ISO 8601 time. "
                f"Such records get no {pick.role}."
            )
            self._warned = True
        return math.nan

    def sources(self, slab: Slab, pick: Pick) -> Array:
        names = slab.values[pick].ravel().tolist()
        if set(map(type, names)) <= {str, bytes}:
            with suppress(ValueError):  # each distinct name once, unless one is at fault
                known = {name: source_name(cell(name)) for name in set(names)}
                return np.array(list(map(known.__getitem__, names)), object)
        return self._each(slab, pick, source_name, object)

    def _each(self, slab: Slab, pick: Pick, convert: Callable[[Any], Any], kind: type) -> Array:
        values = slab.values[pick]
        width, converted = values.size // len(values), []
        for place, value in enumerate(values.ravel().tolist()):
            try:
                converted.append(convert(cell(value)))
            except InputError as error:
                row = f"{self._table.unit('row')} {slab.numbers[place // width]}"
                raise InputError(reworded(f"{row}: {pick.column.name}: {error}", error)) from None
            except ValueError as error:
                slab.faults.setdefault(place // width, reworded(f"{pick.column.name}: {error}", error))
                converted.append(None if kind is object else 0)
        return np.array(converted, kind).reshape(values.shape)


def source_name(value: Any) -> str | None:
    if value is None:
        return None
    if len(name := str(value)) > MAX_SOURCE_LENGTH:
        raise ValueError(f"a source has at most {MAX_SOURCE_LENGTH} characters")
    return name.encode(errors="replace").decode()


def widened(values: Array) -> Array:
    """Numbers in a type in which they can be added, or stacked with others, and stay exact."""
    if values.dtype.kind == "f" or (values.dtype.kind == "u" and values.max(initial=0) > MAX_SENT):
        return values.astype(np.float64, copy=False)
    return values.astype(np.int64, copy=False)


class PerRecord:
    """The optional columns that have one value a record."""

    def __init__(self, columns: dict[str, list[Column]], table: Table, cells: Cells) -> None:
        self._cells = cells
        self.source: str | None = None
        self.picks = []
        for role in ("seq", "time", *WINDOW, "leaked_bits", *SINGLES, *WHOLE_RECORD, "source"):
            for column in columns.get(role, ()):
                if role == "source" and not table.textual and column.row_axis is None and math.prod(column.shape) == 1:
                    try:
                        self.source = source_name(cell(column.whole().ravel()[0]))
                    except ValueError as error:
                        raise InputError(f'{column.name}: {error}. Or set [input] ignore = ["source"].') from None
                else:
                    self.picks.append(vector(role, column))

    def values(self, slab: Slab) -> dict[str, Array]:
        convert = dict.fromkeys(_SECONDS, self._cells.seconds) | {"source": self._cells.sources}
        values: dict[str, Array] = {}
        for pick in self.picks:
            column = convert.get(pick.role, self._cells.counts)(slab, pick).reshape(-1)
            if pick.role in values:
                column = _sum_of_parts(values[pick.role], column, slab, pick.role)
            values[pick.role] = column
        if (duration := values.pop("duration", None)) is not None:
            if "start" in values:
                values.setdefault("end", values["start"] + duration)
            elif (end := values.get("end", values.get("time"))) is not None:
                values |= {"start": end - duration, "end": end}
        return values


def _sum_of_parts(first: Array, second: Array, slab: Slab, role: str) -> Array:
    """A figure, such as the leakage, that is given in several columns."""
    first, second = widened(first), widened(second)
    for row in np.flatnonzero((first < 0) != (second < 0)).tolist():
        slab.faults.setdefault(row, f"{role} is empty in some of its columns")
    return np.where(first < 0, first, np.minimum(first, MAX_SENT // 2) + np.minimum(second, MAX_SENT // 2))
