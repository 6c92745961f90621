"""What a block's counts by bit show of the devices: a basis with one state, and detectors that are not equal.

Both tests take the sender's two bits as equally likely, unless the pulses of each are known.
"""

import math
from collections.abc import Iterator

import numpy as np

from qkdpost.config import BASES, Basis, Config, Protocol
from qkdpost.core.reasons import Finding, Reason, Role
from qkdpost.explain import by_bit as words
from qkdpost.explain.by_bit import FALSE_ALARMS, Imbalance
from qkdpost.pipeline.tally import Tally

_MARGIN = 1.05
"""Detectors must be this much further apart than [receiver] allows, since a warning is for a plain mistake."""


def state_doubts(tally: Tally, protocol: Protocol, config: Config) -> Iterator[tuple[Finding, bool]]:
    """Each basis that shows other states than [protocol] has, and whether there may be key all the same."""
    roles: tuple[Role, Role] = "key", "test"
    for role, basis in zip(roles, (protocol.key, protocol.test_basis), strict=True):
        if (ones := tally.outcomes.get(basis, {}).get("alice_ones")) is None:
            continue
        figures = sum(tally.detections[basis]), sum(ones)
        if role == "test" and protocol.states == 3:
            if sum(ones):
                yield Finding(Reason.FOURTH_STATE, role, figures), False
        elif has_one_state(tally, basis):
            yield Finding(Reason.ONE_STATE, role, figures), config.receiver is None


def has_one_state(tally: Tally, basis: Basis) -> bool:
    """Whether all of a basis's detections were sent as the same bit, and are too many for that to be chance."""
    detections, ones = sum(tally.detections[basis]), tally.outcomes.get(basis, {}).get("alice_ones")
    return ones is not None and sum(ones) in (0, detections) and 2 * 0.5**detections < FALSE_ALARMS


def detector_warnings(tally: Tally, protocol: Protocol, config: Config) -> Iterator[str]:
    """A warning for each basis whose two detectors differ by more than the config and chance allow."""
    for basis in BASES:
        if not (seen := _readings(tally, basis, protocol)):
            continue
        clicks, ones, expected = seen
        least, most, slack = 1.0, 1.0, 0.0
        if receiver := config.receiver:
            zero, one = getattr(receiver.efficiencies, basis)
            spread = (1 + receiver.efficiency_tolerance) / (1 - receiver.efficiency_tolerance)
            least, most = one / zero / spread, one / zero * spread
            # Dark counts and misalignment move clicks between the detectors, but no more than they cause errors.
            slack = clicks * sum(tally.errors[basis]) / max(sum(tally.detections[basis]), 1)
        margin = _MARGIN if receiver else 1
        slack += math.sqrt(clicks * math.log(2 / FALSE_ALARMS) / 2)  # Hoeffding's inequality
        low, high = (clicks / (1 + (1 / expected - 1) / ratio) for ratio in (least / margin, most * margin))
        if not low - slack <= ones <= high + slack:
            yield words.unequal(Imbalance(basis, clicks - ones, ones, expected), (least, most) if receiver else None)


def _readings(tally: Tally, basis: Basis, protocol: Protocol) -> tuple[int, int, float] | None:
    """Some clicks of a basis's detectors, those of the bit 1 among them, and the share of that for equal detectors."""
    own, key = tally.outcomes.get(basis, {}), tally.outcomes.get(protocol.key, {})
    if protocol.states == 3 and basis == protocol.test_basis:  # the key basis's states reach both detectors alike
        plus, minus = (sum(key.get(label, ())) for label in ("plus_clicks", "minus_clicks"))
        return (plus + minus, minus, 0.5) if key.keys() >= {"plus_clicks", "minus_clicks"} and plus + minus else None
    detections, errors = (np.array(row, float) for row in (tally.detections[basis], tally.errors[basis]))
    if "bob_ones" not in own or not detections.any() or has_one_state(tally, basis):
        return None
    sent_as_one = np.full(len(detections), 0.5)
    if (sent := tally.sent[basis]) and "pulses_of_one" in own:
        sent_as_one = np.array(own["pulses_of_one"], float) / np.maximum(np.array(sent, float), 1)
    expected = float((sent_as_one @ (detections - errors) + (1 - sent_as_one) @ errors) / detections.sum())
    return (sum(tally.detections[basis]), sum(own["bob_ones"]), expected) if 0 < expected < 1 else None
