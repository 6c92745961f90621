"""The exchange about one block, and the one-time tags that authenticate all of it so far.

A tag is Poly1305 under a fresh key, which makes it a Wegman-Carter tag: whatever her computer, a forger of L bytes
succeeds with a chance of at most 8 ⌈L / 16⌉ / 2^106 (Bernstein, "The Poly1305-AES message-authentication code").
"""

from collections.abc import Callable, Generator
from typing import TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.poly1305 import Poly1305

from qkdpost.keystore.database import Role
from qkdpost.link.keyring import ROLES, Keyring
from qkdpost.link.messages import Broken, Message, Said
from qkdpost.link.secret import STOCK
from qkdpost.model.result import Authentication, Result, with_forgery

MOST_BYTES = 2**32
FORGERY_CHANCE = 2 * sum(STOCK.values()) * 8 * (MOST_BYTES // 16) / 2**106
"""It is added to each block's eps_sec. A forger has one guess for each one-time key that ever exists. A block makes at
most a whole stock of them, and the secret has one more."""

_Kind = TypeVar("_Kind", bound=Message)
_Value = TypeVar("_Value")
Steps = Generator[None, Said, _Value]
"""One end's part in a conversation. It is sent each message of the other end's."""


class Conversation:
    """The two ends take turns, so their transcripts are equal unless something was altered on the way."""

    def __init__(self, role: Role, opening: bytes, keyring: Keyring, send: Callable[[Said], None]) -> None:
        """`opening` has what binds it to one connection and one block."""
        self._role, self._other = role, ROLES[role == "sender"]
        self._keyring, self._send = keyring, send
        self._transcript = bytearray()
        self._note("receiver", "opening", opening)

    def say(self, message: Message) -> None:
        """Send a message. If its kind is `tagged`, that uses up a one-time key."""
        said = Said(message.kind(), message.encode())
        self._note(self._role, said.kind, said.body)
        if message.tagged:
            number, key = self._keyring.take(self._role)
            said = said._replace(key=number, tag=Poly1305.generate_tag(key, self._transcript))
        self._send(said)

    def hear(self, *kinds: type[_Kind]) -> Steps[_Kind]:
        """Wait for a message of one of these kinds. Raises Broken if another comes, or if its tag is false."""
        said = yield
        if (kind := next((kind for kind in kinds if kind.kind() == said.kind), None)) is None:
            raise Broken("a message came out of turn")
        self._note(self._other, said.kind, said.body)
        if kind.tagged:
            self._check(said)
        elif said.key or said.tag:
            raise Broken("a message had a tag that it should not have")
        return kind.decode(said.body)

    def _check(self, said: Said) -> None:
        if (key := self._keyring.take_for_checking(self._other, said.key)) is None:
            raise Broken("a tag was made with a key that is spent or unknown")
        try:
            Poly1305.verify_tag(key, self._transcript, said.tag)
        except InvalidSignature:
            raise Broken("a tag was false, so some message was altered on the way") from None
        self._keyring.pass_over(self._other, said.key)

    def _note(self, role: Role, kind: str, body: bytes) -> None:
        """With its length, so that no two exchanges give one transcript."""
        self._transcript += b"%s %s %d\n" % (role.encode(), kind.encode(), len(body))
        self._transcript += body
        if len(self._transcript) > MOST_BYTES:
            raise Broken("the exchange about one block grew too long")


def authenticated(result: Result, bits: int = 0) -> Result:
    """The same result, with the forger's chance, and with so many of its bits spent on one-time keys."""
    cost = Authentication(eps=FORGERY_CHANCE, bits=bits)
    eps_sec = result.eps_sec if result.authentication else with_forgery(result.eps_sec, cost)
    return result.model_copy(update={"authentication": cost, "eps_sec": eps_sec})
