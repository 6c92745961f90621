"""What arrives on the service's socket, taken apart."""

import json
from dataclasses import replace
from functools import lru_cache
from typing import Any, get_args

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.intake.messages import Contents, MessageIntake, Taken, rows_in
from qkdpost.intake.messages.gathering import Unfinished
from qkdpost.intake.messages.intake import SEQ_MISSING
from qkdpost.model.batch import Batch, Holds, Invalid
from qkdpost.model.screening import screen
from qkdpost.model.stamp import STAMP_KEY, check_format
from qkdpost.saved.journal import PAGE_RESULTS
from qkdpost.stream.decoding import Decoder
from qkdpost.support.errors import InputError, cause_of, shown
from qkdpost.support.validation import whole

MAX_FRAMES = 8


class Message:
    """One message. Parsing sets `kind` for one with counts, or `results_after`, or `error`."""

    __slots__ = ("alone", "contents", "envelope", "error", "kind", "last", "payload", "results_after", "start", "stop")

    def __init__(self, envelope: list[bytes], payload: bytes, error: str | None = None, alone: bool = True) -> None:
        self.envelope = envelope
        """The frames that lead a reply back to its sender."""
        self.payload, self.error, self.alone = payload, error, alone
        self.kind: tuple[type | None, Holds | None] | None = None
        """The type of its rows, or None for native records, and what its sender says that they hold."""
        self.start: int
        self.stop: int
        """Where its native records stand in the group's batch."""
        self.contents: Contents
        self.last: tuple[str | None, int | None]
        """The source and seq to acknowledge."""
        self.results_after: tuple[int, int] | None = None
        """A block, and the most results to give after it."""


class MessageParser:
    """Reads each message's records or its request."""

    def __init__(self, config: Config, intake: MessageIntake) -> None:
        self._config, self._intake, self._decoder = config, intake, Decoder(config.stream)
        self._replies, self._json = config.stream.socket == "router", config.stream.encoding == "json"
        self._usual = intake.parser.usual
        self._expect_usual = self._json and intake.takes_usual
        self._records: list[dict[str, Any]] = []
        """The group's native records."""
        self._batch: Batch | None = None

    def parse(self, messages: list[Message]) -> None:
        """Read a group, in place of the last one."""
        self._records = []
        for message in messages:
            if message.error:
                continue
            try:
                record = self._expect_usual and self._usual(message.payload)
                self._gather(message, [record], None) if record else self._parse_unusual(message)
            except InputError as error:
                message.error = cause_of(error)
        self._batch = Batch.of(self._records) if self._records else None

    def take(self, messages: list[Message], waiting: list[Unfinished]) -> Taken:
        """The counts of consecutive messages of one kind, or an InputError if any of them is at fault."""
        assert messages[0].kind
        rows, holds = messages[0].kind
        if rows:
            taken = self._intake.take([m.contents for m in messages], waiting, holds, numbered=self._replies)
            for message, last in zip(messages, taken.last, strict=True):
                message.last = last
            return taken
        assert self._batch is not None
        batch = replace(self._batch[messages[0].start : messages[-1].stop], holds=holds or self._intake.holds)
        if len(messages) == 1 < len(batch):
            batch = replace(batch, origin="array index", numbers=np.arange(len(batch)))
        wrapped = batch.holds == "totals" and bool(self._config.input.counter_bits)
        for item in screen(batch, self._config.protocol, absences=True, wrapped=wrapped):
            if isinstance(item, Invalid):
                raise InputError(item.message)
        return Taken(batch, None, [], waiting)

    def _gather(self, message: Message, records: list[dict[str, Any]], holds: Holds | None) -> None:
        for record in records if self._replies else ():
            if "seq" not in record and (holds or self._intake.holds) != "totals":
                raise InputError(SEQ_MISSING)
        message.start = len(self._records)
        self._records += records
        message.kind, message.stop = (None, holds), len(self._records)
        message.last = records[-1].get("source"), records[-1].get("seq")

    def _parse_unusual(self, message: Message) -> None:
        data, holds, intake = self._decoder.decode(message.payload, message.alone), None, self._intake
        if isinstance(data, np.ndarray):
            message.kind, message.contents = (np.ndarray, None), data
            return
        if isinstance(data, dict) and "results_after" in data:
            message.results_after = self._request(data)
            return
        if isinstance(data, dict) and "records" in data and isinstance(stamp := data.get(STAMP_KEY), dict):
            check_format(stamp.get("format"))
            data, holds = data["records"], stamp.get("holds", intake.holds)
            if holds not in get_args(Holds):
                raise InputError(f"its records hold {shown(holds)}, which this qkdpost does not know. Upgrade qkdpost.")
        native = "totals" not in holds if holds else self._json and intake.is_native(data)
        # Trying the usual spelling first costs as much again when it fails, so go by the last message.
        ours = native or (isinstance(data, dict) and all(basis in data for basis in BASES))
        self._expect_usual = ours and self._json and intake.takes_usual
        if not native:
            message.contents = rows_in(data, self._config.input)
            message.kind = type(message.contents[0]), holds
        elif records := intake.parser.general(data):
            self._gather(message, records, holds)
        else:
            raise InputError("the array holds no record")

    def _request(self, request: dict[str, Any]) -> tuple[int, int]:
        if not self._replies:
            raise InputError('results_after needs socket = "router", the one that can reply')
        try:
            after, most = whole(request["results_after"]), whole(request.get("most", PAGE_RESULTS))
        except ValueError as error:
            raise InputError(f"results_after: {error}") from None
        if after < -1 or most < 1 or request.keys() - {"results_after", "most"}:
            raise InputError(
                "results_after stands alone in its message, and is a block number or -1. Only most, the number of "
                "results wanted, may join it"
            )
        return after, most


@lru_cache(maxsize=64)
def acknowledging(source: str | None) -> bytes:
    """The reply to counts, with %d in the place of the seq."""
    return b'{"source": %b, "acked": %%d}' % json.dumps(source).encode().replace(b"%", b"%%")
