"""Some messages' rows as a table."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from qkdpost.config.input import Input
from qkdpost.model.rows import Row, as_array, transposed
from qkdpost.model.table import MOST_COLUMNS, Array, Column, Pick, Slab, Table, plain_name
from qkdpost.support.errors import InputError, shown
from qkdpost.support.strict_json import MAX_DEPTH
from qkdpost.support.validation import plain

log = logging.getLogger(__name__)

Contents = list[Row] | Array
"""One message's rows: decoded objects, or packed ones in an array with named fields."""
MOST_CELLS = 2**21
_MOST_REMARKS = 100


class NoEvents(Row):
    """The source and seq of a message whose list of events is empty."""


def rows_in(data: Any, settings: Input) -> list[Row]:
    """The rows of a decoded message: an object, an array of objects, or an object that holds several rows.

    Those may be an array of objects in one field, or a list in each field if one of those gives the basis or the
    state. The object's other fields then hold for every row.
    """
    if not isinstance(data, dict):
        if not data or not isinstance(data, list) or set(map(type, data)) != {dict}:
            raise InputError("the array holds no record" if data == [] else f"a row is an object, not {shown(data)}")
        return data
    bases = tuple(str(settings.names.get(ours, ours)) for ours in ("basis", "alice_basis", "alice_state"))
    for key, value in data.items():
        if type(value) is not list:
            continue
        if value and type(value[0]) is dict:
            if set(map(type, value)) == {dict} and any(_is_one_of(name, bases) for name in value[0]):
                shared = {name: item for name, item in data.items() if name != key}
                _refuse_enormous(len(value), len(shared))
                return [shared | row for row in value]
        elif _is_one_of(key, bases):
            _refuse_enormous(len(value), len(data))
            columns = {name: item for name, item in data.items() if type(item) is list and len(item) == len(value)}
            rows = zip(*columns.values(), strict=True)
            return [data | dict(zip(columns, cells, strict=True)) for cells in rows] or [NoEvents(data)]
        elif not value:
            beside = (*(str(settings.names.get(ours, ours)) for ours in ("source", "seq", "time")), *settings.ignore)
            if all(name == key or _is_one_of(name, beside) for name in data):
                return [NoEvents(data)]
    return [data]


@lru_cache(maxsize=64)
def _is_one_of(name: Any, names: tuple[Any, ...]) -> bool:
    return plain_name(str(name)[:200]) in {plain_name(other) for other in names}


def _refuse_enormous(rows: int, fields: int) -> None:
    if fields > MOST_COLUMNS or rows * fields > MOST_CELLS:
        raise InputError(f"it has over {MOST_COLUMNS:,} fields, or over {MOST_CELLS:,} cells, which is the limit")


def as_objects(contents: Contents) -> list[Row]:
    """Rows as plain data, whichever way they came."""
    if isinstance(contents, list):
        return contents
    names = contents.dtype.names or ()
    return [dict(zip(names, cells, strict=True)) for cells in zip(*(contents[n].tolist() for n in names), strict=True)]


class MessageTable(Table):
    """`said` holds the remarks that earlier tables of the stream have made. Without it, these messages are all."""

    name, container, row_name = "the message", "messages", "row"

    def __init__(self, messages: Sequence[Contents], settings: Input, said: set[str] | None = None) -> None:
        self.decimal, self._said = settings.decimal, set() if said is None else said
        self.live = said is not None
        self.length = sum(map(len, messages))
        if isinstance(messages[0], list):
            self.textual, self.columns = True, list(self._decoded(list(chain.from_iterable(messages))))
        else:
            packed = np.frombuffer(b"".join(np.asarray(message).data for message in messages), messages[0].dtype)
            names = packed.dtype.names or ()
            self.columns = [Column.of((name,), packed[name], row_axis=0, store=("frame",)) for name in names]

    @staticmethod
    def _decoded(rows: list[Row]) -> Iterator[Column]:
        for count, (path, values) in enumerate(transposed(rows), 1):
            _refuse_enormous(len(rows), count)
            if (array := as_array(values)) is None:
                yield Column.unreadable(
                    path, "holds lists that are empty, long, nested or of several lengths", (len(rows),)
                )
            else:
                yield Column.of(path, array, row_axis=0)

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab]:
        for pick in picks:
            if pick.axis != 0:
                raise InputError(f"{pick.column.name} holds a list, but {pick.role} takes one value a row")
        yield Slab({pick: pick.read(0, self.length) for pick in picks}, range(self.length))

    def origin(self, row: str) -> str:
        return "row"

    def note(self, remark: str, level: int = logging.WARNING) -> None:
        kind = remark.partition(" holds ")[0][:200]  # less the value that it quotes, which may differ every time
        if kind not in self._said and len(self._said) < _MOST_REMARKS:
            self._said.add(kind)
            log.log(level, "In messages: %s", remark)


def plain_data(value: Any, depth: int = 0) -> Any:
    """Mappings, tuples, times and NumPy's arrays as a decoded message would hold them."""
    value = plain(value)
    if not isinstance(value, Mapping | list | tuple):
        return value.isoformat() if isinstance(value, datetime) else value
    if depth > MAX_DEPTH:
        raise InputError(f"the record is nested more than {MAX_DEPTH} deep")
    if isinstance(value, Mapping):
        return {key: plain_data(item, depth + 1) for key, item in value.items()}
    return [item if type(item) is int else plain_data(item, depth + 1) for item in value]
