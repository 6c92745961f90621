"""A row for each record: the native layout, wide tables and labelled arrays."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.input import COUNTERS, PER_BASIS
from qkdpost.config.protocol import basis_of
from qkdpost.intake.layouts.cells import Cells, PerRecord, vector, widened
from qkdpost.intake.layouts.codes import Codes, Value
from qkdpost.intake.layouts.found import Found
from qkdpost.intake.layouts.rates import read_rates
from qkdpost.model.batch import Invalid
from qkdpost.model.table import Array, Axis, Column, Pick, Slab, plain_name, stepwise
from qkdpost.support.errors import InputError

_Counter = tuple[list[Pick], Callable[..., Array]]
"""Where one counter of one basis is, and how its values become (records, intensities)."""


def read_counters(found: Found, config: Config, cells: Cells, extras: PerRecord) -> Iterator[Slab | Invalid]:
    counters, unit = dict(_Shapes(found, config).counters()), config.input.error_rate_unit
    picks = [pick for own, _ in counters.values() for pick in own]

    def records(slab: Slab) -> Iterator[Slab | Invalid]:
        values = {}
        for role, (own, arrange) in counters.items():
            if role.endswith("error_rate"):
                rates, steps = zip(*(read_rates(slab, pick, unit) for pick in own), strict=True)
                values[role], values[f"{role[0]}.half_step"] = arrange(*rates), arrange(*steps)
            else:
                values[role] = arrange(*(cells.counts(slab, pick) for pick in own))
        values |= extras.values(slab)
        return replace(slab, values=values).sound_parts(found.table.origin("record"))

    yield from stepwise(found.stated.slabs(picks + extras.picks), records)


class _Shapes:
    def __init__(self, found: Found, config: Config) -> None:
        self._table, self._columns, self._settings = found.table, found.columns, config.input
        self._size, self._codes = config.protocol.size, Codes(config, found.table)

    def counters(self) -> Iterator[tuple[str, _Counter]]:
        for role in (*PER_BASIS, *COUNTERS):
            columns = self._columns.get(role, [])
            if columns and role in COUNTERS:  # a labelled array, with both bases in it
                yield from self._labelled(role, columns[0])
            elif len(columns) == 1:
                yield role, self._array(role, columns[0])
            elif len(columns) == self._size:
                picks = [vector(role, column) for column in columns]
                yield role, (picks, lambda *parts: np.stack([widened(part).ravel() for part in parts], axis=1))
            elif columns:
                raise InputError(
                    f"[input.names] gives {len(columns)} columns for {role}, "
                    f"but [protocol] lists {self._size} intensities"
                )

    def _array(self, role: str, column: Column) -> _Counter:
        axis = self._record_axis(role, column)
        named = self._axis(column, "intensity")
        scale = column.axes[named].scale if named is not None and column.axes else None
        beside = self._columns.get("intensity")
        if scale is None and beside and not self._table.textual and math.prod(beside[0].shape) == self._size:
            scale = beside[0]
        try:
            order = self._order(scale, BASES.index(basis_of(role)))
        except InputError as error:
            advice = ' If it does not give the order of the counts, set [input] ignore = ["intensity"].'
            raise InputError(f"{error}{advice if named is None else ''}") from None
        return ([Pick(role, column, axis)], lambda values: values.reshape(len(values), -1)[:, order])

    def _record_axis(self, role: str, column: Column) -> int | None:
        shape, size, transpose = column.shape, self._size, self._settings.transpose
        if len(shape) == 1 and (self._table.textual or shape[0] != size):
            raise InputError(
                f"{column.name} has {'one value a row' if self._table.textual else f'{shape[0]:,} values'}, but {role} "
                f"takes one for each of the {size} intensities. If each has its own column, list them in [input.names]."
            )
        if len(shape) == 1:
            return None
        if len(shape) != 2:
            raise InputError(f"{column.name} has the shape {shape}, but {role} takes (records, {size}) or ({size},)")
        named = self._axis(column, "intensity")
        axis = 1 - named if named is not None else self._axis(column, "record")
        if axis is None and transpose is not None and not (self._table.textual or column.store):
            axis = int(transpose) if shape == (size, size) or not (column.as_written or 1 in shape) else None
        elif axis is None:
            axis = column.row_axis
        if axis is None and shape == (size, size) and not column.as_written:
            raise InputError(
                f"{column.name} is {size} by {size}, so its rows may be records or intensities. Under [input], set "
                "transpose = false if each row is a record, or true if each row is an intensity."
            )
        if axis is None:
            axis = int(shape[0] == size != shape[1])
        if shape[1 - axis] != size:
            hint = " Check [input] transpose." if transpose is not None and shape[axis] == size else ""
            raise InputError(
                f"{column.name} has counts for {shape[1 - axis]:,} intensities, but [protocol] lists {size}.{hint}"
            )
        return axis

    def _axis(self, column: Column, ours: str) -> int | None:
        name, given = plain_name(str(self._settings.names.get(ours, ours))), self._settings.axes
        if given and len(given) == len(column.shape) and not any(axis.name for axis in column.axes):
            return given.index(ours) if ours in given else None
        return next((index for index, axis in enumerate(column.axes) if plain_name(axis.name) == name), None)

    def _places(self, scale: Column, values: list[Value], meaning: Callable[[Value], int]) -> list[int]:
        """Where along an axis each basis or intensity is."""
        try:
            meanings = [meaning(value) for value in values]
        except ValueError as error:
            raise InputError(f"{scale.name}: {error}") from None
        if len(set(meanings)) < len(meanings):
            raise InputError(f"{scale.name} has a value twice: {', '.join(map(str, values))}")
        return [meanings.index(index) for index in range(len(meanings))]

    def _order(self, scale: Column | None, basis: int) -> slice | list[int]:
        if scale is None:
            return slice(None)
        values = self._codes.coordinates(scale, self._size)
        self._codes.see_intensities(values)
        return self._places(scale, values, lambda value: self._codes.intensity(value, basis))

    def _labelled(self, counter: str, column: Column) -> Iterator[tuple[str, _Counter]]:
        bases, levels = self._axis(column, "basis"), self._axis(column, "intensity")
        if bases is None or levels is None or bases == levels or len(column.shape) > 3:
            names = [axis.name for axis in column.axes or [Axis("")] * len(column.shape)]
            raise InputError(
                f"{column.name} has the shape {column.shape} and the dimensions {names}, but needs dimensions named "
                "basis and intensity, and at most one more. Attach dimension scales (those with other names go in "
                '[input.names]), or name them in order under [input], such as axes = ["record", "basis", "intensity"].'
            )
        if (column.shape[bases], column.shape[levels]) != (2, self._size):
            raise InputError(
                f"{column.name} has counts for {column.shape[bases]} bases and {column.shape[levels]} intensities, "
                f"but needs 2 bases, and [protocol] lists {self._size}"
            )
        basis_scale, level_scale = (
            (column.axes[axis].scale if column.axes else None) or next(iter(self._columns.get(name, ())), None)
            for axis, name in ((bases, "basis"), (levels, "intensity"))
        )
        if basis_scale is None and self._settings.basis_codes:
            basis_scale = Column.of(("the basis dimension",), np.arange(2))
        if basis_scale is None:
            raise InputError(
                f"the basis dimension of {column.name} has no coordinates to say which is X and which Z. "
                "Give their places under [input], such as basis_codes = { X = 0, Z = 1 }."
            )
        places = self._places(basis_scale, self._codes.coordinates(basis_scale, 2), self._codes.basis)
        records = next((axis for axis in range(len(column.shape)) if axis not in (bases, levels)), None)
        for index, basis in enumerate(BASES):
            order, role = self._order(level_scale, index), f"{basis}.{counter}"
            pick = Pick(role, column, records, (1 if bases < levels else 2, places[index]))
            yield role, ([pick], lambda values, order=order: values[:, order])
