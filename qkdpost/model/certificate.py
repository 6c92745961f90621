"""The proof that travels with a result of the renyi bound. docs/renyi.md and docs/receivers-proof.md define each term.

These classes fix only its shape. The core's checkers decide whether it proves anything.
"""

from functools import lru_cache
from typing import Annotated

from pydantic import Field

from qkdpost.config.receiver import Receiver
from qkdpost.core.receivers import certificate as for_receiver
from qkdpost.core.renyi import certificate as for_ideal
from qkdpost.core.renyi.certificate import Flaw, InvalidCertificate
from qkdpost.support.validation import Document

_IF_GIVEN = Field(exclude_if=lambda value: value is None)
_CROSS = ("key_cross", "test_cross")


class Weights(Document):
    """x for each kind of detection, in the order of the configured intensities."""

    key_right: tuple[float, ...]
    key_wrong: tuple[float, ...]
    test_right: tuple[float, ...]
    test_wrong: tuple[float, ...]
    key_cross: Annotated[tuple[float, ...] | None, _IF_GIVEN] = None
    """With a stated receiver: for the cross clicks of pulses sent in the key basis. They are 0 if it is active."""
    test_cross: Annotated[tuple[float, ...] | None, _IF_GIVEN] = None
    key_plus: Annotated[tuple[float, ...] | None, _IF_GIVEN] = None
    """With three states: for pulses sent in the key basis, and detected in the test basis as +."""
    key_minus: Annotated[tuple[float, ...] | None, _IF_GIVEN] = None


class Bet(Document):
    """One member of a family of weights that the settings fix."""

    design: tuple[int, ...]
    """Its index in the family."""
    prior: float
    """π, its share of the family's failure probability."""
    order: float
    """λ."""
    phase: float
    """r."""
    odds: Annotated[float | None, _IF_GIVEN] = None
    """ρ₀. With a stated receiver there is none."""
    weights: Weights


class Ranges(Document):
    """The least and the most that each intensity may be, in the key basis and in the test basis."""

    key: tuple[tuple[float, float], ...]
    test: tuple[tuple[float, float], ...]


class Certificate(Document):
    """Three bets, or for a stated receiver one. With the block's counts and settings, they prove its length."""

    ranges: Ranges
    power_tolerance: float
    receiver: Annotated[Receiver | None, _IF_GIVEN] = None
    """The [receiver] that the bet is valid for. It states the odds, so the three fields on those are then null."""
    odds_range: tuple[float, float] | None
    """ρ⁻ and ρ⁺: the odds of the key basis against the test basis that `low` and `high` leave possible."""
    main: Bet
    high: Bet | None
    low: Bet | None

    @classmethod
    def of(
        cls, given: for_ideal.Certificate | for_receiver.Certificate, receiver: Receiver | None = None
    ) -> "Certificate":
        """From the core's form."""
        fields = {"odds_range": None, "high": None, "low": None, "receiver": receiver} | given._asdict()
        bets = {name: fields[name] and _stored(fields[name]) for name in ("main", "high", "low")}
        return cls.model_validate(fields | bets | {"ranges": given.ranges._asdict()})

    def plain(self) -> for_ideal.Certificate | for_receiver.Certificate:
        """In the core's form. Raises InvalidCertificate if it mixes the fields of the two kinds."""
        tolerances, main = (for_ideal.Ranges(**dict(self.ranges)), self.power_tolerance), self.main
        if self.receiver is None and self.high and self.odds_range:
            low = _plain(self.low) if self.low else None
            return for_ideal.Certificate(*tolerances, self.odds_range, _plain(main), _plain(self.high), low)
        if self.receiver is None or self.high or self.low or self.odds_range or main.odds is not None:
            raise InvalidCertificate(Flaw.OTHER_RECEIVER)
        weights = {name: x or () for name, x in main.weights}
        weights |= {name: () for name in _CROSS if not self.receiver.passive and not any(weights[name])}
        bet = for_receiver.Bet(main.design, main.prior, main.order, main.phase, for_receiver.Outcomes(**weights))
        return for_receiver.Certificate(*tolerances, bet)


@lru_cache(maxsize=256)  # a steady link has the same few bets in every block
def _stored(bet: for_ideal.Bet | for_receiver.Bet) -> Bet:
    weights = {name: x for name, x in bet.weights._asdict().items() if x}
    if isinstance(bet, for_receiver.Bet):
        weights = dict.fromkeys(_CROSS, (0.0,) * len(bet.weights.key_right)) | weights
    return Bet.model_validate(bet._asdict() | {"weights": weights})


def _plain(bet: Bet) -> for_ideal.Bet:
    weights = {name: x for name, x in bet.weights if x is not None}
    if bet.odds is None or tuple(weights) != for_ideal.Weights._fields:
        raise InvalidCertificate(Flaw.OTHER_RECEIVER)
    return for_ideal.Bet(bet.design, bet.prior, bet.order, bet.phase, bet.odds, for_ideal.Weights(**weights))
