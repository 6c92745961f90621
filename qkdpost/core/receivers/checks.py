"""Counts that contradict a stated receiver. These checks catch blunders, and not a slightly wrong calibration."""

import math
from collections.abc import Iterator
from operator import add
from typing import NamedTuple

from qkdpost.core.inputs import Counts, Range, Vector
from qkdpost.core.reasons import Finding, Reason, Role
from qkdpost.core.receivers.certificate import Seen
from qkdpost.core.receivers.devices import Devices
from qkdpost.core.renyi.source import Emission

SIGMAS = 6.5
"""Chance goes so far with a probability of about 4e-11."""
_AFTERPULSES = 0.01
"""They shift the ratio of the two bases' detections by up to about this share, on a link with little loss."""
_FAR_FEWER = 0.5
"""The share of the expected cross clicks below which their counter is taken to miss some."""


class Clicks(NamedTuple):
    """The detections of one kind, by setting, with what bounds their number."""

    counts: Vector
    cross: Vector
    """The most cross clicks that took the place of such detections."""
    basis: Emission
    """What was sent."""
    chance: Range
    """That a pulse is sent in that basis and its photon is detected so, up to a factor that all kinds share."""
    efficiency: Range
    """That of the detectors, where it decides how soon they saturate, with the receiver's best as 1."""


def odds_range(one: Clicks, other: Clicks) -> Range:
    """What the settings allow for the ratio of two kinds of detection, where both have the same faint light."""
    return one.chance[0] / other.chance[1], one.chance[1] / other.chance[0]


def exceeds(one: Clicks, other: Clicks, power_tolerance: float) -> bool:
    """Whether, at some setting, light caused more of one kind than the other kind allows, beyond chance.

    Light is what a setting gives beyond the weakest, whose counts hold the background.
    """
    *brighter, weakest = zip(one.basis.brightest_first, other.basis.brightest_first, strict=True)
    for setting in brighter:
        (own, own_weakest), (theirs, their_weakest) = (
            [side.basis.ranges[pair[index]] for pair in (setting, weakest)] for index, side in enumerate((one, other))
        )
        # The other kind falls behind where its detectors saturate sooner: by e^(−ην) at most, between the two settings.
        lead = max(
            other.efficiency[1] * their_range[1] - one.efficiency[0] * own_range[0]
            for own_range, their_range in ((own, theirs), (own_weakest, their_weakest))
        )
        allowed = odds_range(one, other)[1] * (own[1] - own_weakest[0]) / (theirs[0] - their_weakest[1])
        allowed *= math.exp(max(0.0, lead) * (1 + power_tolerance))
        (j, k), (v, w), p, q = setting, weakest, one.basis.probabilities, other.basis.probabilities
        terms = (
            (1 / p[j], one.counts[j]),
            (-1 / p[v], one.counts[v]),
            (-allowed / q[k], other.counts[k] + other.cross[k]),
            (allowed / q[w], other.counts[w]),
        )
        # The added SIGMAS² covers counts that are too few for a normal law.
        if sum(c * n for c, n in terms) > SIGMAS * math.sqrt(sum(c * c * (n + SIGMAS**2) for c, n in terms)):
            return True
    return False


def light_ratio(one: Clicks, other: Clicks) -> float:
    """The ratio of two kinds at the brightest setting, less their backgrounds and for equal intensities."""

    def light(clicks: Clicks) -> float:
        (j, *_, w), n = clicks.basis.brightest_first, clicks.counts
        mu, p = clicks.basis.intensities, clicks.basis.probabilities
        return max(n[j] / p[j] - n[w] / p[w], 1.0) / (mu[j] - mu[w])

    return light(one) / light(other)


def unbalanced(one: Clicks, other: Clicks, power_tolerance: float) -> tuple[float, ...] | None:
    """If either kind exceeds what the other allows: their ratio, and the least and the most that it may be."""
    if exceeds(one, other, power_tolerance) or exceeds(other, one, power_tolerance):
        return light_ratio(one, other), *odds_range(one, other)
    return None


