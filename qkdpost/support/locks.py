"""Keeping a second process away from a file."""

import sqlite3
from pathlib import Path


def exclusive_lock(path: Path) -> sqlite3.Connection | None:
    """A lock on a file beside this one, or None if another has it. The system frees it however the process ends."""
    lock = sqlite3.connect(f"{path.resolve()}.lock", timeout=0.5, isolation_level=None, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorname != "SQLITE_BUSY":
            raise
        return None
    return lock
