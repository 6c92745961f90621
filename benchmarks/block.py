"""The cost of one block, from a record to its checked Result, beside Lim et al.'s formula in plain NumPy."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.harness import Figure, report
from qkdpost import Config, secure_length

INTENSITIES, PROBABILITIES = np.array([0.5, 0.15, 0.001]), np.array([0.3, 0.5, 0.2])
BLOCKS, ROUNDS = 100, 15
Record = dict[str, Any]


def noisy_blocks(sifted: float, error_rate: float = 0.01, yields: Sequence[float] = (1, 1, 1)) -> list[Record]:
    """Seeded blocks of a fibre link with even bases. `yields` scales each intensity's detections."""
    rng = np.random.default_rng(1)
    signal, dark = -np.expm1(-0.02 * INTENSITIES) * yields, 4e-6
    pulses = round(2 * sifted / (PROBABILITIES @ (signal + dark)))

    def counts() -> dict[str, list[int]]:
        sent = rng.multinomial(pulses, PROBABILITIES)
        detections = rng.binomial(sent, (signal + dark) / 2)
        errors = rng.binomial(detections, (error_rate * signal + dark / 2) / (signal + dark))
        return {"sent": sent.tolist(), "detections": detections.tolist(), "errors": errors.tolist()}

    return [{"X": counts(), "Z": counts()} for _ in range(BLOCKS)]


def plain_lim(record: Record, eps_sec: float = 1e-10, eps_cor: float = 1e-15, efficiency: float = 1.16) -> int:
    """Eqs. (1) to (5) of arXiv:1311.7129 as a lab's script would have them, with no checks."""
    mu, p = INTENSITIES, PROBABILITIES
    tau0, tau1 = np.sum(p * np.exp(-mu)), np.sum(p * mu * np.exp(-mu))

    def entropy(x: float) -> Any:
        return -x * np.log2(x) - (1 - x) * np.log2(1 - x)

    def limits(counts: Any) -> Any:
        deviation = np.sqrt(counts.sum() / 2 * np.log(21 / eps_sec))
        scale = np.exp(mu) / p
        return scale * (counts - deviation), scale * (counts + deviation)

    def photons(counts: Any) -> Any:
        low, high = limits(counts)
        s0 = max(0, tau0 * (mu[1] * low[2] - mu[2] * high[1]) / (mu[1] - mu[2]))
        multi = (mu[1] ** 2 - mu[2] ** 2) / mu[0] ** 2 * (high[0] - s0 / tau0)
        return s0, tau1 * mu[0] * (low[1] - high[2] - multi) / (mu[0] * (mu[1] - mu[2]) - mu[1] ** 2 + mu[2] ** 2)

    n_x, m_x, n_z, m_z = (np.array(record[basis][name]) for basis in "XZ" for name in ("detections", "errors"))
    (s0, d), (_, c), (low, high) = photons(n_x), photons(n_z), limits(m_z)
    b = min(0.5, tau1 * (high[1] - low[2]) / (mu[1] - mu[2]) / c)
    spread = (c + d) * (1 - b) * b / (c * d * np.log(2))
    phase = min(0.5, b + np.sqrt(spread * np.log2((c + d) / (c * d * (1 - b) * b) * 21**2 / eps_sec**2)))
    leakage = efficiency * n_x.sum() * entropy(m_x.sum() / n_x.sum())
    return max(0, int(s0 + d * (1 - entropy(phase)) - leakage - 6 * np.log2(21 / eps_sec) - np.log2(2 / eps_cor)))


def config_for(bound: str) -> Config:
    protocol = {"intensities": INTENSITIES.tolist(), "probabilities": PROBABILITIES.tolist()}
    return Config.parse({"protocol": protocol, "security": {"bound": bound}})


def compared(name: str, bound: str, blocks: list[Record], status: str, at_most: float | None = None) -> Figure:
    """Mean CPU time a block, as the best of some rounds in which the two sides take turns."""
    config, published = config_for(bound), config_for("lim2014")
    for block in blocks:
        if secure_length(block, config).status != status:
            raise RuntimeError(f"{name}: the status of {block} is not {status}")
        if status == "key" and abs(plain_lim(block) - secure_length(block, published).secure_length) > 1:
            raise RuntimeError(f"{name}: the baseline does not give the length of lim2014 for {block}")

    def microseconds(work: Callable[[Record], object]) -> float:
        start = time.process_time()
        for block in blocks:
            work(block)
        return (time.process_time() - start) / len(blocks) * 1e6

    rounds = [(microseconds(lambda b: secure_length(b, config)), microseconds(plain_lim)) for _ in range(ROUNDS)]
    ours, plain = map(min, zip(*rounds, strict=True))
    return Figure(name, ours, "µs", "Lim's formula in NumPy", plain, at_most=at_most)


def figures() -> Iterator[Figure]:
    for bound, at_most in (("mcdiarmid", 5), ("kl", 10)):
        name = f"One block under `{bound}`, at the slowest size from 1e5 to 1e9 bits"
        sizes = (compared(name, bound, noisy_blocks(10**power), "key", at_most) for power in range(5, 10))
        yield max(sizes, key=lambda figure: figure.ratio)
    yield compared("A block with too many errors for key", "mcdiarmid", noisy_blocks(1e7, error_rate=0.12), "no_key")
    yield compared("A block too short for key", "mcdiarmid", noisy_blocks(1e3), "no_key")
    contradictory = noisy_blocks(1e7, yields=(1, 1.5, 1))
    yield compared("A contradictory block, which needs the solver", "mcdiarmid", contradictory, "inconsistent")


if __name__ == "__main__":
    sys.exit(report(figures()))
