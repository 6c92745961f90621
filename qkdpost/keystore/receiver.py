"""The receiver: each ticket is checked, its tag is compared once, and the verdict goes back in a receipt."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from qkdpost.amplify.bits import Bits, packed
from qkdpost.amplify.tag import verification_tag
from qkdpost.amplify.toeplitz import toeplitz_hash
from qkdpost.config import Config, ConfigLike
from qkdpost.keystore.entries import KeyEntry, named_blocks
from qkdpost.keystore.exchange import Item, Task
from qkdpost.keystore.fingerprints import fingerprint
from qkdpost.keystore.leakage import LeakageSource
from qkdpost.keystore.messages import Receipt, Ticket
from qkdpost.keystore.party import KeyEvent, NotYetError, OnHashing, Party, Place, entry_of, status_event
from qkdpost.keystore.raw import BlockBits, tagged_bits
from qkdpost.keystore.scrutiny import OwnResult, compare_leakage, compare_settings, recheck, sound_but_for_low_leakage
from qkdpost.model import Result, Settings
from qkdpost.support.errors import InputError


class KeyMatcher(Party):
    """The receiver's side, for a program that stays running. Call `step` as tickets arrive.

    Args:
        raw, store, tickets, config, leakage, accept_low_leakage: As for `match_keys`.
        own_results: A ticket waits until `step` was given the receiver's own result for its block.
        follow, on_progress: As for `KeyMaker`.

    Raises:
        QkdpostError: The config or the store cannot be used, or the store or `raw` lies within `tickets`.

    Example:
        After the example of `make_keys`:

        >>> from qkdpost.amplify import KeyMatcher
        >>> with KeyMatcher(raw="raw.bin", store="bob", tickets="tickets", own_results=True) as matcher:
        ...     print([event.kind for event in matcher.step([result])])
        ['ready']
    """

    def __init__(
        self,
        *,
        raw: Place,
        store: Place,
        tickets: Place,
        config: ConfigLike | None = None,
        own_results: bool = False,
        leakage: LeakageSource | None = None,
        accept_low_leakage: bool = False,
        follow: bool = True,
        on_progress: OnHashing | None = None,
    ) -> None:
        own = None if config is None else Config.of(config)
        super().__init__("receiver", raw, store, tickets, leakage, follow, on_progress)
        self._settings = own and Settings.of(own)
        self._own: dict[int, OwnResult] | None = {} if own_results else None
        self._accept_low_leakage = accept_low_leakage
        self._answered: dict[str, str] = {}
        self._unbroken = -1, -1
        """The serial and block of the last ticket before the first that is missing."""

    def step(self, results: Iterable[Result] = ()) -> Iterator[KeyEvent]:
        """Answer every ticket that can be answered.

        Args:
            results: Any new results of the receiver's own.

        Yields:
            Each KeyEvent. The work is done as they are taken, and may be left between any two. A problem comes once.

        Raises:
            QkdpostError: The store cannot be used.
        """
        shared = None
        for result in results:
            self._own = {} if self._own is None else self._own
            shared = shared if shared == result.settings else result.settings  # one copy serves a whole run
            self._own[result.block] = OwnResult.of(result, shared or result.settings)
        if not self._exchange.folder.exists():
            yield from self._once("waiting", None, f"{self._exchange.folder}: there is no such folder of tickets yet.")
            return
        yield from self._look_around()
        tickets = self._exchange.of_kind("ticket")
        # Until a tag has matched, the sender with the most tickets goes first, so that a stray one cannot displace it.
        share = Counter(item.heading and item.heading.sender for item in tickets)
        for item in sorted(tickets, key=lambda item: -share[item.heading and item.heading.sender]):
            receipt = self._answered.get(item.path.name, "")
            answer = self._exchange.items.get(receipt)
            if item.task.done and not (answer and answer.task.done):
                item.task = Task()
            yield from self._attempt(item.task, item.heading and item.heading.block, partial(self._answer, item))
        self._answered = {name: receipt for name, receipt in self._answered.items() if name in self._exchange.items}
        yield from self._missing_tickets(tickets)

    def outstanding(self) -> list[KeyEvent]:
        """Say what is still awaited.

        Returns:
            A list with a note that names the receiver's own blocks with key and no ticket, or an empty one.
        """
        blocks = {block for block, own in (self._own or {}).items() if own.has_key}
        blocks -= {block for (block,) in self._database.run("SELECT block FROM blocks")}
        blocks -= {item.heading.block for item in self._exchange.of_kind("ticket") if item.heading}
        return [KeyEvent("note", None, f"No ticket yet for {named_blocks(blocks)}.")] if blocks else []

    def _answer(self, item: Item) -> Iterator[KeyEvent]:
        entry = self.store.find(item.heading.id) if item.heading else None
        fresh = False
        if not (entry and item.heading and entry.ticket == item.heading.checksum):
            ticket, checksum = self._decode(Ticket, item)
            self._refuse_stranger(ticket, checksum, item)
            if fresh := not self.store.find(ticket.id):
                yield from self._judge(ticket, checksum, item)
            entry = self.store.find(ticket.id)
            assert entry
        path = self._exchange.path(entry.name, "receipt")
        receipt = Receipt(
            sender=entry.sender,
            block=entry.block,
            id=entry.id,
            ticket=entry.ticket,
            matched=entry.status != "failed",
            reason=entry.reason if entry.status == "failed" else None,
        )
        with self._database.locked():
            fault = self._exchange.put(path, receipt.encode()[0])
        self._answered[item.path.name] = path.name
        if fault and not fresh:
            yield from self._once("note", entry.block, f"{path}: was {fault}. The same receipt is there again.")
        elif not fault and (answer := self._exchange.items.get(path.name)):
            answer.task.done = True
        copies = [other for other in self._exchange.about(entry.id) if other.heading == item.heading]
        if len(copies) > 1 and item.path != self._exchange.path(entry.name, "ticket"):
            yield from self._once("note", entry.block, f"{item.path}: repeats the ticket of block {entry.block}.")

    def _refuse_stranger(self, ticket: Ticket, checksum: str, item: Item) -> None:
        if (entry := self.store.find(ticket.id)) and entry.ticket != checksum:
            danger = f" If both were made from the same bits, that key is {entry.tag_bits} bits too long."
            raise InputError(
                f"{item.path}: is a second, foreign ticket for this block. The first stands ({entry.status})."
                + ("" if entry.status == "failed" else danger)
            )
        if self._database.value("SELECT partner FROM store") not in (None, ticket.sender):
            raise InputError(
                f"{item.path}: is a foreign ticket: another sender's store made it than the one that "
                f"{self.store.folder} shares keys with. Take it out of the folder, or give that sender a store here."
            )

    def _judge(self, ticket: Ticket, checksum: str, item: Item) -> Iterator[KeyEvent]:
        """Commit a new ticket's verdict. What may be the receiver's own mistake raises instead, and can be mended."""
        commit = partial(self._commit, ticket, item)
        if self._settings:
            compare_settings(ticket.result.settings, self._settings, "your config")
        if self._own is not None and ticket.block not in self._own:
            raise NotYetError("Your own results do not have it.")
        try:
            hashing, tag, tag_seed, seed = recheck(ticket, self._accept_low_leakage)
        except InputError as error:
            if sound_but_for_low_leakage(ticket):
                raise InputError(
                    "The ticket's leakage is far below the Shannon limit, and the sender has accepted that. If the "
                    "figure is right, as when the syndrome was encrypted, add --accept-low-leakage here too."
                ) from None
            yield from commit(entry_of(ticket, checksum, None, "failed", str(error)))
            return
        seeds = [fingerprint(data[:32]) for data in (ticket.seed, ticket.tag_seed)]
        for drawn, sharer in zip(seeds, (ticket, ticket.partner.result if ticket.partner else ticket), strict=True):
            if (earlier := self.store.earlier_use([drawn], ticket.sender)) and earlier.id not in (ticket.id, sharer.id):
                stale = f"The ticket's seed is not fresh: block {earlier.block} had it."
                yield from commit(entry_of(ticket, checksum, hashing, "failed", stale))
                return
        if self._own is not None:
            self._own[ticket.block].compare(ticket)
        raw, covered = self._bits_of(ticket)
        if own := self._leakages.of(ticket.block):
            compare_leakage(ticket, own, "your leakage file")
        other = ticket.partner.result if ticket.partner else None
        if other and (own := self._leakages.of(other.block)) and own.discarded:
            raise InputError(
                f"It is tested by the errors of block {other.block}, but your leakage file discards bits there."
            )
        self._refuse_reuse(raw.fingerprints.sought, ticket.sender, ticket.id)

        key, reason = None, None
        if other and (verdict := self.store.find(other.id)) and verdict.status == "failed":
            reason = f"It shares its tag with block {other.block}, which has failed."
        elif not np.array_equal(verification_tag(covered, tag_seed), tag):
            reason = "The tags differ, so the two sides' corrected bits are not the same."
        elif self._has_second_tag(ticket, checksum):
            reason = "Two tickets were made from its bits, and two tags leak more than its length pays for."
        else:
            progress = self._progress(ticket.block)
            key = packed(toeplitz_hash(raw.bits, seed, ticket.bits, hashing.family, on_progress=progress))
        entry = entry_of(ticket, checksum, hashing, "failed" if reason else "ready", reason)
        events = commit(entry, raw.fingerprints.sought, [*raw.fingerprints.stored, *seeds], key)
        yield from self._new_warnings(hashing) if events and key else ()
        yield from events

    def _bits_of(self, ticket: Ticket) -> tuple[BlockBits, Bits]:
        """A ticket's own bits, and those that its tag covers."""
        halves = {h.result.block: self._raw.read(h.result, h.discarded) for h in (ticket, ticket.partner) if h}
        return halves[ticket.block], tagged_bits(halves)

    def _has_second_tag(self, ticket: Ticket, checksum: str) -> bool:
        """Whether another ticket in the folder, for the same result, has a tag of the same bits."""
        for item in self._exchange.about(ticket.id):
            if item.kind != "ticket" or not item.heading or item.heading.checksum == checksum:
                continue
            try:
                rival, _ = Ticket.decode(item.read(), item.path)
                terms, (_, covered) = recheck(rival, accept_low_leakage=True), self._bits_of(rival)
            except InputError:  # it is named in its turn
                continue
            if np.array_equal(verification_tag(covered, terms.tag_seed), terms.tag):
                return True
        return False

    def _commit(
        self,
        ticket: Ticket,
        item: Item,
        entry: KeyEntry,
        sought: Sequence[int] = (),
        stored: Sequence[int] = (),
        key: bytes | None = None,
    ) -> list[KeyEvent]:
        """Store a verdict, unless another process has. Until then, no one has learnt it."""
        with self._database.locked():
            self._refuse_stranger(ticket, entry.ticket, item)
            if self.store.find(ticket.id):
                return []
            self._refuse_reuse(sought, ticket.sender, ticket.id)
            self.store.add(entry, stored, key)
            if key:
                self._database.run("UPDATE store SET partner = ?", ticket.sender)
            if key and ticket.keyless.blocks > self.store.keyless().blocks:
                values = ticket.sender, ticket.keyless.blocks, ticket.keyless.eps_sec, ticket.keyless.eps_cor
                self._database.run("INSERT OR REPLACE INTO keyless VALUES (?, NULL, ?, ?, ?)", *values)
        self.store.place_files(entry)
        return [status_event(entry)]

    def _missing_tickets(self, tickets: list[Item]) -> Iterator[KeyEvent]:
        """Name the gaps in the serial numbers of the sender's tickets."""
        partner, (serial, block) = self._database.value("SELECT partner FROM store"), self._unbroken
        query = "SELECT serial, block, previous_block FROM blocks WHERE sender = ? AND serial > ?"
        seen = {row[0]: row[1:] for row in self._database.run(query, partner, serial)}
        for heading in (item.heading for item in tickets):
            if heading and heading.sender == partner and heading.serial > serial:
                seen.setdefault(heading.serial, (heading.block, heading.previous_block))
        for later, (later_block, previous) in sorted(seen.items()):
            missing = later - serial - 1
            if not missing and self._unbroken[0] == serial:
                self._unbroken = later, later_block
            elif missing == 1:
                yield from self._once("note", previous, f"The ticket of block {previous} is missing.")
            elif missing and missing == later_block - block - 1:
                yield from self._once("note", previous, f"The tickets of blocks {block + 1}-{previous} are missing.")
            elif missing:
                yield from self._once(
                    "note", previous, f"{missing} tickets are missing, up to that of block {previous}."
                )
            serial, block = later, later_block


