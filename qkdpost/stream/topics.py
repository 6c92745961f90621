"""A subscription matches every topic that starts with its own, and a longer one may carry the same counts again."""

import logging
import re

from qkdpost.support.errors import shown

log = logging.getLogger(__name__)

_LEADING_WORD = re.compile(rb"[\w./:-]{0,200}")
_MOST_NAMED = 10


class Topics:
    """Once the configured topic has come whole, it is the only one. Until then it may be meant as a prefix."""

    def __init__(self, topic: str) -> None:
        self._own = topic.encode()
        self._exact = False
        self._seen: set[bytes] = set()

    def wants(self, frames: list[bytes]) -> bool:
        """Whether a message is to be read. Its topic is its first frame, or else the word that it starts with."""
        topic = frames[0]
        if len(frames) == 1:
            word = _LEADING_WORD.match(topic, len(self._own))
            topic = topic[: word.end()] if word and topic[word.end() :][:1] in (b" ", b"{", b"[") else self._own
        own = topic == self._own
        self._exact |= own and bool(topic)
        if topic not in self._seen and len(self._seen) < _MOST_NAMED:
            self._seen.add(topic)
            if self._exact and not own:
                log.info("Leaving out the topic %s, which only starts with [stream] topic.", _name(topic))
            elif len(self._seen) > 1:
                log.warning(
                    "Messages came under several topics: %s. If one repeats or sums another's counts, they count twice "
                    "and the key is too long. Set [stream] topic to the whole name of one.",
                    ", ".join(map(_name, sorted(self._seen))),
                )
        return own or not self._exact


def _name(topic: bytes) -> str:
    return shown(topic.decode(errors="replace"))
