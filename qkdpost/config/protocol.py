"""[protocol]: what the sender emits."""

import logging
import math
import operator
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from qkdpost.core.inputs import Pulses, Range, Receiver, Settings, Terms
from qkdpost.support.errors import shown
from qkdpost.support.validation import Number, Numbers, Section, plain

log = logging.getLogger(__name__)

Basis = Literal["X", "Z"]
BASES: tuple[Basis, Basis] = ("X", "Z")
MOST_INTENSITIES = 10
FAINT_SHARE = 0.05
"""Below this share of the brightest, the weakest intensity is only an upper limit. It is then a modulator's leak, which
labs know poorly, and taking it as exact would credit dark counts to single photons."""
_DEFAULT_LABELS = {2: ["signal", "decoy"], 3: ["signal", "decoy", "vacuum"]}


def other_basis(basis: Basis) -> Basis:
    return BASES[1 - BASES.index(basis)]


def basis_of(name: str) -> Basis:
    """The basis of a counter's full name, such as "X.errors"."""
    return BASES[name[0] == BASES[1]]


def _checked_intensities(values: list[float]) -> list[float]:
    if not 2 <= len(values) <= MOST_INTENSITIES:
        raise ValueError(f"the decoy method takes 2 to {MOST_INTENSITIES} intensities, not {len(values)}")
    for value in values:
        if not 0 <= value <= 10:
            raise ValueError(f"{value:g} is not a mean photon number between 0 and 10")
    for lower, higher in pairwise(sorted(values)):
        if higher - lower < 1e-9:
            raise ValueError(f"intensities must differ, but {higher:g} appears twice")
    if len(values) == 2 and min(values) < 1e-9:
        raise ValueError("with two intensities, both must be above 0: vacuum alone cannot bound single photons")
    return values


def _normalised_probabilities(values: list[float]) -> list[float]:
    for value in values:
        if not 1e-12 <= value < 1:
            raise ValueError(f"{value:g} is not a probability above 0 and below 1")
    total = math.fsum(values)
    if abs(total - 1) < 1e-12:
        return values
    # A wrong probability changes the key, so forgive only rounding to three decimals, or to two for equal shares.
    rounding = len(values) * (0.005 if len(set(values)) == 1 else 0.0005)
    if abs(total - 1) > rounding + 1e-12:
        raise ValueError(f"probabilities must sum to 1, but these sum to {total:.6g}")
    if abs(total - 1) > 1e-6:
        log.warning("The probabilities %s sum to %.6g; they were normalised to sum to 1.", values, total)
    return [value / total for value in values]


def _checked_tolerances(value: Any) -> Any:
    value = plain(value)
    for tolerance in value if isinstance(value, list | tuple) else [value]:
        if type(plain(tolerance)) not in (int, float) or not 0 <= tolerance < 1:
            raise ValueError(f"{shown(tolerance)} is not a relative error from 0 to below 1. For 5%, write 0.05")
    return value


def _checked_range(ends: list[float]) -> list[float]:
    if len(ends) != 2 or not 0 <= ends[0] <= ends[1] <= 20:
        raise ValueError(f"{shown(ends)} is not a range [least, most] of mean photon numbers from 0 to 20")
    return ends


def _three_or_four(value: Any) -> Any:
    if type(value := plain(value)) not in (int, float) or value not in (3, 4):
        raise ValueError(f"{shown(value)} is neither 3 nor 4. No bound covers other states, nor imperfect ones")
    return int(value)


States = Annotated[Literal[3, 4], BeforeValidator(_three_or_four)]
BasisProbability = Annotated[Number, Field(ge=1e-6, le=1 - 1e-6)]
Tolerance = Annotated[Number, BeforeValidator(_checked_tolerances)]
Tolerances = Annotated[Number | list[Number], BeforeValidator(_checked_tolerances)]
Ranges = Annotated[list[Annotated[Numbers, AfterValidator(_checked_range)]], BeforeValidator(plain)]
Intensities = Annotated[Numbers, AfterValidator(_checked_intensities)]
Probabilities = Annotated[Numbers, AfterValidator(_normalised_probabilities)]


