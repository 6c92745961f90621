"""The service's durable state: a Processor whose every step is a SQLite transaction."""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qkdpost.config import Config
from qkdpost.config.loading import OF_A_LENGTH, differences
from qkdpost.core.reasons import Reason
from qkdpost.intake.messages import Taken
from qkdpost.intake.messages.gathering import Unfinished
from qkdpost.model import Result
from qkdpost.pipeline import ledger, ledger_tables
from qkdpost.pipeline.block import HeldBlocks, OpenBlock
from qkdpost.runs.processor import Processor
from qkdpost.saved import journal as archive
from qkdpost.support.errors import ConfigError, InputError, StreamError
from qkdpost.support.locks import exclusive_lock

KEPT_REJECTS = 1000
KEPT_REJECT_BYTES = 4096
_FORMAT_1_WARNING = "The records climb as running totals do."
_SECTIONS = (*OF_A_LENGTH, "block")
_PRAGMAS = ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "journal_size_limit = 67108864")
"""FULL syncs the log at every commit, and fullfsync makes macOS mean it."""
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


class JournalInUse(ConfigError):
    """Another process has the one right to write it."""


class Journal(AbstractContextManager["Journal"]):
    """Holds the one right to write a journal. After a StreamError, close it: the file has the last commit."""

    def __init__(self, path: Path, config: Config, *, restarts: bool = False) -> None:
        self.path = path
        with ExitStack() as stack, self._storage_errors():
            stack.enter_context(closing(_lock(path)))
            self.database = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
            stack.enter_context(closing(self.database))
            exists = archive.check_format(self.database, path)
            book = ledger.Ledger(self.database, restarts=restarts)
            if exists:
                stored, self.processor, self.totals = _stored(self.database, path, book, config)
                _refuse_other_settings(path, stored, config)
            else:
                self.processor, self.totals = Processor(config, ledger=book), Totals()
            for pragma in _PRAGMAS:
                self.database.execute(f"PRAGMA {pragma}")
            stack.callback(self._leave_one_file)
            self._places: dict[str, os.stat_result] = {}
            # Commit even when nothing is new: that syncs whatever a killed service wrote and did not sync.
            with self.transaction():
                self._migrate() if exists else self._create(config)
                self._store("opened", time.time())
            self._places = {name: os.stat(name) for name in (str(path), f"{path.resolve()}-wal")}
            self._resources = stack.pop_all()

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that is done inside is on the disk, with the open block and the totals, once this ends.

        It is then also copied from the log into the file itself, so that a copy of that alone is whole.
        """
        self.check_place()
        with self._storage_errors():
            self.database.execute("BEGIN IMMEDIATE")
            with self.database:
                yield
                processor = self.processor
                self._store("block", processor.block)
                self._store("totals", self.totals)
                self._store("pending", {"held": list(processor.held.queue), "waiting": processor.waiting})
            self.database.execute("PRAGMA wal_checkpoint(PASSIVE)")
        self.check_place()

    def check_place(self) -> None:
        """SQLite goes on writing to a file that was deleted, where no restart would find it."""
        for name, status in self._places.items():
            if not (os.path.exists(name) and os.path.samestat(status, os.stat(name))):
                raise archive.JournalLost(
                    f"{name}: was moved, replaced or deleted while the service ran. Nothing more is acknowledged. Put "
                    "the journal back before starting again: a new one would number its blocks from 0."
                )

    def push(self, taken: Taken) -> list[Result]:
        """Count records and store the results that are then ready. An InputError changes nothing."""
        processor, totals = self.processor, self.totals
        counted, repeats, passed_over = processor.counted, processor.repeats, processor.passed_over
        results = processor.push_taken(taken)
        if new := processor.counted - counted:
            totals.records += new
            totals.last_record = time.time()
        totals.repeats += processor.repeats - repeats
        totals.gaps += processor.passed_over - passed_over
        return self._keep(results)

    def settle(self) -> list[Result]:
        """Apply [input] cumulative, if it has been set, to the records that were added up without it."""
        processor, cumulative = self.processor, self.processor.config.input.cumulative
        with self.transaction():
            declared = self.database.execute("SELECT json FROM state WHERE name = 'cumulative'").fetchone()
            if declared != (json.dumps(cumulative),):
                if cumulative is not None:
                    processor.settle(withheld=Reason.RUNNING_TOTALS if cumulative else None)
                block = processor.block
                measured = all(processor.rules.has_fallen(name) for name in block.coverage)
                if cumulative and block.tally.records > 1 and not measured:
                    block.withhold(Reason.RUNNING_TOTALS)
                if block.withheld:  # or it would take the key of the records to come
                    processor.close_block()
                processor.sources.forget_totals()
                self._store("cumulative", cumulative)
            return self._keep(processor.release())

    def flush(self) -> list[Result]:
        """Close the open block, and store its result."""
        return self._keep(self.processor.flush())

    def add(self, results: list[Result]) -> None:
        """Store results that a link has made, apart from any that are here already."""
        with self.transaction():
            for result in results:
                stored = self.database.execute("SELECT json FROM results WHERE block = ?", (result.block,)).fetchone()
                if not stored:
                    self._keep([result])
                elif json.loads(stored[0])["id"] != result.id:
                    raise ConfigError(f"{self.path}: has another block {result.block}. Give each link its own journal.")
                self.processor.block.number = max(self.processor.block.number, result.block + 1)

    def prune(self, before: float) -> int | None:
        """Forget some of the records stored before a time. Returns how many, or None once none are left."""
        with self.transaction():
            return ledger_tables.prune(self.database, before, most=5000)

    def reject(self, cause: str, payload: bytes) -> None:
        """Keep the start of a refused message, in place of the oldest one kept."""
        self.totals.rejects += 1
        row = (self.totals.rejects, time.time(), cause.encode(errors="replace").decode(), payload[:KEPT_REJECT_BYTES])
        self.database.execute("INSERT INTO rejects VALUES (?, ?, ?, ?)", row)
        self.database.execute("DELETE FROM rejects WHERE number <= ?", (self.totals.rejects - KEPT_REJECTS,))

    def results_page(self, after: int, most: int = archive.PAGE_RESULTS) -> list[str]:
        with self._storage_errors():
            return archive.results_page(self.database, after, most)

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

    def _migrate(self) -> None:
        """Add the tables that an older format lacks. The three rules start afresh, and each doubt stands."""
        (version,) = self.database.execute("PRAGMA user_version").fetchone()
        added = {2: ledger_tables.TABLES_OF_FORMAT_2, 3: ledger_tables.TABLES_OF_FORMAT_3}
        for statement in (statement for number in added if number > version for statement in added[number]):
            self.database.execute(statement)
        self.database.execute(f"PRAGMA user_version = {archive.JOURNAL_FORMAT}")
        block, rules = self.processor.block, self.processor.rules
        # Format 1 added up running totals, and its results said so in words that can no longer change.
        if version == 1 and any(_FORMAT_1_WARNING in text for text in self.results_page(block.number - 2)):
            block.doubted = list(block.coverage)
            for source in {*block.coverage, block.latest_source or ""}:
                rules.doubt(source, [])
        query = "SELECT source, json FROM source_states WHERE kind = 'test'"
        for source, text in self.database.execute(query).fetchall():
            if (test := json.loads(text))["verdict"] in ("doubt", "totals"):
                rules.doubt(source, test["rows"][-1:])
        self.database.execute("DELETE FROM source_states WHERE kind = 'test'")

    def _leave_one_file(self) -> None:
        """Outside WAL mode, whoever may read the file can do so, and leaves nothing beside it."""
        with suppress(sqlite3.Error, archive.JournalLost):
            self.check_place()
            self.database.execute("PRAGMA busy_timeout = 200")
            self.database.execute("PRAGMA journal_mode = DELETE")

    def _store(self, name: str, value: Any) -> None:
        self.database.execute("REPLACE INTO state VALUES (?, ?)", (name, json.dumps(value, default=_as_json)))

    @contextmanager
    def _storage_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            if archive.is_damage(error) or name.startswith(("SQLITE_CONSTRAINT", "SQLITE_ERROR")):  # no such table
                raise archive.damaged(self.path, error) from None
            if name.startswith(("SQLITE_NOTADB", "SQLITE_CANTOPEN", "SQLITE_READONLY")):
                raise archive.JournalLost(
                    f"{self.path}: cannot be used as a journal: {error}. Check [stream] journal, and that this user "
                    "may write to it, to its folder, and to the files beside it that start with its name."
                ) from None
            if name.startswith("SQLITE_BUSY"):
                raise StreamError(f"{self.path}: another program has the journal locked. Close that one.") from None
            raise StreamError(
                f"{self.path}: cannot write the journal ({error}). Is the disk full? Nothing more is acknowledged, and "
                "all that was acknowledged is safe. Make room and start the service again."
            ) from None


def _as_json(value: object) -> object:
    return value.decode(errors="replace") if isinstance(value, bytes) else vars(value)


def _lock(path: Path) -> sqlite3.Connection:
    if lock := exclusive_lock(path):
        return lock
    raise JournalInUse(
        f"{path}: is already in use by another qkdpost service. Stop that one, or give this one its own journal."
    )


def _stored(
    database: sqlite3.Connection, path: Path, book: ledger.Ledger, config: Config | None = None
) -> tuple[Config, Processor, Totals]:
    """The journal's own settings, its processor under `config` or else under those, and its totals."""
    try:
        state = {name: json.loads(text) for name, text in database.execute("SELECT name, json FROM state")}
        pending = state.get("pending", {"held": [], "waiting": []})
        stored, totals = Config.parse(state["settings"], origin=str(path)), Totals(**state["totals"])
        key, waiting = stored.protocol.key, [Unfinished(**record) for record in pending["waiting"]]
        block, held = OpenBlock.from_data(state["block"], key), HeldBlocks(pending["held"], key)
    except ConfigError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise archive.damaged(path, f"its state cannot be read: {error!r}") from None
    processor = Processor(config or stored, ledger=book, block=block)
    processor.held, processor.waiting = held, waiting
    return stored, processor, totals


def snapshot(path: Path) -> tuple[Processor, Totals]:
    """A journal's settings, open block and totals, to look at. It takes no lock."""
    with archive.opened(path) as database:
        if database is None:
            raise InputError(f"{path}: is empty. `qkdpost serve` starts a journal in it.")
        return _stored(database, path, ledger.Ledger(database))[1:]


def _refuse_other_settings(path: Path, stored: Config, given: Config) -> None:
    changes = [
        f"{name} was {json.dumps(old)} and is now {json.dumps(new)}"
        for name, old, new in differences(stored, given, _SECTIONS)
    ]
    if changes:
        raise ConfigError(
            f"{path}: this journal was started with other settings: {'; '.join(changes)}. Restore them to go on with "
            "it. Or close its open block with `qkdpost journal --flush`, then set [stream] journal to a new file."
        )
