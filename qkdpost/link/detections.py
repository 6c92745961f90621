"""The receiver's input: detections from time tags, or from hardware that sifts. A thread reads it ahead."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from itertools import chain, filterfalse
from queue import Empty, Full, Queue
from threading import Event, Thread
from typing import NamedTuple, Protocol

import numpy as np

from qkdpost.model.tags import Lost, Tags
from qkdpost.sifting.messages import CROSS, Announcement, Greeting, Outcomes, Reply, Request
from qkdpost.sifting.pattern import PulseFile
from qkdpost.sifting.receiver import Detections, ReceiverHalf, outcomes_of
from qkdpost.sifting.review import warnings_of
from qkdpost.sifting.setup import Bytes, Setup
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

_NAMING_TAGS, NAMING_ROWS = 32, 256
"""So many at the start tell one input from another. Their hash stays beside the secret."""
_ROWS = 2**18
_CROSS_CODE, _FOLLOWED = 4, 8
_WAIT_SECONDS = 0.1
_REVIEW_SECONDS = 300
"""How often a long run gives the warnings of sifting."""

Ask = Callable[[Request], Bytes]
Concluded = tuple[Outcomes, dict[int, Bytes]]


class Source(Protocol):
    """`read` yields the input's fingerprint, and then its detections."""

    def read(self, greeting: Greeting, ask: Ask) -> Iterator[bytes | Detections]: ...

    def conclude(self, detections: Detections, reply: Reply) -> Concluded: ...


class FromTags:
    def __init__(self, setup: Setup, tags: Iterable[Tags | Lost], bases: PulseFile | None) -> None:
        self._setup, self._tags, self._bases = setup, iter(tags), bases
        self.half: ReceiverHalf | None = None
        self._warned: list[str] = []

    def read(self, greeting: Greeting, ask: Ask) -> Iterator[bytes | Detections]:
        opening, times = [], b""
        while len(times) < 8 * _NAMING_TAGS and (item := next(self._tags, None)) is not None:
            opening.append(item)
            times += item.times[:_NAMING_TAGS].tobytes() if isinstance(item, Tags) else b""
        yield hashlib.sha256(b"tags" + times[: 8 * _NAMING_TAGS]).digest()
        self.half = ReceiverHalf(self._setup, chain(opening, self._tags), greeting, ask, self._bases)
        due = time.monotonic() + _REVIEW_SECONDS
        for detections in self.half.detections():
            yield detections
            if time.monotonic() > due:
                due = time.monotonic() + _REVIEW_SECONDS
                self._review(self.half)
        self._review(self.half)

    def _review(self, half: ReceiverHalf) -> None:
        warnings = list(warnings_of(self._setup, half))
        for warning in filterfalse(self._warned.__contains__, warnings):
            log.warning("%s", warning)
        self._warned = warnings

    def conclude(self, detections: Detections, reply: Reply) -> Concluded:
        assert self.half
        return self.half.conclude(detections, reply)


class FromRows:
    """A byte for each detection: 2 × its basis + its bit, or 4 for a cross click, plus 8 if it was followed.

    The rows take the place of pulses, and of times.
    """

    def __init__(self, setup: Setup, file: PulseFile, more: Callable[[], bool] | None) -> None:
        """`more` waits a little, and says whether to look for more rows."""
        self._setup, self._file, self._more = setup, file, more

    def read(self, greeting: Greeting, ask: Ask) -> Iterator[bytes | Detections]:
        file, first = self._file, 0
        if greeting.pulses not in (None, file.length):
            raise InputError(f"{file.path}: has {file.length:,} detections, and the sender's file {greeting.pulses:,}.")
        yield hashlib.sha256(b"rows" + file.read(0, min(NAMING_ROWS, file.length)).tobytes()).digest()
        while first < file.length or (self._more and self._more()):
            if first < (stop := min(first + _ROWS, file.grow())):
                yield self._detections(first, stop)
                first = stop

    def _detections(self, first: int, stop: int) -> Detections:
        codes, rows = self._file.read(first, stop), np.arange(first, stop)
        states, followed = codes & ~np.uint8(_FOLLOWED), codes & _FOLLOWED > 0
        for wrong, fault in (
            (states > _CROSS_CODE, "is not 2 × the basis (X 0, Z 1) + the bit, or 4 for a cross click"),
            (
                followed & (self._setup.sifting.dead_time != "charged"),
                "marks a hold-off, so set [link] followed = true",
            ),
        ):
            if wrong.any():
                raise InputError(f"{self._file.path}, detection {first + int(wrong.argmax()):,}: its byte {fault}.")
        edges = np.append(rows[:: self._setup.record_detections], stop)
        announcement = Announcement(edges, np.array([[first, stop]]), rows, np.minimum(states >> 1, CROSS))
        return Detections(announcement, states & 3, followed, rows[:0], edges)

    def conclude(self, detections: Detections, reply: Reply) -> Concluded:
        return outcomes_of(self._setup, detections, reply)


class Ended(NamedTuple):
    """The last thing that is read: None, or what went wrong."""

    error: BaseException | None


class _Closed(Exception):
    """Nobody waits for the input any more."""


class ReadAhead(AbstractContextManager["ReadAhead"]):
    """Runs a source in a thread, so that blocks are corrected while later ones are sifted or awaited."""

    def __init__(self, source: Source, greeting: Greeting, closing: Event) -> None:
        self._closing = closing
        self._items: Queue[bytes | Detections | Request | Ended] = Queue(2)
        self._answers: Queue[Bytes] = Queue()
        self._thread = Thread(target=self._read, args=(source, greeting), name="link input", daemon=True)
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()

    def take(self) -> bytes | Detections | Request | Ended | None:
        """What comes next, if it is there. Nothing follows a Request until it has its `answer`."""
        try:
            return self._items.get_nowait()
        except Empty:
            return None

    def answer(self, symbols: Bytes) -> None:
        self._answers.put(symbols)

    def _read(self, source: Source, greeting: Greeting) -> None:
        error = None
        try:
            for item in source.read(greeting, self._ask):
                self._put(item)
        except BaseException as raised:
            error = raised
        with suppress(_Closed):
            self._put(Ended(error))

    def _put(self, item: bytes | Detections | Request | Ended) -> None:
        while not self._closing.is_set():
            with suppress(Full):
                return self._items.put(item, timeout=_WAIT_SECONDS)
        raise _Closed

    def _ask(self, request: Request) -> Bytes:
        self._put(request)
        while not self._closing.is_set():
            with suppress(Empty):
                return self._answers.get(timeout=_WAIT_SECONDS)
        raise _Closed
