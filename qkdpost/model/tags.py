"""A receiver's time tags, as the readers give them to sifting."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Tags(NamedTuple):
    """Consecutive clicks. Their times never fall, here or from one stretch to the next."""

    times: NDArray[np.int64]
    """In picoseconds on the tagger's clock, with any wrap-around undone."""
    channels: NDArray[np.int16]
    """As the tagger numbers them."""
    progress: float | None = None
    """The fraction of the input that has been read."""


class Lost(NamedTuple):
    """A time in which clicks may have gone unrecorded. It stands between the tags before it and those after."""

    start: int
    """In picoseconds, like `end`."""
    end: int
    cause: str
    """Names the file and the place, such as that of an overflow."""
