"""Five million records through the service on loopback: its memory, its rate and its restart."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.harness import Figure, report
from benchmarks.stream import BLOCK_BITS, stream_to
from tests.stream.running import RunningService

RECORDS, STEPS = 5_000_000, 50
TURNS, BURST = 9, 30_000


def _megabytes(running: RunningService) -> float:
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(running.process.pid)])) * 1024 / 1e6


def _restart_seconds(running: RunningService) -> float:
    """From the start of the process to serving, after a SIGKILL."""
    running.kill()
    start = time.perf_counter()
    running.start()
    return time.perf_counter() - start


def _medians(turns: Iterable[tuple[float, float]]) -> list[float]:
    """Two services take turns, because the machine's own speed drifts over a minute."""
    return [statistics.median(values) for values in zip(*turns, strict=True)]


@contextmanager
def _service() -> Iterator[RunningService]:
    with tempfile.TemporaryDirectory() as folder:
        running = RunningService(Path(folder), sifted_bits=BLOCK_BITS).start()
        try:
            yield running
        finally:
            running.kill()


def figures() -> Iterator[Figure]:
    with _service() as running, _service() as other:
        memory: list[float] = []
        stream_to(running.endpoint, RECORDS, 0, RECORDS // STEPS, lambda: memory.append(_megabytes(running)))
        full, empty = _medians((_restart_seconds(running), _restart_seconds(other)) for _ in range(TURNS))
        aged, young = _medians(
            (stream_to(running.endpoint, BURST, RECORDS + first), stream_to(other.endpoint, BURST, first))
            for first in range(0, TURNS * BURST, BURST)
        )
        if running.totals.records != RECORDS + TURNS * BURST:
            raise RuntimeError("records were lost")
        size = running.journal.stat().st_size / 1e6
    fifth = STEPS // 5
    yield Figure(
        "Soak: memory in the last fifth", max(memory[-fifth:]), "MB", "first fifth", max(memory[:fifth]), at_most=1.1
    )
    yield Figure("Soak: rate after 5e6 records", aged, "/s", "a new service, in turns", young, at_least=0.85)
    yield Figure(
        f"Soak: restart on 5e6 records ({size:.0f} MB)", full, "s", "an empty journal, in turns", empty, at_most=1.2
    )


if __name__ == "__main__":
    sys.exit(report(figures()))
