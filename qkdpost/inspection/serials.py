"""Columns that place each record, by a number or by an interval. They make a lost or a repeated record show."""

from collections.abc import Mapping

import numpy as np

from qkdpost.inspection.meanings import roles_of
from qkdpost.inspection.samples import Samples
from qkdpost.intake.layouts.cells import is_vector
from qkdpost.model.table import Column, plain_name
from qkdpost.model.vocabulary import names_leakage, statement_in, words_of

_ROW_NUMBERS = frozenset("index column unnamed row line".split())
"""A writer adds these as it saves, so a record that was saved twice has two of them."""
_SERIALS = frozenset("seq sequence serial id counter packet message msg cycle shot tick".split())
_LEAST_STEPS = 4
"""For a column whose name says nothing."""
_ENDS = {"start": {"start", "begin", "from", "0"}, "end": {"end", "stop", "to", "until", "1"}}
_LENGTHS = frozenset("window duration integration exposure length width dt".split())
_FILLERS = frozenset(
    "t ts time timestamp window interval bin acq acquisition s sec seconds ms us ns ps unix utc".split()
)
_PLAINLY_OVERLAPPING = 1.1


def serial_column(names: Mapping[str, str | list[str]], columns: Mapping[str, Column], samples: Samples) -> str | None:
    """The column to propose as seq, beside the `names` that are proposed already."""
    if "seq" in map(plain_name, columns):
        return None
    used = {name for ours, theirs in names.items() if ours != "record" for name in np.ravel(theirs).tolist()}
    found = []
    for name, column in columns.items():
        words, roles = set(words_of(name)), roles_of(name)
        named = "record" in roles or bool(words & _SERIALS)
        if name in used or not is_vector(column) or "time" in roles or names_leakage(name) or statement_in(name):
            continue
        if (words & _ROW_NUMBERS and not named) or names.get("record", name) != name:
            continue
        numbers = samples.numbers(column)
        steps = np.diff(numbers)
        steps = steps[steps != 0] if named else steps
        counts_up = len(steps) >= (1 if named else _LEAST_STEPS) and np.mean(steps == 1) > 1 / 2
        if counts_up and numbers[0] == numbers.min() >= 0 and not (numbers % 1).any():
            found.append((not named, name))
    return min(found)[1] if found else None


def window_names(columns: Mapping[str, Column], time: str | None, samples: Samples) -> dict[str, str]:
    """The columns to propose as start and end, or as a duration beside the column `time`."""
    words = {name: frozenset(words_of(name)) for name in columns}
    starts, ends = (
        {words[name] - own: name for name in columns if words[name] & own and words[name] <= own | _FILLERS}
        for own in _ENDS.values()
    )
    for rest, start in starts.items():  # the two must differ in that one word, and so have one unit
        if rest in ends and (rest or "0" not in words[start]):
            return {"start": start, "end": ends[rest]}
    if time is None or len(steps := np.diff(samples.numbers(columns[time]))) == 0:
        return {}
    # A clock jitters, and would make windows that follow one another seem to overlap. So name only those that matter.
    longest = _PLAINLY_OVERLAPPING * np.median(steps[steps != 0].tolist() or [np.inf])
    for name, own in words.items():
        in_seconds = own <= _LENGTHS | _FILLERS - {"ms", "us", "ns", "ps"} and own & {"s", "sec", "seconds"}
        lengths = samples.numbers(columns[name]) if in_seconds and own & _LENGTHS and name != time else steps[:0]
        if len(lengths) and np.median(lengths) > longest:
            return {"duration": name}
    return {}
