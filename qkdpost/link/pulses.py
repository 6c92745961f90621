"""The sender's input. No pulse is revealed twice, and none counts that was revealed before it was announced."""

import hashlib
from collections.abc import Sequence

import numpy as np

from qkdpost.link.end import End
from qkdpost.link.messages import Broken
from qkdpost.sifting.messages import Announcement, Reply, Request
from qkdpost.sifting.pattern import PulseFile
from qkdpost.sifting.sender import SenderHalf
from qkdpost.sifting.setup import Bytes
from qkdpost.support.errors import InputError

NAMING_PULSES = 256
"""So many after the preamble tell one input from another. Their hash stays beside the secret."""
_MOST_PUBLISHED = 2**28


class Pulses:
    """A pattern, or a row for each detection where the hardware sifts."""

    def __init__(self, end: End, file: PulseFile) -> None:
        self._end, self._file, self.path = end, file, file.path
        self._half, preamble = SenderHalf(end.setup, file), end.setup.preamble
        if self._half.greeting.repeats:
            raise InputError(f"{file.path}: its pulses repeat, so their bits are no secret. A link takes no such run.")
        self._fingerprint = self._hash_from(preamble)
        with end.locked():
            known = end.keyring.starts()
            for start in set(known.values()) - {preamble}:
                if known.get(self._hash_from(start)) == start:
                    raise InputError(
                        f"{file.path}: was used with preamble_pulses = {start}. The preamble is published, so its "
                        "length cannot change afterwards."
                    )
            self.name = end.keyring.run_of(self._fingerprint, preamble)[0]
        self._next = 0
        self._published: list[Request] = []
        """What has been published of the pulses from `_next` on."""

    def _hash_from(self, start: int) -> bytes:
        opening = self._file.read(*(min(place, self._file.length) for place in (start, start + NAMING_PULSES)))
        return hashlib.sha256(b"pulses %d " % start + opening.tobytes()).digest()

    def total(self) -> int:
        """How many there are by now."""
        self._file.grow()
        self._half.greeting = self._half.greeting._replace(pulses=self._file.length)
        return self._file.length

    def resume(self) -> int:
        """For a new meeting: the first pulse that may count."""
        with self._end.locked():
            self._next, self._published = max(self._end.keyring.run_of(self._fingerprint)[1], 0), []
        return self._next

    def publish(self, first: int, stop: int) -> Bytes:
        """The receiver may not have measured these pulses yet, so they are then used up."""
        if not 0 <= stop - first <= _MOST_PUBLISHED:
            raise Broken("too many pulses were asked for")
        if (last := min(stop, self.total())) > max(first, self._end.setup.preamble, self._next):
            with self._end.locked():
                self._end.keyring.use(self._fingerprint, last)
            self._published.append(Request(first, last))
        return self._half.publish(Request(first, stop))

    def use(self, announcements: Sequence[Announcement]) -> None:
        """Under the lock, and before the reply: mark some pulses as used."""
        for edges in (announcement.edges for announcement in announcements):
            first, stop = int(edges[0]), int(edges[-1])
            if first < self._next or any(own.first < stop and first < own.stop for own in self._published):
                raise Broken("the receiver announced pulses that were already revealed")
            self._next, self._published = stop, [own for own in self._published if own.stop > stop]
        if self._next > self.total():
            raise Broken("the receiver announced pulses past the end of the pattern")
        self._end.keyring.use(self._fingerprint, self._next)

    def reply(self, announcements: Sequence[Announcement]) -> tuple[list[Reply], dict[int, Bytes]]:
        """The replies, and the sifted bits of each basis that gives key."""
        answers = [self._half.reply(announcement) for announcement in announcements]
        bits = {basis: np.concatenate([own[basis] for _, own in answers]) for basis in self._end.setup.key_bases}
        return [reply for reply, _ in answers], bits
