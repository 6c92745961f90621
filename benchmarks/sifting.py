"""`qkdpost sift`: its speed and memory beside reading the same files, and its counts beside the simulator's truth."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.harness import QKDPOST, Cost, Figure, process_cost, report
from qkdpost.planning.tagging import write_tags
from tests.sifting.plain import true_totals
from tests.sifting.runs import DELAYS, GIGAHERTZ, SYNC, link, sifted, simulated

TURNS, SEEDS = 3, 2
_READ = """
import sys, numpy as np
buffer = bytearray(2**20)
with open(sys.argv[1], "rb") as file:
    while file.readinto(buffer):
        pass
with np.load(sys.argv[2]) as tags:
    tags["time"], tags["channel"]
"""


def on_one_core(command: list) -> Cost:
    """A whole process's processor time, which does not grow while it waits for a core, and its memory."""
    before = os.times()
    cost, after = process_cost(command), os.times()
    return cost._replace(seconds=sum(after[2:4]) - sum(before[2:4]))


def costs(config: dict, pulses: int) -> tuple[int, Cost, Cost]:
    """A run's tags, and the best of some turns at sifting it and at only reading it, as whole processes."""
    with tempfile.TemporaryDirectory() as folder:
        run, output = write_tags(folder, config, pulses=pulses), Path(folder, "sifted")
        sift = [*QKDPOST, "sift", "--config", run.config, "--pulses", run.pulses, "--tags", run.tags, "-o", output]
        turns = []
        for _ in range(TURNS):
            turns.append((on_one_core(sift), on_one_core([sys.executable, "-c", _READ, run.pulses, run.tags])))
            shutil.rmtree(output)
    ours, theirs = map(min, zip(*turns, strict=True))
    return run.tag_count, ours, theirs


def speed() -> Iterator[Figure]:
    preamble = {"preamble_pulses": 10**6}
    for name, loss_db, sifting, pulses in (
        ("5 dB", 5, preamble, 5 * 10**8),
        ("5 dB, with sync", 5, SYNC, 5 * 10**8),
        ("15 dB", 15, preamble, 10**9),
        ("35 dB", 35, preamble, 10**9),
    ):
        config = link(loss_db, sifting=sifting)
        tags, ours, reading = costs(config, pulses)
        name = f"Sifting {tags:.1e} tags and {pulses:.0e} pulses at {name}"
        yield Figure(name, ours.seconds, "s", "reading both files with NumPy", reading.seconds)
        if loss_db == 5:
            yield Figure("The same, as a rate", tags / ours.seconds / 1e6, "million tags/s", "wanted", 5, at_least=1)
            tenth = costs(config, pulses // 10)[1]
            yield Figure("Its memory", ours.megabytes, "MB", "a tenth of the run", tenth.megabytes, at_most=1.2)


def accuracy() -> Iterator[Figure]:
    """With gates of three standard deviations, rate errors of 50 ppm, a drift of 1 ppm/s and a wander of 2 ns."""
    for loss_db, pulses in ((5, 10**7), (15, 3 * 10**7), (25, 10**8), (35, 2 * 10**8)):
        counts, rates = [], []
        for rate, clock, seed in product(({}, GIGAHERTZ), ({}, SYNC), range(SEEDS)):
            channel = {"delays_ps": DELAYS, "clock_error_ppm": 50 * (-1) ** seed, "start_ns": 2e9, "p_ap": 0.01}
            config = link(loss_db, sifting=rate | {"preamble_pulses": 10**6, "gate_ps": 300} | clock, channel=channel)
            run = simulated(config, pulses, seed)
            run = run._replace(times=run.times + np.rint(2000 * np.sin(run.pulses / pulses * 20)).astype(int))
            with tempfile.TemporaryDirectory() as folder:
                summary = sifted(Path(folder), run, config).summary
            (detections, errors), found = true_totals(run, config), sum(summary.detections.values())
            counts.append(100 * abs(found / detections - 1))
            rates.append(100 * abs(sum(summary.errors.values()) / found - errors / detections))
        name = f"at {loss_db} dB from the truth, in the worst of {len(counts)} runs"
        yield Figure(f"Sifted detections {name}", max(counts), "%", "allowed", 0.5, at_most=1)
        yield Figure(f"The QBER {name}", max(rates), "points", "allowed", 0.1, at_most=1)


def figures() -> Iterator[Figure]:
    yield from speed()
    yield from accuracy()


if __name__ == "__main__":
    sys.exit(report(figures()))
