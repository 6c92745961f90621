"""Reading a journal, which is safe beside the service that writes it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from qkdpost.model import Result
from qkdpost.support.errors import InputError, StreamError, later_format

APPLICATION_ID = 0x514B4450
"""The letters QKDP, in the header of every journal."""
JOURNAL_FORMAT = 3
_WRITE_VERSION = 18
"""The byte of SQLite's header that is 2 in WAL mode."""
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
    return _has_log(path) or _header(path).startswith(b"SQLite format 3\0")


def _has_log(path: Path) -> bool:
    return os.path.exists(f"{os.path.realpath(path)}-wal")


def _header(path: Path) -> bytes:
    """Closing a file drops all of this process's locks on it, so never look at one that a service has open."""
    try:
        with path.open("rb") as file:
            return file.read(_WRITE_VERSION + 1)
    except OSError:
        return b""


def check_format(database: sqlite3.Connection, path: Path) -> bool:
    """Whether the database holds a journal (True) or nothing yet (False). Anything else is an error."""
    query = "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    application, version, tables = database.execute(query).fetchone()
    if not application and not tables:
        return False
    if application != APPLICATION_ID:
        raise InputError(f"{path}: is another program's SQLite database, and not a qkdpost journal")
    if not 1 <= version <= JOURNAL_FORMAT:
        raise later_format(path, "journal", version)
    return True


class JournalLost(StreamError, InputError):
    """The journal is damaged or gone. Starting again does not mend that, so a command exits with status 2."""


def damaged(path: Path, cause: object) -> JournalLost:
    return JournalLost(
        f"{path}: the journal is damaged ({cause}), and some of what it held may be lost. Keep the file. Restore a "
        "backup, or set [stream] journal to a new file. `qkdpost results` may still read its results."
    )


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_CORRUPT")


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection | None]:
    """A connection that only reads, and makes no file. It is None while a service is only just creating the journal."""
    if not path.is_file():
        raise InputError(f"{path}: there is no journal here. `qkdpost serve` creates the one that [stream] names.")
    try:
        uri = f"{path.absolute().as_uri()}?mode=ro" + "&immutable=1" * _lacks_its_log(path)
        with closing(sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None)) as database:
            yield database if check_format(database, path) else None
    except sqlite3.Error as error:
        if is_damage(error):
            raise damaged(path, error) from None
        raise InputError(f"{path}: cannot be used as a journal: {error}") from None


def _lacks_its_log(path: Path) -> bool:
    """Whether it is in WAL mode with no log beside it: a copy, or an older release's. SQLite would make a log.

    That fails for another user, or leaves files that the service cannot write.
    """
    return not _has_log(path) and _header(path)[_WRITE_VERSION:] == b"\x02"


def results_page(database: sqlite3.Connection, after: int, most: int = PAGE_RESULTS) -> list[str]:
    """The JSON of the next few blocks: up to the page's limits, but two at least, since a reader's pages overlap."""
    page, size = [], 0
    query = "SELECT json FROM results WHERE block > ? ORDER BY block LIMIT ?"
    with closing(database.execute(query, (min(after, 2**62), min(most, PAGE_RESULTS)))) as rows:
        for (text,) in rows:
            page.append(text)
            if (size := size + len(text)) >= PAGE_BYTES and len(page) > 1:
                break
    return page


def stored_results(path: Path, after: int = -1) -> Iterator[Result]:
    """The results of the blocks after a number. Each page is a read of its own, so a slow caller holds no lock."""
    while True:
        with opened(path) as database:
            page = results_page(database, after) if database else []
        if not page:
            return
        for text in page:
            result = Result.parse(text, f"{path}, the block after {after}")
            after = result.block
            yield result


def stored_rejects(path: Path) -> list[Reject]:
    """The latest refused messages, oldest first."""
    with opened(path) as database:
        return [Reject(*row) for row in database.execute("SELECT * FROM rejects ORDER BY number")] if database else []
