"""A column's first values, to guess by."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from qkdpost.intake.layouts.cells import cell, is_vector
from qkdpost.model.record import MAX_COUNT
from qkdpost.model.table import Array, Column
from qkdpost.support.errors import InputError
from qkdpost.support.numerals import parse_number

Named = Mapping[str, Column]
"""Columns by their names within a group."""
SAMPLE_ROWS = 2**13
_FEW_RECORDS = 256


class Samples:
    """Reads each column of one table once."""

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._cells: dict[Column, list[Any]] = {}

    def cells(self, column: Column) -> list[Any]:
        """Its first cells as numbers, text or None, with an enum's names in the place of its numbers."""
        if column not in self._cells:
            self._cells[column] = []
            with suppress(InputError):
                raw = [cell(value) for value in column.first(SAMPLE_ROWS).ravel().tolist()]
                values = {value: self._value(column.labels.get(value, value)) for value in set(raw) if value == value}
                self._cells[column] = [values.get(value) for value in raw]
        return self._cells[column]

    def _value(self, value: Any) -> Any:
        if isinstance(value, str):
            text, percent = value.removesuffix("%"), value.endswith("%")
            with suppress(ValueError):  # where the mark is unknown, counts are likelier than fractions
                value = parse_number(text, self._decimal or ("." if "," in text else ","))
            if percent and not isinstance(value, str):
                value /= 100
        if isinstance(value, str):
            return value
        if value is None or not abs(value) < 2**63:
            return None
        return value if value % 1 else int(value)

    def numbers(self, column: Column) -> Array:
        """The same as floats, with NaN for all else."""
        return np.array([np.nan if isinstance(v, str | None) else v for v in self.cells(column)], np.float64)

    def total(self, column: Column) -> float:
        return float(np.nansum(self.numbers(column)))

    def distinct(self, column: Column) -> Counter[Any]:
        """How often each value comes, in order of first appearance."""
        return Counter(value for value in self.cells(column) if value is not None)

    def are_fractions(self, column: Column) -> bool:
        """Whether its values are below 1 and not all 0, as those of a rate are."""
        values = self.numbers(column)
        return bool((values % 1 > 0).any() and not (values > 1).any())

    def accumulates(self, column: Column, other: Column) -> bool:
        """Whether a column holds the running totals of another."""
        own, parts = self.numbers(column), self.numbers(other)
        comparable = is_vector(column) and own.shape == parts.shape and not np.array_equal(own, parts)
        return comparable and len(own) > 2 and np.array_equal(np.diff(own), parts[1:])

    def sums_the_others(self, column: Column, among: list[Column]) -> bool:
        parts = [self.numbers(other) for other in among if other is not column]
        own = self.numbers(column)
        comparable = len(parts) > 1 and all(part.shape == own.shape for part in parts) and self.total(column) > 0
        return comparable and np.allclose(np.nansum(parts, axis=0), own, 1e-9, equal_nan=True)


def spread_along(column: Column, axis: int) -> float:
    """How much an array's first counts differ along an axis, in log. Intensities differ more than records do."""
    with suppress(InputError, TypeError, ValueError):
        return float(np.log1p(sums_along(column, axis)).std())
    return 0.0


def sums_along(column: Column, axis: int) -> Array:
    values = np.moveaxis(first_counts(column), axis, 0)
    return np.asarray(values.reshape(len(values), -1).sum(axis=1))


def first_counts(column: Column) -> Array:
    """An array's first stretch along its longest axis as floats, with 0 for all that is no count."""
    values = column.read(axis := column.longest_axis, 0, min(column.stored(axis), _FEW_RECORDS))
    return np.asarray(np.nan_to_num(values.astype(float)).clip(0, MAX_COUNT))
