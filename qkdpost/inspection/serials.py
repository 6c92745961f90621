"""A column that numbers the records. As their seq, it makes a lost or a repeated one show."""

from collections.abc import Mapping

import numpy as np

from qkdpost.inspection.meanings import roles_of
from qkdpost.inspection.samples import Samples, is_vector
from qkdpost.model.table import Column, plain_name
from qkdpost.model.vocabulary import names_leakage, statement_in, words_of

_ROW_NUMBERS = frozenset("index column unnamed row line".split())
"""A writer adds these as it saves, so a record that was saved twice has two of them."""
_SERIALS = frozenset("seq sequence serial id counter packet message msg cycle shot tick".split())
_LEAST_STEPS = 4
"""For a column whose name says nothing."""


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
