"""How far the open block has come."""

from pydantic import BaseModel, ConfigDict

from qkdpost.config.protocol import Basis
from qkdpost.model.result import Observed


class Progress(BaseModel):
    """The counts that no result covers yet."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    block: int
    """The number that this block will have."""
    records: int
    sifted_length: int
    filled: int
    """Sifted bits or pulses so far, whichever the threshold counts."""
    threshold: int
    unit: str
    observed: dict[Basis, Observed]