def match_keys(
    *,
    raw: Place,
    store: Place,
    tickets: Place,
    config: ConfigLike | None = None,
    results: Iterable[Result] | None = None,
    leakage: LeakageSource | None = None,
    accept_low_leakage: bool = False,
) -> list[KeyEvent]:
    """Be the receiver once: check each new ticket, make its key if the tag matches, and write its receipt.

    Args:
        raw: The whole run's corrected bits, or a folder with a file for each block. Under key_basis = "both", put
            `{basis}` in its name where the two files have X and Z.
        store: This party's private folder. It is made if need be.
        tickets: The public folder that is carried both ways.
        config: The receiver's own Config, TOML file or dict. Tickets with other settings are refused.
        results: Its own results. Tickets with other counts are refused.
        leakage: Its own figures, as for `make_keys`. Tickets that charge less are refused.
        accept_low_leakage: Allow a leakage far below the Shannon limit.

    Returns:
        A list of KeyEvent. A problem with one block or file is an event, and not an error.

    Raises:
        QkdpostError: The config, the store or the whole leakage file cannot be used.

    Example:
        After the example of `make_keys`:

        >>> from qkdpost.amplify import match_keys
        >>> [event.kind for event in match_keys(raw="raw.bin", store="bob", tickets="tickets", config=link)]
        ['ready']
    """
    with KeyMatcher(
        raw=raw,
        store=store,
        tickets=tickets,
        config=config,
        own_results=results is not None,
        leakage=leakage,
        accept_low_leakage=accept_low_leakage,
        follow=False,
    ) as matcher:
        return [*matcher.step(results or ()), *matcher.outstanding()]
