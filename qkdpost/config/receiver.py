"""[receiver]: the calibration of a receiver that is not ideal."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from qkdpost.config.protocol import BASES, Basis, BasisProbability, Protocol, Tolerance, other_basis
from qkdpost.config.security import Security
from qkdpost.core import inputs
from qkdpost.support.errors import shown
from qkdpost.support.validation import BLANK, Number, Section, plain

ONE_TEST_DETECTOR = (
    "The proof needs a detector for both outcomes of each basis. It does not cover a time-bin receiver with one test "
    "detector, which infers the other outcome from side bins."
)
_FORMS = "Give one number, or a table such as { Z = [0.78, 0.74], X = [0.80, 0.70] }, for bit 0 and bit 1"
_MOST_EFFICIENCY = 100
"""Only ratios matter, so percentages do as well as fractions."""


def _known_choice(value: Any) -> Any:
    if value not in ("passive", "active"):
        raise ValueError(
            f'{shown(value)} is neither "passive" (a beam splitter) nor "active" (a switch). {ONE_TEST_DETECTOR}'
        )
    return value


def _pair(value: Any) -> Any:
    if not isinstance(value := plain(value), list | tuple) or len(value) != 2:
        raise ValueError(f"{shown(value)} is not a pair of numbers, for bit 0 and bit 1. {ONE_TEST_DETECTOR}")
    if BLANK in value:
        raise ValueError(f'it is still a blank ("{BLANK}"). Fill it in')
    return value


Pair = Annotated[tuple[Number, Number], BeforeValidator(_pair)]


class Detectors(Section):
    """A figure for each basis's two detectors: that of the bit 0, and that of 1."""

    X: Pair
    Z: Pair

    @property
    def all(self) -> tuple[float, ...]:
        return *self.X, *self.Z


def _for_each_detector(value: Any) -> Any:
    value = plain(value)
    if type(value) in (int, float):
        value = [value, value]
    if isinstance(value, list | tuple) and len(value) <= 2:
        return dict.fromkeys(BASES, value)
    if not isinstance(value, dict | Detectors):
        raise ValueError(f"{shown(value)} does not say which detector is which. {_FORMS}")
    return value


EachDetector = Annotated[
    Detectors, BeforeValidator(_for_each_detector, json_schema_input_type=Detectors | tuple[float, float] | float)
]


class Receiver(Section):
    """The receiver as it was measured. With this section the bound is renyi, and holds for any device within it."""

    choice: Annotated[Literal["passive", "active"], BeforeValidator(_known_choice)]
    """"passive" is a beam splitter and a detector for each outcome. "active" is a switch and two detectors."""
    key_share: BasisProbability | None = None
    """The splitter's share to the key arm, or how often the switch takes the key basis. With key_basis = "both", it is
    that of X. Only a config for `plan` may leave it out."""
    key_share_tolerance: Annotated[Number, Field(ge=0, lt=0.5)] = 0.0
    """How far a splitter's share may be off, absolute."""
    efficiencies: EachDetector
    """Each detector's, with all loss in its path. One number may stand for all, and if active, one pair for both
    bases. Only their ratios matter."""
    efficiency_tolerance: Tolerance = 0.0
    """How far each may be off, relative."""
    dark_counts: EachDetector
    """The chance that each detector clicks in one pulse's gate with no light, in the same forms."""
    dark_count_tolerance: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """How far each may be off, relative."""

    @model_validator(mode="before")
    @classmethod
    def _four_detectors_if_passive(cls, data: Any) -> Any:
        for name in ("efficiencies", "dark_counts") if isinstance(data, dict) else ():
            if data.get("choice") == "passive" and isinstance(plain(data.get(name)), list | tuple):
                raise ValueError(f"a passive receiver has four detectors, so {name} cannot be one list. {_FORMS}")
        return data

    @model_validator(mode="after")
    def _within_the_proof(self) -> Self:
        for efficiency in self.efficiencies.all:
            if not 1e-12 <= efficiency <= _MOST_EFFICIENCY:
                why = f". {ONE_TEST_DETECTOR}" if efficiency == 0 else ""
                raise ValueError(f"the efficiency {efficiency:g} is not above 0 and at most {_MOST_EFFICIENCY}{why}")
        if min(self.dark_counts.all) < 0:
            raise ValueError(f"dark_counts has {min(self.dark_counts.all):g}, which is negative")
        if (dark := 2 * (max(self.dark_counts.X) + max(self.dark_counts.Z)) * (1 + self.dark_count_tolerance)) >= 1:
            raise ValueError(
                f"dark_counts would put {dark:.3g} dark clicks in each pulse. Give the chance for one pulse: the "
                "counts per second times the gate's length in seconds"
            )
        if self.key_share_tolerance and not self.passive:
            raise ValueError("key_share_tolerance is for a passive receiver. A switch must have exactly key_share")
        if self.key_share and self.key_share_tolerance >= min(self.key_share, 1 - self.key_share):
            raise ValueError(
                f"key_share {self.key_share:g} ± {self.key_share_tolerance:g} could leave one arm without light"
            )
        return self

    @property
    def passive(self) -> bool:
        return self.choice == "passive"

    def for_other_key(self) -> "Receiver":
        """The same device, with the test basis as its key basis."""
        return self.model_copy(update={"key_share": self.key_share and 1 - self.key_share})

    def plain(self, key_basis: Basis) -> inputs.Receiver:
        """These settings as the core takes them."""
        key, test = (
            inputs.Arm(getattr(self.efficiencies, basis), getattr(self.dark_counts, basis))
            for basis in (key_basis, other_basis(key_basis))
        )
        tolerances = self.key_share_tolerance, self.efficiency_tolerance, self.dark_count_tolerance
        return inputs.Receiver(self.passive, self.key_share or 0.0, key, test, *tolerances)


def check_with_security(security: Security) -> None:
    """Raise a ValueError for a [security] that cannot go with a [receiver]."""
    if security.bound != "renyi":
        raise ValueError(
            f'[security] bound = "{security.bound}" is proved only for an ideal receiver, so it cannot go with '
            '[receiver]. Set bound = "renyi", or leave it out'
        )
    if security.vacuum_key:
        raise ValueError("[receiver] gives no key from empty pulses, so [security] vacuum_key cannot be true")


def check_with_protocol(receiver: Receiver | None, protocol: Protocol) -> None:
    """Raise a ValueError unless these two sections say all that a length needs, and agree."""
    if receiver is None:
        if protocol.states == 3:
            raise ValueError(
                "[protocol] states = 3 needs a [receiver] section, since every other bound assumes four states. "
                "`qkdpost init` writes one to fill in"
            )
        return
    if receiver.key_share is None:
        raise ValueError("[receiver] key_share is missing. Only `qkdpost plan` can choose it")
    if protocol.sender_key_probability is None:
        raise ValueError("[receiver] needs [protocol] sender_key_probability: how often the key basis is sent")
    if (share := protocol.receiver_key_probability) and abs(share - receiver.key_share) > 1e-9:
        raise ValueError(
            f"[protocol] receiver_key_probability ({share:g}) contradicts [receiver] key_share "
            f"({receiver.key_share:g}). Leave the first out"
        )
