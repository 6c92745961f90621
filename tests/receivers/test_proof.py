"""The heart of the proof in docs/receivers-proof.md, tested with the detectors' true measurement operators."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from qkdpost.bounds.receivers.designs import design
from qkdpost.core.receivers.checker import check_bet
from qkdpost.core.receivers.priors import Design
from qkdpost.core.renyi.certificate import InvalidCertificate
from tests.receivers.cases import bound_of, link
from tests.receivers.optics import KEY, PROJECTORS, TEST, Optics, operators

pytestmark = pytest.mark.slow

MOST_ENTERING = 4
ROUNDING = 1e-11
"""In the mean factor, over the bet's order. A bet's own margin is about 1e-8."""
IDEAL = Optics(False, 0.5, np.ones((2, 2)), np.zeros((2, 2)))
SOURCES = {
    "four states": {"intensity_tolerance": 0.01},
    "one decoy": {"intensities": [0.15, 0.5], "probabilities": [0.3, 0.7], "power_tolerance": 0.05},
    "three states": {"states": 3},
    "three states, one decoy": {"intensities": [0.4, 0.08], "probabilities": [0.6, 0.4], "states": 3},
}


def random_link(rng, choice, protocol):
    def table(low, high):
        return {basis: np.exp(rng.uniform(math.log(low), math.log(high), 2)).tolist() for basis in "XZ"}

    receiver = {
        "choice": choice,
        "key_share": rng.uniform(0.4, 0.9),
        "key_share_tolerance": rng.uniform(0, 0.02) * (choice == "passive"),
        "efficiencies": table(0.8, 0.95),
        "efficiency_tolerance": rng.uniform(0, 0.04),
        "dark_counts": table(1e-4, 2e-3),
        "dark_count_tolerance": rng.uniform(0, 0.5),
    }
    return link(receiver, protocol | {"sender_key_probability": rng.uniform(0.5, 0.9)})


def trusted_part(devices, optics, modes):
    """The chance of an ideal key measurement, which is the part of the true one that the proof relies on."""
    known = devices.calibration
    if not optics.passive:
        return optics.share * known.trusted * bool(modes)
    better = modes[0].share * modes[0].efficiencies[KEY].max() if len(modes) == 1 else 0.0
    return (1 - known.dark) * better * known.trusted


def mean_gains(devices, bet, optics, modes, intensities):
    """For each number of photons sent: the most that any state entering in these modes makes of the mean factor less 1.

    It is infinite if the true key measurement does not contain the ideal one that the proof says it does.
    """
    (read, cross), (ideal, _) = operators(optics, modes), operators(IDEAL, [IDEAL] * len(modes))
    trusted, x = trusted_part(devices, optics, modes), bet.weights
    rest = [read[KEY, bit] - trusted * 2 * ideal[KEY, bit] for bit in (0, 1)]
    if min(np.linalg.eigvalsh(part)[0] for part in rest) < -1e-14:
        yield math.inf
    bases = (devices.source.key, devices.sender), (devices.source.test, 1 - devices.sender)

    def gain(basis, m, weights, factor=1.0):
        (own, chosen), means = bases[basis], intensities[basis]
        cells = zip(own.probabilities, means, weights, strict=False)
        return sum(chosen * p * math.exp(-mu) * mu**m * ((1 + weight) * factor - 1) for p, mu, weight in cells)

    def mean(m, prepared, trust):
        """The operator on the sender's qubit and the photons. `prepared` has the qubit's, by basis and bit."""
        key, test, anything = (x.key_right, x.key_wrong), (x.test_right, x.test_wrong), prepared[KEY].sum(axis=0)
        tested = np.array([2 * prepared[TEST, 0], 0 * anything]) if devices.three_states else prepared[TEST]
        terms = [gain(KEY, m, x.key_cross) * np.kron(anything, cross)]
        terms += [gain(TEST, m, x.test_cross) * np.kron(tested.sum(axis=0), cross)]
        terms += [gain(KEY, m, u) * np.kron(anything, read[TEST, o]) for o, u in enumerate((x.key_plus, x.key_minus))]
        for sent, bit in product((0, 1), repeat=2):
            untrusted = rest[bit] if trust else read[KEY, bit]
            terms.append(gain(KEY, m, key[sent ^ bit]) * np.kron(prepared[KEY, sent], untrusted))
            terms.append(gain(TEST, m, test[sent ^ bit]) * np.kron(tested[sent], read[TEST, bit]))
            if trust:  # a trusted key round is measured in the test basis, and its bit error is the worse one
                factor = (2 * (bet.phase if sent ^ bit else 1 - bet.phase)) ** -bet.order
                worst = max(gain(KEY, m, weights, factor) for weights in key)
                terms.append(worst * np.kron(prepared[TEST, sent], trusted * 2 * ideal[TEST, bit]))
        return np.linalg.eigvalsh(sum(terms))[-1]

    yield mean(0, np.full((2, 2, 1, 1), 0.5), trust=False)
    yield mean(1, PROJECTORS, trust=True)
    for m in range(2, 40) if not modes else ():  # she may know the state, and choose any outcome
        scale = gain(KEY, m, [1] * devices.source.size)
        yield from (gain(int(name.startswith("test")), m, t) / scale for name, t in x._asdict().items() if t)


def worst_gain(config, bet, rng, trials):
    """Over receivers and intensities within their tolerances, mostly at the edges, and over all states."""
    devices, worst = bound_of(config).devices, -math.inf

    def place():
        return rng.choice([-1, 1, rng.uniform(-1, 1)], p=[0.45, 0.45, 0.1])

    for _ in range(trials):
        optics = Optics.of(config.receiver, place)
        if optics.passive:
            optics = optics._replace(doubles=[(0.5, 0.5), (0, 0), (1, 0), (0, 1)][rng.integers(4)])
        power = 1 + (config.protocol.power_tolerance or 0) * place()
        ranges = devices.source.key.ranges, devices.source.test.ranges
        intensities = [[power * (low + (high - low) * (1 + place()) / 2) for low, high in own] for own in ranges]
        for entering in range(MOST_ENTERING + 1):
            modes = (
                [optics] * entering if rng.integers(2) else [Optics.of(config.receiver, place) for _ in range(entering)]
            )
            worst = max(worst, *mean_gains(devices, bet, optics, list(map(without_common_loss, modes)), intensities))
    return worst / bet.order


def without_common_loss(optics):
    """The proof gives the adversary the loss that all detectors share."""
    best = optics.efficiencies.max(axis=1)
    return optics._replace(
        efficiencies=optics.efficiencies / (best @ [optics.share, 1 - optics.share] if optics.passive else best.max())
    )


def index_for(rng):
    return Design(int(rng.integers(8, 24)), int(rng.choice([2, 8, 16])), 0, int(rng.integers(4)), 0, 0, rung=5)


@pytest.mark.parametrize("choice", ["active", "passive"])
@pytest.mark.parametrize("source", SOURCES)
def test_a_valid_bets_factor_has_mean_at_most_1_for_the_worst_state(source, choice):
    rng = np.random.default_rng(1)
    for trial in range(3):
        config = random_link(rng, choice, SOURCES[source])
        bet = design(bound_of(config).devices, 1e-10, index_for(rng)._replace(pooled=trial % 2))
        assert bet.phase < 0.4
        assert worst_gain(config, bet, rng, 6) <= ROUNDING


def solved_for(**wrong):
    """The solver's bet for a calibration that is wrong in one figure. Each change is a function of the right one."""

    def bet(devices, index):
        known = devices.calibration
        weakened = known._replace(**{name: change(getattr(known, name)) for name, change in wrong.items()})
        return design(replace(devices, calibration=weakened), 1e-10, index)

    return bet


