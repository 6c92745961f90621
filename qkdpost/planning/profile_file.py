"""Reading [channel] loss_profile from a table in any container."""

import logging
import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config.channel import MOST_LOSS_DB
from qkdpost.config.input import Input
from qkdpost.model.batch import Invalid
from qkdpost.model.record import MAX_TIME
from qkdpost.model.table import Column, Pick, Table
from qkdpost.planning.profile import Array, Profile
from qkdpost.readers.open_file import naming
from qkdpost.readers.opening import open_table
from qkdpost.support.errors import InputError, shown
from qkdpost.support.numerals import parse_number
from qkdpost.support.text import plain_name

MOST_ROWS = 2_000_000
_SHORTEST = 1e-6
_SECONDS = dict.fromkeys(("", "s", "sec", "seconds", "utc", "utcg"), 1.0) | {"ms": 1e-3, "min": 60.0, "minutes": 60.0}
"""The seconds in each unit that a time column's name may end with."""
_TIME = re.compile(
    rf"(?:elapsed|rel|relative)?(?:t|time|timestamp|datetime|date|utc|seconds|elapsed)({'|'.join(_SECONDS)})"
)
_TOTAL = re.compile(r"total(?:link|channel|path|system)*(?:loss|losses|attenuation|att)?(?:db|indb)|total.*loss")
_LOSS = re.compile(r"(?:total|link|channel|path|system)*(?:loss|losses|attenuation|att)(?:db|indb)?")
_TRANSMITTANCE = re.compile(
    r"(?:total|link|channel|path|system)*(?:transmittance|transmission|transmissivity|eta)(db)?"
)
_BLANKS = ("", "na", "nan", "n/a", "null", "none")
_INFINITE = ("inf", "infinity", "∞")


class _Rows(NamedTuple):
    times: Array
    values: Array
    places: Callable[[int], str]
    """How messages name a row."""

    def refuse(self, faulty: Any, complaint: str) -> None:
        if faulty.any():
            raise InputError(f"{self.places(int(faulty.argmax()))}: {complaint}")


def read_profile(path: Path) -> Profile:
    """Raises an InputError that names the file, the row and the cause."""
    with naming(path), open_table(path, Input()) as table:
        time, loss = _picks(table)
        rows = _rows(table, time, loss)
        given = np.flatnonzero(~np.isnan(rows.values))
        if len(given) < 2:
            raise InputError("a loss profile needs at least two rows with a time and a loss")
        first, places = int(given[0]), rows.places  # blanks at the ends are the time below the horizon
        kept = slice(first, given[-1] + 1)
        rows = _Rows(rows.times[kept], rows.values[kept], lambda row: places(first + row))
        rows.refuse(np.isnan(rows.values), f"{loss.column.name} is empty. Where no light arrives, write inf.")
        rows.refuse(~(np.abs(rows.times) <= MAX_TIME), f"{time.column.name} is empty, or beyond {MAX_TIME:g} seconds")
        losses = _decibels(rows, loss.column, table)
        direction = 1 if rows.times[-1] >= rows.times[0] else -1
        backwards = np.append(False, direction * np.diff(rows.times) < 0)
        rows.refuse(backwards, f"{time.column.name} is out of order. A profile holds one pass, sorted by time.")
        if abs(rows.times[-1] - rows.times[0]) < max(_SHORTEST, 1e-11 * abs(rows.times[0])):
            raise InputError(f"{time.column.name} hardly changes, so the pass takes no time")
    return Profile(rows.times[::direction].copy(), losses[::direction].copy())


def _picks(table: Table) -> tuple[Pick, Pick]:
    """The columns by their names. A table of two columns without names holds the time and then the loss."""
    columns = [column for column in table.columns if column.shape and not column.problem]
    if len(columns) == 1 and len(shape := columns[0].shape) == 2 and 2 in shape:
        axis = 0 if shape[1] == 2 else 1
        return Pick("time", columns[0], axis, (1, 0)), Pick("loss_db", columns[0], axis, (1, 1))
    if [column.name for column in columns] == ["column 1", "column 2"]:
        return _vector("time", columns[0]), _vector("loss_db", columns[1])

    def named(role: str, *patterns: re.Pattern[str]) -> Pick:
        for pattern in (re.compile(plain_name(role)), *patterns):
            found = [column for column in columns if pattern.fullmatch(_name(column))]
            if len(found) > 1:
                raise InputError(f"{found[0].name} and {found[1].name} could both be {role}. Keep one, or rename it.")
            if found:
                return _vector(role, found[0])
        names = shown(", ".join(column.name for column in columns), 200)
        raise InputError(f"no column is called {role}. A profile needs time (seconds) and loss_db. This has {names}.")

    time, loss = named("time", _TIME), named("loss_db", _TOTAL, _LOSS, _TRANSMITTANCE)
    others = [c.name for c in columns if c is not loss.column and re.search("loss|att|db$", _name(c))]
    if others and _name(loss.column) != "lossdb":
        table.note(f"taking {loss.column.name} for the whole loss, and not using {shown(', '.join(others), 200)}.")
    return time, loss


