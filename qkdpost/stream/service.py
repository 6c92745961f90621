"""The live service: receive a group of messages, commit it, and only then reply and publish."""

import json
import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from itertools import groupby
from operator import attrgetter
from threading import Event
from typing import Any

from qkdpost.config import Config, ConfigLike
from qkdpost.explain.records import IN_DOUBT
from qkdpost.model import Result
from qkdpost.model.result import Progress
from qkdpost.pipeline.ledger import PrunedError
from qkdpost.stream.connection import PATIENT_PEER, WORKING
from qkdpost.stream.inlet import GROUP_MESSAGES
from qkdpost.stream.journal import Journal
from qkdpost.stream.maintenance import PruneRequest
from qkdpost.stream.messages import Message, MessageParser, acknowledging
from qkdpost.stream.sockets import POLL_MILLISECONDS, Sockets
from qkdpost.support.errors import InputError, Kind, cause_of

log = logging.getLogger(__name__)

STATUS_SECONDS = 1.0
SILENCE_SECONDS = 10.0
"""A silence is reported after this long. A later one must be six times as long, up to an hour, to be reported."""
_SLICE_SECONDS = 0.5
"""Slow work, such as solving or finding bad messages, is committed and answered in slices of about this length."""
_COMPLAINTS_A_MINUTE = 20


