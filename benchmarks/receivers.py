"""The bound for a stated receiver: its cost, and its key on honest links at the edges of their tolerances."""

import math
import sys
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.block import BLOCKS, ROUNDS
from benchmarks.harness import Figure, report
from qkdpost import Config, Result, secure_length
from qkdpost.bounds.receivers.programs import program_for
from qkdpost.bounds.renyi.interior_point import minimise
from qkdpost.bounds.renyi.programs import GOAL
from qkdpost.model.recheck import counts_of
from tests.receivers.cases import as_ideal, bound_of, link
from tests.receivers.optics import ACTIVE, PASSIVE, TOLERANCES, Optics, honest

LINKS = 1000
_USUAL_PRIOR = 1e-5
_WORTHWHILE = 0.05
"""The share of its sifted bits that a link must yield, for a ratio of its lengths to mean much."""


def honest_link(rng: np.random.Generator) -> tuple[dict, Config]:
    """A random block and its config: 0 to 40 dB, 1e5 to 1e12 bits, 2 to 4 intensities, and three or four states.

    Each true figure lies at one end of its tolerance. Half of the links fade, and a third have stray light.
    """

    def table(least: float, most: float) -> dict[str, list[float]]:
        return {basis: np.exp(rng.uniform(math.log(least), math.log(most), 2)).tolist() for basis in "XZ"}

    def tolerance(most: float) -> float:
        return float(rng.choice([0, rng.uniform(0, most)]))

    def edge() -> float:
        return float(rng.choice([-1, 1]))

    passive, dark, brightest = bool(rng.integers(2)), 10 ** rng.uniform(-8, -5.5), rng.uniform(0.3, 0.7)
    receiver = {
        "choice": "passive" if passive else "active",
        "key_share": rng.uniform(0.5, 0.9),
        "key_share_tolerance": tolerance(0.015) * passive,
        "efficiencies": table(0.75, 0.85),
        "efficiency_tolerance": tolerance(0.03),
        "dark_counts": table(dark, 3 * dark),
        "dark_count_tolerance": tolerance(0.5),
    }
    shares = [[1, 0.25], [1, 0.25, 0.002], [1, 0.4, 0.12, 0.002]][rng.integers(3)]
    protocol = {
        "intensities": [brightest * share for share in shares],
        "probabilities": (0.85 * rng.dirichlet([5] + [2] * (len(shares) - 1)) + 0.15 / len(shares)).tolist(),
        "sender_key_probability": rng.uniform(0.5, 0.9),
        "intensity_tolerance": tolerance(0.02),
        "power_tolerance": tolerance(0.05),
        "states": int(rng.choice([3, 4, 4])),
    }
    config = link(receiver, protocol)
    optics = Optics.of(config.receiver, edge)
    optics = optics._replace(doubles=(0, 0) if passive and rng.integers(2) else (0.5, 0.5))
    if not rng.integers(3):
        # It meets the detectors as any light does: a splitter divides it, and a switch gives all of it to one basis.
        arms = np.array([[optics.share], [1 - optics.share]]) if passive else 1
        optics = optics._replace(dark=optics.dark + 10 * dark * arms * optics.efficiencies)
    power = 1 + protocol["power_tolerance"] * edge()
    intensities = [[power * rng.choice(ends) for ends in config.protocol.ranges_of(basis)] for basis in "XZ"]
    loss_db = max(0.0, rng.uniform(-4, 40)) + np.array([[0], [0, 3, 10]][rng.integers(2)])
    channel = {"loss_db": loss_db, "misalignment": rng.uniform(0, 0.025), "intensities": intensities}
    record = honest(config, 10 ** rng.uniform(5, 12 - max(0, loss_db[0] - 30) / 5), optics=optics, rng=rng, **channel)
    return {basis: own | {"sent": own["sent"] if loss_db[0] % 2 < 1 else None} for basis, own in record.items()}, config


def fitted_length(result: Result, config: Config) -> float:
    """What weights that were fitted to the counts would give. They prove nothing, and show what the grid costs."""
    bound = bound_of(config)
    outcomes, threshold = bound.seen(counts_of(result)).outcomes, -math.log(_USUAL_PRIOR * bound.eps_sec)
    with np.errstate(all="ignore"):
        goal = minimise(program_for(bound.devices, outcomes, threshold)).point[GOAL]
    return -goal * result.sifted_length / math.log(2) - result.leakage.bits - result.budget.fixed_costs


def steady(receiver: dict, protocol: dict, power: int) -> Figure:
    """CPU time a block, as the best of some rounds in which the two bounds take turns."""
    rng, config = np.random.default_rng(1), link(receiver, protocol)
    ideal = link(ACTIVE | {"efficiencies": 0.8})
    cases = [([honest(own, 10**power, rng=rng) for _ in range(BLOCKS)], own) for own in (config, ideal)]

    def microseconds(blocks: list[dict], config: Config) -> float:
        start = time.process_time()
        if not all(secure_length(block, config).secure_length for block in blocks):
            raise RuntimeError(f"a block of 1e{power} bits has no key")
        return (time.process_time() - start) / len(blocks) * 1e6

    cases[1] = cases[1][0], as_ideal(ideal)
    ours, theirs = map(min, zip(*([microseconds(*case) for case in cases] for _ in range(ROUNDS)), strict=True))
    kind = f"{receiver['choice']}{', three states' * bool(protocol)}"
    name = f"One block with `[receiver]` ({kind}) on a steady link, at the slowest size from 1e6 to 1e11 bits"
    return Figure(name, ours, "µs", "`renyi`, ideal receiver", theirs, at_most=2)


def figures() -> Iterator[Figure]:
    for receiver, protocol in ((ACTIVE, {}), (PASSIVE | TOLERANCES, {}), (PASSIVE, {"states": 3})):
        yield max((steady(receiver, protocol, power) for power in (6, 8, 11)), key=lambda figure: figure.ratio)
    rng = np.random.default_rng(0)
    links = [honest_link(rng) for _ in range(LINKS)]
    results = [secure_length(*one) for one in links]
    refused = sum(result.status == "inconsistent" for result in results)
    yield Figure("Honest links at the edges of their tolerances that are refused", refused, "links", "all", LINKS, 0)
    pairs = [(result, fitted_length(result, config)) for result, (_, config) in zip(results, links, strict=True)]
    pairs = [(result, best) for result, best in pairs if _WORTHWHILE < best / result.sifted_length < 1]
    pairs.sort(key=lambda pair: pair[0].secure_length / pair[1])
    for which, place in (("worst", 0), ("5th percentile", len(pairs) // 20), ("median", len(pairs) // 2)):
        name = (
            f"The key of the {which} of {len(pairs):,} of those links that could yield {_WORTHWHILE:.0%} of their bits"
        )
        yield Figure(name, pairs[place][0].secure_length, "bits", "weights fitted to its counts", pairs[place][1])


if __name__ == "__main__":
    sys.exit(report(figures()))
