"""What the two ends of a link share: their settings, their stores, and how a block's results are made and kept."""

import logging
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from threading import Event
from typing import Any

from pydantic_core import to_jsonable_python

from qkdpost.config import BASES, Config
from qkdpost.config.link import Link
from qkdpost.config.loading import OF_A_LENGTH
from qkdpost.core.reasons import Reason
from qkdpost.keystore.database import Role
from qkdpost.keystore.entries import KeyEntry
from qkdpost.keystore.party import status_event
from qkdpost.keystore.raw import BlockBits
from qkdpost.keystore.store import KeyStore
from qkdpost.link.conversation import FORGERY_CHANCE, authenticated
from qkdpost.link.keyring import NEW_SECRET, ROLES, Keyring
from qkdpost.link.messages import Broken, Hello
from qkdpost.link.secret import mark_used, read_secret
from qkdpost.link.state import LinkState
from qkdpost.model import Result
from qkdpost.model.batch import Batch, Remark
from qkdpost.pipeline.batch_sums import BatchSums
from qkdpost.pipeline.block import OpenBlock
from qkdpost.pipeline.builder import ResultBuilder
from qkdpost.pipeline.coverage import Coverage
from qkdpost.pipeline.tally import Leak, tallies
from qkdpost.sifting.messages import Announcement
from qkdpost.sifting.setup import Setup
from qkdpost.stream.journal import Journal, JournalInUse
from qkdpost.support.errors import ConfigError, InputError, StreamError
from qkdpost.support.locks import exclusive_lock

log = logging.getLogger(__name__)

OnResult = Callable[[Result], object]
_RECEIVERS_OWN = {"tags", "delays_ps"}
_SENDERS_OWN = {"codes"}
_WASTED_KEYS = 200
"""Beside those of blocks without key, so many one-time keys in a row may be lost to breaks."""
_MOST_SKIPPED = 2**32
"""How far one end's numbers may be ahead of the other's."""
_EDGE_BITS = 64
"""Where a stretch of tags ends depends on how many clicks went unannounced. So many bits say all of that."""
_JOURNAL_SECONDS = 5
"""How long the other end may hold a journal that both share, as they may on one machine."""


