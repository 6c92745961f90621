"""The sender's end: it waits for the receiver, answers it, and issues each block's ticket."""

import logging
import secrets
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from qkdpost.amplify.amplification import check_result
from qkdpost.amplify.patterns import check_sifted, stated_bias
from qkdpost.config.link import MOST_IN_FLIGHT
from qkdpost.keystore.drafts import draft_tickets
from qkdpost.keystore.fingerprints import fingerprints_of
from qkdpost.keystore.pairs import Half
from qkdpost.keystore.party import entry_of
from qkdpost.keystore.raw import BlockBits
from qkdpost.link import blocks
from qkdpost.link.conversation import Conversation, Steps, authenticated
from qkdpost.link.end import End
from qkdpost.link.meeting import ENDING, GREETING, PUBLISHING, RECEIPTS, RESET, Meeting, OtherEndStopped, envelope_in
from qkdpost.link.messages import (
    Announce,
    Broken,
    Corrected,
    Envelope,
    Goodbye,
    Hello,
    Measured,
    NoKey,
    Parities,
    Publish,
    Published,
    Receipts,
    Tickets,
    Welcome,
)
from qkdpost.link.pulses import Pulses
from qkdpost.link.secret import KEY_BYTES
from qkdpost.link.transport import Listener
from qkdpost.model import Result
from qkdpost.reconcile import Responder
from qkdpost.sifting.setup import Bytes
from qkdpost.support.errors import QkdpostError

log = logging.getLogger(__name__)


