"""Why a run cannot be sifted."""

from enum import StrEnum, auto

from qkdpost.support.errors import InputError


class Blunder(StrEnum):
    """The code of a refusal."""

    NO_CLICKS = auto()
    NO_PULSES = auto()
    NO_SYNC = auto()
    WRONG_PERIOD = auto()
    OTHER_PATTERN = auto()
    SWAPPED_CHANNELS = auto()
    INVERTED_BASIS = auto()
    SLIP = auto()
    NOTHING_LEFT = auto()
    NO_BASES = auto()
    UNKNOWN_BYTE = auto()
    FOURTH_STATE = auto()
    THREE_STATES = auto()
    SHORT_HOLD_OFF = auto()
    NOT_SHARED = auto()


class SiftingError(InputError):
    """An InputError for a run whose tags, pattern and settings do not fit together. Its `blunder` is the cause's code.

    Example:
        After the example of `sift`:

        >>> wrong = config | {"sifting": config["sifting"] | {"period_ps": 12_500}}
        >>> try:
        ...     qkdpost.sift(wrong, pulses="pulses.npy", tags="tags.npz", output="again")
        ... except qkdpost.SiftingError as error:
        ...     print(error.blunder)
        wrong_period
    """

    def __init__(self, message: str, blunder: Blunder | None = None) -> None:
        super().__init__(message)
        self.blunder = blunder