def ranges_around(intensities: list[float], tolerance: float | list[float] | None) -> list[Range]:
    """The least and the most that each intensity may be, given a relative tolerance for all or for each."""
    tolerances = tolerance if isinstance(tolerance, list) else [tolerance or 0.0] * len(intensities)
    return [
        (0.0 if mu == min(intensities) < FAINT_SHARE * max(intensities) else mu * (1 - error), mu * (1 + error))
        for mu, error in zip(intensities, tolerances, strict=True)
    ]


def overlap(ranges: list[Range]) -> tuple[Range, Range] | None:
    """Two ranges that share a value, if any do."""
    return next(((dim, bright) for dim, bright in pairwise(sorted(ranges)) if dim[1] >= bright[0]), None)


class BasisSettings(Section):
    """One basis's own source settings, in place of the shared ones."""

    intensities: Intensities | None = None
    probabilities: Probabilities | None = None
    intensity_tolerance: Tolerances | None = None
    intensity_ranges: Ranges | None = None


class Protocol(Section):
    """The source's settings. Every array in a record follows the order of `intensities`."""

    intensities: Intensities | None = None
    """Mean photon numbers, in any order."""
    probabilities: Probabilities | None = None
    """How often each intensity is chosen."""
    intensity_tolerance: Tolerances | None = None
    """For bound = "renyi": how far any pulse's intensity may be off, relative. One number, or one for each."""
    intensity_ranges: Ranges | None = None
    """In place of intensity_tolerance: [least, most] for each intensity."""
    power_tolerance: Tolerance | None = None
    """For bound = "renyi": a further relative error that is common to all intensities, such as the power meter's."""
    labels: list[str] | None = None
    """The intensities' names in files. By falling intensity, the default is signal, decoy and vacuum."""
    key_basis: Literal["X", "Z", "both"] = "X"
    """The basis whose bits become key. The other is the test basis. With "both", a block gives a result for each."""
    paired: Annotated[StrictBool, Field(exclude_if=operator.not_)] = False
    """Only in results: this key is one of the two that key_basis = "both" gives."""
    states: Annotated[States, Field(exclude_if=lambda n: n == 4)] = 4
    """With 3, the test basis has only its bit 0, the state |+⟩. That needs [receiver]."""
    sender_key_probability: Annotated[BasisProbability | None, Field(exclude_if=operator.not_)] = None
    """Exactly how often the sender chooses the key basis, or with "both", X. [receiver] needs it."""
    receiver_key_probability: Annotated[Number, Field(ge=1e-12, lt=1)] | None = None
    """Only for reported gains, and without [receiver]. The default is the sender's, as seen in `sent`. With "both", it
    is that of X."""
    X: BasisSettings | None = None
    Z: BasisSettings | None = None

    @model_validator(mode="after")
    def _complete_and_of_one_length(self) -> Self:
        for basis in BASES:
            intensities, probabilities = self.intensities_of(basis), self.probabilities_of(basis)
            if not intensities or not probabilities:
                missing = "probabilities" if intensities else "intensities"
                hint = ". To plan without it, put the tolerances under [plan]" if self.states_tolerance else ""
                raise ValueError(
                    f"{missing} is missing: give it under [protocol], or [protocol.X] and [protocol.Z]{hint}"
                )
            if len(intensities) != len(probabilities):
                raise ValueError(f"{len(intensities)} intensities but {len(probabilities)} probabilities in {basis}")
        if len(self.intensities_of(BASES[0])) != len(self.intensities_of(BASES[1])):
            raise ValueError("X and Z must have the same number of intensities")
        if self.states == 3 and self.two_keys:
            raise ValueError('with states = 3 the test basis has one state and no bits, so key_basis cannot be "both"')
        if self.labels is not None:
            distinct = {label.strip().casefold() for label in self.labels}
            if not len(distinct) == len(self.labels) == self.size:
                raise ValueError(f"labels must be {self.size} different names, one for each intensity")
        return self

    @model_validator(mode="after")
    def _ranges_fit_the_intensities(self) -> Self:
        for section in self._sections():
            if section.intensity_tolerance is not None and section.intensity_ranges is not None:
                raise ValueError("give intensity_tolerance or intensity_ranges, not both")
            for name in ("intensity_tolerance", "intensity_ranges"):
                if isinstance(values := getattr(section, name), list) and len(values) != self.size:
                    raise ValueError(f"{name} has {len(values)} entries, but there are {self.size} intensities")
        for basis in BASES:
            ranges = self.ranges_of(basis)
            for mu, (least, most) in zip(self.intensities_of(basis), ranges, strict=True):
                if not least <= mu <= most:
                    raise ValueError(
                        f"the intensity {mu:g} of {basis} is outside its range [{least:g}, {most:g}]. "
                        "intensity_ranges follows the order of intensities"
                    )
            if pair := overlap(ranges):
                both = " and ".join(f"[{least:g}, {most:g}]" for least, most in pair)
                raise ValueError(f"the intensity ranges {both} of {basis} overlap, so the two cannot be told apart")
        return self

    def _sections(self) -> list["Protocol | BasisSettings"]:
        return [self, *filter(None, (self.X, self.Z))]

    def ranges_of(self, basis: Basis) -> list[Range]:
        """The least and the most that each intensity may be, before `power_tolerance`, as `renyi` takes them."""
        own: BasisSettings | None = getattr(self, basis)
        section = own if own and (own.intensity_ranges or own.intensity_tolerance is not None) else self
        if section.intensity_ranges:
            return [(least, most) for least, most in section.intensity_ranges]
        return ranges_around(self.intensities_of(basis), section.intensity_tolerance)

    @property
    def states_tolerance(self) -> bool:
        """Whether any setting says that an intensity may differ from its configured value."""
        for section in self._sections():
            tolerance = section.intensity_tolerance
            if any(tolerance if isinstance(tolerance, list) else [tolerance]):
                return True
            if any(least < most for least, most in section.intensity_ranges or ()):
                return True
        return bool(self.power_tolerance)

    def without_tolerances(self) -> "Protocol":
        """The same source, taken to have exactly its configured intensities."""
        exact = {"intensity_tolerance": None, "intensity_ranges": None}
        bases: dict[str, Any] = {b: own.model_copy(update=exact) for b in BASES if (own := getattr(self, b))}
        return self.model_copy(update={**exact, **bases, "power_tolerance": None})

    def intensities_of(self, basis: Basis) -> list[float]:
        own: BasisSettings | None = getattr(self, basis)
        return (own.intensities if own else None) or self.intensities or []

    def probabilities_of(self, basis: Basis) -> list[float]:
        own: BasisSettings | None = getattr(self, basis)
        return (own.probabilities if own else None) or self.probabilities or []

    @property
    def size(self) -> int:
        """The number of intensities, k."""
        return len(self.intensities_of(BASES[0]))

    @property
    def key_bases(self) -> tuple[Basis, ...]:
        """The bases that give key, in the order of their results."""
        return BASES if self.key_basis == "both" else (self.key_basis,)

    @property
    def key(self) -> Basis:
        """The key basis, or with "both" that of a block's first result."""
        return self.key_bases[0]

    @property
    def test_basis(self) -> Basis:
        return other_basis(self.key)

    @property
    def two_keys(self) -> bool:
        """Whether the test basis gives key too, so that each key pays for announcing its errors."""
        return self.paired or self.key_basis == "both"

    def for_key(self, basis: Basis) -> "Protocol":
        """The settings of one basis's key. Each side's share of the key basis follows it."""
        shares = {name: getattr(self, name) for name in ("sender_key_probability", "receiver_key_probability")}
        if basis != self.key:
            shares = {name: share and 1 - share for name, share in shares.items()}
        return self.model_copy(update={"key_basis": basis, "paired": self.two_keys, **shares})

    def plain(self, terms: Terms, receiver: Receiver | None = None) -> Settings:
        """The settings of one key, as the core takes them."""
        key, test = (
            Pulses(tuple(self.intensities_of(b)), tuple(self.probabilities_of(b)), tuple(self.ranges_of(b)))
            for b in (self.key, self.test_basis)
        )
        sender = self.sender_key_probability or 0.0, self.states == 3
        return Settings(key, test, self.power_tolerance or 0.0, self.two_keys, terms, receiver, *sender)

    def labels_of(self, basis: Basis) -> list[str] | None:
        """The intensities' names in record order, or None when there are over three and none were given."""
        if self.labels is not None or self.size not in _DEFAULT_LABELS:
            return self.labels
        intensities = self.intensities_of(basis)
        falling = sorted(intensities, reverse=True)
        return [_DEFAULT_LABELS[self.size][falling.index(value)] for value in intensities]