class SenderEnd:
    """Each conversation is a generator, which waits at every `yield` for the receiver's next message."""

    def __init__(self, end: End, pulses: Pulses, listener: Listener, *, follow: bool) -> None:
        self._end, self._pulses, self._listener, self._follow = end, pulses, listener, follow
        self._meeting: Meeting | None = None
        self._next_block = 0
        self._unissued: dict[int, bool] = {}
        """The blocks that have had no ticket yet, in order, and whether each waits only for its turn."""
        self._done = False

    def run(self) -> None:
        """Until the receiver's input ends, or with `follow` until told to stop."""
        while not (self._done or self._end.stop.is_set()):
            try:
                if received := self._listener.receive(0.1):
                    self._take(*received)
                if self._meeting:
                    self._meeting.keep_alive(self._pulses.total)
            except Broken as error:
                log.warning("The blocks in flight are dropped, because %s.", error)
                self._meeting = None
            except QkdpostError as error:
                if self._follow and isinstance(error, OtherEndStopped):
                    log.warning("%s", error)
                    self._meeting = None
                    continue
                if self._meeting:
                    self._meeting.stop(error)
                raise

    def _take(self, connection: bytes, data: bytes) -> None:
        envelope, send = envelope_in(data, "sender"), partial(self._listener.send, connection)
        if not self._meeting or envelope.meeting != self._meeting.name:
            if envelope.kind != Hello.kind():
                send(Envelope(role="sender", meeting=envelope.meeting, seq=0, topic=GREETING, kind=RESET).encode())
                return
            self._meeting, self._unissued = Meeting("sender", envelope.meeting, self._end.keyring, send), {}
        meeting, topic = self._meeting, envelope.topic
        if not (said := meeting.accept(envelope)):
            return
        if not meeting.greetings:
            self._welcome(meeting, said.body)
            return
        if topic not in meeting:
            parts = {PUBLISHING: self._publish, ENDING: self._finish}
            meeting.begin(topic, parts.get(topic, partial(self._block, topic)))
        meeting.resume(topic, said)
        # Tickets go out in the order of their blocks, so that both stores and both journals have that order.
        while self._unissued and self._unissued[first := next(iter(self._unissued))]:
            meeting.resume(first)

    def _welcome(self, meeting: Meeting, greeting: bytes) -> None:
        end, hello = self._end, Hello.decode(greeting)
        end.check_greeting(hello)
        own, pending = end.hello(), end.state.pending()
        self._next_block = max(own.next_block, hello.next_block)
        welcome = Welcome(
            **dict(own),
            nonce=secrets.token_bytes(16),
            store=end.store.database.id,
            pending=pending,
            run=self._pulses.name,
            resume=self._pulses.resume(),
            pulses=self._pulses.total(),
        )
        meeting.greetings = b"%d %s%s" % (len(greeting), greeting, meeting.tell(GREETING, welcome))
        if pending:
            meeting.begin(RECEIPTS, partial(self._settle, pending))

    def _publish(self, talk: Conversation) -> Steps[None]:
        request = yield from talk.hear(Publish)
        symbols = self._pulses.publish(request.first, request.stop)
        talk.say(Published(symbols=symbols.tobytes()))

    def _finish(self, talk: Conversation) -> Steps[None]:
        yield from talk.hear(Goodbye)
        if self._unissued or self._end.state.pending():
            raise Broken("the receiver ended before its blocks had")
        talk.say(Goodbye())
        self._meeting, self._done = None, not self._follow

    def _block(self, number: int, talk: Conversation) -> Steps[None]:
        end, setup = self._end, self._end.setup
        if number != self._next_block or len(self._unissued) >= MOST_IN_FLIGHT:
            raise Broken("a block came out of turn")
        announcements = blocks.announcements_in((yield from talk.hear(Announce)))
        self._next_block, self._unissued[number] = number + len(setup.key_bases), False
        with end.locked():
            end.begin(number, announcements)
            self._pulses.use(announcements)
        replies, bits = self._pulses.reply(announcements)
        talk.say(blocks.reveal_of(replies))
        outcomes = blocks.outcomes_in((yield from talk.hear(Measured)), setup, announcements)

        leaked, failed = {}, False
        for basis, own in bits.items():
            responder = Responder(own)
            while responder.state == "working":
                question = yield from talk.hear(Parities)
                with blocks.from_the_wire():
                    if (answer := responder.answer(question.data)) is not None:
                        talk.say(Parities(data=answer))
            leaked[basis], failed = responder.leaked_bits, failed or responder.state == "failed"
        corrected = yield from talk.hear(Corrected)
        records = blocks.records_of(setup, announcements, replies, outcomes, blocks.wrong_in(corrected, bits))
        results = end.results_of(number, self._pulses.name, records, leaked, len(announcements), failed=failed)
        lengths = [min(result.secure_length, theirs) for result, theirs in zip(results, corrected.lengths, strict=True)]

        self._unissued[number] = True
        if (yield) is not None:
            raise Broken("a message came out of turn")
        del self._unissued[number]
        if any(lengths):
            message, ticket = self._issue(results, lengths, list(bits.values()))
            talk.say(message)
            yield from self._settle([ticket], talk)
            return
        with end.locked():
            end.conclude(number, results)
            end.state.keep(result for result in results if not result.secure_length)
        talk.say(NoKey())
        end.publish_results()

    def _issue(self, results: list[Result], lengths: list[int], bits: list[Bytes]) -> tuple[Tickets, str]:
        """Hash a block, and commit its keys as pending. Returns their tickets, and the checksum of the first."""
        end, store, database = self._end, self._end.store, self._end.store.database
        raws = {result.block: BlockBits(own, fingerprints_of(own)) for result, own in zip(results, bits, strict=True)}
        for result, own in zip(results, bits, strict=True):
            check_sifted(own, f"{self._pulses.path}: block {result.block}", stated_bias(result.settings))
        first = next(place for place, length in enumerate(lengths) if length)
        refills = end.keyring.wanted(lengths[first] // 8 - 1)
        results[first] = authenticated(results[first], 8 * KEY_BYTES * sum(own.keys for own in refills))
        hashings = {own.block: check_result(own, length=n) for own, n in zip(results, lengths, strict=True) if n}
        drafts = draft_tickets([Half.of(result, None) for result in results], hashings, raws, lambda _: lambda _: None)
        tickets, checksums = list[bytes](), list[str]()
        with end.locked():
            end.refuse_reuse(raws.values())
            end.conclude(results[0].block, [result for result in results if result.block not in hashings])
            for draft in drafts:
                last = next(iter(store.select("ORDER BY serial DESC LIMIT 1")), None)
                data, checksum = (ticket := draft.ticket(database.id, last, store.keyless())).encode()
                taken = 0 if tickets else end.keyring.add(refills, draft.key, checksum)
                entry = entry_of(ticket, checksum, draft.hashing, "pending")
                store.add(replace(entry, bits=entry.bits - 8 * taken), draft.spent, draft.key[taken:])
                tickets.append(data)
                checksums.append(checksum)
            end.state.keep(results, checksums[0])
        numbers = {"first_keys": [own.first for own in refills], "new_keys": [own.keys for own in refills]}
        return Tickets(tickets=tickets, **numbers), checksums[0]

    def _settle(self, tickets: Sequence[str], talk: Conversation) -> Steps[None]:
        """Only a true tag on the receiver's verdict makes a key ready."""
        end, failures, entries = self._end, (yield from talk.hear(Receipts)).failures, []
        if list(failures) != list(tickets):
            raise Broken("a receipt was for other tickets")
        with end.locked():
            for ticket, failure in failures.items():
                for result in end.state.waiting_for(ticket):
                    if (entry := end.store.find(result.id)) and entry.status == "pending":
                        failed = replace(entry, status="failed", bits=0, reason=failure)
                        entries.append(replace(entry, status="ready") if failure is None else failed)
                        end.store.update(entries[-1])
                end.keyring.settle(ticket, shared=failure is None)
                end.state.settle(ticket, matched=failure is None)
        end.announce(entries)
