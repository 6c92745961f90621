"""[protocol]: what the sender emits."""

import logging
import math
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from qkdpost.support.validation import Number, Numbers, Section

log = logging.getLogger(__name__)

Basis = Literal["X", "Z"]
BASES: tuple[Basis, Basis] = ("X", "Z")
MOST_INTENSITIES = 10
_DEFAULT_LABELS = {2: ["signal", "decoy"], 3: ["signal", "decoy", "vacuum"]}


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


Intensities = Annotated[Numbers, AfterValidator(_checked_intensities)]
Probabilities = Annotated[Numbers, AfterValidator(_normalised_probabilities)]


class BasisSettings(Section):
    """One basis's own source settings, in place of the shared ones."""

    intensities: Intensities | None = None
    probabilities: Probabilities | None = None


class Protocol(Section):
    """The source's settings. Every array in a record follows the order of `intensities`."""

    intensities: Intensities | None = None
    """Mean photon numbers, in any order."""
    probabilities: Probabilities | None = None
    """How often each intensity is chosen."""
    labels: list[str] | None = None
    """The intensities' names in files. By falling intensity, the default is signal, decoy and vacuum."""
    key_basis: Basis = "X"
    """The basis whose bits become key. The other is the test basis."""
    receiver_key_probability: Annotated[Number, Field(ge=1e-12, lt=1)] | None = None
    """Only for reported gains. The default is the sender's, as seen in `sent`."""
    X: BasisSettings | None = None
    Z: BasisSettings | None = None

    @model_validator(mode="after")
    def _complete_and_of_one_length(self) -> Self:
        for basis in BASES:
            intensities, probabilities = self.intensities_of(basis), self.probabilities_of(basis)
            if not intensities or not probabilities:
                missing = "probabilities" if intensities else "intensities"
                raise ValueError(f"{missing} is missing: give it under [protocol], or [protocol.X] and [protocol.Z]")
            if len(intensities) != len(probabilities):
                raise ValueError(f"{len(intensities)} intensities but {len(probabilities)} probabilities in {basis}")
        if len(self.intensities_of("X")) != len(self.intensities_of("Z")):
            raise ValueError("X and Z must have the same number of intensities")
        if self.labels is not None:
            distinct = {label.strip().casefold() for label in self.labels}
            if not len(distinct) == len(self.labels) == self.size:
                raise ValueError(f"labels must be {self.size} different names, one for each intensity")
        return self

    def intensities_of(self, basis: Basis) -> list[float]:
        own = self.X if basis == "X" else self.Z
        return (own.intensities if own else None) or self.intensities or []

    def probabilities_of(self, basis: Basis) -> list[float]:
        own = self.X if basis == "X" else self.Z
        return (own.probabilities if own else None) or self.probabilities or []

    @property
    def size(self) -> int:
        """The number of intensities, k."""
        return len(self.intensities_of("X"))

    @property
    def test_basis(self) -> Basis:
        return "Z" if self.key_basis == "X" else "X"

    def labels_of(self, basis: Basis) -> list[str] | None:
        """The intensities' names in record order, or None when there are over three and none were given."""
        if self.labels is not None or self.size not in _DEFAULT_LABELS:
            return self.labels
        intensities = self.intensities_of(basis)
        falling = sorted(intensities, reverse=True)
        return [_DEFAULT_LABELS[self.size][falling.index(value)] for value in intensities]
