"""The settings that a plan may choose, as unconstrained coordinates."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from qkdpost.config.plan import PlanLimits
from qkdpost.core.decoy import decoy_weights
from qkdpost.planning.ascent import Point
from qkdpost.support.errors import ConfigError

_MARGIN = 0.002
"""The share of its range by which a free intensity keeps away from its neighbours."""
_LOG_SHARE = 8.0
"""The limit on the logarithm of an unnormalised probability, either way."""
_LOG_ODDS = (-4.6, 9.0)
"""The limits on the log-odds of the key basis: from 1% to 99.99%."""
LEAN = 0.5
_SPACINGS = ((0.9, 1.5), (0.35, 1.0), (0.97, 1.0))
"""For the starts: the brightest intensity's share of its range, and a power that crowds the others towards 0."""


class Choice(NamedTuple):
    """The settings of both sides, by falling intensity."""

    intensities: list[float]
    probabilities: list[float]
    sender: float
    """The probability of the key basis."""
    receiver: float


def _folded(coordinate: float, low: float, high: float, speed: float = 1.0) -> float:
    """A sine maps every coordinate into a range, and makes a best value at its end an ordinary smooth peak."""
    half = (high - low) / 2
    return low + half * (1 + math.sin(coordinate * speed / half))


def _unfolded(value: float, low: float, high: float, speed: float = 1.0) -> float:
    half = (high - low) / 2
    return math.asin(min(0.99, max(-0.99, (value - low) / half - 1))) * half / speed


class Space:
    """The free intensities, then the free probabilities, then the key basis's probability, if that is free."""

    def __init__(self, limits: PlanLimits, size: int) -> None:
        self.limits, self.size = limits, size
        self._intensities = [None if pin == "free" else pin for pin in limits.intensities or ["free"] * size]
        self._probabilities = [None if pin == "free" else pin for pin in limits.probabilities or ["free"] * size]
        if size > 2 and self._intensities[-1] is None:
            self._intensities[-1] = limits.min_intensity
        self.brightest = limits.max_intensity if self._intensities[0] is None else self._intensities[0]
        self._floors = [
            next((pin for pin in self._intensities[j:] if pin is not None), limits.min_intensity) for j in range(size)
        ]
        self._shared = [j for j, pin in enumerate(self._probabilities) if pin is None]
        self._spare = 1 - math.fsum(pin for pin in self._probabilities if pin is not None)
        self._check()

    def _check(self) -> None:
        """Refuse pins that no protocol can meet."""
        ceiling = self.brightest
        for j, (pin, floor) in enumerate(zip(self._intensities, self._floors, strict=True)):
            if (pin is None and ceiling - floor < 1e-4) or (j > 0 and floor >= ceiling):
                raise ConfigError(
                    f"[plan] leaves no room for intensity {j + 1} of {self.size} between {floor:g} and {ceiling:g}. "
                    "Check intensities, min_intensity and max_intensity."
                )
            ceiling = ceiling if pin is None else pin
        if self.size == 2 and (dimmer := self._intensities[1]) is not None and dimmer < 1e-9:
            raise ConfigError("[plan] with two intensities, both must be above 0: vacuum cannot bound single photons.")

    def choice(self, point: Point) -> Choice:
        """The settings at a point."""
        coordinates = iter(point)
        intensities, ceiling = [], self.brightest
        for j, (pin, floor) in enumerate(zip(self._intensities, self._floors, strict=True)):
            if pin is None:
                pin = floor + (ceiling - floor) * _folded(next(coordinates), _MARGIN, 1 - _MARGIN * (j > 0), 0.25)
            intensities.append(ceiling := pin)
        shares = [math.exp(_folded(next(coordinates), -_LOG_SHARE, _LOG_SHARE)) for _ in self._shared]
        scale = self._spare / (sum(shares) or 1)
        free = iter(shares)
        probabilities = [pin or next(free) * scale for pin in self._probabilities]
        sender = self.limits.key_probability or 1 / (1 + math.exp(-_folded(next(coordinates), *_LOG_ODDS)))
        return Choice(intensities, probabilities, sender, self.limits.receiver_key_probability or sender)

    def starts(self, lean: float = LEAN) -> Iterator[Point]:
        """Points in the basins that links have: one intensity after another is the one sent most often.

        `lean` is their log-odds of the key basis.
        """
        for top, power in _SPACINGS[: 2 if self.size < 6 else None]:
            point, ceiling, intensities = [], self.brightest, []
            for j, (pin, floor) in enumerate(zip(self._intensities, self._floors, strict=True)):
                if pin is None:
                    below = next((i for i in range(j, self.size) if self._intensities[i] is not None), self.size) - j
                    share = (below / (below + 1)) ** power if j else top * min(1.0, 1 / (ceiling - floor))
                    point.append(_unfolded(share, _MARGIN, 1 - _MARGIN * (j > 0), 0.25))
                    pin = floor + (ceiling - floor) * share
                intensities.append(ceiling := pin)
            # An intensity that weighs more in the single-photon bound needs more pulses.
            weights = [abs(weight) for weight in decoy_weights(intensities, [1 / self.size] * self.size).single]
            weights = [max(weight / max(weights), 1e-3) for weight in weights]
            for signal in range(max(0, self.size - 7), max(2, self.size - 1)):
                shares = [weights[j] + 3.0 * (j == signal) for j in self._shared]
                logs = [_unfolded(math.log(share) + 2, -_LOG_SHARE, _LOG_SHARE) for share in shares]
                yield point + logs + ([] if self.limits.key_probability else [_unfolded(lean, *_LOG_ODDS)])

    @staticmethod
    def admits(intensities: list[float]) -> bool:
        """Whether the intensities are as far apart as a protocol needs, a lone decoy from vacuum too."""
        return all(a - b >= 1e-9 for a, b in pairwise(intensities + [0.0] * (len(intensities) == 2)))

    def rounded(self, choice: Choice, digits: int) -> Choice | None:
        """The free settings cut to some significant digits, or None if that breaks their order or a limit."""

        def cut(value: float) -> float:
            return float(f"{value:.{digits}g}")

        pairs = zip(choice.intensities, self._intensities, strict=True)
        intensities = [cut(value) if pin is None else pin for value, pin in pairs]
        probabilities = [pin or cut(p) for p, pin in zip(choice.probabilities, self._probabilities, strict=True)]
        if self._shared:
            largest = max(self._shared, key=probabilities.__getitem__)
            probabilities[largest] = round(probabilities[largest] + 1 - math.fsum(probabilities), 14)
        intensities[0] = min(intensities[0], self.brightest)
        if intensities[-1] < self._floors[-1] or not self.admits(intensities):
            return None
        sender = cut(choice.sender) if choice.sender < 0.9 else round(1 - cut(1 - choice.sender), 14)
        sender = self.limits.key_probability or sender
        return Choice(intensities, probabilities, sender, self.limits.receiver_key_probability or sender)
