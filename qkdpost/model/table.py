"""What containers offer and layouts take: named arrays, read a slab of rows at a time."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from qkdpost.model.batch import Integers, Invalid, split_around
from qkdpost.support.errors import InputError, reworded, shown
from qkdpost.support.text import plain_name as plain_name

log = logging.getLogger(__name__)

Array = NDArray[Any]
Where = tuple[str, ...]
Given = TypeVar("Given")
Made = TypeVar("Made")
Read = Callable[[int | None, int, int], Array]
"""Gives a stretch along an axis, or for the axis None the whole array."""
Join = Callable[[list[Any], Integers, float | None], Iterable[Made]]
"""Takes some parsed rows, their numbers and the progress through the file."""

MOST_COLUMNS = 20_000
MOST_MATCHED_CELLS = 2**22
_WIDEST_ROW = 64
FROM_FOLDER = "folder name"
"""The kind of a column that a folder such as basis=X gives."""
NO_RESULT = "(a formula without a result)"
"""The cell of a spreadsheet's formula that was never calculated. Unlike a blank, it may stand for any number."""
RECALCULATE = (
    "its formula has no stored result, or only the 0 that a script leaves in its place. Recalculate the workbook "
    "and save it (in LibreOffice, with Data > Calculate > Recalculate Hard), or write the values themselves."
)
_MOST_NAMED = 10


class Axis(NamedTuple):
    """A named dimension, with its coordinates if the file has them."""

    name: str
    scale: "Column | None" = None


@dataclass(frozen=True, eq=False)
class Column:
    """A dataset, a variable, or a column of a table."""

    path: Where
    shape: tuple[int, ...]
    kind: str
    """Its type, for people."""
    read: Read
    labels: Mapping[int, str] = field(default_factory=dict)
    """The names of an enum's values."""
    axes: tuple[Axis, ...] = ()
    row_axis: int | None = None
    """The axis along which rows are added, where the file shows it."""
    as_written: bool = False
    """Whether the axes are known to be in the order that the writer saw."""
    store: Where | None = None
    """The dataset that it shares with other columns, whose rows are written whole."""
    written: Callable[[int], int] | None = None
    """How far along an axis the file has storage for it."""
    problem: str | None = None
    """Why it cannot be read."""
    ceiling: int | None = None
    """The maximum of its integer type in the file, where `read` may give floats so as to mark missing values."""

    @property
    def name(self) -> str:
        return "/".join(self.path)

    @classmethod
    def of(cls, path: Where, values: Array, kind: str | None = None, **details: Any) -> "Column":
        """A column that is already in memory."""
        kind = kind or ("text" if values.dtype.kind in "OSU" else values.dtype.name)
        return cls(path, values.shape, kind, lambda *stretch: np.asarray(values[index_of(*stretch)]), **details)

    @classmethod
    def unreadable(cls, path: Where, problem: str, shape: tuple[int, ...] = ()) -> "Column":
        def refuse(*_: object) -> Array:
            raise InputError(f"{'/'.join(path)} {problem}")

        return cls(path, shape, "", refuse, problem=problem)

    @property
    def longest_axis(self) -> int | None:
        return self.shape.index(max(self.shape)) if self.shape else None

    def whole(self) -> Array:
        return self.read(None, 0, 0)

    def stored(self, axis: int | None) -> int:
        """How many rows, from the first on, the file has storage for. For the axis None, the whole array is one."""
        if axis is None:
            return int(self.written is None or self.written(0) >= (self.shape or (1,))[0])
        return self.written(axis) if self.written else self.shape[axis]

    def first(self, rows: int, axis: int | None = None) -> Array:
        """Its first stored rows along an axis, by default the longest. One that is too wide for counts gives none."""
        axis = self.longest_axis if axis is None else axis
        if axis is None:
            return self.whole()
        too_wide = math.prod(self.shape) > _WIDEST_ROW * self.shape[axis]
        return np.zeros(0) if too_wide else self.read(axis, 0, min(self.stored(axis), rows))

    def converted(self, convert: Callable[[Array], Array], **changes: Any) -> "Column":
        """A column whose values go through `convert` as they are read."""
        return replace(self, read=lambda *stretch: convert(self.read(*stretch)), **changes)

    def check(self) -> None:
        if self.problem:
            raise InputError(f"{self.name} {self.problem}")


