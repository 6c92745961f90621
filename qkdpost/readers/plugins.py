"""Containers that a lab adds through the entry-point group qkdpost.readers."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.model.table import Column, Table
from qkdpost.readers.pieces import PiecewiseTable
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
            columns = _columns(entry.name, [pieces] if isinstance(pieces, Mapping) else pieces)
            return PiecewiseTable(str(path), f"read by {entry.name}", columns)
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
