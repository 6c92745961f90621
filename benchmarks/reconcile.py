"""Error correction: what it discloses, its round trips, its failures and its speed.

`python -m benchmarks.reconcile N` corrects N strings at each error rate.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, report
from qkdpost.core.leakage import shannon_limit
from qkdpost.reconcile import reconcile

BITS, RATES, STRINGS = 10**6, (0.01, 0.02, 0.03, 0.05), 25


def strings(size: int, rate: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The sender's and the receiver's."""
    rng = np.random.default_rng(seed)
    sent = rng.integers(2, size=size, dtype=np.uint8)
    return sent, sent ^ (rng.random(size) < rate)


def figures(count: int = STRINGS) -> Iterator[Figure]:
    failed, seconds = 0, []
    for rate in RATES:
        runs = []
        for seed in range(count):
            sent, received = strings(BITS, rate, seed)
            start = time.process_time()
            done = reconcile(sent, received)
            seconds += [time.process_time() - start] * (rate == 0.02)
            failed += not np.array_equal(done.bits, sent)
            runs.append((done.leaked_bits, shannon_limit(BITS, int((sent != received).sum())), done.round_trips))
        leaked, limit, _ = max(runs, key=lambda run: run[0] / run[1])
        which = f"the most of {count:,} strings of 1e6 bits at {rate:.0%}"
        yield Figure(f"Leakage, {which}", leaked, "bits", "n h(e)", limit, at_most=1.08)
        yield Figure(f"Round trips, {which}", max(run[2] for run in runs), "trips", "the limit", 1000, at_most=1)
    yield Figure("Corrections that failed", failed, "strings", "all", count * len(RATES), at_most=0.001)
    rng, start = np.random.RandomState(0), time.process_time()
    for _ in range(10):
        sent[rng.permutation(BITS)]
    shuffling = (time.process_time() - start) / 10
    yield Figure("Correcting 1e6 bits at 2%, both parties", min(seconds), "s", "one shuffle of them", shuffling)


if __name__ == "__main__":
    sys.exit(report(figures(*map(int, sys.argv[1:]))))
