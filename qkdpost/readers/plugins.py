"""Containers that a lab adds through the entry-point group qkdpost.readers."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.model.table import Column, Table
from qkdpost.readers.mappings import column_of
from qkdpost.readers.pieces import PiecewiseTable
from qkdpost.support.errors import refusing

log = logging.getLogger(__name__)

GROUP = "qkdpost.readers"


def plugin_table(path: Path) -> Table | None:
    """The file as the first installed reader that knows it gives it."""
    for entry in _installed(tuple((folder, _changed_at(folder)) for folder in sys.path)):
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


@lru_cache(maxsize=1)
def _installed(folders: tuple[object, ...]) -> list[EntryPoint]:
    """The search reads a file of every package, so it is repeated only when Python's folders have changed."""
    return sorted(entry_points(group=GROUP), key=lambda entry: entry.name)


def _changed_at(folder: str) -> int | None:
    try:
        return os.stat(folder or ".").st_mtime_ns
    except OSError:
        return None


def _blaming(reader: str) -> AbstractContextManager[None]:
    return refusing(lambda error: f"the reader {reader!r} failed: {type(error).__name__}: {error}", Exception)


def _columns(reader: str, pieces: Iterable[Mapping[str, Any]]) -> Iterator[list[Column]]:
    with _blaming(reader):
        for piece in pieces:
            yield [column_of(tuple(name.split("/")), v, np.ndim(v) > 1) for name, v in piece.items()]
