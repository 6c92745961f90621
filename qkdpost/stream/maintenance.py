"""Copying and pruning a journal, whether or not its service runs."""

import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from qkdpost.saved import journal as archive
from qkdpost.stream.journal import Journal, JournalInUse, snapshot
from qkdpost.support.atomic import atomic_path
from qkdpost.support.errors import InputError, StreamError

_PATIENCE_SECONDS = 30
_POLL_SECONDS = 0.05


def backup(path: Path, target: Path) -> None:
    """Copy the journal as of its latest commit into a new file, which needs no other beside it."""
    with archive.opened(path) as database, atomic_path(target, replace=False) as draft:
        if database is None:
            raise InputError(f"{path}: is empty, so there is nothing to copy.")
        with closing(sqlite3.connect(draft)) as copy:
            database.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
            if (verdict := copy.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise archive.damaged(path, verdict)


class PruneRequest:
    """A journal has one writer, so `journal --prune` asks a running service to do it, through files beside it."""

    def __init__(self, journal: Path) -> None:
        self._asked, self._answered = (Path(f"{journal.resolve()}.{name}") for name in ("prune", "pruned"))
        self._forgotten = 0

    def serve(self, journal: Journal) -> bool:
        """Take one step of what has been asked, and tell whether more are to come."""
        try:
            before = float(self._asked.read_bytes()[:100])
        except (OSError, ValueError):
            self._forgotten = 0
            return False
        if (removed := journal.prune(before)) is not None:
            self._forgotten += removed
            with suppress(OSError):
                self._asked.touch()
            return True
        with suppress(OSError, InputError):
            self._write(self._answered, self._forgotten)
            self._asked.unlink()
        self._forgotten = 0
        return False

    def ask(self, before: float) -> int:
        """Wait for as long as the service shows progress."""
        self._answered.unlink(missing_ok=True)
        self._write(self._asked, before)
        try:
            while not self._answered.exists():
                with suppress(FileNotFoundError):
                    if time.time() - self._asked.stat().st_mtime > _PATIENCE_SECONDS:
                        raise StreamError("the service does not answer the request to prune. Stop it, and prune again.")
                time.sleep(_POLL_SECONDS)
            return int(self._answered.read_text())
        finally:
            self._asked.unlink(missing_ok=True)
            self._answered.unlink(missing_ok=True)

    @staticmethod
    def _write(path: Path, number: float) -> None:
        with atomic_path(path) as draft:
            draft.write_text(repr(number))
            draft.chmod(0o644)


def prune(path: Path, before: float) -> int:
    """Forget the records stored before a time, and return how many."""
    try:
        with Journal(path, snapshot(path)[0].config) as journal:
            return sum(iter(lambda: journal.prune(before), None))
    except JournalInUse:
        return PruneRequest(path).ask(before)
