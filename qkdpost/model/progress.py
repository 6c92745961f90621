"""How far the open block has come."""

from qkdpost.config.protocol import Basis
from qkdpost.model.result import Observed
from qkdpost.support.validation import Document


class Progress(Document):
    """The counts that no result covers yet."""

    block: int
    """The number that this block will have."""
    records: int
    sifted_length: int
    filled: int | float
    """Sifted bits, pulses or seconds so far, whichever the threshold counts."""
    threshold: int | float
    """0 if the whole run is one block."""
    unit: str
    observed: dict[Basis, Observed]

    @property
    def amount(self) -> str:
        """Such as "5,000 of 20,000", without the unit."""
        return " of ".join(
            f"{n:,}".removesuffix(".0") for n in (self.filled, self.threshold)[: 1 + bool(self.threshold)]
        )
