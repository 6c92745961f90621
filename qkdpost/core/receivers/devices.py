"""What the proof knows of both sides: the source, and bounds on what the receiver does with each photon."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from qkdpost.core.concentration import ROUNDING
from qkdpost.core.inputs import Range, Receiver
from qkdpost.core.reasons import Gap, NotCovered
from qkdpost.core.renyi.source import Source


class Calibration(NamedTuple):
    """A receiver's settings with every tolerance applied outwards."""

    share: Range
    """s⁻ and s⁺."""
    key_efficiency: Range
    """η⁻ and η⁺: the least and the most that either detector of the key arm may have."""
    test_efficiency: Range
    dark: float
    """δ: at least the chance of any dark click."""
    key_dark: Range
    """d⁻ and d⁺: the chance that dark clicks alone give a certain bit in the key arm."""
    test_dark: Range
    trusted: float
    """t: the share of the key measurement that is sure to be ideal."""
    test_strength: Range
    """β⁻ and β⁺: if passive, how often a test detector fires, over how often the better key detector does."""


@dataclass(frozen=True, eq=False)
class Devices:
    """All the settings that decide whether a bet is valid."""

    source: Source
    sender: float
    """P_key."""
    three_states: bool
    receiver: Receiver
    calibration: Calibration


@lru_cache(maxsize=64)
def devices_of(source: Source, sender: float, three_states: bool, receiver: Receiver) -> Devices:
    """Equal settings give the same object, and so share its cached bets. Raises NotCovered."""
    if source.vacuum_key or not 0 < sender < 1:
        raise NotCovered(Gap.RECEIVER)
    return Devices(source, sender, three_states, receiver, calibration_of(receiver))


def calibration_of(receiver: Receiver) -> Calibration:
    """Each figure is rounded so as to allow more receivers. Raises NotCovered."""
    arms = receiver.key, receiver.test
    share = receiver.key_share - receiver.key_share_tolerance, receiver.key_share + receiver.key_share_tolerance
    key, test = (_spread(arm.efficiencies, receiver.efficiency_tolerance) for arm in arms)
    key_dark, test_dark = (_spread(arm.dark_counts, receiver.dark_count_tolerance) for arm in arms)
    dark = 2 * (key_dark[1] + test_dark[1]) * (1 + ROUNDING)
    exact_switch = receiver.passive or share[0] == share[1]
    if not (0 < share[0] <= share[1] < 1 and min(key[0], test[0]) > 0 and 0 <= dark < 1 and exact_switch):
        raise NotCovered(Gap.RECEIVER)
    key_dark, test_dark = (_widened(least * (1 - dark), most) for least, most in (key_dark, test_dark))

    if receiver.passive:
        trusted = key[0] / key[1]
        better = max(receiver.key.efficiencies) * (1 - receiver.efficiency_tolerance)  # η*
        strength = (1 - share[1]) * test[0] / (share[1] * key[1]), (1 - share[0]) * test[1] / (share[0] * better)
    else:
        trusted, strength = (1 - dark) * min(key[0], test[0]) / max(key[1], test[1]), (0.0, 0.0)
    return Calibration(share, key, test, dark, key_dark, test_dark, trusted * (1 - ROUNDING), _widened(*strength))


def _spread(pair: tuple[float, float], tolerance: float) -> Range:
    return min(pair) * (1 - tolerance), max(pair) * (1 + tolerance)


def _widened(least: float, most: float) -> Range:
    return least * (1 - ROUNDING), most * (1 + ROUNDING)
