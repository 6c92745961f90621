"""The link between two processes: its rate with and without a delay, and what kills do to it.

`python -m benchmarks.link N` only kills its ends, N times.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, report
from tests.link.kills import survive
from tests.link.lab import ROLES, ROWS_A_BLOCK, Lab
from tests.link.proxy import Proxy

BITS, BLOCKS, KILLS = 10**6, 17, 200


def rate(delay: float, in_flight: int) -> float:
    """Sifted Mbit/s, from the start of both processes to their end."""
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(Path(folder), block={"sifted_bits": BITS}, link={"blocks_in_flight": in_flight})
        lab.measure(BLOCKS * 2 * BITS / ROWS_A_BLOCK, key_errors=0.02, test_errors=0.02)
        with Proxy(lab, delay=delay):
            start = time.perf_counter()
            statuses = [process.wait() for process in [lab.start(role) for role in ROLES]]
            seconds = time.perf_counter() - start
        assert statuses == [0, 0]
        assert len(lab.common_keys()) >= BLOCKS - 1
    return BLOCKS * BITS / seconds / 1e6


def kills(count: int = KILLS) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        keys, dropped, faults = survive(Lab(Path(folder)), count)
    print(*faults, sep="\n", file=sys.stderr)
    name = f"Anything used twice or lost, with {keys:,} keys made and {dropped:,} blocks dropped"
    yield Figure(name, len(faults), "faults", "one for each kill", count, at_most=0)


def figures() -> Iterator[Figure]:
    plain = rate(0, 8)
    for in_flight in (8, 16):
        name = f"{BLOCKS} blocks of 1e6 bits at 2%, {in_flight} in flight, with 50 ms each way"
        yield Figure(name, rate(0.05, in_flight), "Mbit/s", "no delay", plain)
    yield from kills()


if __name__ == "__main__":
    sys.exit(report(kills(int(sys.argv[1])) if sys.argv[1:] else figures()))
