"""Between the messages of sifting and their form on the link. What comes from the wire is checked here."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from qkdpost.config import BASES
from qkdpost.link.messages import (
    Announce,
    Broken,
    Corrected,
    Measured,
    Reveal,
    Stretch,
    packed_counts,
    packed_places,
    unpacked_counts,
    unpacked_places,
)
from qkdpost.model.batch import Batch
from qkdpost.sifting.messages import CROSS, Announcement, Outcomes, Reply
from qkdpost.sifting.setup import Bytes, Flags, Setup
from qkdpost.sifting.tally import counts_of
from qkdpost.support.errors import InputError


@contextmanager
def from_the_wire() -> Iterator[None]:
    """A message that is refused was altered on the way, which is no reason to stop the link."""
    try:
        yield
    except InputError as error:
        raise Broken(f"a message was refused ({str(error).rstrip('.')})") from None


def _require(holds: object) -> None:
    if not holds:
        raise Broken("a message did not fit its block")


def _flags(data: bytes, count: int) -> Bytes:
    _require(len(data) == -(-count // 8))
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count)


def announce_of(announcements: Sequence[Announcement]) -> Announce:
    return Announce(
        stretches=[
            Stretch(
                edges=packed_places(edges, 0),
                live=packed_places(live, edges[0]),
                pulses=packed_places(pulses, edges[0]),
                bases=bases.tobytes(),
            )
            for edges, live, pulses, bases in announcements
        ]
    )


def announcements_in(message: Announce) -> list[Announcement]:
    announcements = []
    for stretch in message.stretches:
        _require(len(edges := unpacked_places(stretch.edges, 0)) > 1)
        live, pulses = (unpacked_places(data, edges[0]) for data in (stretch.live, stretch.pulses))
        bases = np.frombuffer(stretch.bases, np.uint8)
        _require(len(live) % 2 == 0 and bases.max(initial=0) <= CROSS)
        announcements.append(Announcement(edges, live.reshape(-1, 2), pulses, bases))
    return announcements


def reveal_of(replies: Sequence[Reply]) -> Reveal:
    return Reveal(symbols=[own.symbols.tobytes() for own in replies], sent=[packed_counts(own.sent) for own in replies])


def replies_in(message: Reveal, setup: Setup, announcements: Sequence[Announcement]) -> list[Reply]:
    _require(len(message.symbols) == len(message.sent) == len(announcements))
    replies = []
    for data, sent, announced in zip(message.symbols, message.sent, announcements, strict=True):
        _require(len(data) == len(announced.pulses) and not data.translate(None, setup.disclosed.tobytes()))
        shape = len(announced.edges) - 1, setup.protocol.size, len(BASES)
        replies.append(Reply(np.frombuffer(data, np.uint8), unpacked_counts(sent, *shape)))
    return replies


def measured_of(outcomes: Sequence[Outcomes]) -> Measured:
    bits = [np.packbits(own.bits).tobytes() for own in outcomes]
    return Measured(bits=bits, followed=[packed_counts(own.followed) for own in outcomes])


def outcomes_in(message: Measured, setup: Setup, announcements: Sequence[Announcement]) -> list[Outcomes]:
    _require(len(message.bits) == len(message.followed) == len(announcements))
    test, outcomes = BASES.index(setup.protocol.test_basis), []
    for bits, followed, announced in zip(message.bits, message.followed, announcements, strict=True):
        tested = 0 if setup.protocol.two_keys else int(np.count_nonzero(announced.bases == test))
        outcomes.append(Outcomes(_flags(bits, tested), unpacked_counts(followed, len(announced.edges) - 1, len(BASES))))
    return outcomes


def wrong_in(message: Corrected, bits: Mapping[int, Bytes]) -> dict[int, Flags]:
    _require(len(message.wrong) == len(message.lengths) == len(bits))
    return {basis: _flags(data, len(bits[basis])).view(bool) for basis, data in zip(bits, message.wrong, strict=True)}


def records_of(
    setup: Setup,
    announcements: Sequence[Announcement],
    replies: Sequence[Reply],
    outcomes: Sequence[Outcomes],
    wrong: Mapping[int, Flags],
) -> Batch:
    """A block's records, from what both ends know of it. `wrong` covers all its stretches."""
    batches, rest = [], dict(wrong)
    for announced, reply, measured in zip(announcements, replies, outcomes, strict=True):
        sifted = np.bincount(announced.bases[reply.symbols >> 1 & 1 == announced.bases], minlength=len(BASES))
        batches.append(counts_of(setup, announced, reply, measured, {b: own[: sifted[b]] for b, own in rest.items()}))
        rest = {basis: own[sifted[basis] :] for basis, own in rest.items()}
    records = Batch.joined(batches)
    for own in records.counters.values():
        _require("followed" not in own.outcomes or (own.outcomes["followed"] <= own.detections.sum(axis=1)).all())
    return records
