"""A file's records: a reader opens it, and the intake gives its columns their meaning."""

from collections.abc import Generator
from pathlib import Path
from threading import Event

from qkdpost.config import Config, ConfigLike
from qkdpost.intake import Memory, read_table
from qkdpost.intake.layouts.names import SEE_INSPECT
from qkdpost.model.batch import Item
from qkdpost.model.table import Table
from qkdpost.readers.converted import is_converted, read_converted
from qkdpost.readers.open_file import naming
from qkdpost.readers.opening import open_table
from qkdpost.support.errors import InputError


def read(
    path: Path, config: ConfigLike, *, follow: Event | None = None, memory: Memory | None = None
) -> Generator[Item, None, None]:
    """A file's records or events in order, with an Invalid in the place of each bad one.

    Args:
        path: The file, or "-" for standard input.
        config: A Config, a TOML file's path or a dict.
        follow: If given, wait for more of the file until this is set.
        memory: One `Memory` for all the files of a run, since each may carry on from the last, or repeat it.

    Yields:
        A Batch of records, a stretch of Events, or an Invalid whose `message` names the place and the cause.

    Raises:
        InputError: The file as a whole cannot be used.

    Example:
        >>> from pathlib import Path
        >>> from qkdpost.readers import read
        >>> rows = "basis,intensity,detections,errors X,0,90,1 X,1,9,0 Z,0,40,1 Z,1,4,0".split()
        >>> _ = Path("counts.csv").write_text("\\n".join(rows))
        >>> link = {"protocol": {"intensities": [0.5, 0.15], "probabilities": [0.7, 0.3]}}
        >>> [batch.counters["X"].detections.tolist() for batch in read(Path("counts.csv"), link)]
        [[[90, 9]]]
    """
    config = Config.of(config)
    with naming(path):
        if is_converted(path):
            yield from read_converted(path, config.protocol, follow is not None)
            return
        with open_table(path, config.input, follow) as table:
            yield from read_table(table, config, memory or Memory())


def read_in_memory(table: Table, config: Config, memory: Memory) -> Generator[Item, None, None]:
    """The same for a table that needs no opening."""
    try:
        with naming(Path(table.name)):
            yield from read_table(table, config, memory)
    except InputError as error:
        advice = "`qkdpost inspect` proposes an [input] section for a copy that is saved as CSV or JSON."
        error.args = (str(error).replace(SEE_INSPECT, advice),)
        raise
