"""Decoded objects, such as JSON's, as columns."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from qkdpost.model.table import Array, Where

Row = dict[Any, Any]
LONGEST_LIST = 32
"""A list in a row holds a value for each intensity, or some such."""


def transposed(rows: Sequence[Row], above: Where = ()) -> Iterator[tuple[Where, Sequence[Any]]]:
    """Each field's path with its value in every row, which is None where a row lacks it."""
    columns: Iterable[tuple[Any, Sequence[Any]]]
    if len(set(map(tuple, rows))) == 1:
        columns = zip(rows[0], zip(*map(dict.values, rows), strict=True), strict=True)
    else:
        columns = ((key, [row.get(key) for row in rows]) for key in dict.fromkeys(chain.from_iterable(rows)))
    for key, values in columns:
        path = (*above, str(key))
        kinds = set(map(type, values))
        if dict in kinds:
            yield from transposed([value if type(value) is dict else {} for value in values], path)
            values = [None if type(value) is dict else value for value in values] if kinds - {dict, type(None)} else []
        if values:
            yield path, values


def shape_of(value: Any) -> tuple[int, ...] | None:
    """None for anything but a plain value or a short list of some."""
    if not isinstance(value, list):
        return ()
    plain = 0 < len(value) <= LONGEST_LIST and not any(isinstance(item, list | dict) for item in value)
    return (len(value),) if plain else None


def as_array(values: Sequence[Any]) -> Array | None:
    """A row for each value, or None if they are not all of one shape. Only plain counts and times become numbers."""
    flat, shape = values, shape_of(next((value for value in values if value is not None), None))
    if shape is None:
        return None
    if shape:
        lists = [[None] * shape[0] if value is None else value for value in values]
        if set(map(type, lists)) != {list} or set(map(len, lists)) != {shape[0]}:
            return None
        flat = list(chain.from_iterable(lists))
    kinds = set(map(type, flat))
    if kinds & {list, dict}:
        return None
    if kinds in ({int}, {float}):
        with suppress(OverflowError):
            if (numbers := np.array(flat, np.int64 if kinds == {int} else np.float64)).min() >= 0:
                return numbers.reshape(len(values), *shape)
    return np.fromiter(flat, object, len(flat)).reshape(len(values), *shape)
