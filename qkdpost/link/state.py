"""What one end remembers through a kill, in its store's folder: the next block, and results not yet journaled."""

from collections.abc import Iterable

from qkdpost.keystore.database import Database
from qkdpost.link.attached import attach
from qkdpost.model import Result

STATE_FILE = "link.db"
_TABLES = (
    "numbers (next_block INTEGER NOT NULL)",
    # `ticket` is the checksum of the ticket whose receipt a result waits for.
    "outbox (block INTEGER PRIMARY KEY, json TEXT NOT NULL, ticket TEXT)",
)


class LinkState:
    """What changes it must be called under `database.locked()`."""

    def __init__(self, database: Database) -> None:
        self._run, self._value = database.run, database.value
        attach(database, database.folder / STATE_FILE, "link", _TABLES)

    @property
    def next_block(self) -> int:
        """Numbers go on from run to run, and from those of `keys`, so that each names one key of the store."""
        in_store = self._value("SELECT max(block) + 1 FROM blocks")
        return max(self._value("SELECT max(next_block) FROM numbers") or 0, in_store or 0)

    def number(self, next_block: int) -> None:
        self._run("DELETE FROM numbers")
        self._run("INSERT INTO numbers VALUES (?)", next_block)

    def keep(self, results: Iterable[Result], ticket: str | None = None) -> None:
        """Hold results for the journal. With a `ticket`, they wait for its receipt."""
        for result in results:
            self._run("INSERT INTO outbox VALUES (?, ?, ?)", result.block, result.model_dump_json(), ticket)

    def pending(self) -> list[str]:
        """The tickets that have had no receipt, oldest first."""
        rows = self._run("SELECT ticket FROM outbox WHERE ticket IS NOT NULL ORDER BY block")
        return list(dict.fromkeys(ticket for (ticket,) in rows))

    def waiting_for(self, ticket: str) -> list[Result]:
        rows = self._run("SELECT json FROM outbox WHERE ticket = ? ORDER BY block", ticket)
        return [Result.parse(text, STATE_FILE) for (text,) in rows]

    def settle(self, ticket: str, *, matched: bool) -> None:
        """Let the results of a block go to the journal, or drop them if it has failed."""
        self._run(f"{'UPDATE outbox SET ticket = NULL' if matched else 'DELETE FROM outbox'} WHERE ticket = ?", ticket)

    def due(self) -> list[Result]:
        """The results that may go to the journal, which takes them in the order of their blocks."""
        first_waiting = "SELECT ifnull(min(block), 1 << 62) FROM outbox WHERE ticket IS NOT NULL"
        rows = self._run(f"SELECT json FROM outbox WHERE block < ({first_waiting}) ORDER BY block")
        return [Result.parse(text, STATE_FILE) for (text,) in rows]

    def journaled(self, last: int) -> None:
        self._run("DELETE FROM outbox WHERE block <= ?", last)
