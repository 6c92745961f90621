"""The sender: a ticket for each block with key, and its key's fate from the receipt."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from qkdpost.amplify.amplification import Amplification, NoKeyError, UnknownLeakageError, check_result
from qkdpost.keystore.drafts import draft_tickets
from qkdpost.keystore.entries import KeyEntry, named_blocks
from qkdpost.keystore.exchange import Item, Task
from qkdpost.keystore.leakage import LeakageSource, bits_in
from qkdpost.keystore.messages import Receipt
from qkdpost.keystore.pairs import Half, as_blocks, check_distinct, check_partners, check_test_frames, with_partners
from qkdpost.keystore.party import KeyEvent, NotYetError, OnHashing, Party, Place, entry_of, status_event
from qkdpost.keystore.raw import BlockBits
from qkdpost.keystore.selection import exact_name
from qkdpost.keystore.withdrawal import overstated_keys, withdraw
from qkdpost.model import Result
from qkdpost.support.errors import InputError


class KeyMaker(Party):
    """The sender's side, for a program that stays running. Call `step` as results and receipts arrive.

    Args:
        raw, store, tickets, leakage, accept_estimate, accept_low_leakage: As for `make_keys`.
        follow: The leakage file may be missing, and any file half written.
        on_progress: Called with a block's number and the fraction of it that is hashed.

    Raises:
        QkdpostError: The store cannot be used, or it or `raw` lies within `tickets`.

    Example:
        After the example of `match_keys`:

        >>> from qkdpost.amplify import KeyMaker
        >>> with KeyMaker(raw="raw.bin", store="alice", tickets="tickets") as maker:
        ...     print([event.kind for event in maker.step()])
        ['ready']
    """

    def __init__(
        self,
        *,
        raw: Place,
        store: Place,
        tickets: Place,
        leakage: LeakageSource | None = None,
        accept_estimate: bool = False,
        accept_low_leakage: bool = False,
        follow: bool = True,
        on_progress: OnHashing | None = None,
    ) -> None:
        super().__init__("sender", raw, store, tickets, leakage, follow, on_progress)
        self._accept_estimate, self._accept_low_leakage = accept_estimate, accept_low_leakage
        self._open: dict[str, tuple[tuple[Result, ...], Task]] = {}
        self._unpaired: dict[int, Result] = {}
        self._ids: dict[int, str] = {}
        self._partners: dict[int, int] = {}

    def step(self, results: Iterable[Result] = ()) -> Iterator[KeyEvent]:
        """Read the receipts, try the blocks that were waiting, and then these results.

        Args:
            results: Any new results.

        Yields:
            Each KeyEvent. The work is done as they are taken, and may be left between any two. A problem comes once.

        Raises:
            QkdpostError: The store or the folder of tickets cannot be used.
        """
        try:
            self._exchange.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self._exchange.folder}: cannot hold the tickets: {error.strerror}") from None
        yield from self._look_around()
        for item in self._exchange.of_kind("receipt"):
            yield from self._attempt(item.task, None, partial(self._settle, item))
        yield from self._watch_pending()
        for block in chain([block for block, _ in self._open.values()], as_blocks(results, self._unpaired)):
            first = block[0]
            _, task = self._open.setdefault(first.id, (block, Task()))
            self._open[first.id] = block, task
            events = self._attempt(task, first.block, partial(self._make, block))
            if task.done and not all(map(self._may_gain_key, block)):
                del self._open[first.id]
            task.done = False
            yield from events
        yield from self._audit_new_rows()

    def outstanding(self) -> list[KeyEvent]:
        """Say what is still awaited.

        Returns:
            A list of KeyEvent, naming the blocks that lack a receipt or the result of their other basis.
        """
        blocks = [block for (block,) in self._database.run("SELECT block FROM blocks WHERE status = 'pending'")]
        advice = "Carry the tickets to the receiver and its receipts back, then run `qkdpost keys make` again."
        notes = [KeyEvent("note", None, f"No receipt yet for {named_blocks(blocks)}. {advice}")] if blocks else []
        for block, result in self._unpaired.items():
            cause = f"it is verified with block {result.partner}, its other basis"
            notes.append(KeyEvent("waiting", block, f"Block {block} waits: {cause}."))
        return notes

    def _make(self, results: Sequence[Result]) -> Iterator[KeyEvent]:
        """One block's ticket, or under key_basis = "both" one for each of its two results that has key."""
        if self._leakages.given:
            self._ids |= {result.block: result.id for result in results}
            self._partners |= {result.block: result.partner for result in results if result.partner is not None}
        if any(self.store.find(result.id) for result in results):
            yield from chain(*(self._audit(result.block) for result in results))
            return
        rows = [self._leakages.of(result.block) for result in results]
        orders = zip(results, (rows, rows[::-1]), strict=False)  # each result's own row first
        figures = {result.id: repr((*own, self._accept_low_leakage)) for result, own in orders}
        if all(self._keyless_figures(result) == figures[result.id] for result in results):
            return
        for item in chain(*(self._exchange.about(result.id) for result in results)):
            raise InputError(
                f"{item.path} shows that it had a ticket, which this store did not make or has forgotten. A second "
                "tag would leak more than its length pays for. Use the store that made the first."
            )
        halves = [Half.of(result, row) for result, row in zip(results, rows, strict=True)]
        hashings: dict[int, Amplification] = {}
        for half, other in with_partners(halves):
            try:
                hashings[half.result.block] = self._hashing(half, other)
            except NoKeyError as error:
                self._count_keyless(half.result, figures[half.result.id])
                yield KeyEvent("no_key", half.result.block, str(error).replace("--leaked-bits", "--leakage"))
        if not hashings:
            return
        for result in results:  # once its bits are under a tag, it is too late for a basis to gain key
            if result.block not in hashings and self._may_gain_key(result):
                raise NotYetError(f"It is verified with block {result.block}, which has no row in the --leakage file.")
        raws = {half.result.block: self._raw.read(half.result, half.discarded) for half in halves}
        # So a row that was written before its bits is never missed.
        if [self._leakages.of(result.block) for result in results] != rows:
            raise NotYetError("Its leakage changed while its bits were read.")
        check_distinct(raws)
        for entry in self._issue(halves, hashings, raws):
            self._publish(entry)
            yield from self._new_warnings(hashings[entry.block])
            yield status_event(entry)

    def _hashing(self, half: Half, other: Half | None) -> Amplification:
        check_partners(half.result, other and other.result)
        check_test_frames(half.result, other.discarded if other else [])
        try:
            return check_result(
                half.result,
                leaked_bits=half.leaked_bits,
                accept_estimate=self._accept_estimate and half.leaked_bits is None,
                accept_low_leakage=self._accept_low_leakage,
                discarded_bits=bits_in(half.discarded),
            )
        except UnknownLeakageError:
            raise UnknownLeakageError(
                "Its leakage is only an estimate. Give the bits that error correction disclosed in a row of the "
                "--leakage file, or rely on the estimate with --accept-estimate."
            ) from None

    def _issue(
        self, halves: list[Half], hashings: dict[int, Amplification], raws: dict[int, BlockBits]
    ) -> list[KeyEntry]:
        """Hash a block and commit it. If another process was quicker, no one ever sees these seeds."""
        sought = [number for raw in raws.values() for number in raw.fingerprints.sought]
        self._refuse_reuse(sought, self._database.id, *(half.result.id for half in halves))
        drafts, entries = draft_tickets(halves, hashings, raws, self._progress), []
        with self._database.locked():
            if any(self.store.find(half.result.id) for half in halves):
                return []
            self._refuse_reuse(sought, self._database.id)
            for draft in drafts:
                self._database.run("DELETE FROM keyless WHERE id = ?", draft.hashing.id)
                last = next(iter(self.store.select("ORDER BY serial DESC LIMIT 1")), None)
                ticket = draft.ticket(self._database.id, last, self.store.keyless())
                data, checksum = ticket.encode()
                entries.append(entry_of(ticket, checksum, draft.hashing, "pending"))
                self.store.add(entries[-1], draft.spent, draft.key, data)
        return entries

    def _count_keyless(self, result: Result, figures: str) -> None:
        with self._database.locked():
            if not self.store.find(result.id):
                values = result.id, figures, result.eps_sec, result.eps_cor
                self._database.run("INSERT OR REPLACE INTO keyless VALUES (?, ?, 1, ?, ?)", *values)

    def _may_gain_key(self, result: Result) -> bool:
        """Whether a block has no key only under estimated leakage, and its row may still come."""
        if not self._leakages.given or result.leakage.measured or not result.budget.error_correction:
            return False
        return result.status == "no_key" and self._leakages.of(result.block) is None

    def _keyless_figures(self, result: Result) -> str:
        """The leakage under which a result was found to have no key, or "" if it was not."""
        return self._database.value("SELECT figures FROM keyless WHERE id = ?", result.id) or ""

    def _publish(self, entry: KeyEntry) -> str | None:
        """Copy a pending block's one ticket out of the store. Returns what was wrong with the folder's copy."""
        with self._database.locked():
            if self.store.find(entry.id) != entry:
                return None
            return self._exchange.put(self._exchange.path(entry.name, "ticket"), self.store.held_ticket(entry))

    def _watch_pending(self) -> Iterator[KeyEvent]:
        """Put back tickets that are missing or damaged, and name receipts that later ones have overtaken."""
        settled = self.store.select("WHERE status NOT IN ('pending', 'withdrawn') ORDER BY serial DESC LIMIT 1")
        for entry in self.store.select("WHERE status = 'pending' ORDER BY serial"):
            path = self._exchange.path(entry.name, "ticket")
            item = self._exchange.items.get(path.name)
            try:
                if not (item and item.task.done) and (fault := self._publish(entry)):
                    yield from self._once("note", entry.block, f"{path}: was {fault}. The same ticket is there again.")
                elif item:
                    item.task.done = True
            except InputError as error:
                yield from self._once("refused", entry.block, str(error))
            if settled and entry.serial < settled[0].serial:
                message = f"The receipt of block {entry.block} is missing, although later ones have come."
                yield from self._once("note", entry.block, message)

    def _settle(self, item: Item) -> Iterator[KeyEvent]:
        receipt, _ = self._decode(Receipt, item)
        with self._database.locked():
            entry = self.store.find(receipt.id)
            if not entry or entry.ticket != receipt.ticket:
                raise InputError(
                    f"{item.path}: is a foreign receipt: it answers a ticket for block {receipt.block} that this store "
                    "did not make. Take it out of the folder."
                )
            if fresh := entry.status == "pending":
                failed = replace(entry, status="failed", bits=0, reason=receipt.reason)
                self.store.update(entry := replace(entry, status="ready") if receipt.matched else failed)
        if fresh:
            self.store.place_files(entry)
            yield status_event(entry)
        elif entry.status != "withdrawn" and receipt.matched == (entry.status == "failed"):
            raise InputError(
                f"{item.path}: contradicts the first receipt of block {entry.block}, which stands. Two receivers' "
                "stores have answered one ticket."
            )
        copies = [other for other in self._exchange.about(entry.id) if other.kind == "receipt"]
        if len(copies) > 1 and item.path != self._exchange.path(entry.name, "receipt"):
            yield KeyEvent("note", entry.block, f"{item.path}: repeats the receipt of block {entry.block}.")

    def _audit_new_rows(self) -> Iterator[KeyEvent]:
        try:
            self._leakages.refresh()
            while self._leakages.changed:
                yield from self._audit(self._leakages.changed.pop())
        except InputError as error:
            yield from self._once("waiting" if isinstance(error, UnknownLeakageError) else "refused", None, str(error))

    def _audit(self, block: int) -> Iterator[KeyEvent]:
        """Withdraw keys that were made on other figures than a block's row now gives."""
        own, tested = (self.store.find(self._ids.get(n, "")) for n in (block, self._partners.get(block, -1)))
        if (own or tested) and (row := self._leakages.of(block)):
            for entry, complaint in overstated_keys(block, row, own, tested):
                reason = f"{complaint} The receiver must run `qkdpost keys withdraw --blocks {exact_name(entry)}`."
                erased = withdraw(self.store, entry, reason).status == "withdrawn"
                fate = "Here it has been erased." if erased else "It has already left this store, and must not be used."
                yield from self._once("refused", entry.block, f"{reason} {fate}")


