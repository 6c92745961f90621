"""A table that comes in pieces, each with the same columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

from qkdpost.model.batch import Invalid
from qkdpost.model.table import Column, Pick, Slab, Table
from qkdpost.readers.arrays import common_length, read_slabs
from qkdpost.support.errors import InputError


class PiecewiseTable(Table):
    """Its `columns` are those of the first piece."""

    rereadable = False

    def __init__(self, name: str, container: str, pieces: Iterator[list[Column]]) -> None:
        self.name, self.container, self.columns = name, container, next(pieces, [])
        self._pieces = chain([list(self.columns)], pieces)

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        done, paths = 0, {column.path for column in self.columns}
        for piece in self._pieces:
            columns = {column.path: column for column in piece}
            for path in {pick.column.path for pick in picks} & columns.keys():
                columns[path].check()
            if columns.keys() != paths or not all(_is_like(columns[pick.column.path], pick.column) for pick in picks):
                raise InputError(f"row {done}: its pieces must all have the same columns, of the same types")
            self.check_later_columns(piece, 0)
            now = {replace(pick, column=columns[pick.column.path]): pick for pick in picks}
            rows = common_length(list(now))
            for slab in read_slabs(list(now), 0, rows):
                numbers = range(done + slab.numbers[0], done + slab.numbers[-1] + 1)
                yield Slab({now[pick]: values for pick, values in slab.values.items()}, numbers)
            done += rows


def _is_like(later: Column, first: Column) -> bool:
    """Integers with blanks are checked against the first piece's ceiling, as they no longer show their own."""
    return later.shape[1:] == first.shape[1:] and (later.ceiling in (None, first.ceiling) or "int" in later.kind)
