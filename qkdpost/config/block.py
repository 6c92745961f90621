"""[block]: when a block closes."""

from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, model_validator

from qkdpost.support.validation import Number, Section, Whole

_RULES = ("sifted_bits", "pulses", "seconds", "whole_run")


class Block(Section):
    """When a block closes. Give one of these."""

    sifted_bits: Annotated[int, Field(ge=1, le=10**15), Whole] | None = None
    """Key-basis detections, or those of both bases if both give key: 1,000,000, unless another rule is given."""
    pulses: Annotated[int, Field(ge=1, le=2**63 - 1), Whole] | None = None
    """Pulses sent in both bases. Records must then have `sent`."""
    seconds: Annotated[Number, Field(ge=1e-9, le=1e12)] | None = None
    """A block holds the records of so long from its first. Records must then have `time`."""
    whole_run: StrictBool | None = None
    """The run is one block, which closes at the end of the input."""

    @model_validator(mode="before")
    @classmethod
    def _default_threshold(cls, data: Any) -> Any:
        if isinstance(data, dict):
            data = {key: value for key, value in data.items() if not (key == "whole_run" and value is False)}
            if all(data.get(rule) is None for rule in _RULES):
                return {**data, "sifted_bits": 1_000_000}
        return data

    @model_validator(mode="after")
    def _one_threshold(self) -> Self:
        if len(given := [rule for rule in _RULES if getattr(self, rule)]) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both")
        return self

    @property
    def threshold(self) -> int:
        """The count at which a block closes, or 0 if it closes on no count."""
        return self.pulses or self.sifted_bits or 0

    @property
    def unit(self) -> str:
        return "pulses" if self.pulses else "seconds" if self.seconds else "sifted bits"
