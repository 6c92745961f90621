"""What may make a detector click, before its dead time has had a say."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


class Cause(IntEnum):
    """Why a simulated tag is there."""

    LIGHT = 0
    DARK = 1
    AFTERPULSE = 2
    SYNC = 3


@dataclass(frozen=True)
class Events:
    """Arrays of one length."""

    time: NDArray[np.float64]
    """In picoseconds on the sender's clock, from the centre of the stretch's first pulse."""
    pulse: NDArray[np.int64]
    """The pulse whose light it is, or else the nearest, counted from the stretch's first."""
    output: NDArray[np.int64]
    """2 × the basis (X 0, Z 1) + the bit."""
    cause: NDArray[np.uint8]

    @classmethod
    def of(cls, time: Any, pulse: Any, output: Any, cause: Cause) -> Self:
        time = np.asarray(time, np.float64)
        outputs = np.broadcast_to(output, len(time)).astype(np.int64)
        return cls(time, np.asarray(pulse, np.int64), outputs, np.full(len(time), cause, np.uint8))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, chosen: NDArray[Any]) -> "Events":
        return Events(self.time[chosen], self.pulse[chosen], self.output[chosen], self.cause[chosen])

    def counted_from(self, pulse: int, period: float) -> "Events":
        return Events(self.time - pulse * period, self.pulse - pulse, self.output, self.cause)


NO_EVENTS = Events.of([], [], 0, Cause.DARK)
