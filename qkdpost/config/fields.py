"""The fields of a record, by label. Readers, checks, sums and files all go by these tables.

To add a further kind of outcome, list it in OUTCOMES and give it a field in `model.record.Counts`.
"""

from qkdpost.config.protocol import BASES

BY_BIT = ("alice_ones", "bob_ones", "pulses_of_one")
"""How a basis's counts divide between its bits. These only check the settings, so a result leaves them out."""
OUTCOMES = ("cross_clicks", "plus_clicks", "minus_clicks", "followed", "cross_total", *BY_BIT)
"""What a basis may count beside its sifted detections. A journal stores them in this order, so new ones go last."""
SINGLE = ("leaked_bits", "followed", "cross_total")
"""A basis's counters that are one number. The others have one for each intensity."""
OPTIONAL = ("sent", "leaked_bits", *OUTCOMES)
"""A basis's counters that a record may lack."""
TIMES = ("time", "start", "end")
"""A record's fields that are seconds."""


def in_each_basis(*labels: str) -> tuple[str, ...]:
    """Full names, such as "X.errors", for each label in turn."""
    return tuple(f"{basis}.{label}" for label in labels for basis in BASES)


def label_of(name: str) -> str:
    """A field's name less its basis."""
    return name.rpartition(".")[2]
