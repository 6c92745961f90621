"""The family of bets for a stated receiver. Each member is a pure function of the settings and its index.

**No count of a block may reach this module.** Weights that were fitted to a block's counts void the proof, and no check
of a certificate can reveal it. So every solve starts cold, and a cache only saves repeating one.
"""

import math
from functools import lru_cache, partial

import numpy as np

from qkdpost.bounds.receivers.programs import program_for, scales_of
from qkdpost.bounds.renyi.designs import CACHED_BETS, centred, made_valid
from qkdpost.bounds.renyi.interior_point import minimise
from qkdpost.bounds.renyi.programs import PHASE, T
from qkdpost.core.inputs import Array
from qkdpost.core.receivers import priors
from qkdpost.core.receivers.certificate import Bet, Outcomes
from qkdpost.core.receivers.checker import check_bet
from qkdpost.core.receivers.devices import Devices
from qkdpost.core.receivers.priors import Design

_MOST_BACKGROUND = 0.5
_DARK_CONTRAST = 100
"""How far the stated dark counts may move the test basis's background from the key basis's."""


def strengths(devices: Devices, lean: int) -> tuple[float, float]:
    """How often a photon is detected in the key basis, and in the test basis. The two sum to 1."""
    receiver, known = devices.receiver, devices.calibration
    key, test = receiver.key.efficiencies, receiver.test.efficiencies
    # The one test state meets only one detector, but the key basis's pulses meet both.
    odds = receiver.key_share / (1 - receiver.key_share) * sum(key) / sum(test)
    share, slack = known.share[lean > 0], (1 + receiver.efficiency_tolerance) / (1 - receiver.efficiency_tolerance)
    edge = share / (1 - share) * sum(key) / sum(test) * (slack if lean > 0 else 1 / slack)
    odds *= (edge / odds) ** (abs(lean) / 2)
    return odds / (1 + odds), 1 / (1 + odds)


def design_shares(devices: Devices, index: Design, misalignment: float) -> Array:
    """Made-up counts for each key detection, by outcome and setting. The index's size and rung play no part."""
    receiver, source = devices.receiver, centred(devices.source)
    arms, strength = (receiver.key, receiver.test), np.array(strengths(devices, index.lean))
    detected, brightest = 2 ** (-index.loss / 2), max(source.key.intensities)

    def light(intensities: Array) -> Array:
        """The chance that it makes each arm click."""
        if receiver.passive:
            return np.asarray(-np.expm1(-detected * np.outer(strength, intensities)))
        return np.outer(strength, -np.expm1(-detected * intensities))

    # A splitter's weaker arm has the same dark counts beside less light. A switch shares them out as it does the light.
    dark = np.array([sum(arm.dark_counts) for arm in arms]) / (strength if receiver.passive else 1)
    contrast = min(max(dark[1] / dark[0], 1 / _DARK_CONTRAST), _DARK_CONTRAST) if dark.all() else 1.0
    background = 1e-4 * 4.0**index.background * np.array([1, contrast * 4.0**index.test_background])
    background = np.minimum(background * light(np.array([brightest]))[:, 0], _MOST_BACKGROUND)
    by_detector = np.array(receiver.test.efficiencies) / np.mean(receiver.test.efficiencies)
    dark_by_detector = np.array(receiver.test.dark_counts) / dark_sum if (dark_sum := sum(arms[1].dark_counts)) else 0.5

    shares: dict[str, Array] = {}
    aligned = np.array([[1 - misalignment], [misalignment]])
    for arm, (name, basis, chance) in enumerate(
        (("key", source.key, devices.sender), ("test", source.test, 1 - devices.sender))
    ):
        sent, lit = chance * np.array(basis.probabilities), light(np.array(basis.intensities))
        unlit = (1 - lit) * background[:, None]
        shares[f"{name}_cross"] = sent * (lit + unlit).prod(axis=0)
        alone = sent * (1 - (lit + unlit)[::-1] * receiver.passive)  # for each arm: the other stays silent
        if devices.three_states:
            read = by_detector[:, None] * lit[1] * (aligned if arm else 0.5)
            read = alone[1] * (read + np.reshape(dark_by_detector, (-1, 1)) * unlit[1])
            shares |= zip(("test_right", "test_wrong") if arm else ("key_plus", "key_minus"), read, strict=True)
        if not (arm and devices.three_states):
            sifted = alone[arm] * (aligned * lit[arm] + unlit[arm] / 2)
            shares |= zip((f"{name}_right", f"{name}_wrong"), sifted, strict=True)
    rows = np.array([shares[name] for name in scales_of(devices)])
    return np.asarray(rows / rows[:2].sum())


def as_outcomes(devices: Devices, vectors: list[tuple[float, ...]]) -> Outcomes:
    """From a vector for each outcome that the devices have."""
    return Outcomes(**dict(zip(scales_of(devices), vectors, strict=True)))


@lru_cache(maxsize=CACHED_BETS)
def design(devices: Devices, eps_sec: float, index: Design) -> Bet | None:
    """The valid bet with this index, or None if the index is outside the grid or the solver fails."""
    if not (prior := priors.prior(index)):
        return None
    misalignment = math.sin(index.rung * priors.angle_step(index.size)) ** 2
    try:
        with np.errstate(all="ignore"):
            counts = 1000 * 2.0**index.size * design_shares(devices, index, misalignment)
            threshold = -math.log(prior) - math.log(eps_sec)
            program = program_for(devices, as_outcomes(devices, counts.tolist()), threshold, pooled=bool(index.pooled))
            point = minimise(program).point
            weights, stake = program.weights(point).reshape(counts.shape), 1 / float(point[T])
        bet = partial(Bet, tuple(index), prior, min(stake, 0.5), float(point[PHASE]))
        return made_valid(lambda x: bet(as_outcomes(devices, x)), partial(check_bet, devices), weights, stake)
    except (ArithmeticError, ValueError):
        return None
