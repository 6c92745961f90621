"""Letting a block's counts pick one member of each family. That is all that they may do, and any search is safe.

This one depends on the counts alone, and not on earlier blocks, so the same records always give the same result.
"""

import math
from functools import lru_cache
from operator import itemgetter

import numpy as np

from qkdpost.bounds.renyi.designs import design, shares
from qkdpost.bounds.renyi.odds import highest_odds, lowest_odds
from qkdpost.core.inputs import Array
from qkdpost.core.renyi import priors
from qkdpost.core.renyi.certificate import Bet, Certificate, Labels, Ranges
from qkdpost.core.renyi.checker import MAIN_SHARE
from qkdpost.core.renyi.priors import Link
from qkdpost.core.renyi.source import Source

Index = tuple[int, ...]

MOST_ROUNDS = 12
_REACH = 2
"""A round tries this many strides each way. With the nearby links, a search takes at most 90 solves, and twice
that with two intensities."""
_LARGER_SIZES = 2
"""How many sizes above the nearest are tried for bets that bound the odds."""
_SHORT_BLOCK = 14
"""Beyond this size, about 2e7 bits, a nearby link gains too little to be worth solving for."""
_RUIN = -1 + 1e-9
"""The lowest that a weight may be, once it is scaled to the block's odds."""
_COARSE_ANGLE = 0.02
"""The first stride along the ladder of misalignments, in θ."""
_FITTED = 1e6
"""The most detections that count in fitting a link. Beyond that, the grid's coarseness would outweigh the priors."""


