"""Reading a journal, which is safe beside the service that writes it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from qkdpost.model import Result
from qkdpost.support.errors import InputError

APPLICATION_ID = 0x514B4450
"""The letters QKDP, in the header of every journal."""
JOURNAL_FORMAT = 1
PAGE_RESULTS = 100
PAGE_BYTES = 2**19


class Reject(NamedTuple):
    """A message that was refused."""

    number: int
    time: float
    cause: str
    sample: bytes


def is_journal(path: Path) -> bool:
    """Whether a file is a SQLite database, as a journal is."""
    try:
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def check_format(database: sqlite3.Connection, path: Path) -> bool:
    """Whether the database holds a journal (True) or nothing yet (False). Anything else is an error."""
    query = "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    application, version, tables = database.execute(query).fetchone()
    if not application and not tables:
        return False
    if application != APPLICATION_ID:
        raise InputError(f"{path}: is another program's SQLite database, and not a qkdpost journal")
    if version != JOURNAL_FORMAT:
        raise InputError(f"{path}: journal format {version} is not one that this qkdpost reads. Upgrade qkdpost.")
    return True


@contextmanager
def opened(path: Path, mode: str = "ro") -> Iterator[sqlite3.Connection | None]:
    """A connection to an existing journal, or None while a service is only just creating it."""
    if not path.is_file():
        raise InputError(f"{path}: there is no journal here. `qkdpost serve` creates the one that [stream] names.")
    try:
        uri = f"{path.absolute().as_uri()}?mode={mode}"
        with closing(sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None)) as database:
            yield database if check_format(database, path) else None
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be used as a journal: {error}") from None


def results_page(database: sqlite3.Connection, after: int) -> list[str]:
    """The JSON of the next few blocks: up to the page's limits, but two at least, since a reader's pages overlap."""
    page, size = [], 0
    query = "SELECT json FROM results WHERE block > ? ORDER BY block LIMIT ?"
    with closing(database.execute(query, (min(after, 2**62), PAGE_RESULTS))) as rows:
        for (text,) in rows:
            page.append(text)
            if (size := size + len(text)) >= PAGE_BYTES and len(page) > 1:
                break
    return page


def stored_results(path: Path, after: int = -1) -> Iterator[Result]:
    """The results of the blocks after a number. Each page is a read of its own, so a slow caller holds no lock."""
    with opened(path) as database:
        while database and (page := results_page(database, after)):
            for text in page:
                result = Result.parse(text, f"{path}, the block after {after}")
                after = result.block
                yield result


def stored_rejects(path: Path) -> list[Reject]:
    """The latest refused messages, oldest first."""
    with opened(path) as database:
        return [Reject(*row) for row in database.execute("SELECT * FROM rejects ORDER BY number")] if database else []
