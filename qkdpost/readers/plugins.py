"""Containers that a lab adds through the entry-point group qkdpost.readers."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import entry_points
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.model.batch import Invalid
from qkdpost.model.table import Column, Pick, Slab, Table
from qkdpost.readers.arrays import common_length, read_slabs
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

GROUP = "qkdpost.readers"


def plugin_table(path: Path) -> Table | None:
    """The file as the first installed reader that knows it gives it."""
    for entry in sorted(entry_points(group=GROUP), key=lambda entry: entry.name):
        try:
            reader = entry.load()
        except Exception as error:  # one broken package must not stop every other file from being read
            log.warning("The reader %r cannot be loaded: %s", entry.name, error)
            continue
        with _blaming(entry.name):
            pieces = reader(path)
        if pieces is not None:
            return _PluginTable(str(path), entry.name, [pieces] if isinstance(pieces, Mapping) else pieces)
    return None


@contextmanager
def _blaming(reader: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the reader {reader!r} failed: {type(error).__name__}: {error}") from error


def _columns(reader: str, pieces: Iterable[Mapping[str, Any]]) -> Iterator[list[Column]]:
    with _blaming(reader):
        for piece in pieces:
            arrays = {tuple(name.split("/")): np.asarray(values) for name, values in piece.items()}
            yield [Column.of(path, v, row_axis=0 if v.ndim > 1 else None) for path, v in arrays.items()]


class _PluginTable(Table):
    def __init__(self, name: str, reader: str, pieces: Iterable[Mapping[str, Any]]) -> None:
        self.name, self.container = name, f"read by {reader}"
        self._later = _columns(reader, pieces)
        self.columns = next(self._later, [])

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        done, expected = 0, {column.path: column.shape[1:] for column in self.columns}
        for piece in chain([self.columns], self._later):
            columns = {column.path: column for column in piece}
            if {path: column.shape[1:] for path, column in columns.items()} != expected:
                raise InputError(f"row {done}: the reader's pieces must all have the same columns")
            self.check_later_columns(piece, 0)
            now = {replace(pick, column=columns[pick.column.path]): pick for pick in picks}
            rows = common_length(list(now))
            for slab in read_slabs(list(now), 0, rows):
                numbers = range(done + slab.numbers[0], done + slab.numbers[-1] + 1)
                yield Slab({now[pick]: values for pick, values in slab.values.items()}, numbers)
            done += rows