def edited(**changes):
    """A valid bet with some vectors changed. Each change is a function of the vector and the order."""

    def bet(devices, index):
        valid = design(devices, 1e-10, index)
        vectors = {
            name: tuple(change(np.array(getattr(valid.weights, name)), valid.order)) for name, change in changes.items()
        }
        return valid._replace(weights=valid.weights._replace(**vectors))

    return bet


def halved(x, _):
    return x / 2


def brightest_raised(x, order):
    return x + np.array([0.01 * order, 0, 0])


def vacuum_raised(x, order):
    return x + np.array([0, 0, 20 * order])


EQUAL = {"efficiencies": 0.9, "efficiency_tolerance": 0.02, "dark_counts": 1e-5}
DARK_KEY_ARM = {"dark_counts": {"X": [1e-3, 1e-3], "Z": [1e-5, 1e-5]}}
EXACT_VACUUM = {"intensities": [0.5, 0.15, 0.0]}
WEAKENED = {
    "active: the trusted share": ("active", {}, {}, solved_for(trusted=lambda t: (1 + t) / 2)),
    "passive: the trusted share": ("passive", {}, {}, solved_for(trusted=lambda t: (1 + t) / 2)),
    "the weakest test arm": ("passive", {}, {}, solved_for(test_strength=lambda ends: (ends[1], ends[1]))),
    "the strongest test arm": ("passive", {}, {}, solved_for(test_strength=lambda ends: (ends[0], ends[0]))),
    "dark clicks beside a photon": (
        "active",
        {"dark_counts": 1e-2, "efficiency_tolerance": 0},
        {},
        solved_for(trusted=lambda t: 1.0),
    ),
    "active: no photon enters": ("active", DARK_KEY_ARM, {}, solved_for(key_dark=lambda ends: (1e-5, 1e-5))),
    "passive: no photon enters": ("passive", DARK_KEY_ARM, {}, solved_for(key_dark=lambda ends: (1e-5, 1e-5))),
    "several photons enter": ("passive", {}, {}, edited(key_cross=halved, test_cross=halved)),
    "several photons sent": ("active", {}, {}, edited(key_right=brightest_raised, key_wrong=brightest_raised)),
    "none sent, key basis": ("active", {}, EXACT_VACUUM, edited(key_right=vacuum_raised, key_wrong=vacuum_raised)),
    "none sent, test basis": ("passive", {}, EXACT_VACUUM, edited(test_wrong=vacuum_raised)),
    "three states, as +": ("active", {}, {"states": 3}, edited(test_wrong=halved)),
    "three states, as −": (
        "active",
        {},
        {"states": 3},
        # These two changes cancel for a photon that is +.
        edited(
            key_plus=lambda x, order: x + order * np.eye(3)[1], test_right=lambda x, order: x - 2 * order * np.eye(3)[1]
        ),
    ),
    "three states, none sent": ("passive", {}, EXACT_VACUUM | {"states": 3}, edited(key_minus=vacuum_raised)),
}


@pytest.mark.parametrize("name", WEAKENED)
def test_a_bet_gains_if_any_condition_is_weakened(name):
    choice, receiver, protocol, weakened = WEAKENED[name]
    config = link({"choice": choice, "key_share": 0.7} | EQUAL | receiver, protocol)
    devices, index, rng = bound_of(config).devices, Design(14, 12, 0, 2, 0, 0, 12), np.random.default_rng(1)
    assert worst_gain(config, design(devices, 1e-10, index), rng, 3) <= ROUNDING
    bet = weakened(devices, index)
    assert any(worst_gain(config, bet, rng, 1) > 1000 * ROUNDING for _ in range(60))
    with pytest.raises(InvalidCertificate):
        check_bet(devices, bet)
