"""Letting a block's counts pick one member of the family. That is all that they may do, and any search is safe.

This one depends on the counts alone, and not on earlier blocks, so the same records always give the same result.
"""

import math
from functools import lru_cache
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from qkdpost.bounds.receivers.designs import design, design_shares, strengths
from qkdpost.core.inputs import Array, Vector
from qkdpost.core.receivers import priors
from qkdpost.core.receivers.certificate import Bet, Certificate, Seen
from qkdpost.core.receivers.devices import Devices
from qkdpost.core.receivers.priors import Design
from qkdpost.core.renyi.certificate import Ranges
from qkdpost.core.renyi.priors import BACKGROUNDS, SIZES

MOST_ROUNDS = 6
"""Each takes at most 17 solves."""
_FITTED = 1e6
"""The most detections that count in fitting a design. Beyond that, the grid's coarseness would outweigh the priors."""
_RUNG_STEPS = (-6, -2, -1, 1, 2, 6)
_WORTH_A_ROUND = 5e-4
"""The share of its bits that a better neighbour must add, for the search to go on from there."""
_PLAIN = Design(0, 0, 0, 0, 0, 0, 0)


def certificate_for(devices: Devices, eps_sec: float, seen: Seen, *, thorough: bool = True) -> Certificate | None:
    """The best certificate found, whatever the leakage. Without `thorough` it solves less, and may prove less."""
    n, source = seen.outcomes, devices.source
    if min(sum(n.key_right) + sum(n.key_wrong), sum(n.test_right) + sum(n.test_wrong)) < 1:
        return None
    counts = np.array([*chain(*n), seen.unplaced], float)
    index, best, most = _nearest(devices, seen), None, -math.inf
    for _ in range(MOST_ROUNDS if thorough else 1):
        bets, logs, thresholds, orders = _candidates(devices, eps_sec, index, thorough)
        if not bets:
            break
        merits = ((logs @ counts - thresholds) / orders).tolist()
        before = merits[0] if bets[0].design == index else most
        most = max(merits)
        best = bets[merits.index(most)]
        if most - before <= _WORTH_A_ROUND * abs(most):
            break
        index = Design(*best.design)
    return best and Certificate(Ranges(source.key.ranges, source.test.ranges), source.power_tolerance, best)


@lru_cache(maxsize=512)
def _candidates(
    devices: Devices, eps_sec: float, index: Design, thorough: bool
) -> tuple[list[Bet], Array, Array, Array]:
    """The bets at and around an index, with ln(1 + x) for each of their counts, their thresholds and their orders."""
    indices = [index, *(index._replace(rung=index.rung + step) for step in _RUNG_STEPS)]
    names = ["size", "loss", "background", "test_background", *["lean"] * _can_lean(devices)]
    for name, step in product(names if thorough else (), (-1, 1)):
        values = sorted(priors.TABLES[Design._fields.index(name)])
        if 0 <= (place := values.index(getattr(index, name)) + step) < len(values):
            other = index._replace(**{name: values[place]})
            angle = index.rung * priors.angle_step(index.size)
            indices.append(other._replace(rung=round(angle / priors.angle_step(other.size))))
    bets = [bet for other in indices if (bet := design(devices, eps_sec, other))]
    weights = [[*chain(*x), min((*x.key_cross, *x.test_cross), default=0.0)] for x in (bet.weights for bet in bets)]
    thresholds = [-math.log(bet.prior) - math.log(eps_sec) for bet in bets]
    return bets, np.log1p(weights), np.array(thresholds), np.array([bet.order for bet in bets])


def _nearest(devices: Devices, seen: Seen) -> Design:
    """The design that is most like the counts: first by the key basis's, and then by the test basis's."""
    n, receiver = seen.outcomes, devices.receiver
    crossed = sum(n.key_cross) + sum(n.test_cross) + seen.unplaced
    index, _ = _shapes(devices, None).likeliest(n.key_right, n.key_wrong, crossed)
    index, misalignment = _shapes(devices, index).likeliest(n.test_right, n.test_wrong, 0)

    sifted, tested = sum(n.key_right) + sum(n.key_wrong), sum(n.test_right) + sum(n.test_wrong)
    size = min(max(round(math.log2(sifted / 1000)), min(SIZES)), max(SIZES))
    rung = min(round(math.asin(math.sqrt(misalignment)) / priors.angle_step(size)), priors.rungs(size) - 1)
    index = index._replace(size=size, pooled=int(seen.unplaced > 0 and receiver.passive), rung=rung)
    if not _can_lean(devices):
        return index
    ratios = _ratios(devices, index._replace(size=0, pooled=0, rung=0))
    return index._replace(lean=min(ratios, key=lambda lean: abs(math.log(ratios[lean] * tested / sifted))))


def _can_lean(devices: Devices) -> bool:
    return strengths(devices, min(priors.LEANS)) != strengths(devices, max(priors.LEANS))


@lru_cache(maxsize=64)
def _ratios(devices: Devices, index: Design) -> dict[int, float]:
    """For each lean, the key detections over the test detections."""
    return {lean: 1 / design_shares(devices, index._replace(lean=lean), 0.0)[2:4].sum() for lean in priors.LEANS}


class _Shapes(NamedTuple):
    """For some designs: the shares of one basis's right detections, its wrong ones, and last the cross clicks."""

    indices: list[Design]
    aligned: Array
    slope: Array
    """By how much they change with the misalignment."""
    error_rates: Array
    """At a misalignment of 0, and the rise from there to a misalignment of 1."""
    log_priors: Array

    def likeliest(self, right: Vector, wrong: Vector, crossed: float) -> tuple[Design, float]:
        """With the misalignment that gives these counts' error rate."""
        errors = sum(wrong)
        total = sum(right) + errors
        misalignments = np.minimum(np.maximum((errors / total - self.error_rates[0]) / self.error_rates[1], 0.0), 0.5)
        expected = self.aligned + misalignments[:, None] * self.slope
        fits = np.log(expected) @ [*right, *wrong, crossed] - total * expected.sum(axis=1)
        place = int((fits * min(1.0, _FITTED / total) + self.log_priors).argmax())
        return self.indices[place], float(misalignments[place])


@lru_cache(maxsize=64)
def _shapes(devices: Devices, fitted: Design | None) -> _Shapes:
    """The key basis's, for each loss and background. Once those are `fitted`, the test basis's for each of its own."""
    if fitted is None:
        pairs = product(priors.LOSSES, BACKGROUNDS)
        indices = [_PLAIN._replace(loss=loss, background=background) for loss, background in pairs]
    else:
        indices = [fitted._replace(test_background=step) for step in priors.TEST_BACKGROUNDS]
    shares = np.array([[design_shares(devices, index, wrong) for index in indices] for wrong in (0.0, 1.0)])
    sifted = shares[:, :, 2:4] if fitted else shares[:, :, :2]
    sifted = sifted / sifted.sum(axis=(2, 3), keepdims=True)
    with_cross = devices.receiver.passive and not fitted
    crossed = shares[:, :, 4:6].sum(axis=(2, 3)) if with_cross else np.ones(shares.shape[:2])
    aligned, opposed = np.concatenate([sifted.reshape(2, len(indices), -1), crossed[..., None]], axis=2)
    rates = sifted[:, :, 1].sum(axis=2)
    error_rates = np.array([rates[0], np.maximum(rates[1] - rates[0], 1e-9)])
    return _Shapes(indices, aligned + 1e-300, opposed - aligned, error_rates, np.log(list(map(priors.prior, indices))))