def index_of(axis: int | None, start: int, stop: int) -> tuple[slice, ...]:
    return () if axis is None else (*[slice(None)] * axis, slice(start, stop))


@dataclass(frozen=True, eq=False)
class Pick:
    """A column that a layout reads."""

    role: str
    """Our name for it."""
    column: Column
    axis: int | None
    """The axis of its rows, or None if the whole array is one row."""
    part: tuple[int, int] | None = None
    """An axis, counted with the rows first, and the one place along it that is wanted."""

    def __len__(self) -> int:
        return 1 if self.axis is None else self.column.shape[self.axis]

    def read(self, start: int, stop: int) -> Array:
        values = self.column.read(self.axis, start, stop)
        if self.axis != 0:
            values = values[None][start:stop] if self.axis is None else np.moveaxis(values, self.axis, 0)
        return values if self.part is None else values.take(self.part[1], self.part[0])


@dataclass
class Slab:
    """Consecutive rows: of each Pick as a container gives them, and of each of our names as a layout does."""

    values: dict[Any, Array]
    numbers: range | Integers
    """How messages number each row."""
    progress: float | None = None
    faults: dict[int, str] = field(default_factory=dict)
    """What is wrong with some rows, by their place in the slab."""

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice) -> "Slab":
        start, stop, _ = rows.indices(len(self))
        faults = {row - start: cause for row, cause in self.faults.items() if start <= row < stop}
        return Slab({key: v[rows] for key, v in self.values.items()}, self.numbers[rows], self.progress, faults)

    def taken(self, rows: Array) -> "Slab":
        """The rows for which a mask is true, of a slab that has no faults."""
        return Slab({key: v[rows] for key, v in self.values.items()}, self.number_array()[rows], self.progress)

    @classmethod
    def joined(cls, slabs: Sequence["Slab"]) -> "Slab":
        if len(slabs) == 1:
            return slabs[0]
        values = {key: np.concatenate([slab.values[key] for slab in slabs]) for key in slabs[0].values}
        starts = accumulate(map(len, slabs), initial=0)
        faults = {n + row: cause for slab, n in zip(slabs, starts, strict=False) for row, cause in slab.faults.items()}
        return cls(values, np.concatenate([slab.number_array() for slab in slabs]), slabs[-1].progress, faults)

    def number_array(self) -> Integers:
        numbers = self.numbers
        return np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers

    def sound_parts(self, origin: str) -> Iterator["Slab | Invalid"]:
        """The stretches without a fault, and an Invalid in the place of each other row."""

        def message(row: int) -> str:
            return reworded(f"{origin} {self.numbers[row]}: {self.faults[row]}", self.faults[row])

        sound = Slab(self.values, self.numbers, self.progress)
        return split_around(sound, sorted(self.faults), message)


def stepwise(items: Iterable[Given | Invalid], step: Callable[[Given], Iterable[Made]]) -> Iterator[Made | Invalid]:
    """All that `step` makes of each item in turn. An Invalid passes through in its place."""
    for item in items:
        yield from [item] if isinstance(item, Invalid) else step(item)


class Table(ABC):
    """An open file's columns."""

    name: str
    """How messages name the file."""
    container: str
    columns: Sequence[Column]
    textual = False
    """Whether it is read line by line. Its columns then hold the first rows alone, and cells may be blank."""
    live = False
    """Whether more rows may be long in coming."""
    decimal: str | None = None
    row_name: str | None = None
    """What messages call a row, whatever the layout."""
    stamped = False
    """Whether qkdpost wrote it."""
    rereadable = True
    """Whether `slabs` may be called more than once."""
    attributes: Sequence[Column] = ()
    """Named values that belong to no row, such as "mu = 0.5" in a title. No layout reads them, but the guards do."""
    check_later_columns: Callable[[Sequence[Column], int], None] = staticmethod(lambda columns, start: None)
    """Is given the columns of a table that has grown, with the first new row. It raises an InputError to stop."""

    @abstractmethod
    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        """The rows of some columns, in order."""

    def holder(self, column: Column) -> "Table":
        """The table whose `slabs` give a column's rows."""
        return self

    def unit(self, row: str) -> str:
        """What messages call a row."""
        return self.row_name or ("line" if self.textual else row)

    def origin(self, row: str) -> str:
        """How messages name a row, less its number."""
        return f"{self.name}, {self.unit(row)}"

    def note(self, remark: str, level: int = logging.WARNING) -> None:
        """Tell the user something about this table. A stream's tables say each thing once."""
        log.log(level, "%s: %s", self.name, remark)


