"""Attacks that stay within the stated calibration. Each has a known limit on its secret bits."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from qkdpost import secure_length
from qkdpost.core.leakage import entropy
from tests.receivers.cases import as_ideal, link
from tests.receivers.optics import KEY, PROJECTORS, Optics, block_of, mixed, noisy

SOURCE = {"intensities": [0.4, 0.02, 0.0], "probabilities": [0.6, 0.3, 0.1]}
PHOTONS = range(9)


class Move(NamedTuple):
    """One thing that the adversary does with a pulse."""

    chance: float
    outcomes: tuple
    secret: float = 0.0
    """At most so much of the sender's bit stays secret, if this gives a key detection."""


def attacked(config, moves, sifted=1e11):
    """The record, and the most secret bits in its sifted key. `moves(basis, bit, m)` is the attack on m photons."""
    protocol = config.protocol

    def weighted(basis, setting, bit):
        mu = protocol.intensities_of("XZ"[basis])[setting]
        for m in PHOTONS:
            yield from (
                (math.exp(-mu) * mu**m / math.factorial(m) * move.chance, move) for move in moves(basis, bit, m)
            )

    def respond(*pulse):
        return mixed([(chance, move.outcomes) for chance, move in weighted(*pulse)])

    record, pulses = block_of(protocol, respond, sifted, np.random.default_rng(1))
    secret = sum(
        p / 2 * chance * move.secret * (move.outcomes[0][KEY, 0] + move.outcomes[0][KEY, 1])
        for setting, p in enumerate(protocol.probabilities)
        for bit in (0, 1)
        for chance, move in weighted(KEY, setting, bit)
    )
    return record, pulses * protocol.sender_key_probability * secret


def forwarded(optics, basis, bit, m, share, secret=1.0):
    """She sends on as many photons as a lossy line would. The others she keeps, and they tell her the bit.

    An empty pulse is no secret either: she learns its bit from the positions of the errors.
    """
    state = noisy(basis, bit, 0.001)
    for k in range(m + 1):
        chance = share * math.comb(m, k) * 0.01**k * 0.99 ** (m - k)
        yield Move(chance, optics.of_photons(state, k), secret * (k == m > 0))


def bright_resends(share):
    """She measures some pulses in the key basis and resends six photons, which hardly ever reach the test arm alone."""
    receiver = {"choice": "passive", "key_share": 0.9, "efficiencies": 1.0, "dark_counts": 1e-8}
    config = link(receiver, SOURCE | {"sender_key_probability": 0.9})
    optics = Optics.of(config.receiver)

    def moves(basis, bit, m):
        stolen = 0.01 * 0.9 / 0.9**6 * share / (1 - share) * m
        found = [np.trace(PROJECTORS[KEY, read] @ PROJECTORS[basis, bit]) for read in (0, 1)]
        resent = [Move(stolen * found[read], optics.of_photons(PROJECTORS[KEY, read], 6)) for read in (0, 1)]
        return [*resent, *forwarded(optics, basis, bit, m, 1.0)]

    return config, moves


def steering(choice, tolerance, states=4):
    """She shifts each pulse in time so that one bit's detectors are the better ones, and knows which."""
    receiver = {"choice": choice, "key_share": 0.7, "efficiencies": 0.5, "efficiency_tolerance": tolerance}
    config = link(receiver | {"dark_counts": 1e-8}, SOURCE | {"states": states})
    optics, favoured = Optics.of(config.receiver), 0.5 + 0.5 * tolerance * np.array([1, -1])

    def moves(basis, bit, m):
        shifts = (optics._replace(efficiencies=np.array([own, own])) for own in (favoured, favoured[::-1]))
        return [move for one in shifts for move in forwarded(one, basis, bit, m, 0.5, entropy(favoured[0]))]

    return config, moves


def dark_key_arm(choice, dark):
    """She keeps the photons that a line would lose. The key arm's dark clicks then pass for detections of those."""
    receiver = {"choice": choice, "key_share": 0.5, "efficiencies": 1.0}
    config = link(receiver | {"dark_counts": {"X": [dark, dark / 10], "Z": [1e-8, 1e-8]}}, SOURCE)
    return config, lambda *pulse: forwarded(Optics.of(config.receiver), *pulse, 1.0)


STRONG = {
    "bright resends, 90% of the key": bright_resends(0.9),
    "bright resends, 20% of the key": bright_resends(0.2),
    "steering, active": steering("active", 0.6),
    "steering, passive": steering("passive", 0.6),
    "dark counts, active": dark_key_arm("active", 5e-4),
    "dark counts, passive": dark_key_arm("passive", 2.5e-4),
}
MILD = {
    "bright resends": bright_resends(0.02),
    "steering, active": steering("active", 0.05),
    "steering, passive": steering("passive", 0.05),
    "steering, three states": steering("active", 0.02, states=3),
    "dark counts": dark_key_arm("passive", 2e-5),
}


def claimed(record, config):
    """The secret bits that a result claims before error correction."""
    result = secure_length(record, config)
    assert result.status != "inconsistent", result.reason
    return result.secure_length and result.secure_length + result.leakage.bits


@pytest.mark.parametrize("name", STRONG)
def test_an_attack_that_beats_the_bound_for_an_ideal_receiver_gets_no_more_than_is_secret(name):
    config, moves = STRONG[name]
    record, secret = attacked(config, moves)
    assert claimed(record, config) <= secret < claimed(record, as_ideal(config))


@pytest.mark.parametrize("name", MILD)
def test_a_mild_attack_leaves_key_and_no_more_than_is_secret(name):
    config, moves = MILD[name]
    record, secret = attacked(config, moves)
    assert 0.3 * secret < claimed(record, config) <= secret


def test_bright_resends_are_named_when_no_receiver_is_stated():
    config, moves = bright_resends(0.9)
    record = attacked(config, moves)[0]
    for basis in "XZ":
        del record[basis]["cross_clicks"]
    for bound in ("mcdiarmid", "renyi"):
        (warning,) = (text for text in secure_length(record, as_ideal(config, bound)).warnings if "[receiver]" in text)
        assert "gain is about 10 times the test basis's" in warning
