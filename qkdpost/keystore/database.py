"""A key store's folder and its SQLite database, whose write lock is also the lock on the folder's files."""

import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from qkdpost.support.atomic import sync_folder
from qkdpost.support.errors import InputError, QkdpostError, later_format

APPLICATION_ID = 0x514B444B
"""The letters QKDK, in the header of every key store."""
STORE_FORMAT = 1
DATABASE = "store.db"
LOCK_SECONDS = 600
Role = Literal["sender", "receiver"]

_TABLES = (
    "store (id TEXT NOT NULL, role TEXT NOT NULL, partner TEXT)",
    """blocks (
        number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, name TEXT NOT NULL UNIQUE, block INTEGER NOT NULL,
        status TEXT NOT NULL, reason TEXT, bits INTEGER NOT NULL, sifted_bits INTEGER NOT NULL,
        leaked_bits INTEGER NOT NULL, discarded_bits INTEGER NOT NULL, leakage_measured INTEGER NOT NULL,
        tag_bits INTEGER NOT NULL, eps_sec REAL NOT NULL, eps_cor REAL NOT NULL, sender TEXT NOT NULL,
        serial INTEGER NOT NULL, previous_block INTEGER, ticket TEXT NOT NULL, key_checksum TEXT)""",
    """keyless (
        id TEXT PRIMARY KEY, figures TEXT, blocks INTEGER NOT NULL, eps_sec REAL NOT NULL, eps_cor REAL NOT NULL)""",
    "fingerprints (fingerprint INTEGER PRIMARY KEY, number INTEGER NOT NULL)",
    "exports (draft BLOB PRIMARY KEY, target BLOB NOT NULL, sealed INTEGER NOT NULL)",
)
_INDEXES = ("by_status ON blocks (status, serial)", "by_serial ON blocks (serial, id)")


class Database:
    """Opens the store in a folder. With a `role`, a missing one is created, and one of the other role is refused."""

    def __init__(self, folder: Path, role: Role | None) -> None:
        self.folder, self.held, self.ready = folder, folder / "held", folder / "ready"
        self._path = folder / DATABASE
        if not self._path.is_file():
            self._create_file(role)
        with self._errors():
            self._connection = sqlite3.connect(self._path, timeout=LOCK_SECONDS, isolation_level=None)
        try:
            for setting in ("journal_mode = TRUNCATE", "synchronous = FULL", "fullfsync = ON", "secure_delete = ON"):
                self.run(f"PRAGMA {setting}")
            with self.locked():
                self._check_tables(role)
            self.id: str = self.value("SELECT id FROM store")
            self.role: Role = self.value("SELECT role FROM store")
            if role and role != self.role:
                raise InputError(f"{folder}: is the {self.role}'s store. Give the {role} one of its own.")
            for part in (self.held, self.ready):
                part.mkdir(0o700, exist_ok=True)
            sync_folder(folder)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def run(self, statement: str, *values: object) -> list[Any]:
        with self._errors():
            return self._connection.execute(statement, values).fetchall()

    def value(self, query: str, *values: object) -> Any:
        """The first cell of a query's answer, or None."""
        rows = self.run(query, *values)
        return rows[0][0] if rows else None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """One transaction, during which no other process changes the store. A kill releases it, and undoes it."""
        self.run("BEGIN IMMEDIATE")
        try:
            yield
            self.run("COMMIT")
        finally:
            if self._connection.in_transaction:
                self._connection.rollback()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise QkdpostError(f"{self._path}: the key store cannot be used: {error}") from None

    def _create_file(self, role: Role | None) -> None:
        try:
            if role:
                self.folder.mkdir(0o700, parents=True, exist_ok=True)
            names = os.listdir(self.folder) if role or self.folder.is_dir() else []
            if DATABASE in names:  # another process was quicker
                return
            self._refuse_lost_database(names)
            if not role:
                raise InputError(f"{self.folder}: is not a key store. `qkdpost keys make` and `match` create one.")
            if [name for name in names if name != "lost+found" and not name.startswith(".")]:
                raise InputError(f"{self.folder}: holds other files. Give the key store a new or empty folder.")
            self.folder.chmod(0o700)
            os.close(os.open(self._path, os.O_CREAT | os.O_WRONLY, 0o600))
            sync_folder(self.folder.absolute().parent)
        except OSError as error:
            raise InputError(f"{self.folder}: cannot hold a key store: {error.strerror or error}") from None

    def _refuse_lost_database(self, names: list[str]) -> None:
        if self.held.name in names:
            raise InputError(
                f"{self.folder}: its {DATABASE} is missing or empty, so it cannot tell which blocks were hashed. Start "
                "new stores on both sides, with new raw key."
            )

    def _check_tables(self, role: Role | None) -> None:
        application, version = self.value("PRAGMA application_id"), self.value("PRAGMA user_version")
        if not application and not self.value("SELECT count(*) FROM sqlite_master"):
            self._refuse_lost_database(os.listdir(self.folder))
            if not role:
                raise InputError(f"{self.folder}: is not a key store yet. `qkdpost keys make` and `match` create one.")
            for statement in (*(f"TABLE {table}" for table in _TABLES), *(f"INDEX {index}" for index in _INDEXES)):
                self.run(f"CREATE {statement}")
            self.run("INSERT INTO store VALUES (?, ?, NULL)", secrets.token_hex(16), role)
            self.run(f"PRAGMA application_id = {APPLICATION_ID}")
            self.run(f"PRAGMA user_version = {STORE_FORMAT}")
        elif application != APPLICATION_ID:
            raise InputError(f"{self._path}: is another program's SQLite database, and not a qkdpost key store")
        elif version != STORE_FORMAT:
            raise later_format(self.folder, "key store", version)
