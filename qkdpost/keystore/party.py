"""What the sender and the receiver share: their folders, their reports, and trying again."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self, TypeVar

from qkdpost.amplify.amplification import Amplification, UnknownLeakageError
from qkdpost.amplify.bit_files import TooFewBitsError
from qkdpost.amplify.tag import tag_length
from qkdpost.amplify.toeplitz import OnProgress
from qkdpost.keystore.database import Role
from qkdpost.keystore.entries import KeyEntry, KeyStatus, file_name
from qkdpost.keystore.exchange import Exchange, Item, Task
from qkdpost.keystore.leakage import Leakages, LeakageSource, bits_in
from qkdpost.keystore.messages import Receipt, Ticket
from qkdpost.keystore.raw import RawKeys
from qkdpost.keystore.store import KeyStore
from qkdpost.support.errors import InputError, Kind, cause_of

Place = str | os.PathLike[str]
OnHashing = Callable[[int, float], object]
EventKind = Literal["pending", "ready", "failed", "no_key", "waiting", "refused", "note"]


@dataclass(frozen=True)
class KeyEvent:
    """Something that happened to a block or a file. It holds no key material.

    Attributes:
        block: The block's number, or None if it is about no one block.
        message: A sentence for the user.

    Example:
        After the example of `make_keys`:

        >>> print(events[0].message)
        Block 0: ticket written, ... bits pending.
    """

    kind: EventKind
    """`pending`, `ready` and `failed` are a block's new status, and `no_key` says that it gets no ticket. `waiting`
    (for bits, leakage or a result) and `refused` change nothing, and are tried again. A `note` needs no action."""
    block: int | None
    message: str


class NotYetError(InputError):
    """Something that a block needs has not arrived."""


class _StillArrivingError(InputError):
    """A file is not whole, and it is too early to complain."""


_Message = TypeVar("_Message", Ticket, Receipt)


class Party:
    """One side of the exchange, as a context manager."""

    def __init__(
        self,
        role: Role,
        raw: Place,
        store: Place,
        tickets: Place,
        leakage: LeakageSource | None,
        follow: bool,
        on_progress: OnHashing | None,
    ) -> None:
        public = Path(tickets).resolve()
        for secret in (raw, store):
            if Path(secret).resolve().is_relative_to(public):
                raise InputError(f"{secret}: is secret, and so cannot be within {tickets}, which crosses the channel.")
        self._raw, self._exchange = RawKeys(Path(raw)), Exchange(Path(tickets))
        self._leakages = Leakages(leakage, growing=follow)
        if not follow:
            self._leakages.refresh()
        self._follow, self._on_progress = follow, on_progress
        self._warnings: Sequence[str] = ()
        self._named: set[str] = set()
        self.store = KeyStore(store, role)
        self._database = self.store.database

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the store."""
        self.store.close()

    def _look_around(self) -> Iterator[KeyEvent]:
        self.store.recover()
        self._raw.forget()
        self._exchange.scan()
        for item in self._exchange.of_kind(None):
            yield from self._once("note", None, f"{item.path}: is neither a ticket nor a receipt, and is left alone.")

    def _once(self, kind: EventKind, block: int | None, message: str) -> Iterator[KeyEvent]:
        if message not in self._named:
            self._named.add(message)
            yield KeyEvent(kind, block, message)

    def _attempt(self, task: Task, block: int | None, work: Callable[[], Iterable[KeyEvent]]) -> list[KeyEvent]:
        """The events of some work, if it is due. What stops it is reported once, and stops nothing else."""
        if not task.is_due:
            return []
        try:
            events = list(work())
        except _StillArrivingError:
            return []
        except InputError as error:
            task.postpone()
            waiting = isinstance(error, NotYetError | TooFewBitsError | UnknownLeakageError)
            # A growing file changes the numbers in a message, and not its meaning.
            complaint = "".join(letter for letter in str(error) if letter.isalpha())
            if complaint == task.complaint:
                return []
            task.complaint, message = complaint, str(error)
            if block is not None and cause_of(error).kind != Kind.NAMES_ITS_BLOCK:
                message = f"Block {block} {'waits' if waiting else 'is refused'}: {message}"
            return [KeyEvent("waiting" if waiting else "refused", block, message)]
        task.done, task.complaint = True, None
        return events

    def _decode(self, kind: type[_Message], item: Item) -> tuple[_Message, str]:
        try:
            return kind.decode(item.read(), item.path)
        except InputError:
            if self._follow and item.is_new:
                raise _StillArrivingError from None
            raise

    def _refuse_reuse(self, fingerprints: Sequence[int], sender: str, *result_ids: str) -> None:
        """The same block is no reuse: another process has just committed it, and the caller will find that."""
        if (earlier := self.store.earlier_use(fingerprints, sender)) and earlier.id not in result_ids:
            raise InputError(
                f"Its raw bits, or some of them, were already used for block {earlier.block} (id {earlier.id[:12]}, "
                f"{earlier.status}). Bits give key once, under whatever block number or config."
            )

    def _progress(self, block: int) -> OnProgress:
        return lambda fraction: self._on_progress and self._on_progress(block, fraction)

    def _new_warnings(self, hashing: Amplification) -> Iterator[KeyEvent]:
        """A block's warnings, less those that the block before it had too."""
        earlier, self._warnings = self._warnings, hashing.warnings
        for warning in hashing.warnings:
            if warning not in earlier:  # the ticket carries the length, so the advice to pass one on is left out
                yield KeyEvent("note", hashing.block, f"Block {hashing.block}: {cause_of(warning).detail or warning}")


def entry_of(
    ticket: Ticket, checksum: str, hashing: Amplification | None, status: KeyStatus, reason: str | None = None
) -> KeyEntry:
    """The store's row for a ticket. One that gave no `hashing` may claim anything, so its figures are kept in range."""
    result, security = ticket.result, ticket.result.settings.security
    disclosed = result.leakage.bits if ticket.leaked_bits is None else ticket.leaked_bits
    discarded = bits_in(ticket.discarded)
    sifted, leaked, discarded = (
        min(max(n, 0), 2**62) for n in (result.sifted_length, disclosed + discarded, discarded)
    )
    return KeyEntry(
        block=ticket.block,
        id=ticket.id,
        status=status,
        bits=0 if status == "failed" else ticket.bits,
        path=None,
        reason=reason,
        sifted_bits=sifted,
        leaked_bits=leaked,
        discarded_bits=discarded,
        leakage_measured=result.leakage.measured or ticket.leaked_bits is not None,
        tag_bits=tag_length(security.eps_cor),
        eps_sec=hashing.eps_sec if hashing else min(max(result.eps_sec, 0.0), 1.0),
        eps_cor=security.eps_cor,
        name=file_name(ticket.block, checksum),
        ticket=checksum,
        sender=ticket.sender,
        serial=ticket.serial,
        previous_block=ticket.previous_block,
    )


def status_event(entry: KeyEntry) -> KeyEvent:
    if entry.status == "failed":
        return KeyEvent("failed", entry.block, f"Block {entry.block} has failed: {entry.reason}")
    if entry.status == "pending":
        return KeyEvent("pending", entry.block, f"Block {entry.block}: ticket written, {entry.bits:,} bits pending.")
    return KeyEvent("ready", entry.block, f"Block {entry.block}: {entry.bits:,} bits of key are ready.")
