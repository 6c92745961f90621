"""A long table's records, put together from rows that may each come in a message of their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from qkdpost.config import Config
from qkdpost.intake.layouts.found import KEYS, Found
from qkdpost.intake.layouts.pairs import PairShape
from qkdpost.model.rows import Row
from qkdpost.model.table import Where
from qkdpost.support.errors import InputError

ONE_TABLE_EACH = "each of these messages is a table of its own, so they must be read one by one"
MOST_WAITING = 64
"""A record waits for its rows while at most this many others begin."""


@dataclass(frozen=True)
class Unfinished:
    """The rows of a record so far. As JSON, it is part of the journal's format."""

    source: str
    record: Any
    rows: list[Row]
    age: int = 0


class Gathered(NamedTuple):
    rows: list[Row]
    """Those of the records that are whole."""
    waiting: list[Unfinished]
    abandoned: list[Unfinished]


def rows_of_a_record(found: Found, config: Config) -> int:
    if found.layout == "pairs":
        return int(PairShape(found, config).needed.sum())
    sizes = {"basis": 2, "intensity": config.protocol.size, "error": 2} if found.layout == "long" else {}
    return math.prod(size for role, size in sizes.items() if role in found.columns)


def gather(messages: Sequence[list[Row]], waiting: Sequence[Unfinished], found: Found, config: Config) -> Gathered:
    """Sort rows into records. One that a later record of its source overtakes will never be whole."""
    columns = found.columns
    key = next((columns[role][0].path for role in KEYS if role in columns), None)
    sparse = config.input.missing_rows == "zero"
    if sparse and any(len(rows) == 1 for rows in messages):
        raise InputError('with missing_rows = "zero" a lost row would count as 0, so send whole records')
    if key is None or sparse:
        if len(messages) > 1:
            raise InputError(ONE_TABLE_EACH)
        return Gathered(messages[0], list(waiting), [])
    needed = rows_of_a_record(found, config)
    source = columns["source"][0].path if "source" in columns else None
    records = {(record.source, record.record): record for record in waiting}
    whole: list[Row] = []
    abandoned: list[Unfinished] = []
    for rows in messages:
        arrived: dict[tuple[str, Any], list[Row]] = {}
        for row in rows:
            arrived.setdefault((str(_cell(row, source)), _cell(row, key)), []).append(row)
        for (name, number), own in arrived.items():
            if (record := records.pop((name, number), None)) is None:
                record = Unfinished(name, number, [])
                records = {place: replace(other, age=other.age + 1) for place, other in records.items()}
            record = replace(record, rows=record.rows + [row for row in own if row not in record.rows])
            done = len(record.rows) >= needed
            for place, other in list(records.items()):
                if other.age > MOST_WAITING or (done and other.source == name and _precedes(other.record, number)):
                    abandoned.append(records.pop(place))
            if done:
                whole += record.rows
            else:
                records[name, number] = record
    return Gathered(whole, list(records.values()), abandoned)


def _cell(row: Row, path: Where | None) -> Any:
    value: Any = row if path else None
    for part in path or ():
        value = value.get(part) if isinstance(value, dict) else None
    return value if isinstance(value, int | float | None) else str(value)


def _precedes(first: Any, second: Any) -> bool:
    """Only numbers have an order. Other records come in the order of their arrival."""
    return first < second if isinstance(first, int | float) and isinstance(second, int | float) else True