def contradictions(devices: Devices, counts: Counts, seen: Seen) -> Iterator[Finding]:
    """Each way in which a block's counts contradict the receiver, or the sender's choice of bases."""
    source, known, n, more = devices.source, devices.calibration, seen.outcomes, counts.further
    receiver, best = devices.receiver, max(known.key_efficiency[1], known.test_efficiency[1])

    def clicks(detections: Vector, *, sent_key: bool, read_key: bool) -> Clicks:
        arm, split = (receiver.key, known.share) if read_key else (receiver.test, [1 - s for s in known.share[::-1]])
        # Uniform bits meet both detectors equally often, and the one test state meets the first one more.
        met = [sum(arm.efficiencies) / 2, *arm.efficiencies[: devices.three_states and not sent_key]]
        share, tolerance = devices.sender if sent_key else 1 - devices.sender, receiver.efficiency_tolerance
        least = share * split[0] * min(met) * (1 - tolerance) * (1 - known.dark) * (1 - _AFTERPULSES)
        # Behind a splitter, saturation shows as cross clicks instead.
        ends = known.key_efficiency if read_key else known.test_efficiency
        efficiency = (1.0, 1.0) if receiver.passive else (ends[0] / best, ends[1] / best)
        unplaced = seen.unplaced and seen.unplaced * _most_share(devices, sent_key=sent_key)
        cross = [count + unplaced for count in (n.key_cross if sent_key else n.test_cross) or [0] * source.size]
        basis = source.key if sent_key else source.test
        return Clicks(detections, cross, basis, (least, share * split[1] * max(met) * (1 + tolerance)), efficiency)

    key = clicks(counts.key[0], sent_key=True, read_key=True)
    if figures := unbalanced(key, clicks(counts.test[0], sent_key=False, read_key=False), source.power_tolerance):
        yield Finding(Reason.OTHER_BASIS_ODDS, "key", figures)
    if devices.three_states:
        mismatched = clicks(list(map(add, n.key_plus, n.key_minus)), sent_key=True, read_key=False)
        if figures := unbalanced(key, mismatched, source.power_tolerance):
            yield Finding(Reason.OTHER_MISMATCHED_CLICKS, "key", figures)
        # Half of a key round's photons are +, and those read + as often as the test state does. One detector sees both.
        right = clicks(n.test_right, sent_key=False, read_key=False)._replace(chance=(1 - devices.sender,) * 2)
        plus = clicks(n.key_plus, sent_key=True, read_key=False)
        plus = plus._replace(chance=(devices.sender / 2 * (1 - known.dark) * (1 - _AFTERPULSES), devices.sender / 2))
        if exceeds(right, plus, source.power_tolerance):
            yield Finding(Reason.FEW_PLUS_CLICKS, "key", (light_ratio(plus, right), odds_range(plus, right)[0]))
    if not receiver.passive:
        if crossed := sum(more.key_cross or ()) + sum(more.test_cross or ()) + (more.cross_total or 0):
            yield Finding(Reason.CROSS_CLICKS_WITHOUT_SPLITTER, "key", (crossed,))
    else:
        yield from _few_cross_clicks(devices, counts, seen)


def _most_share(devices: Devices, *, sent_key: bool) -> float:
    """The most of all cross clicks that one basis's pulses cause. Each takes two clicks, of light or of darkness."""

    def causes(key: bool, end: int, photons: int) -> float:
        basis, chance = (devices.source.key, devices.sender) if key else (devices.source.test, 1 - devices.sender)
        return chance * sum(p * ends[end] ** photons for p, ends in zip(basis.probabilities, basis.ranges, strict=True))

    return max(1 / (1 + causes(not sent_key, 0, photons) / causes(sent_key, 1, photons)) for photons in range(3))


def _few_cross_clicks(devices: Devices, counts: Counts, seen: Seen) -> Iterator[Finding]:
    """Laser light makes the two arms click independently, so cross clicks are as likely as the product of the gains.

    Fading only adds to them. The figures are the cross clicks, and the fewest that the gains imply.
    """
    source, sender = devices.source, devices.sender
    if not (pulses := sum(counts.further.sent or ()) or _most_pulses(devices, counts)):
        if sum(counts.key[0]) and not seen.unplaced + sum(seen.outcomes.key_cross) + sum(seen.outcomes.test_cross):
            yield Finding(Reason.UNCHECKED_CROSS_CLICKS)
        return
    gains = [
        [_fewest(n) / (pulses * chance * p) for n, p in zip(detections, basis.probabilities, strict=True)]
        for (detections, _), basis, chance in ((counts.key, source.key, sender), (counts.test, source.test, 1 - sender))
    ]
    expected = []
    for own, other, basis, other_basis, chance in (
        (gains[0], gains[1], source.key, source.test, sender),
        (gains[1], gains[0], source.test, source.key, 1 - sender),
    ):
        # The other arm's gain was measured on the other basis's pulses, and is less for dimmer ones.
        pairs = zip(basis.brightest_first, other_basis.brightest_first, strict=True)
        dimming = {j: min(1.0, basis.ranges[j][0] / (other_basis.ranges[k][1] or 1)) * other[k] for j, k in pairs}
        expected.append(pulses * chance * sum(basis.probabilities[j] * own[j] * dimming[j] for j in dimming))
    counted = sum(seen.outcomes.key_cross), sum(seen.outcomes.test_cross)
    tests: list[tuple[Role, float, float]] = [("key", counted[0], expected[0]), ("test", counted[1], expected[1])]
    if _most(total := sum(counted) + seen.unplaced) < _FAR_FEWER * sum(expected):
        yield Finding(Reason.FEW_CROSS_CLICKS, "key", (total, sum(expected)))
        return
    for role, crossed, implied in tests:
        if _most(crossed + seen.unplaced) < _FAR_FEWER * implied:
            yield Finding(Reason.FEW_CROSS_CLICKS_OF_ONE_BASIS, role, (crossed, implied))


def _most_pulses(devices: Devices, counts: Counts) -> float | None:
    """Without `sent`: in more pulses than this, dark counts alone would give more errors at the weakest setting."""
    source, known, bounds = devices.source, devices.calibration, []
    for (_, errors), basis, chance, dark in (
        (counts.key, source.key, devices.sender, known.key_dark[0]),
        (counts.test, source.test, 1 - devices.sender, known.test_dark[0]),
    ):
        weakest = basis.brightest_first[-1]
        empty = math.exp(-basis.ranges[weakest][1] * (1 + source.power_tolerance))
        if rate := chance * basis.probabilities[weakest] * empty * dark:
            bounds.append(_most(errors[weakest]) / rate)
    return min(bounds, default=None)


def _fewest(count: float) -> float:
    """The least mean that could give a Poisson count."""
    return max(0.0, math.sqrt(count) - SIGMAS / 2) ** 2


def _most(count: float) -> float:
    return (math.sqrt(count) + SIGMAS / math.sqrt(2)) ** 2
