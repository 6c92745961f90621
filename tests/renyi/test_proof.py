"""The claims of docs/renyi.md, tested on the product's own bets against true Poisson statistics."""

import math
from itertools import product

import mpmath
import numpy as np
import pytest

from qkdpost import Config, secure_length
from qkdpost.bounds.renyi.designs import design
from qkdpost.bounds.renyi.search import Search
from qkdpost.core.leakage import entropy
from qkdpost.core.renyi.certificate import Labels
from qkdpost.core.renyi.checker import proved_bits
from qkdpost.explain.budget import noiseless_bits
from tests.renyi.cases import source_of
from tests.support import PROTOCOL

pytestmark = pytest.mark.slow

TOLERANT = PROTOCOL | {"intensity_tolerance": 0.02, "power_tolerance": 0.1}
SOURCES = {
    "tolerant": (TOLERANT, False),
    "vacuum key": (PROTOCOL | {"intensity_tolerance": 0.01}, True),
    "one decoy": ({"intensities": [0.15, 0.5], "probabilities": [0.3, 0.7], "intensity_tolerance": 0.03}, False),
    "unlike bases, bright and out of order": (
        {
            "intensities": [0.3, 2.0, 0.0, 1.0],
            "probabilities": [0.4, 0.1, 0.1, 0.4],
            "intensity_ranges": [[0.29, 0.32], [1.9, 2.1], [0, 0.003], [0.98, 1.02]],
            "power_tolerance": 0.02,
            "Z": {"intensities": [0.2, 1.5, 0.01, 0.6], "probabilities": [0.25] * 4, "intensity_tolerance": 0.01},
        },
        True,
    ),
}
BETS = [("main", (7, 4, 2, 0, 15)), ("main", (30, 14, 0, 0, 500)), ("high", (7, 4, 2, 0)), ("low", (20, 8, 1, 2))]


def mean_gains(source, bet, key_intensities, test_intensities):
    """The mean of a round's factor less 1, up to a positive scale, for each thing that the adversary can do."""
    order, phase, x = mpmath.mpf(bet.order), mpmath.mpf(bet.phase), bet.weights
    key, test = (x.key_right, x.key_wrong), (x.test_right, x.test_wrong)
    a = [(2 * (1 - phase)) ** -order, (2 * phase) ** -order]

    def mean(chances, weights, factor=1):
        return mpmath.fsum(c * ((1 + mpmath.mpf(w)) * factor - 1) for c, w in zip(chances, weights, strict=True))

    in_key, in_test = (
        [p * mpmath.exp(-mu) for p, mu in zip(basis.probabilities, intensities, strict=True)]
        for basis, intensities in ((source.key, key_intensities), (source.test, test_intensities))
    )
    yield sum(mean(in_key, t, 2**-order if source.vacuum_key else 1) for t in key)
    yield sum(mean(in_test, t) for t in test)
    for m in range(1, 61):
        in_key = [chance * mu / m for chance, mu in zip(in_key, key_intensities, strict=True)]
        in_test = [chance * mu / m for chance, mu in zip(in_test, test_intensities, strict=True)]
        if m == 1:  # the odds of the key basis are ρ, and the test weights are scaled by ρ / ρ₀
            yield from (mean(in_key, key[b], a[e]) + mean(in_test, test[e]) / bet.odds for b in (0, 1) for e in (0, 1))
        else:
            yield from [mean(in_key, t) for t in key] + [mean(in_test, t) for t in test]


@pytest.mark.parametrize("name", SOURCES)
def test_a_rounds_factor_has_mean_at_most_1_anywhere_in_the_ranges(name):
    source, rng = source_of(*SOURCES[name]), np.random.default_rng(1)

    def worst(bet, stretch):
        def anywhere(least, most):
            place = rng.choice([-1, 1, rng.uniform(-1, 1)], p=[0.4, 0.4, 0.2])
            return mpmath.mpf(max(0.0, min(most, (least + most) / 2 + place * (most - least) / 2))) * (
                1 + stretch * place
            )

        power = anywhere(1 - source.power_tolerance, 1 + source.power_tolerance)
        true = ([power * anywhere(*ends) for ends in basis.ranges] for basis in (source.key, source.test))
        return max(mean_gains(source, bet, *true))

    with mpmath.workdps(40):
        for role, index in BETS:
            bet = design(source, 1e-10, role, index)
            assert max(map(abs, bet.weights.key_right)) > 1e-9
            assert all(worst(bet, 0) <= 0 for _ in range(8))
            assert any(worst(bet, 0.03) > 0 for _ in range(20))