class NotedRows:
    """Rows that a table treats unlike the others, as by leaving them out. One note counts them and names the first."""

    def __init__(self, table: Table, treatment: str = "left out") -> None:
        self._table, self._treatment = table, treatment
        self._count = 0
        self._named: list[str] = []

    def add(self, number: int, text: str, count: int = 1) -> None:
        """Take a row, or the first of several, with some words of it."""
        self._count += count
        if len(self._named) <= _MOST_NAMED:
            more = f" and {count - 1:,} more" * (count > 1)
            self._named.append(f"{number}{more} ({shown(text.strip(), 32)})")

    def report(self) -> None:
        if self._count:
            unit = self._table.unit("row") + "s" * (self._count > 1)
            named = ", ".join(self._named[:_MOST_NAMED] + ["…"] * (len(self._named) > _MOST_NAMED))
            self._table.note(f"{self._count:,} {unit} {self._treatment}: {named}.")


class Sheets(Table):
    """Several tables side by side, each with rows of its own."""

    def __init__(self, name: str, container: str, sheets: Sequence[Table]) -> None:
        self.name, self.container = name, container
        self._holders = {column: sheet.holder(column) for sheet in sheets for column in sheet.columns}
        self.columns = list(self._holders)
        self.attributes = [column for sheet in sheets for column in sheet.attributes]
        self.textual = all(sheet.textual for sheet in sheets)
        self.live = any(sheet.live for sheet in sheets)
        self.decimal = next((sheet.decimal for sheet in sheets if sheet.decimal), None)

    def holder(self, column: Column) -> Table:
        return self._holders[column]

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        """Columns of several sheets, such as one for each basis, are read whole and matched row by row."""
        shares: dict[Table, list[Pick]] = {}
        for pick in picks:
            shares.setdefault(self.holder(pick.column), []).append(pick)
        if len(shares) == 1:
            yield from self.holder(picks[0].column).slabs(picks)
            return
        if self.live:
            raise InputError("its counts are in several tables, which can be matched only in a finished file")
        first, *others = wholes = [_whole(sheet, own) for sheet, own in shares.items()]
        if any(len(other) != len(first) for other in others):
            sizes = ", ".join(
                f"{len(rows):,} in {own[0].column.name}" for rows, own in zip(wholes, shares.values(), strict=True)
            )
            raise InputError(f"its tables hold parts of the same records, but their rows differ in number: {sizes}")
        if len(first):
            yield Slab({pick: values for rows in wholes for pick, values in rows.values.items()}, first.numbers)


def _whole(table: Table, picks: Sequence[Pick]) -> Slab:
    slabs, cells = [], 0
    for slab in table.slabs(picks):
        if isinstance(slab, Invalid):  # to skip it would match the wrong rows
            raise InputError(slab.message)
        if (cells := cells + len(slab) * len(picks)) > MOST_MATCHED_CELLS:
            raise InputError(f"a table that is matched with others has over the limit of {MOST_MATCHED_CELLS:,} cells")
        slabs.append(slab)
    return Slab.joined(slabs) if slabs else Slab({}, range(0))


class DocumentTable(Table):
    """A table whose rows are JSON objects, which need not all have the same fields."""

    textual, rereadable = True, False
    check_late_field: Callable[[str], None] = staticmethod(lambda name: None)
    """Is given the name of each field that the first rows lacked, and raises an InputError if it matters."""

    @abstractmethod
    def parsed(
        self, parse: Callable[[bytes], list[Any]], join: Join[Made], at_once: Callable[["AlikeRows"], Made | None]
    ) -> Iterator[Made | Invalid]:
        """What `parse` makes of each row's text, put together by `join` a stretch of rows at a time.

        A stretch that may differ only in its numbers is first offered to `at_once`, which gives None to decline.
        """


class AlikeRows(ABC):
    """Rows that may be their first one again and again, with other numbers."""

    text: bytes
    first: dict[str, Any]
    """The first row, as `text` spells it."""
    numbers: Integers
    progress: float | None

    @abstractmethod
    def read(self, paths: Collection[Where]) -> dict[Where, Array] | None:
        """The numbers under some paths, shaped (rows, numbers a row). A path without any is left out.

        None unless the rows are alike, and each of those numbers is plain, not negative, and of the first row's type.
        """
