"""The receiver's end: it cuts its detections into blocks, corrects each, and checks the sender's tickets."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qkdpost.amplify.bits import packed
from qkdpost.amplify.tag import verification_tag
from qkdpost.amplify.toeplitz import toeplitz_hash
from qkdpost.keystore.entries import KeyEntry
from qkdpost.keystore.fingerprints import fingerprints_of
from qkdpost.keystore.messages import Ticket
from qkdpost.keystore.party import entry_of
from qkdpost.keystore.raw import BlockBits, tagged_bits
from qkdpost.keystore.scrutiny import recheck
from qkdpost.link import blocks
from qkdpost.link.backlog import Backlog
from qkdpost.link.conversation import Conversation, Steps, authenticated
from qkdpost.link.detections import Ended, ReadAhead, Source
from qkdpost.link.end import End
from qkdpost.link.keyring import NEW_SECRET, ROLES, Refill, SecretRunsLow
from qkdpost.link.meeting import ENDING, PUBLISHING, RECEIPTS, Meeting
from qkdpost.link.messages import (
    Corrected,
    Goodbye,
    NoKey,
    Parities,
    Publish,
    Published,
    Receipts,
    Reveal,
    Tickets,
    Welcome,
)
from qkdpost.link.secret import KEY_BYTES
from qkdpost.model import Result
from qkdpost.reconcile import Corrector
from qkdpost.sifting.messages import Greeting, Request
from qkdpost.sifting.receiver import Detections
from qkdpost.sifting.setup import Bytes, Flags
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

_RESERVE = 64
"""No block begins with fewer one-time keys than this left for either end, beside those of the blocks in flight."""


class ReceiverEnd:
    """Each conversation is a generator, which waits at every `yield` for the sender's next message."""

    def __init__(self, end: End, source: Source, read_ahead: Callable[[Greeting], ReadAhead], *, follow: bool) -> None:
        self._end, self._source, self._read_ahead, self._follow = end, source, read_ahead, follow
        self._input: ReadAhead | None = None
        stated = None if end.config.protocol.two_keys else end.config.protocol.sender_key_probability
        self._backlog = Backlog(end.setup, 1.0 if end.in_hardware else stated or 0.5)
        self._detected = self._sifted = 0
        """In the bases that give key, so far."""
        self._run, self._fingerprint = "", b""
        self._next_block, self._in_flight = 0, set[int]()
        self._request: Request | None = None
        self._ended: Ended | None = None
        self._keyless: list[Result] = []
        """The latest blocks, as long as none of them had key."""
        self.is_done = False

    @property
    def has_finished(self) -> bool:
        """Whether all that is left to do is to tell the sender so."""
        return bool(self._ended and not self._ended.error and not self._backlog)

    def begin(self, meeting: Meeting, welcome: Welcome) -> None:
        """Take up a new meeting. The blocks that were in flight in the last one are gone for good."""
        end = self._end
        end.check_greeting(welcome)
        if end.store.database.value("SELECT partner FROM store") not in (None, welcome.store):
            raise InputError(f"{end.store.folder}: shares its keys with another store than the sender's present one.")
        if self._run not in ("", welcome.run):
            raise InputError(
                "The sender has started again with other pulses. Start the receiver again with their tags."
            )
        self._run, meeting.pulses, self._in_flight = welcome.run, welcome.pulses, set()
        self._next_block = max(welcome.next_block, end.hello().next_block)
        self._backlog.exclude(Request(0, welcome.resume))
        self._input = self._input or self._read_ahead(
            Greeting(self._run, None if self._follow else welcome.pulses, False)
        )
        if welcome.pending:
            meeting.begin(RECEIPTS, partial(self._repeat_receipts, welcome.pending))

    def advance(self, meeting: Meeting) -> None:
        """Begin what can begin."""
        # Until a block has been sifted, it is not known how many detections one takes.
        while len(self._in_flight) < (self._end.link.blocks_in_flight if self._detected else 1):
            if obstacle := self._obstacle():
                if self._in_flight:  # they may yet remove it
                    return
                raise obstacle
            if block := self._backlog.cut(meeting.pulses, is_last=self._ended is not None):
                self._begin_block(meeting, block)
            elif not self._read_on(meeting):
                break
        if self.has_finished and not self._in_flight and ENDING not in meeting:
            meeting.begin(ENDING, self._finish)

    def _obstacle(self) -> BaseException | None:
        """Why no more blocks may begin."""
        end = self._end
        if self._ended and self._ended.error:
            return self._ended.error
        if self.has_finished:
            return None
        if len(self._keyless) >= end.link.most_keyless_blocks:
            return SecretRunsLow(
                f"The last {len(self._keyless):,} blocks gave no key, and each uses up some of the secret, so the link "
                f"stops. Mend the cause, and start both ends again. Block {self._keyless[-1].block}: "
                f"{self._keyless[-1].reason or 'its two ends did not agree.'}"
            )
        if min(map(end.keyring.stock, ROLES)) < _RESERVE + 2 * end.link.blocks_in_flight:
            return SecretRunsLow(f"Too few blocks have given key, and the link's one-time keys run low. {NEW_SECRET}")
        return None

    def _read_on(self, meeting: Meeting) -> bool:
        """Take the next thing from the input, and say whether there was any."""
        assert self._input
        if PUBLISHING in meeting:
            return False
        if self._request:
            meeting.begin(PUBLISHING, partial(self._ask, self._request))
        if (
            self._request
            or self._ended
            or self._backlog.reaches_past(meeting.pulses)
            or (item := self._input.take()) is None
        ):
            return False
        if isinstance(item, bytes):
            with self._end.locked():
                self._fingerprint, self._backlog.used_until = item, self._end.keyring.run_of(item)[1]
        elif isinstance(item, Detections):
            self._backlog.add(item)
        elif isinstance(item, Request):
            self._request = item
        else:
            self._ended = item
        return True

    def _ask(self, request: Request, talk: Conversation) -> Steps[None]:
        assert self._input
        self._backlog.exclude(request)
        talk.say(Publish(first=request.first, stop=request.stop))
        symbols = np.frombuffer((yield from talk.hear(Published)).symbols, np.uint8)
        self._input.answer(symbols)
        self._request = None

    def _repeat_receipts(self, tickets: Sequence[str], talk: Conversation) -> Steps[None]:
        """A ticket that has not come by now never will, since its tag holds only in its own meeting."""
        failures: dict[str, str | None] = {}
        for ticket in tickets:
            entry = next(iter(self._end.store.select("WHERE ticket = ?", ticket)), None)
            lost = None if entry else "The connection broke before its ticket arrived."
            failures[ticket] = entry.reason if entry and entry.status == "failed" else lost
        talk.say(Receipts(failures=failures))
        yield from ()

    def _finish(self, talk: Conversation) -> Steps[None]:
        talk.say(Goodbye())
        yield from talk.hear(Goodbye)
        self.is_done = True

    def _begin_block(self, meeting: Meeting, block: list[Detections]) -> None:
        end, number = self._end, self._next_block
        self._next_block += len(end.setup.key_bases)
        self._in_flight.add(number)
        # Whoever poses as the sender can learn this end's bits, so they are used up whatever the true sender hears.
        with end.locked():
            end.begin(number, [own.announcement for own in block])
            end.keyring.use(self._fingerprint, int(block[-1].times[-1]) - end.in_hardware)
        meeting.begin(number, partial(self._block, number, block))

    def _block(self, number: int, block: list[Detections], talk: Conversation) -> Steps[None]:
        end, setup, announcements = self._end, self._end.setup, [own.announcement for own in block]
        talk.say(blocks.announce_of(announcements))
        replies = blocks.replies_in((yield from talk.hear(Reveal)), setup, announcements)
        outcomes, sifted = zip(*map(self._source.conclude, block, replies), strict=True)
        talk.say(blocks.measured_of(outcomes))
        raw = {basis: np.concatenate([own[basis] for own in sifted]) for basis in setup.key_bases}
        self._detected += sum(int(np.isin(own.bases, setup.key_bases).sum()) for own in announcements) or 1
        self._sifted += sum(map(len, raw.values()))
        self._backlog.share = min(max(self._sifted, 1) / self._detected, 1.0)

        correctors = {basis: Corrector(own, check_bits=0) for basis, own in raw.items()}  # the ticket has the hash
        for corrector in correctors.values():
            talk.say(Parities(data=corrector.ask()))
            while corrector.state == "working":
                answer = yield from talk.hear(Parities)
                with blocks.from_the_wire():
                    talk.say(Parities(data=corrector.ask(answer.data)))
        wrong = {basis: _errors(corrector, len(raw[basis])) for basis, corrector in correctors.items()}
        results = end.results_of(
            number,
            self._run,
            blocks.records_of(setup, announcements, replies, outcomes, wrong),
            {basis: corrector.leaked_bits for basis, corrector in correctors.items()},
            len(announcements),
            failed=any(corrector.state == "failed" for corrector in correctors.values()),
        )
        lengths = [result.secure_length for result in results]
        talk.say(Corrected(wrong=[packed(own.view(np.uint8)) for own in wrong.values()], lengths=lengths))

        if isinstance(verdict := (yield from talk.hear(Tickets, NoKey)), Tickets):
            receipt = self._take_keys(verdict, results, [corrector.bits for corrector in correctors.values()])
            talk.say(receipt)
            has_key = not any(receipt.failures.values())
        else:
            with end.locked():
                end.conclude(number, results)
                end.state.keep(result for result in results if not result.secure_length)
            has_key = False
        self._keyless = [] if has_key else [*self._keyless, results[0]]
        self._in_flight.remove(number)
        end.publish_results()

    def _take_keys(self, message: Tickets, results: list[Result], bits: list[Bytes]) -> Receipts:
        """Check a block's tickets against this end's own results and bits, and commit the verdict."""
        end, store = self._end, self._end.store
        own = {result.block: result for result in results}
        raws = {result.block: BlockBits(one, fingerprints_of(one)) for result, one in zip(results, bits, strict=True)}
        tickets = [Ticket.decode(data, "The sender's ticket") for data in message.tickets]
        refills = [Refill(*parts) for parts in zip(ROLES, message.first_keys, message.new_keys, strict=False)]
        taken, keys, hashings, failure = KEY_BYTES * sum(message.new_keys), [], [], None
        for place, (ticket, _) in enumerate(tickets):
            hashing, tag, tag_seed, seed = recheck(ticket, accept_low_leakage=False)
            mine, deducted = own.get(ticket.block), 8 * taken * (place == 0)
            stated = mine and authenticated(mine, deducted).authentication
            if (
                not mine
                or (mine.id, stated) != (ticket.id, ticket.result.authentication)
                or ticket.bits > mine.secure_length
            ):
                raise InputError(
                    f"The sender finds another result for block {ticket.block}. Use one version of qkdpost."
                )
            if deducted >= ticket.bits or not end.keyring.can_add(refills):
                raise InputError(f"{end.keyring.path}: does not go with the sender's. {NEW_SECRET}")
            if not np.array_equal(verification_tag(tagged_bits(raws), tag_seed), tag):
                failure = "The tags differ, so the two sides' corrected bits are not the same."
            hashings.append(hashing)
            keys.append(
                b"" if failure else packed(toeplitz_hash(raws[ticket.block].bits, seed, ticket.bits, hashing.family))
            )

        entries, ticketed = list[KeyEntry](), {ticket.block: ticket.result for ticket, _ in tickets}
        with end.locked():
            end.refuse_reuse(raws.values())
            end.conclude(results[0].block, [result for result in results if result.block not in ticketed])
            for (ticket, checksum), hashing, key in zip(tickets, hashings, keys, strict=True):
                entry = entry_of(ticket, checksum, hashing, "failed" if failure else "ready", failure)
                taken = 0 if entries or failure else end.keyring.add(refills, key, None)
                entries.append(replace(entry, bits=entry.bits - 8 * taken))
                store.add(entries[-1], raws[ticket.block].fingerprints.stored, key[taken:] or None)
            store.database.run("UPDATE store SET partner = ?", tickets[0][0].sender)
            end.state.keep(() if failure else (own | ticketed).values())
        end.announce(entries)
        return Receipts(failures={tickets[0][1]: failure})


def _errors(corrector: Corrector, size: int) -> Flags:
    """Which bits were wrong. After a failure that is unknown, and evenly spaced ones stand for the estimated share."""
    if corrector.state == "agreed":
        return corrector.errors
    return np.asarray(np.diff(np.floor(np.arange(size + 1) * corrector.estimated_error_rate)), bool)
