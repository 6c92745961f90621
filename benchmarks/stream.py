"""The service's rate on one-record messages, and the delay from a block's last record to its result."""

import json
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import zmq
from pydantic import BaseModel, NonNegativeInt

from benchmarks.harness import Figure, report
from benchmarks.rules import measured
from tests.stream.running import RunningService, loopback
from tests.stream.spellings import SPELLINGS, Spelling
from tests.support import make_records

MESSAGES, WINDOW, BLOCK_BITS = 200_000, 4000, 10_000_000
_PULSES, _CHUNK = 1_000_000, 10_000
"""A record then has about 2,900 sifted bits. None may repeat another, so they are drawn as they are needed."""
_COUNTS = {name: ["%d"] * 3 for name in ("sent", "detections", "errors")}
_TEMPLATE = json.dumps({"source": "run", "seq": "%d", "time": 1.7e9, "X": _COUNTS, "Z": _COUNTS})
_TEMPLATE_BYTES = _TEMPLATE.replace('"%d"', "%d").encode()


@lru_cache(maxsize=32)
def _chunk(number: int) -> list[bytes]:
    counts = measured(np.random.default_rng(number), np.full(_CHUNK, 0.02), _PULSES).reshape(_CHUNK, -1)
    return [_TEMPLATE_BYTES % (seq, *row) for seq, row in enumerate(counts.tolist(), number * _CHUNK)]


def message(seq: int) -> bytes:
    return _chunk(seq // _CHUNK)[seq % _CHUNK]


def stream_to(
    endpoint: str,
    count: int,
    first: int = 0,
    every: int = 0,
    on_step: Callable[[], None] = lambda: None,
    message: Callable[[int], bytes] = message,
) -> float:
    """Send one-record messages from a plain DEALER with a window, and return the rate at which they are answered."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.sndhwm, socket.rcvhwm, socket.rcvtimeo, socket.linger = 0, 0, 60_000, 0
        socket.connect(endpoint)
        socket.send(message(first))
        socket.recv()
        start = time.perf_counter()
        for seq in range(1, count + WINDOW):
            if seq < count:
                socket.send(message(first + seq))
            if seq > WINDOW and b"acked" not in (reply := socket.recv()):
                raise RuntimeError(reply)
            if every and seq % every == 0:
                on_step()
        return (count - 1) / (time.perf_counter() - start)


def _push(endpoint: str) -> None:
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        messages = list(map(message, range(MESSAGES)))
        socket.connect(endpoint)
        for payload in messages:
            socket.send(payload)


class _PlainCounts(BaseModel):
    sent: list[NonNegativeInt] | None = None
    detections: list[NonNegativeInt]
    errors: list[NonNegativeInt]


class _PlainRecord(BaseModel):
    """Types alone, which pydantic checks without running any Python."""

    source: str | None = None
    seq: NonNegativeInt | None = None
    time: float | None = None
    X: _PlainCounts
    Z: _PlainCounts


def bare_rate(parse: Callable[[bytes], object]) -> float:
    """Receive and parse, with no reply, no accounting and no journal."""
    endpoint = loopback()
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvtimeo = 60_000
        socket.bind(endpoint)
        sender = multiprocessing.get_context("spawn").Process(target=_push, args=(endpoint,))
        sender.start()
        parse(socket.recv())
        start = time.perf_counter()
        for _ in range(MESSAGES - 1):
            parse(socket.recv())
        seconds = time.perf_counter() - start
    sender.join()
    return (MESSAGES - 1) / seconds


def service_rate(spelling: Spelling, messages: list[bytes]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        running = RunningService(Path(folder), BLOCK_BITS, spelling.input, **spelling.stream).start()
        try:
            rate = stream_to(running.endpoint, MESSAGES, message=messages.__getitem__)
            if running.totals.records != MESSAGES:
                raise RuntimeError("records were lost")
            return rate
        finally:
            running.kill()


def delays(blocks: int = 200) -> tuple[float, float]:
    """Median seconds from sending a record to its published result, and to the reply for one that closes no block."""
    to_result, to_reply = [], []
    records = make_records(2 * blocks, pulses=200_000_000)
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        running = RunningService(Path(folder), sifted_bits=1_000_000, publish=loopback()).start()
        try:
            with context.socket(zmq.REQ) as asker, context.socket(zmq.SUB) as listener:
                asker.rcvtimeo = listener.rcvtimeo = 60_000
                asker.connect(running.endpoint)
                listener.connect(running.config.stream.publish)
                listener.subscribe(b"")
                listener.recv_multipart()
                for first, second in zip(records[::2], records[1::2], strict=True):
                    start = time.perf_counter()
                    asker.send_json(first)
                    asker.recv()
                    to_reply.append((middle := time.perf_counter()) - start)
                    asker.send_json(second)
                    while listener.recv_multipart()[0] != b"result":
                        pass
                    to_result.append(time.perf_counter() - middle)
                    asker.recv()
        finally:
            running.kill()
    return statistics.median(to_result), statistics.median(to_reply)


def figures() -> Iterator[Figure]:
    records = make_records(MESSAGES, pulses=_PULSES)
    runs = [partial(service_rate, spelling, spelling.messages(records)) for spelling in SPELLINGS.values()]
    runs += [partial(bare_rate, parse) for parse in (json.loads, _PlainRecord.model_validate_json)]
    served, *others, loaded, validated = map(max, zip(*([run() for run in runs] for _ in range(3)), strict=True))
    name = "`serve`, one-record messages, journal on"
    yield Figure(
        name, served, "/s", "receive and parse, with no reply or journal", max(loaded, validated), at_least=0.5
    )
    for spelling, rate in zip(list(SPELLINGS)[1:], others, strict=True):
        yield Figure(f"The same, as {spelling}", rate, "/s", "native JSON", served, at_least=0.5)
    result, reply = delays()
    yield Figure(
        "A block's last record to its result, median", 1e3 * result, "ms", "another record to its reply", 1e3 * reply
    )


if __name__ == "__main__":
    sys.exit(report(figures()))
