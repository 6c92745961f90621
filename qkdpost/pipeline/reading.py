"""A file's records: a reader opens it, and the intake gives its columns their meaning."""

from collections.abc import Iterator
from pathlib import Path
from threading import Event

from qkdpost.config import Config, ConfigLike
from qkdpost.intake import Memory, read_table
from qkdpost.model.batch import Item
from qkdpost.model.table import Table
from qkdpost.readers.opening import open_table
from qkdpost.readers.source import naming


def read(
    path: Path, config: ConfigLike, *, follow: Event | None = None, memory: Memory | None = None
) -> Iterator[Item]:
    """A file's records or events in order, with an Invalid in the place of each bad one.

    With `follow`, wait for more until that is set. Pass the same `memory` for all the files of one run.
    """
    config = Config.of(config)
    with naming(path), open_table(path, config.input, follow) as table:
        yield from read_table(table, config, memory or Memory())


def read_in_memory(table: Table, config: Config, memory: Memory) -> Iterator[Item]:
    """The same for a table that needs no opening."""
    with naming(Path(table.name)):
        yield from read_table(table, config, memory)