class End:
    """One end's lasting state. `resources` closes it."""

    def __init__(
        self,
        role: Role,
        setup: Setup,
        store: KeyStore,
        stop: Event,
        on_result: OnResult | None,
        resources: ExitStack,
        *,
        in_hardware: bool,
    ) -> None:
        self.role, self.setup, self.store, self.stop, self._on_result = role, setup, store, stop, on_result
        self.config: Config = setup.config
        assert self.config.link
        self.link: Link = self.config.link
        self.in_hardware = in_hardware
        """Whether its input is a row for each detection, so that nothing is known of the other pulses."""
        self.locked = store.database.locked
        path = self.link.secret.with_name(f"{self.link.secret.name}.{role}")
        resources.enter_context(closing(_lock(path)))
        self.secret, self.state = read_secret(self.link.secret), LinkState(store.database)
        patience = 2 * self.link.most_keyless_blocks + _WASTED_KEYS
        self.keyring = Keyring(store.database, self.secret, path, role, patience)
        if role not in self.secret.used_by:
            mark_used(self.link.secret, role)
        self._builders = [ResultBuilder.of(self.config, basis) for basis in self.config.protocol.key_bases]
        with self._journal() as journal:
            self._first_block = journal.processor.block.number
        self.publish_results()

    def hello(self) -> Hello:
        """What each end tells the other first."""
        sections = {name: getattr(self.config, name) for name in (*OF_A_LENGTH, "block")}
        settings: dict[str, Any] = {"the input": "sifted bits" if self.in_hardware else "pulses and tags"}
        settings["[receiver]"] = "given" if self.config.receiver else "absent"
        for name, section in (sections | {"sifting": self.setup.sifting}).items():
            keys = type(section).model_fields.keys() - _RECEIVERS_OWN - _SENDERS_OWN if section else ()
            settings |= {f"[{name}] {key}": to_jsonable_python(getattr(section, key)) for key in sorted(keys)}
        spent = self.keyring.spent(ROLES[self.role == "sender"])
        return Hello(settings=settings, next_block=max(self.state.next_block, self._first_block), spent=spent)

    def check_greeting(self, theirs: Hello) -> None:
        """Raise a ConfigError that names each difference from the other end."""
        ours, other = self.hello().settings, ROLES[self.role == "sender"]
        if differing := [name for name, value in ours.items() if theirs.settings.get(name, value) != value]:
            shown = (
                f"{name} is {ours[name]} at the {self.role} and {theirs.settings[name]} at the {other}"
                for name in differing
            )
            raise ConfigError(f"The two ends' settings differ: {'; '.join(shown)}.")
        if theirs.next_block > self.state.next_block + self._first_block + _MOST_SKIPPED:
            raise Broken("a block came out of turn")
        if theirs.spent > self.keyring.spent(self.role):
            raise ConfigError(
                f"{self.keyring.path}: the {other} has seen one-time keys in use that are unused here, as when this "
                f"file was lost or restored. They must not serve twice. {NEW_SECRET}"
            )

    def results_of(
        self, number: int, run: str, records: Batch, leaked: Mapping[int, int], stretches: int, *, failed: bool
    ) -> list[Result]:
        """A result for each basis that gives key. `leaked` has the bits that correcting each disclosed."""
        bases = self.config.protocol.key_bases
        if self.in_hardware:
            unknown = (
                "sent",
                "time",
                "start",
                "end",
                *["cross_clicks"] * (not _has_cross_clicks(self.config, records)),
            )
            records = records.with_columns({n: own for n, own in records.columns().items() if not n.endswith(unknown)})
        (tally,) = tallies(BatchSums(records), [0], bases)
        edges = 0 if self.in_hardware else _EDGE_BITS * stretches
        tally.leaks = {BASES[basis]: Leak(bits + edges) for basis, bits in leaked.items()}
        block = OpenBlock(tally, number, offset_exact=False, coverage={run: Coverage([[number // len(bases)] * 2])})
        block.odds.add(records, 0, len(records), bases)
        block.add_remarks([Remark.UNPAID_HOLD_OFF] * (self.setup.sifting.dead_time == "ignored"))
        if failed:
            block.withhold(Reason.CORRECTION_FAILED)
        return [authenticated(builder.build(block, self.config)) for builder in self._builders]

    def begin(self, number: int, announcements: Sequence[Announcement]) -> None:
        """Under the lock. Until a block is concluded it counts as one without key, and so it stays if it is dropped."""
        security, keys = self.config.security, len(self.setup.key_bases)
        eps_sec = security.eps_sec or (security.kappa or 0) * sum(len(own.pulses) for own in announcements)
        self._count_keyless(f"link block {number}", keys, eps_sec + FORGERY_CHANCE, security.eps_cor)
        self.state.number(number + keys)

    def conclude(self, number: int, keyless: Sequence[Result]) -> None:
        """Under the lock, with those of a block's results that have no ticket."""
        self.store.database.run("DELETE FROM keyless WHERE id = ?", f"link block {number}")
        for result in keyless:
            self._count_keyless(result.id, 1, result.eps_sec, result.eps_cor)

    def _count_keyless(self, name: str, keys: int, eps_sec: float, eps_cor: float) -> None:
        values = name, keys, keys * eps_sec, keys * eps_cor
        self.store.database.run("INSERT OR REPLACE INTO keyless VALUES (?, NULL, ?, ?, ?)", *values)

    def refuse_reuse(self, raws: Iterable[BlockBits]) -> None:
        """Under the lock: raise an InputError if some of these bits gave key before, as in a copy of an old run."""
        sought = [number for raw in raws for number in raw.fingerprints.sought]
        if earlier := self.store.earlier_use(sought, self.store.database.id):
            raise InputError(
                f"Some of the input's bits were already used for block {earlier.block}. Bits give key once."
            )

    def announce(self, entries: Sequence[KeyEntry]) -> None:
        """Once their rows are committed: move their keys' files, and pass on their results."""
        for entry in entries:
            self.store.place_files(entry)
            self.keyring.wasted *= entry.status != "ready"
            if entry.status == "failed":
                log.warning("%s", status_event(entry).message)
        self.publish_results()

    def publish_results(self) -> None:
        """Move results from the store to the journal. After a kill between the two, the journal ignores the repeats."""
        if not (results := self.state.due()):
            return
        with self._journal() as journal:
            journal.add(results)
        with self.locked():
            self.state.journaled(results[-1].block)
        if self._on_result:
            for result in results:
                self._on_result(result)

    @contextmanager
    def _journal(self) -> Iterator[Journal]:
        deadline = time.monotonic() + _JOURNAL_SECONDS
        with ExitStack() as stack:
            while True:
                try:
                    journal = stack.enter_context(Journal(self.config.stream.journal, self.config))
                    break
                except JournalInUse:
                    if time.monotonic() > deadline:
                        raise
            if journal.totals.records:
                raise ConfigError(
                    f"{journal.path}: is a service's journal. Give the link its own, as [stream] journal."
                )
            yield journal


def _lock(path: Path) -> sqlite3.Connection:
    """Two processes with one secret could each use the same pulses."""
    try:
        if lock := exclusive_lock(path):
            return lock
    except sqlite3.Error as error:
        raise InputError(f"{path}: the link must be able to write beside its secret: {error}") from None
    raise StreamError(f"{path}: this end of the link is already running.")


def _has_cross_clicks(config: Config, records: Batch) -> bool:
    crossed = (counts.outcomes["cross_clicks"].any() for counts in records.counters.values())
    return bool(config.receiver and config.receiver.passive) or any(crossed)