def _name(column: Column) -> str:
    return plain_name(column.path[-1].replace("%", "percent")) if column.path else ""


def _vector(role: str, column: Column) -> Pick:
    axis = max(range(len(column.shape)), key=column.shape.__getitem__)
    if column.shape[axis] != math.prod(column.shape):
        raise InputError(f"{column.name} has the shape {column.shape}, but {role} takes one value a row")
    return Pick(role, column, axis)


def _rows(table: Table, time: Pick, loss: Pick) -> _Rows:
    if table.holder(time.column) is not table.holder(loss.column):
        raise InputError(f"{time.column.name} and {loss.column.name} are in different tables")
    too_long = InputError(f"it has over {MOST_ROWS:,} rows, the limit for a loss profile")
    if len(time) > MOST_ROWS:
        raise too_long
    if len(time) != len(loss):
        raise InputError(f"{time.column.name} has {len(time):,} rows but {loss.column.name} has {len(loss):,}")
    unit, count, dated = table.unit("row"), 0, False
    parts: list[Array] = [np.empty((3, 0))]
    for slab in table.slabs([time, loss]):
        if isinstance(slab, Invalid):
            raise InputError(slab.message.removeprefix(f"{table.name}, "))
        if (count := count + len(slab)) > MOST_ROWS:
            raise too_long
        columns = []
        for pick in (time, loss):
            numbers, dates = _numbers(slab.values[pick].reshape(-1), pick, table.decimal, slab.faults)
            columns.append(numbers)
            dated |= dates
        for row, fault in sorted(slab.faults.items()):
            raise InputError(f"{unit} {slab.numbers[row]}: {fault}")
        parts.append(np.array([*columns, slab.number_array()]))
    times, values, numbers = np.hstack(parts)
    if dated:
        times = np.round(times - np.nanmin(times), 6)
    elif match := _TIME.fullmatch(_name(time.column)):
        times = times * _SECONDS[match[1]]
    return _Rows(times, values, lambda row: f"{unit} {numbers[row]:.0f}")


def _numbers(values: Any, pick: Pick, decimal: str | None, faults: dict[int, str]) -> tuple[Array, bool]:
    """A column as floats, with NaN for a blank, and whether it held dates."""
    if values.dtype.kind in "iuf":
        return values.astype(np.float64), False
    if values.dtype.kind == "M":
        return (values - np.datetime64(0, "s")) / np.timedelta64(1, "s"), True
    with suppress(ValueError, TypeError, OverflowError):  # the usual column, which needs no closer look
        if decimal != ",":
            return values.astype(np.float64), False
    numbers, dated = np.full(len(values), math.nan), False
    for row, value in enumerate(values.tolist()):
        text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
        if (word := text.casefold()) in _BLANKS:
            continue
        try:
            if word.lstrip("+-") in _INFINITE:
                numbers[row] = -math.inf if word[0] == "-" else math.inf
            else:  # neither a time nor a loss is written with thousands separators
                numbers[row] = parse_number(text, decimal or ("," if "," in text else "."))
        except ValueError as error:
            if pick.role == "time":
                with suppress(ValueError):
                    moment = _moment(text)
                    numbers[row], dated = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), True
                    continue
            faults.setdefault(row, f"{pick.column.name}: {error}{' or an ISO 8601 time' * (pick.role == 'time')}")
    return numbers, dated


def _moment(text: str) -> datetime:
    """ISO 8601, or as STK writes it: 3 Jan 2027 01:07:50.000."""
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    return datetime.strptime(text, "%d %b %Y %H:%M:%S" + ".%f" * ("." in text))


def _decibels(rows: _Rows, column: Column, table: Table) -> Array:
    values = rows.values
    if (match := _TRANSMITTANCE.fullmatch(_name(column))) and not match[1]:
        rows.refuse((values < 0) | (values > 1), f"{column.name} is not a transmittance from 0 to 1")
        return -10 * np.log10(np.maximum(values, 10 ** (-MOST_LOSS_DB / 10)))
    values = np.where(np.isinf(values), math.nan, values)
    if not (values > 0).any() and (values < 0).any():
        table.note(f"{column.name} is always negative, so it is read as a gain: -30 is a loss of 30 dB.", logging.INFO)
        values = -values
    rows.refuse(values < 0, f"{column.name} is negative, and elsewhere positive. Give every loss the same sign.")
    return np.minimum(np.nan_to_num(values, nan=MOST_LOSS_DB), MOST_LOSS_DB)
