"""A file's records: a reader opens it, and the intake gives its columns their meaning."""

from collections.abc import Iterator
from pathlib import Path
from threading import Event

from qkdpost.config import Config
from qkdpost.intake import Memory, read_table
from qkdpost.model.batch import Item
from qkdpost.readers.opening import open_table
from qkdpost.readers.source import naming


def read(path: Path, config: Config, *, follow: Event | None = None, memory: Memory | None = None) -> Iterator[Item]:
    """A file's records or events in order, with an Invalid in the place of each bad one.

    With `follow`, wait for more until that is set. Pass the same `memory` for all the files of one run.
    """
    with naming(path), open_table(path, config.input, follow) as table:
        yield from read_table(table, config, memory or Memory())
