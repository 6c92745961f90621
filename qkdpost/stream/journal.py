"""The service's durable state: a Processor whose every step is a SQLite transaction."""

import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from qkdpost.config import Config
from qkdpost.model import Result
from qkdpost.model.batch import Batch
from qkdpost.pipeline import Processor, ledger, ledger_tables
from qkdpost.pipeline.block import OpenBlock
from qkdpost.stream import archive
from qkdpost.support.errors import ConfigError, InputError, StreamError

KEPT_REJECTS = 1000
KEPT_REJECT_BYTES = 4096
_SECTIONS = ("protocol", "security", "block")
_TABLES = (
    "CREATE TABLE state (name TEXT PRIMARY KEY, json TEXT NOT NULL)",
    "CREATE TABLE results (block INTEGER PRIMARY KEY, json TEXT NOT NULL)",
    "CREATE TABLE rejects (number INTEGER PRIMARY KEY, time REAL NOT NULL, cause TEXT NOT NULL, sample BLOB NOT NULL)",
    *ledger_tables.TABLES,
)


@dataclass
class Totals:
    """Counts over the journal's whole life."""

    records: int = 0
    repeats: int = 0
    rejects: int = 0
    gaps: int = 0
    """Sequence numbers that were passed over, whether or not they came later."""
    secure_bits: int = 0
    blocks: dict[str, int] = field(default_factory=lambda: {"key": 0, "no_key": 0, "inconsistent": 0})
    last_record: float | None = None
    """When the latest new record was stored, in seconds since 1970."""


class Journal:
    """Holds the one right to write a journal. After a StreamError, close it: the file has the last commit."""

    def __init__(self, path: Path, config: Config, *, restarts: bool = False) -> None:
        self.path = path
        with ExitStack() as stack, self._storage_errors():
            stack.enter_context(closing(_lock(path)))
            self.database = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
            stack.enter_context(closing(self.database))
            exists = archive.check_format(self.database, path)
            # FULL syncs the log at every commit, and fullfsync makes macOS mean it.
            for pragma in (
                "journal_mode = WAL",
                "synchronous = FULL",
                "fullfsync = ON",
                "journal_size_limit = 67108864",
            ):
                self.database.execute(f"PRAGMA {pragma}")
            if exists:
                stored, block, self.totals = _stored(self.database, path)
                _refuse_other_settings(path, stored, config)
            else:
                block, self.totals = None, Totals()
            book = ledger.Ledger(self.database, restarts=restarts)
            self.processor = Processor(config, ledger=book, block=block, watch=True)
            # Commit even when nothing is new: that syncs whatever a killed service wrote and did not sync.
            with self.transaction():
                if not exists:
                    self._create(config)
                self._store("opened", time.time())
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that is done inside is on the disk, with the open block and the totals, once this ends."""
        with self._storage_errors():
            self.database.execute("BEGIN IMMEDIATE")
            with self.database:
                yield
                self._store("block", self.processor.block)
                self._store("totals", self.totals)

    def push(self, batch: Batch) -> list[Result]:
        """Count records and store the results that they close. An InputError changes nothing."""
        processor, totals = self.processor, self.totals
        counted, passed_over = processor.counted, processor.passed_over
        results = processor.push_batch(batch)
        if new := processor.counted - counted:
            totals.records += new
            totals.last_record = time.time()
        totals.repeats += len(batch) - new
        totals.gaps += processor.passed_over - passed_over
        return self._keep(results)

    def flush(self) -> list[Result]:
        """Close the open block, and store its result."""
        return self._keep(self.processor.flush())

    def reject(self, cause: str, payload: bytes) -> None:
        """Keep the start of a refused message, in place of the oldest one kept."""
        self.totals.rejects += 1
        row = (self.totals.rejects, time.time(), cause.encode(errors="replace").decode(), payload[:KEPT_REJECT_BYTES])
        self.database.execute("INSERT INTO rejects VALUES (?, ?, ?, ?)", row)
        self.database.execute("DELETE FROM rejects WHERE number <= ?", (self.totals.rejects - KEPT_REJECTS,))

    def results_page(self, after: int) -> list[str]:
        with self._storage_errors():
            return archive.results_page(self.database, after)

    def _keep(self, results: list[Result]) -> list[Result]:
        for result in results:
            self.database.execute("INSERT INTO results VALUES (?, ?)", (result.block, result.model_dump_json()))
            self.totals.secure_bits += result.secure_length
            self.totals.blocks[result.status] += 1
        return results

    def _create(self, config: Config) -> None:
        for statement in _TABLES:
            self.database.execute(statement)
        self.database.execute(f"PRAGMA application_id = {archive.APPLICATION_ID}")
        self.database.execute(f"PRAGMA user_version = {archive.JOURNAL_FORMAT}")
        self._store("settings", config.model_dump(mode="json", include=set(_SECTIONS)))

    def _store(self, name: str, value: Any) -> None:
        self.database.execute("REPLACE INTO state VALUES (?, ?)", (name, json.dumps(value, default=vars)))

    @contextmanager
    def _storage_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CANTOPEN"):
                raise InputError(
                    f"{self.path}: cannot be used as a journal: {error}. Check [stream] journal."
                ) from None
            raise StreamError(
                f"{self.path}: cannot write the journal ({error}). Is the disk full? Nothing more is acknowledged, and "
                "all that was acknowledged is safe. Make room and start the service again."
            ) from None


def _lock(path: Path) -> sqlite3.Connection:
    """An exclusive lock on a file beside the journal. The system frees it when the process ends, however it ends."""
    lock = sqlite3.connect(f"{path.resolve()}.lock", timeout=0.5, isolation_level=None, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorname != "SQLITE_BUSY":
            raise
        raise ConfigError(
            f"{path}: is already in use by another qkdpost service. Stop that one, or give this one its own journal."
        ) from None
    return lock


def _stored(database: sqlite3.Connection, path: Path) -> tuple[Config, OpenBlock, Totals]:
    state = {name: json.loads(text) for name, text in database.execute("SELECT name, json FROM state")}
    config = Config.parse(state["settings"], origin=str(path))
    return config, OpenBlock.from_data(state["block"]), Totals(**state["totals"])


def snapshot(path: Path) -> tuple[Processor, Totals]:
    """A journal's settings, open block and totals, to look at. It takes no lock."""
    with archive.opened(path) as database:
        if database is None:
            raise InputError(f"{path}: is empty. `qkdpost serve` starts a journal in it.")
        config, block, totals = _stored(database, path)
        return Processor(config, ledger=ledger.Ledger(database), block=block), totals


def _refuse_other_settings(path: Path, stored: Config, given: Config) -> None:
    changes = [
        f"[{section}] {key} was {json.dumps(old)} and is now {json.dumps(new)}"
        for section in _SECTIONS
        for key, old in getattr(stored, section).model_dump(mode="json").items()
        if (new := getattr(given, section).model_dump(mode="json")[key]) != old
    ]
    if changes:
        raise ConfigError(
            f"{path}: this journal was started with other settings: {'; '.join(changes)}. Restore them to go on with "
            "it. Or close its open block with `qkdpost journal --flush`, then set [stream] journal to a new file."
        )


def prune(path: Path, before: float) -> int:
    """Forget the records stored before a time, and return how many. It works in steps, beside a running service."""
    total = 0
    with archive.opened(path, "rw") as database:
        while database:
            database.execute("BEGIN IMMEDIATE")
            with database:
                removed = ledger_tables.prune(database, before, most_rows=5000)
            if removed is None:
                break
            total += removed
            time.sleep(0.02)  # SQLite does not queue writers, so leave the service a turn
    return total