class Search:
    """Finds certificates under fixed settings."""

    def __init__(self, source: Source, eps_sec: float) -> None:
        self._source, self._eps_sec = source, eps_sec
        self._ranges = Ranges(key=source.key.ranges, test=source.test.ranges)
        self._shapes = [(dark, curve) for dark in priors.BACKGROUNDS for curve in priors.SATURATIONS]
        self._log_priors = np.log([priors.BACKGROUNDS[dark] * priors.SATURATIONS[bend] for dark, bend in self._shapes])
        # By shape, basis, right or wrong, and setting: each label's share without misalignment, and its slope.
        parts = np.array([[shares(source, own, *shape) for own in (source.key, source.test)] for shape in self._shapes])
        light, dark = parts[:, :, :1], parts[:, :, 1:]
        self._aligned = np.concatenate([light + dark / 2, dark / 2], axis=2)
        self._slope = np.concatenate([-light, light], axis=2)
        self._light = light.sum(axis=(2, 3))

    def certificate(self, counts: Labels, *, thorough: bool = True) -> Certificate | None:
        """The best certificate found, whatever the leakage, or None if the counts do not bound the odds.

        Without `thorough` it takes half the solving, and may prove a little less.
        """
        if min(sum(counts.key), sum(counts.test)) < 1:
            return None
        found = [self._around(link, angle, counts, thorough) for link, angle in self._nearest(counts)]
        return max(found, key=itemgetter(0))[1]

    def _around(self, link: Link, angle: float, counts: Labels, thorough: bool) -> tuple[float, Certificate | None]:
        """The best certificate near one design, after its merit."""
        # Rounding its size down can leave a design too few counts to bound the odds, although the block has enough.
        trials = []
        for size in range(link.size, link.size + _LARGER_SIZES + 1):
            high, low = (
                design(self._source, self._eps_sec, role, link._replace(size=size)) for role in ("high", "low")
            )
            if high and (most := highest_odds(high, counts, self._eps_sec)):
                least = lowest_odds(low, counts, self._eps_sec) if low else 0.0
                trials.append((least, most, high, low))
                if least:
                    break
        if not trials:
            return -math.inf, None
        least, most, high, low = max(trials, key=itemgetter(0))
        nearby = thorough and link.size <= _SHORT_BLOCK
        merit, main = self._best_main(Link(*high.design), angle, counts, least, most, nearby)
        if main is None:
            return -math.inf, None
        tolerances = self._ranges, self._source.power_tolerance
        return merit, Certificate(*tolerances, (least, most), main, high, low if least else None)

    def _nearest(self, counts: Labels) -> list[tuple[Link, float]]:
        """The design that is most like the counts, with its misalignment as an angle.

        With two intensities the best weights change abruptly once the background explains all the errors, so the next
        background up follows it.
        """
        sifted, tested = sum(counts.key), sum(counts.test)
        seen, size = np.array(counts), self._source.size
        error_rates = np.array([sum(counts.key[size:]) / sifted, sum(counts.test[size:]) / tested])
        misalignments = np.minimum(np.maximum(0.5 + (error_rates - 0.5) / self._light, 0.0), 0.5)
        expected = (self._aligned + misalignments[:, :, None, None] * self._slope).reshape(len(self._shapes), -1)
        shape = int((np.log(expected) @ seen.ravel() * min(1, _FITTED / (sifted + tested)) + self._log_priors).argmax())
        odds = _within(priors.ODDS, 2 * math.log2(sifted / tested))
        # The weights' best scale follows the key detections times the odds, so the size makes up for their rounding.
        size = _within(priors.SIZES, math.log2(sifted / 1000 * sifted / tested) - odds / 2)
        shapes = [shape, shape + len(priors.SATURATIONS)] if self._source.uses_key_errors else [shape]
        return [
            (Link(size, odds, *self._shapes[shape]), math.asin(math.sqrt(misalignments[shape, 1])))
            for shape in shapes
            if shape < len(self._shapes)
        ]

    def _best_main(
        self, link: Link, angle: float, counts: Labels, least: float, most: float, nearby: bool
    ) -> tuple[float, Bet | None]:
        """Climb the ladder of misalignments in ever shorter strides. With `nearby`, then try other links too."""
        seen = np.array([*counts.key, *counts.test])
        scales = np.repeat([[[1.0, least]], [[1.0, most]]], len(counts.key), axis=2)

        def best_of(index: Index, stride: int) -> tuple[float, Bet | None]:
            bets, weights, thresholds, orders = _candidates(self._source, self._eps_sec, index, stride)
            if not bets:
                return -math.inf, None
            stakes = scales * weights
            winnings = (np.log1p(np.maximum(stakes, _RUIN)) @ seen).min(axis=0)
            merits = np.where(stakes[1].min(axis=1) > _RUIN, (winnings - thresholds) / orders, -np.inf)
            winner = merits.argmax()
            return float(merits[winner]), bets[winner] if merits[winner] > -np.inf else None

        step = priors.angle_step(link)
        stride = 4 ** max(0, int(math.log(_COARSE_ANGLE / step, 4)))
        index: Index = (*link, min(round(angle / step / stride) * stride, priors.steps(link) - 1))
        for _ in range(MOST_ROUNDS):
            merit, best = best_of(index, stride)
            if not best:
                break
            if abs(best.design[4] - index[4]) < _REACH * stride:  # the peak lies within this round's reach
                stride //= 4
            index = best.design
            if not stride:
                break
        return best_of(index, 0) if nearby or not best else (merit, best)


@lru_cache(maxsize=512)
def _candidates(source: Source, eps_sec: float, index: Index, stride: int) -> tuple[list[Bet], Array, Array, Array]:
    """The main bets around an index, with their weights at odds of 1, their thresholds and their orders.

    They lie along the ladder, or for a stride of 0, on nearby links at about the same misalignment.
    """
    link = Link(*index[:4])
    if stride:
        indices = [(*link, index[4] + offset * stride) for offset in range(-_REACH, _REACH + 1)]
    else:
        links = [link._replace(odds=link.odds + shift) for shift in (-1, 1)]
        links += [link._replace(background=link.background + shift) for shift in (-1, 1)]
        links += [link._replace(saturation=0)]
        angle = index[4] * priors.angle_step(link)
        indices = [(*other, round(angle / priors.angle_step(other)) + step) for other in links for step in (-1, 0, 1)]
    bets = [bet for other in dict.fromkeys([index, *indices]) if (bet := design(source, eps_sec, "main", other))]
    weights = [
        [*bet.weights.key_right, *bet.weights.key_wrong]
        + [x / bet.odds for x in bet.weights.test_right + bet.weights.test_wrong]
        for bet in bets
    ]
    thresholds = [-math.log(MAIN_SHARE * bet.prior) - math.log(eps_sec) for bet in bets]
    return bets, np.array(weights), np.array(thresholds), np.array([bet.order for bet in bets])


def _within(table: dict[int, float], value: float) -> int:
    return min(max(round(value), min(table)), max(table))