def make_keys(
    results: Iterable[Result],
    *,
    raw: Place,
    store: Place,
    tickets: Place,
    leakage: LeakageSource | None = None,
    accept_estimate: bool = False,
    accept_low_leakage: bool = False,
) -> list[KeyEvent]:
    """Be the sender once: settle the blocks that have receipts, and write a ticket for each new block with key.

    Args:
        results: The blocks' results.
        raw: The whole run's corrected bits, or a folder with a file for each block. Under key_basis = "both", put
            `{basis}` in its name where the two files have X and Z.
        store: This party's private folder. It is made if need be.
        tickets: The public folder that is carried both ways.
        leakage: A CSV file, or a mapping from block numbers to disclosed bits or to BlockLeakage.
        accept_estimate: Go ahead where the leakage is only an estimate.
        accept_low_leakage: Allow a leakage far below the Shannon limit.

    Returns:
        A list of KeyEvent. A problem with one block or file is an event, and not an error.

    Raises:
        QkdpostError: The store, the folder of tickets or the whole leakage file cannot be used.

    Example:
        After the example of `secure_length`:

        >>> import os, pathlib
        >>> from qkdpost.amplify import make_keys
        >>> _ = pathlib.Path("raw.bin").write_bytes(os.urandom(761_000 // 8))  # stands for the corrected bits
        >>> events = make_keys([result], raw="raw.bin", store="alice", tickets="tickets")
        >>> events[0].kind
        'pending'
    """
    with KeyMaker(
        raw=raw,
        store=store,
        tickets=tickets,
        leakage=leakage,
        accept_estimate=accept_estimate,
        accept_low_leakage=accept_low_leakage,
        follow=False,
    ) as maker:
        return [*maker.step(results), *maker.outstanding()]
