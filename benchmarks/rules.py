"""The three rules: how often they refuse an honest run, and how many records they need to refuse a dishonest one."""

import sys
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.harness import Figure, report
from qkdpost import Config, InputError, Processor
from qkdpost.model.batch import Batch, Counters

HONEST_RUNS, TRIALS = 10_000, 200
PROTOCOLS = {
    2: {"intensities": [0.5, 0.15], "probabilities": [0.7, 0.3]},
    3: {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.28, 0.12]},
}
CONFIGS = {k: Config.parse({"protocol": protocol, "block": {"whole_run": True}}) for k, protocol in PROTOCOLS.items()}
_SHARES = np.array([0.65, 0.35])


def measured(
    rng: np.random.Generator,
    transmittance: np.ndarray,
    pulses: float,
    k: int = 3,
    dead: float = 0,
    buffers: int = 0,
    misaligned: float = 0.012,
) -> np.ndarray:
    """Records shaped (records, bases, sent and detections and errors, intensities), one for each transmittance.

    A detector is dead for `dead` pulses after each click. With one buffer, each record has the same number of
    detections, and with two it has that in each basis.
    """
    light = -np.expm1(-np.multiply.outer(np.minimum(transmittance, 1), PROTOCOLS[k]["intensities"]))
    chosen = np.multiply.outer(_SHARES, PROTOCOLS[k]["probabilities"])
    gains = (chosen * _SHARES[:, None])[None] * (light + 4e-6)[:, None]
    rate = gains.sum(axis=(1, 2))
    live = 1 / (1 + dead * rate)
    if buffers:
        totals = np.full(len(rate), max(1, round(pulses * np.median(rate * live))))
        lengths = np.rint(totals / (rate * live)).astype(np.int64)
    else:  # dead time also makes the total steadier than shot noise
        lengths, mean = np.full(len(rate), round(pulses)), pulses * rate * live
        totals = np.maximum(np.rint(mean + live * (rng.poisson(mean) - mean)), 0).astype(np.int64)
    detections = rng.multinomial(totals, (gains / rate[:, None, None]).reshape(len(rate), -1)).reshape(gains.shape)
    if buffers == 2:
        each = np.ceil(totals[0] * _SHARES**2 / (_SHARES**2).sum()).astype(np.int64)
        detections = rng.multinomial(each, gains / gains.sum(axis=2, keepdims=True))
    errors = rng.binomial(detections, ((misaligned * light + 2e-6) / (light + 4e-6))[:, None])
    sent = np.maximum(rng.multinomial(lengths, chosen.ravel()).reshape(gains.shape), detections)
    return np.stack([sent, detections, errors], axis=2)


def honest_run(rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """2 to 1,000 records of a link with some kind of fading, and whether they come with the pulses sent."""
    count, depth = round(2 * 500 ** rng.random()), rng.choice([0, 0.05, 0.3, 0.6, 1])
    steps, memory = rng.normal(size=count), rng.choice([0, 0.7, 0.95])
    for row in range(1, count):
        steps[row] = memory * steps[row - 1] + np.sqrt(1 - memory**2) * steps[row]
    overhead = -(np.linspace(-2, rng.uniform(-1, 2), count) ** 2) * (rng.random() < 0.2)  # a part of a satellite's pass
    transmittance = 10 ** rng.uniform(-3.5, -1) * np.exp(depth * steps + overhead)
    pulses, dead = 10 ** rng.uniform(5, 9), rng.choice([0, 0, 10, 1000])
    buffers, misaligned = rng.choice([0, 0, 0, 1, 2]), rng.choice([0, 0.001, 0.012, 0.012, 0.05])
    return measured(rng, transmittance, pulses, rng.choice([2, 3, 3]), dead, buffers, misaligned), rng.random() < 0.5


def batch_of(records: np.ndarray, with_sent: bool = False) -> Batch:
    counters = {
        basis: Counters(own[:, 1].copy(), own[:, 2].copy(), own[:, 0].copy() if with_sent else None)
        for basis, own in zip("XZ", records.swapaxes(0, 1), strict=True)
    }
    return Batch(counters, seq=np.arange(len(records)), holds="unknown")


def is_refused(records: np.ndarray, with_sent: bool = False) -> bool:
    processor = Processor(CONFIGS[records.shape[3]])
    try:
        processor.push_batch(batch_of(records, with_sent))
    except InputError:
        return True
    processor.end_doubts()
    return processor.fault is not None


def windows(records: np.ndarray, width: int) -> np.ndarray:
    sums = np.concatenate([0 * records[:1], records.cumsum(axis=0)])
    return sums[width:] - sums[:-width]


DISHONEST: dict[str, tuple[Callable[[np.ndarray], np.ndarray], bool]] = {
    "running totals with `sent`": (lambda records: records.cumsum(axis=0), True),
    "running totals": (lambda records: records.cumsum(axis=0), False),
    "running totals that were joined after 100": (lambda records: records.cumsum(axis=0)[100:], False),
    "windows of 10": (lambda records: windows(records, 10), False),
    "windows of 3": (lambda records: windows(records, 3), False),
    "windows of 2": (lambda records: windows(records, 2), False),
}
LINKS = {"57,000 sifted bits a record": (2e7, 0), "the same with fading": (2e7, 0.5), "570 a record": (2e5, 0)}
_MOST_RECORDS = 4000


def records_needed(change: Callable[[np.ndarray], np.ndarray], with_sent: bool, pulses: float, depth: float) -> int:
    """The fewest records, on a ladder, from which every trial is refused. 0 if there are none."""
    rng, count = np.random.default_rng(2), 2
    runs = [change(measured(rng, 0.02 * rng.lognormal(0, depth, _MOST_RECORDS + 100), pulses)) for _ in range(TRIALS)]
    while count <= _MOST_RECORDS:
        if all(is_refused(run[:count], with_sent) for run in runs):
            return count
        count = max(count + 1, round(1.15 * count))
    return 0


def figures() -> Iterator[Figure]:
    rng = np.random.default_rng(1)
    refused = sum(is_refused(*honest_run(rng)) for _ in range(HONEST_RUNS))
    yield Figure("Honest runs that are refused", refused, "runs", "all", HONEST_RUNS, at_most=0)
    for name, (change, with_sent) in DISHONEST.items():
        for link, (pulses, depth) in LINKS.items():
            needed = records_needed(change, with_sent, pulses, depth)
            yield Figure(f"To refuse {name}, {link}", needed, "records", "the most tried", _MOST_RECORDS)


if __name__ == "__main__":
    sys.exit(report(figures()))
