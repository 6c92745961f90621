"""[block]: when a block closes."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from qkdpost.support.validation import Section, Whole


class Block(Section):
    """When a block closes."""

    sifted_bits: Annotated[int, Field(ge=1, le=10**15), Whole] | None = None
    """Key-basis detections: 1,000,000, unless this or pulses is given."""
    pulses: Annotated[int, Field(ge=1, le=2**63 - 1), Whole] | None = None
    """Pulses sent in both bases. Records must then have `sent`."""

    @model_validator(mode="before")
    @classmethod
    def _default_threshold(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("sifted_bits") is None and data.get("pulses") is None:
            return {**data, "sifted_bits": 1_000_000}
        return data

    @model_validator(mode="after")
    def _one_threshold(self) -> Self:
        if self.sifted_bits and self.pulses:
            raise ValueError("give sifted_bits or pulses, not both")
        return self

    @property
    def threshold(self) -> int:
        return self.pulses or self.sifted_bits or 0

    @property
    def unit(self) -> str:
        return "pulses" if self.pulses else "sifted bits"
