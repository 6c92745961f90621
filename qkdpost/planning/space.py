"""The settings that a plan may choose, as unconstrained coordinates."""

import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_UP, Context
from itertools import pairwise
from typing import NamedTuple

from qkdpost.config.plan import USUAL_EXTINCTION_DB, PlanLimits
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
_FAINTEST = 1e-6
"""The dimmest intensity, where a pin leaves no room for the usual extinction."""
_ROOM = 0.9
"""The extinction limit stays below this share of a pinned intensity that has free ones under it."""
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


def _chance(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))


class Space:
    """The free intensities, then the free probabilities, then each side's probability of the key basis, if free.

    With `least_share`, the receiver's is its own, and leaves each arm more than that. Without, it is the sender's.
    """

    def __init__(self, limits: PlanLimits, size: int, least_share: float | None = None) -> None:
        self.limits, self.size = limits, size
        self._least_share, self._share_odds = least_share or 0.0, None
        if least_share is not None and not limits.receiver_key_probability:
            least = least_share + _MARGIN * (0.5 - least_share)
            self._share_odds = math.log(least / (1 - least)), math.log((1 - least) / least)
        self._intensities = [None if pin == "free" else pin for pin in limits.intensities or ["free"] * size]
        self._probabilities = [None if pin == "free" else pin for pin in limits.probabilities or ["free"] * size]
        self.brightest = limits.max_intensity if self._intensities[0] is None else self._intensities[0]
        self._ratio, self._least = self._dimmest_limits()
        self._pins_below = [next((pin for pin in self._intensities[j:] if pin is not None), None) for j in range(size)]
        self._at_floor = size - 1 if size > 2 and self._intensities[-1] is None else None
        """The place of the intensity that is always as dim as it may be."""
        self._shared = [j for j, pin in enumerate(self._probabilities) if pin is None]
        self._spare = 1 - math.fsum(pin for pin in self._probabilities if pin is not None)
        self._check()

    def _dimmest_limits(self) -> tuple[float, float]:
        """The least that a free intensity may be: as a share of the brightest, and as a mean photon number.

        Where a stated extinction has to reach below a pin, this also lowers a free `brightest`.
        """
        limits = self.limits
        ratio = 10 ** (-(limits.extinction_db or USUAL_EXTINCTION_DB) / 10)
        pin = min((pin for pin in self._intensities[1:] if pin is not None), default=math.inf)
        if self._intensities[-1] is not None:
            return 0.0, 0.0
        if not limits.extinction_db:
            if limits.min_intensity is not None:
                return 0.0, limits.min_intensity
            return (ratio, 0.0) if self.brightest * ratio <= _ROOM * pin else (0.0, _FAINTEST)
        if self._intensities[0] is None:
            self.brightest = min(self.brightest, _ROOM * pin / ratio)
        return ratio, limits.min_intensity or 0.0

    def _floor(self, j: int, brighter: Sequence[float]) -> float:
        """The least that intensity j may be, given those before it."""
        if (pin := self._pins_below[j]) is not None:
            return pin
        return max(self._least, self._ratio * brighter[0]) if j else self._least

    def _check(self) -> None:
        """Refuse pins that no protocol can meet."""
        ceiling = self.brightest
        for j, pin in enumerate(self._intensities):
            floor, is_free = self._floor(j, [self.brightest]), pin is None and j != self._at_floor
            if (is_free and ceiling - floor < 1e-4) or (j > 0 and floor >= ceiling):
                raise ConfigError(
                    f"[plan] leaves no room for intensity {j + 1} of {self.size} between {floor:g} and {ceiling:g}. "
                    "Check intensities, extinction_db, min_intensity and max_intensity."
                )
            ceiling = ceiling if pin is None else pin
        if self.size == 2 and (dimmer := self._intensities[1]) is not None and dimmer < 1e-9:
            raise ConfigError("[plan] with two intensities, both must be above 0: vacuum cannot bound single photons.")

    def choice(self, point: Point) -> Choice:
        """The settings at a point."""
        coordinates = iter(point)
        intensities: list[float] = []
        ceiling = self.brightest
        for j, pin in enumerate(self._intensities):
            floor = self._floor(j, intensities)
            if j == self._at_floor:
                pin = floor
            elif pin is None:
                pin = floor + (ceiling - floor) * _folded(next(coordinates), _MARGIN, 1 - _MARGIN * (j > 0), 0.25)
            intensities.append(ceiling := pin)
        shares = [math.exp(_folded(next(coordinates), -_LOG_SHARE, _LOG_SHARE)) for _ in self._shared]
        scale = self._spare / (sum(shares) or 1)
        free = iter(shares)
        probabilities = [pin or next(free) * scale for pin in self._probabilities]
        sender = self.limits.key_probability or _chance(_folded(next(coordinates), *_LOG_ODDS))
        receiver = _chance(_folded(next(coordinates), *self._share_odds)) if self._share_odds else sender
        return Choice(intensities, probabilities, sender, self.limits.receiver_key_probability or receiver)

    def adopted(self, point: Point, share: float) -> Point:
        """A point of a space that differs from this one only in its receiver, whose share there was `share`."""
        dimmest = self._at_floor is not None
        sender = self._intensities.count(None) - dimmest + len(self._shared) + (not self.limits.key_probability)
        return point[:sender] + self._share_coordinate(math.log(share / (1 - share)))

    def _share_coordinate(self, log_odds: float) -> Point:
        return [_unfolded(log_odds, *self._share_odds)] if self._share_odds else []

    def starts(self, lean: float = LEAN) -> Iterator[Point]:
        """Points in the basins that links have: one intensity after another is the one sent most often.

        `lean` is their log-odds of the key basis.
        """
        for top, power in _SPACINGS[: 2 if self.size < 6 else None]:
            intensities: list[float] = []
            point, ceiling = [], self.brightest
            fixed = [j for j, pin in enumerate(self._intensities) if pin is not None or j == self._at_floor]
            for j, pin in enumerate(self._intensities):
                floor = self._floor(j, intensities)
                if j == self._at_floor:
                    pin = floor
                elif pin is None:
                    below = next((i for i in fixed if i > j), self.size) - j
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
                sender = [] if self.limits.key_probability else [_unfolded(lean, *_LOG_ODDS)]
                yield point + logs + sender + self._share_coordinate(lean)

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
        if self._intensities[-1] is None:
            leak = float(Context(digits, ROUND_UP).create_decimal(f"{self._ratio * intensities[0]:.12g}"))
            intensities[-1] = max(self._least, leak, 0.0 if self._at_floor else intensities[-1])
        if not self.admits(intensities):
            return None
        sender, receiver = (cut(p) if p < 0.9 else round(1 - cut(1 - p), 14) for p in (choice.sender, choice.receiver))
        sender = self.limits.key_probability or sender
        if not self._share_odds:
            receiver = self.limits.receiver_key_probability or sender
        elif min(receiver, 1 - receiver) <= self._least_share:
            return None
        return Choice(intensities, probabilities, sender, receiver)
