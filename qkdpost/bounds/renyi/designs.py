"""The three families of bets. Each member is a pure function of the settings and its index.

**No count of a block may reach this module.** Weights that were fitted to a block's counts void the proof, and no check
of a certificate can reveal it. So every solve starts cold, and a cache only saves repeating one.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np

from qkdpost.bounds.renyi.interior_point import minimise
from qkdpost.bounds.renyi.odds import highest_odds, lowest_odds
from qkdpost.bounds.renyi.programs import GOAL, PHASE, Conditions, Program, Role, T
from qkdpost.core.inputs import Array
from qkdpost.core.renyi import priors
from qkdpost.core.renyi.certificate import Bet, InvalidCertificate, Labels, Weights
from qkdpost.core.renyi.checker import MAIN_SHARE, ODDS_SHARE, check_bet
from qkdpost.core.renyi.priors import Link
from qkdpost.core.renyi.source import Emission, Source

CACHED_BETS = 4096
"""About 2 kB each, with three intensities."""
_USUAL_MISALIGNMENT = 0.02
"""High and Low hardly depend on the error rate, so they are designed for this one."""

AnyBet = TypeVar("AnyBet")

_conditions = lru_cache(maxsize=24)(Conditions)


@lru_cache(maxsize=64)
def centred(source: Source) -> Source:
    """The same ranges, with each intensity in the middle of its own. Bets are designed for those intensities.

    A faint intensity is configured at the top of its range. A bet made for that value stakes on its light, and loses
    much if there is less, as there usually is.
    """
    key, test = (
        basis._replace(intensities=tuple((least + most) / 2 for least, most in basis.ranges))
        for basis in (source.key, source.test)
    )
    return replace(source, key=key, test=test)


def shares(source: Source, basis: Emission, background: int, saturation: int) -> tuple[Array, Array]:
    """The parts of a basis's detections that light and background cause at each setting. Together they sum to 1."""
    eta, intensities = saturation / 4, np.array([*basis.intensities, max(source.key.intensities)])
    gains = -np.expm1(-eta * intensities) / eta if eta else intensities
    chosen = np.array(basis.probabilities)
    light, dark = chosen * gains[:-1], chosen * gains[-1] * 1e-4 * 4.0**background
    total = light.sum() + dark.sum()
    return light / total, dark / total


def design_counts(source: Source, link: Link, misalignment: float) -> Labels:
    """The made-up counts that a member is solved for."""

    def labels(basis: Emission, total: float) -> list[float]:
        light, dark = shares(source, basis, link.background, link.saturation)
        return [
            total * share for rate in (1 - misalignment, misalignment) for share in (rate * light + dark / 2).tolist()
        ]

    sifted = priors.key_detections(link)
    return Labels(labels(source.key, sifted), labels(source.test, sifted / priors.ratio(link)))


@lru_cache(maxsize=CACHED_BETS)
def design(source: Source, eps_sec: float, role: Role, index: tuple[int, ...]) -> Bet | None:
    """The valid bet with this index, or None if the index is outside the grid or the solver fails."""
    prior = priors.prior(index)
    if not prior:
        return None
    link = Link(*index[:4])
    odds = [priors.ratio(link)]
    if role == "main":
        counts = design_counts(source, link, math.sin(index[4] * priors.angle_step(link)) ** 2)
        high, low = (design(source, eps_sec, other, link) for other in ("high", "low"))
        most = (high and highest_odds(high, counts, eps_sec)) or 4 * odds[0]
        odds = [min(lowest_odds(low, counts, eps_sec), most) if low else 0.0, most]
    else:
        counts = design_counts(source, link, _USUAL_MISALIGNMENT)
    threshold = -math.log((MAIN_SHARE if role == "main" else ODDS_SHARE) * prior) - math.log(eps_sec)
    try:
        with np.errstate(all="ignore"):
            program = Program(source, _conditions(source, role), role, counts, odds, threshold)
            point = minimise(program).point
            weights = program.weights(point)
        goal, stake = float(point[GOAL]), 1 / float(point[T])
        if role == "main":
            terms = min(stake, 0.5), float(point[PHASE]), odds[-1]
        else:
            terms = 0.0, 0.5, odds[0] * (goal if role == "high" else 1 / goal)
        bet = partial(Bet, tuple(index), prior, *terms)
        return made_valid(lambda x: bet(Weights(*x)), partial(check_bet, source), weights.reshape(4, -1), stake)
    except (ArithmeticError, ValueError):
        return None


def made_valid(
    bet_with: Callable[[list[tuple[float, ...]]], AnyBet], check: Callable[[AnyBet], None], weights: Array, stake: float
) -> AnyBet | None:
    """Shrink every 1 + x by one factor, until the checker accepts the bet with room for another machine's rounding."""

    def shrunk(share: float) -> AnyBet:
        return bet_with([tuple(vector) for vector in (weights - share * (1 + weights)).tolist()])

    for power in range(-8, 0):
        try:
            check(shrunk(stake * 10.0**power))
        except InvalidCertificate:
            continue
        return shrunk(2 * stake * 10.0**power)
    return None
