"""The renyi bound: its cost, and its key beside kl's over a seeded sweep of honest links."""

import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.block import ROUNDS, config_for, noisy_blocks
from benchmarks.harness import Figure, process_cost, report
from qkdpost import Config, secure_length
from qkdpost.config.channel import Channel
from qkdpost.planning.link import Link

LINKS = 1000

_FIRST_BLOCK = """
import sys, time
from qkdpost import Config, secure_length
size = int(sys.argv[1])
intensities = [0.6 * (1 - j / (size - 1)) for j in range(size)]
config = Config.parse({"protocol": {"intensities": intensities, "probabilities": [1 / size] * size},
                       "security": {"bound": "renyi"}})
detections = [round(float(sys.argv[2]) * (mu + 1e-3) / sum(intensities)) for mu in intensities]
counts = {"detections": detections, "errors": [round(0.01 * n + 0.49 * detections[-1]) for n in detections]}
start = time.perf_counter()
status = secure_length({"X": counts, "Z": counts}, config).status
print(time.perf_counter() - start)
sys.exit(status != sys.argv[3])
"""


def honest_link(rng: np.random.Generator) -> tuple[dict, dict]:
    """A protocol and a random block of it: 0 to 50 dB, 1e4 to 1e13 bits, and 2 to 6 intensities.

    With three or more the weakest is 0. A lone decoy is over 5% of the signal, so that renyi too takes it as exact.
    """
    size, brightest = int(rng.integers(2, 7)), rng.uniform(0.25, 0.9)
    if size == 2:
        intensities = [brightest, brightest * rng.uniform(0.06, 0.6)]
    else:
        places = (np.arange(size - 1, 0, -1) - np.append(0, rng.uniform(-0.3, 0.3, size - 2))) / (size - 1)
        intensities = [*(brightest * places ** rng.uniform(1, 2)).tolist(), 0.0]
    probabilities = (0.94 * rng.dirichlet([3] + [1.5] * (size - 1)) + 0.06 / size).tolist()
    channel = Channel(
        loss_db=max(0.0, rng.uniform(-5, 50)),
        detector_efficiency=float(rng.choice([0.2, 0.9, 1])),
        p_dc=10 ** rng.uniform(-9, -5.5),
        e_mis=rng.uniform(0, 0.05),
        p_ap=float(rng.choice([0, 0.01])),
    )
    gains, wrong = np.array(Link(channel).per_pulse(intensities, probabilities, test_basis=False))
    digits, record = rng.uniform(4, 13), {}
    for basis, total in (("X", 10**digits), ("Z", 10 ** (digits * rng.uniform(0.7, 1)))):
        detections = rng.multinomial(int(total), gains / gains.sum())
        record[basis] = {"detections": detections.tolist(), "errors": rng.binomial(detections, wrong / gains).tolist()}
    return {"intensities": intensities, "probabilities": probabilities}, record


def against_kl(links: int, seed: int = 0) -> Iterator[tuple[int, int]]:
    """renyi's length and that of kl with variable-length accounting, on each link where kl has key."""
    rng = np.random.default_rng(seed)
    for _ in range(links):
        (protocol, record), vacuum_key = honest_link(rng), bool(rng.integers(2))
        kl, renyi = (
            Config.parse({"protocol": protocol, "security": security | {"vacuum_key": vacuum_key}})
            for security in ({"bound": "kl", "accounting": "variable-length"}, {"bound": "renyi"})
        )
        if theirs := secure_length(record, kl).secure_length:
            yield secure_length(record, renyi).secure_length, theirs


def steady(power: int) -> Figure:
    """CPU time a block, as the best of some rounds in which the two bounds take turns."""
    blocks = noisy_blocks(10**power)

    def microseconds(config: Config) -> float:
        start = time.process_time()
        if not all(secure_length(block, config).secure_length for block in blocks):
            raise RuntimeError(f"a block of 1e{power} bits has no key under {config.security.bound}")
        return (time.process_time() - start) / len(blocks) * 1e6

    configs = config_for("renyi"), config_for("mcdiarmid")
    ours, theirs = map(min, zip(*(map(microseconds, configs) for _ in range(ROUNDS)), strict=True))
    return Figure(
        "One block under `renyi` on a steady link, at the slowest size from 1e5 to 1e12 bits",
        ours,
        "µs",
        "`mcdiarmid`",
        theirs,
        at_most=3,
    )


def first_block(size: int, sifted: float, status: str) -> float:
    command = [sys.executable, "-c", _FIRST_BLOCK, str(size), str(sifted), status]
    return min(float(subprocess.run(command, capture_output=True, check=True).stdout) for _ in range(3))


def figures() -> Iterator[Figure]:
    yield max(map(steady, (5, 6, 7, 9, 12)), key=lambda figure: figure.ratio)
    importing = process_cost([sys.executable, "-c", "import scipy.optimize"], repeats=3).seconds
    for size in (3, 10):
        seconds = max(first_block(size, *case) for case in ((1e3, "no_key"), (1e7, "key"), (1e12, "key")))
        name = f"A first block under `renyi` with {size} intensities, at the slowest size"
        yield Figure(name, seconds, "s", "importing `scipy.optimize`", importing, at_most=2 if size == 3 else None)
    pairs = sorted(against_kl(LINKS), key=lambda pair: pair[0] / pair[1])
    for which, (ours, theirs) in (("worst", pairs[0]), ("median", pairs[len(pairs) // 2])):
        name = f"`renyi` on the {which} of {len(pairs):,} honest links where `kl` has key"
        yield Figure(name, ours, "bits", "`kl`, variable-length", theirs, at_least=0.97)


if __name__ == "__main__":
    sys.exit(report(figures()))
