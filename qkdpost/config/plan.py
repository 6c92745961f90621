"""[plan]: what the planner may choose."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from qkdpost.config.protocol import MOST_INTENSITIES, BasisProbability, Probabilities, States, Tolerance, Tolerances
from qkdpost.support.errors import shown
from qkdpost.support.validation import Number, Section, plain, whole

LEAST_PROBABILITY = 1e-6
USUAL_EXTINCTION_DB = 30.0


def _pins(values: Any) -> list[float | str]:
    if not isinstance(values := plain(values), list | tuple):
        raise ValueError(f'should be a list of numbers and "free", not {shown(values)}')
    _checked_size(len(values))
    for value in values:
        if value != "free" and not (type(plain(value)) in (int, float) and 0 <= value <= 10):
            raise ValueError(f'{shown(value)} is neither "free" nor a number from 0 to 10')
    return [value if value == "free" else float(value) for value in values]


def _checked_size(size: int) -> int:
    if not 2 <= size <= MOST_INTENSITIES:
        raise ValueError(f"the decoy method takes 2 to {MOST_INTENSITIES} intensities, not {shown(size)}")
    return size


def _size_or_pins(value: Any) -> list[float | str]:
    return _pins(value if isinstance(plain(value), list | tuple) else ["free"] * _checked_size(whole(value)))


def _shares(values: Any) -> Sequence[float | str]:
    """With none free, these are a protocol's probabilities, and are checked and normalised as those are."""
    pins = _pins(values)
    return pins if "free" in pins else TypeAdapter(Probabilities).validate_python(pins)


Pins = list[float | Literal["free"]]


class PlanLimits(Section):
    """What the hardware fixes. The planner chooses the rest."""

    intensities: Annotated[Pins, BeforeValidator(_size_or_pins, json_schema_input_type=int | Pins)] | None = None
    """How many there are; or a list of them, brightest first, with "free" for each that the planner may choose."""
    probabilities: Annotated[Pins, BeforeValidator(_shares)] | None = None
    """A list in the same order, with "free" likewise."""
    extinction_db: Annotated[Number, Field(ge=3, le=90)] | None = None
    """How far the modulator can dim the brightest intensity: 30 dB, unless min_intensity or a pin says otherwise. The
    dimmest intensity lies that far down, unless it is pinned. With two intensities it is only a limit."""
    min_intensity: Annotated[Number, Field(ge=0, le=10)] | None = None
    """The same limit as a mean photon number. With extinction_db too, the higher one holds."""
    max_intensity: Annotated[Number, Field(ge=1e-4, le=10)] = 1.0
    """The upper limit of the brightest intensity, unless that is pinned."""
    intensity_tolerance: Tolerances | None = None
    """For renyi: as in [protocol], whose own applies without this. A list runs from the brightest down."""
    power_tolerance: Tolerance | None = None
    """Likewise."""
    key_basis: Literal["X", "Z", "both"] | None = None
    """As in [protocol], whose own applies without this."""
    states: States | None = None
    """Likewise."""
    key_probability: BasisProbability | None = None
    """Pins how often the sender chooses the key basis."""
    receiver_key_probability: BasisProbability | None = None
    """Pins the receiver's choice, as a passive splitter does. By default it follows the sender's. With
    [receiver] it is free, unless that is passive and states its key_share."""

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        if self.intensities and self.probabilities and len(self.intensities) != len(self.probabilities):
            raise ValueError(f"{len(self.intensities)} intensities but {len(self.probabilities)} probabilities")
        if self.min_intensity and self.min_intensity >= self.max_intensity:
            raise ValueError(f"min_intensity ({self.min_intensity:g}) must be below max_intensity")
        for brighter, dimmer in pairwise(value for value in self.intensities or () if value != "free"):
            if brighter - dimmer < 1e-9:
                raise ValueError(f"list intensities brightest first, each once: {dimmer:g} follows {brighter:g}")
        pinned = [value for value in self.probabilities or () if value != "free"]
        for value in pinned:
            if not LEAST_PROBABILITY <= value < 1:
                raise ValueError(f"{value:g} is not a probability from {LEAST_PROBABILITY:g} to below 1")
        if "free" in (self.probabilities or ()) and math.fsum(pinned) > 0.999:
            raise ValueError(f'the pinned probabilities sum to {math.fsum(pinned):g}, which leaves none for "free"')
        return self