EPS_SEC, TRIALS, LOOKS, DETECTIONS = 0.1, 120, 12, 20_000


def attack(rng, source, search):
    """Whether the bound, and one without its statistical terms, ever claim more bits than the hidden rounds hold.

    Everything is measured in the test basis, so the phase errors are known. The adversary lets through only photon
    numbers for which the decoy method has no slack, sets the intensities within their ranges, changes course by how
    near it has come, and stops the block as soon as it wins. By Markov's inequality it wins with at most eps_sec.
    """
    chosen, (least, most) = np.array(source.key.probabilities), np.array(source.key.ranges).T
    seen, phases = np.zeros((2, 2, 3), int), np.zeros(2, int)
    won, margin, error_rate = [False, False], -math.inf, 0.03
    for _ in range(LOOKS):
        intensities = np.array([least[0], most[1], most[2]])
        for photons, share in enumerate((0.002, 0.7, 0.298)):
            law = chosen * np.exp(-intensities) * intensities**photons
            wrong = (0.5, error_rate, 0.0)[photons]
            cells = np.einsum("b,e,j->bej", [0.7, 0.3], [1 - wrong, wrong], law / law.sum())
            drawn = rng.multinomial(round(share * DETECTIONS), cells.ravel()).reshape(cells.shape)
            seen += drawn
            phases += drawn[0].sum(axis=1) * (photons == 1)
        counts = Labels(*seen.reshape(2, -1).tolist())
        certificate = search.certificate(counts)
        phase = certificate.main.phase
        held = phases @ np.log2([2 * (1 - phase), 2 * phase])
        claims = proved_bits(source, certificate, counts, EPS_SEC), noiseless_bits(certificate, counts)
        won = [earlier or claim > held for earlier, claim in zip(won, claims, strict=True)]
        error_rate = 0.03 if claims[0] - held > margin else 0.06 - error_rate + rng.choice([-0.002, 0.002])
        margin = claims[0] - held
    return won


def test_an_adaptive_adversary_who_stops_at_will_wins_no_more_often_than_eps_sec():
    source = source_of({"intensities": [0.5, 0.15, 0], "probabilities": [0.5, 0.4, 0.1], "intensity_tolerance": 0.001})
    rng, search = np.random.default_rng(1), Search(source, EPS_SEC)
    honest, overconfident = np.mean([attack(rng, source, search) for _ in range(TRIALS)], axis=0)
    allowed = EPS_SEC + 3 * math.sqrt(EPS_SEC / TRIALS)
    assert honest <= EPS_SEC < allowed < overconfident


def edge_block(intensities, yields, pulses):
    """A block's expected counts, and its true limit: its single photons, less the entropy of their errors."""
    chances = np.array([[math.exp(-mu) * mu**m / math.factorial(m) for m in range(len(yields))] for mu in intensities])
    sent = pulses * np.array(PROTOCOL["probabilities"])[:, None] * chances
    detections, errors = sent * yields, sent * (yields[0] / 2 + 0.01 * (yields - yields[0]))
    counts = {
        name: np.rint(cells.sum(axis=1)).astype(int) for name, cells in (("detections", detections), ("errors", errors))
    }
    singles = detections[:, 1].sum()
    return {"X": counts, "Z": counts}, singles * (1 - entropy(errors[:, 1].sum() / singles))


@pytest.mark.parametrize(
    "yields", [1 - (1 - 1e-5) * 0.98 ** np.arange(20), np.array([1e-5, 0.02, 0.06])], ids=["fibre", "tight"]
)
def test_a_source_at_the_edge_of_its_tolerance_gets_key_and_no_more_than_it_holds(yields):
    tolerant, exact = (Config.parse({"protocol": one, "security": {"bound": "renyi"}}) for one in (TOLERANT, PROTOCOL))
    shares, unearned = [], 0
    for *ends, power in product(*tolerant.protocol.ranges_of("X"), (0.9, 1.1)):
        block, limit = edge_block(power * np.array(ends), yields, 1e14)
        result, careless = secure_length(block, tolerant), secure_length(block, exact)
        assert result.status == "key"
        shares.append((result.secure_length + result.leakage.bits) / limit)
        unearned += careless.status == "key" and careless.secure_length + careless.leakage.bits > limit
    assert 0.8 < max(shares) <= 1
    assert unearned