class Service(AbstractContextManager["Service"]):
    """The live service, as `qkdpost serve` runs it. Use it in a `with` block, and call `run`.

    Args:
        config: A Config, a TOML file's path or a dict of sections. Its [stream] names the sockets and the journal.

    Raises:
        InputError: The config is invalid, or the journal is in use, is no journal, or was begun under other settings.
        StreamError: The journal is damaged, or a socket's address is taken.

    Example:
        >>> from threading import Event, Thread
        >>> from qkdpost.stream import Sender, Service
        >>> link = {"protocol": {"intensities": [0.5, 0.1], "probabilities": [0.7, 0.3]}}
        >>> counts = {"detections": [700_000, 61_000], "errors": [7_000, 640]}
        >>> link |= {"block": {"sifted_bits": 700_000}, "input": {"cumulative": False}}
        >>> link["stream"] = {"bind": "ipc://records", "journal": "journal.db"}
        >>> stop = Event()
        >>> def acquire():
        ...     try:
        ...         with Sender(link) as sender:
        ...             sender.send({"X": counts, "Z": counts})
        ...     finally:
        ...         stop.set()
        >>> with Service(link) as service:
        ...     Thread(target=acquire).start()
        ...     service.run(stop, on_result=lambda result: print(result.block, result.status))
        0 key
    """

    def __init__(self, config: ConfigLike) -> None:
        self.config = config = Config.of(config)
        self.stream = config.stream
        stream, self._sockets = self.stream, Sockets(self.stream)
        self._complaints = (0.0, 0)
        self._slice = 1
        """How many messages to take at once."""
        with ExitStack() as stack:
            self._journal = stack.enter_context(Journal(stream.journal, config, restarts=stream.socket != "router"))
            processor = self._journal.processor
            self._parser = MessageParser(config, processor.intake)
            latest = self._journal.results_page(next(iter(processor.held), processor.block).number - 2)
            self._latest = Result.parse(latest[0], str(stream.journal)) if latest else None
            self._take_status()
            if stream.metrics_port:
                from qkdpost.stream.metrics import serving_metrics

                stack.enter_context(
                    serving_metrics(stream.metrics_host, stream.metrics_port, self.status, config.protocol)
                )
            self._sockets.open(stack)
            self._resources = stack.pop_all()

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def progress(self) -> Progress:
        """The open block, as last committed."""
        return self._status[0]

    def status(self) -> dict[str, Any]:
        """What was last committed. Any thread may ask.

        Returns:
            The status message as it is published: a dict with `progress`, `totals`, `latest` and `held`.
        """
        progress, totals, latest, held = self._status
        summary = latest and {
            **latest.model_dump(include={"block", "status", "secure_length", "observed"}),
            "phase_error": latest.estimates.phase_error,
        }
        return {
            "format": 1,
            "time": time.time(),
            "progress": progress.model_dump(),
            "totals": totals,
            "latest": summary,
            "held": held,
        }

    def run(
        self,
        stop: Event,
        on_result: Callable[[Result], None] = lambda result: None,
        on_progress: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        """Receive, store and answer messages until told to stop.

        Args:
            stop: A threading.Event. Set it to end the call.
            on_result: Called with each Result, once it is stored.
            on_progress: Called with the open block's progress, about once a second.

        Raises:
            StreamError: The journal failed. Nothing more is acknowledged.
        """
        sockets, inlet, pruning = self._sockets, self._sockets.inlet, PruneRequest(self.stream.journal)
        heard, patience, status_due, busy, held_for = time.monotonic(), SILENCE_SECONDS, 0.0, False, 0
        self._announce(self._journal.settle(), on_result)
        while not stop.is_set():
            waiting, refusal = sockets.poll(0 if busy else POLL_MILLISECONDS)
            if refusal:
                self._complain(refusal)
            if waiting:
                self._handle(inlet.receive(self._slice), on_result)
                heard, patience = time.monotonic(), min(patience, 3600)
            if cause := inlet.reconnect_if_abandoned():
                self._handle([Message([], b"", cause)], on_result)
            if busy or time.monotonic() >= status_due:
                busy = pruning.serve(self._journal)
            if (now := time.monotonic()) < status_due:
                continue
            status_due = now + STATUS_SECONDS
            self._journal.check_place()
            sockets.publish(b"status", json.dumps(self.status()))
            on_progress(self.progress)
            if now - heard > patience:
                log.warning("Nothing has arrived for %.0f s. %s", now - heard, inlet.why_silent())
                patience = min(6 * patience, now - heard + 3600)
            held_for = held_for + 1 if self._status[3] else 0
            if held_for == 2:  # on an ordinary link, the next record has freed it by now
                log.warning("A result is held back until later records settle this. %s", IN_DOUBT)
        # Nobody resends to a pull or sub socket, so store what has already arrived.
        deadline = time.monotonic() + 2
        while time.monotonic() < deadline and inlet.socket.poll(20):
            self._handle(inlet.receive(), on_result)
            if self.stream.socket == "router":
                break

    def _handle(self, messages: list[Message], on_result: Callable[[Result], None]) -> None:
        self._parser.parse(messages)
        while messages:
            part, messages, start = messages[: self._slice], messages[self._slice :], time.monotonic()
            self._announce(self._commit(part), on_result, part)
            pace = len(part) * _SLICE_SECONDS / max(time.monotonic() - start, 1e-6)
            self._slice = max(1, min(int(pace) if pace < len(part) else 4 * self._slice, GROUP_MESSAGES))

    def _commit(self, messages: list[Message]) -> list[Result]:
        results: list[Result] = []
        if all(message.results_after for message in messages):
            return results
        self._journal.processor.on_judged = self._signs_of_life(messages)
        with self._journal.transaction():
            # A message with other settings keeps its place, since it matters to the totals that follow it.
            telling = (m for m in messages if m.kind or cause_of(m.error).kind == Kind.OTHER_SETTINGS)
            for kind, alike in groupby(telling, attrgetter("kind")):
                if kind:
                    results += self._count(list(alike))
                else:
                    self._journal.processor.sources.see_refusal(next(alike).error or "")
            for message in messages:
                if message.error:
                    self._journal.reject(message.error, message.payload)
                    self._complain(f"Rejected a message: {message.error}")
        return results

    def _signs_of_life(self, messages: list[Message]) -> Callable[[], None]:
        """One message can close hundreds of blocks that each need solving, which is longer than a Sender waits."""
        due = time.monotonic() + STATUS_SECONDS

        def tell() -> None:
            nonlocal due
            if self.stream.socket == "router" and time.monotonic() >= due:
                due = time.monotonic() + STATUS_SECONDS
                for peer in {message.envelope[0] for message in messages if message.envelope}:
                    if peer.startswith(PATIENT_PEER):
                        self._sockets.inlet.socket.send_multipart([peer, json.dumps(WORKING).encode()])

        return tell

    def _count(self, messages: list[Message]) -> list[Result]:
        """Count the messages' records. If any is refused, halve the group until its message stands alone."""
        processor = self._journal.processor
        try:
            return self._journal.push(self._parser.take(messages, processor.waiting))
        except InputError as error:
            if len(messages) == 1:
                messages[0].error = cause_of(error)
                processor.sources.see_refusal(error)
                # Nobody sends it again, and without a seq, or after a restart, it leaves no gap.
                unnumbered = processor.counted and not processor.ledger.numbers(processor.block.latest_source)
                lost = isinstance(error, PrunedError) or unnumbered
                if lost and self.stream.socket != "router" and not self.config.input.cumulative:
                    processor.block.offset_exact = False
                return []
        return self._count(messages[: len(messages) // 2]) + self._count(messages[len(messages) // 2 :])

    def _announce(
        self, results: list[Result], on_result: Callable[[Result], None], answered: list[Message] | None = None
    ) -> None:
        """Tell of what has been committed."""
        self._latest = results[-1] if results else self._latest
        self._take_status()
        for result in results:
            self._sockets.publish(b"result", result.model_dump_json())
        if answered and self.stream.socket == "router":
            self._sockets.inlet.reply(answered, self._reply_to)
        for result in results:
            on_result(result)

    def _reply_to(self, message: Message) -> bytes:
        if message.error:
            return json.dumps({"error": message.error}).encode()
        if message.results_after is None:
            source, seq = message.last
            return (
                json.dumps({"source": source, "acked": None}).encode() if seq is None else acknowledging(source) % seq
            )
        return f'{{"results": [{",".join(self._journal.results_page(*message.results_after))}]}}'.encode()

    def _take_status(self) -> None:
        processor = self._journal.processor
        self._status = processor.progress, asdict(self._journal.totals), self._latest, len(processor.held)

    def _complain(self, text: str) -> None:
        """Log within a budget, so that a broken sender cannot fill the disk."""
        since, count = self._complaints if time.monotonic() < self._complaints[0] + 60 else (time.monotonic(), 0)
        self._complaints = since, count + 1
        if count < _COMPLAINTS_A_MINUTE:
            log.warning("%s", text)
        elif count == _COMPLAINTS_A_MINUTE:
            log.warning("More are not logged this minute. `qkdpost journal --rejects` lists refused messages.")
