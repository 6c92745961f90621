"""The live service: receive a group of messages, commit it, and only then reply and publish."""

import json
import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from threading import Event
from typing import Any, Self

import numpy as np
import zmq

from qkdpost.config import Config
from qkdpost.model import Result
from qkdpost.model.batch import Batch, Invalid
from qkdpost.model.progress import Progress
from qkdpost.model.screening import screen
from qkdpost.pipeline.ledger import PrunedError
from qkdpost.stream import curve
from qkdpost.stream.endpoints import attach, is_local
from qkdpost.stream.inlet import Inlet
from qkdpost.stream.journal import Journal
from qkdpost.stream.messages import Message
from qkdpost.support.errors import ConfigError, InputError

log = logging.getLogger(__name__)

STATUS_SECONDS = 1.0
_COMPLAINTS_A_MINUTE = 20


class Service:
    """Opens the journal and the sockets. Use it in a `with` block, and call `run`."""

    def __init__(self, config: Config) -> None:
        self.config, self.stream = config, config.stream
        stream = self.stream
        for endpoint in filter(None, (stream.endpoint, stream.publish)):
            if not (is_local(endpoint) or stream.secret_key or stream.allow_insecure):
                raise ConfigError(
                    f"[stream] {endpoint} reaches beyond this machine without CURVE, and whoever can inject counts can "
                    "inflate the key. Set secret_key (see `qkdpost keygen`), or accept that with allow_insecure = true."
                )
        if config.input.cumulative:
            raise ConfigError(
                "[input] cumulative = true applies to files, but the service adds up its messages, so each must hold "
                "one interval's counts. Take differences in the sender, and give `serve` a config without that key."
            )
        self._keys = curve.key_pair(stream.secret_key) if stream.secret_key else None
        self._complaints = (0.0, 0)
        with ExitStack() as stack:
            self._journal = stack.enter_context(Journal(stream.journal, config, restarts=stream.socket != "router"))
            latest = self._journal.results_page(self._journal.processor.block.number - 2)
            self._latest = Result.parse(latest[0], str(stream.journal)) if latest else None
            self._take_status()
            context: curve.Context = zmq.Context()
            stack.callback(context.destroy, linger=500)
            self._authenticator = (
                curve.Authenticator(context, stream.authorized_keys) if stream.authorized_keys else None
            )
            self._outlet = context.socket(zmq.PUB) if stream.publish else None
            if self._outlet is not None and stream.publish:
                self._outlet.maxmsgsize = 4096  # subscriptions are all that it receives
                self._secure(self._outlet, None)
                attach(self._outlet, stream.publish, bind=True)
            if stream.metrics_port:
                from qkdpost.stream.metrics import serving_metrics

                stack.enter_context(
                    serving_metrics(stream.metrics_host, stream.metrics_port, self.status, config.protocol)
                )
            peer = curve.public_key(stream.server_key) if stream.server_key else None
            self._inlet = Inlet(context, config, lambda socket: self._secure(socket, peer))
            stack.callback(self._inlet.close)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def progress(self) -> Progress:
        """The open block, as last committed."""
        return self._status[0]

    def status(self) -> dict[str, Any]:
        """What was last committed, as it is published. Any thread may ask."""
        progress, totals, latest = self._status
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
        }

    def run(
        self,
        stop: Event,
        on_result: Callable[[Result], None] = lambda result: None,
        on_progress: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        """Serve until `stop` is set. Raises a StreamError, and acknowledges nothing more, if the journal fails."""
        poller = zmq.Poller()
        door = self._authenticator
        for socket in (self._inlet.socket, door.socket if door else None):
            if socket is not None:
                poller.register(socket, zmq.POLLIN)
        status_due = 0.0
        while not stop.is_set():
            ready = dict(poller.poll(100))
            if door and door.socket in ready and (refusal := door.answer()):
                self._complain(refusal)
            if self._inlet.socket in ready:
                self._handle(*self._inlet.receive(), on_result)
            if cause := self._inlet.reconnect_if_abandoned():
                self._handle([Message([], b"", cause)], None, on_result)
            if time.monotonic() >= status_due:
                status_due = time.monotonic() + STATUS_SECONDS
                self._publish(b"status", json.dumps(self.status()))
                on_progress(self.progress)
        # Nobody resends to a pull or sub socket, so store what has already arrived.
        deadline = time.monotonic() + 2
        while time.monotonic() < deadline and self._inlet.socket.poll(20):
            self._handle(*self._inlet.receive(), on_result)
            if self.stream.socket == "router":
                break

    def _handle(self, messages: list[Message], batch: Batch | None, on_result: Callable[[Result], None]) -> None:
        results = []
        if any(message.results_after is None for message in messages):
            with self._journal.transaction():
                results = self._count([message for message in messages if message.stop], batch) if batch else []
                for message in messages:
                    if message.error:
                        self._journal.reject(message.error, message.payload)
                        self._complain(f"Rejected a message: {message.error}")
            self._latest = results[-1] if results else self._latest
            self._take_status()
        for result in results:
            self._publish(b"result", result.model_dump_json())
        if self.stream.socket == "router":
            self._inlet.reply(messages, self._reply_to)
        for result in results:
            on_result(result)

    def _count(self, messages: list[Message], group: Batch) -> list[Result]:
        """Count the messages' records. If any is refused, halve the group until its message stands alone."""
        batch = group[messages[0].start : messages[-1].stop]
        if len(messages) == 1 < len(batch):
            batch = replace(batch, origin="array index", numbers=np.arange(len(batch)))
        try:
            for item in screen(batch, self.config.protocol, absences=True):
                if isinstance(item, Invalid):
                    raise InputError(item.message)
            return self._journal.push(batch)
        except InputError as error:
            if len(messages) == 1:
                messages[0].error = str(error)
                if isinstance(error, PrunedError) and self.stream.socket != "router":
                    self._journal.processor.block.offset_exact = False  # it may be a restart, which leaves no gap
                return []
        return self._count(messages[: len(messages) // 2], group) + self._count(messages[len(messages) // 2 :], group)

    def _reply_to(self, message: Message) -> bytes:
        if message.error:
            return json.dumps({"error": message.error}).encode()
        if message.results_after is None:
            return message.acknowledgement
        return f'{{"results": [{",".join(self._journal.results_page(message.results_after))}]}}'.encode()

    def _secure(self, socket: curve.Socket, peer: bytes | None) -> None:
        if self._keys and peer:
            curve.as_client(socket, self._keys, peer)
        elif self._keys:
            curve.as_server(socket, self._keys)

    def _take_status(self) -> None:
        self._status = self._journal.processor.progress, asdict(self._journal.totals), self._latest

    def _publish(self, topic: bytes, text: str) -> None:
        if self._outlet is not None:
            self._outlet.send_multipart([topic, text.encode()])

    def _complain(self, text: str) -> None:
        """Log within a budget, so that a broken sender cannot fill the disk."""
        since, count = self._complaints if time.monotonic() < self._complaints[0] + 60 else (time.monotonic(), 0)
        self._complaints = since, count + 1
        if count < _COMPLAINTS_A_MINUTE:
            log.warning("%s", text)
        elif count == _COMPLAINTS_A_MINUTE:
            log.warning("More are not logged this minute. `qkdpost journal --rejects` lists refused messages.")
