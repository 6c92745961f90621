"""The settings that both halves go by, with times in periods of the sender's clock.

A state is 2 × the basis (X 0, Z 1) + the bit. A pulse's code is 4 × its intensity's index + its state. A detector is
numbered by the state that it reads, or by its bit in X where a switch serves both bases with two.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Config, Protocol
from qkdpost.config.sifting import Sifting, check_for_sifting
from qkdpost.support.errors import ConfigError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Bytes = NDArray[Any]
"""Of np.uint8. NumPy's annotations lose that type at the first shift or mask."""
Flags = NDArray[np.bool_]

MOST_RATE_ERROR = 60e-6
"""How far the sender's rate may be from the nominal one, by the tagger's clock."""
FURTHEST = 2**24
"""The most pulses by which the search for an offset strays from where it starts."""
ROUND_PULSES = 256
"""A message's range of pulses ends at a multiple of this where it could otherwise give a click's time away."""
_RECORDS_A_BLOCK = 100
_FEWEST_A_RECORD, _MOST_A_RECORD, _FEWEST_PULSES = 100, 20_000, 4096


@dataclass(frozen=True)
class Setup:
    """A config that has all that sifting needs."""

    config: Config
    sifting: Sifting

    @classmethod
    def of(cls, config: Config) -> "Setup":
        if config.sifting is None:
            raise ConfigError(
                "the config has no [sifting] section. It needs period_ps, gate_ps, hold_off_ns, channels."
            )
        try:
            check_for_sifting(config.sifting, config.protocol, config.receiver)
        except ValueError as error:
            raise ConfigError(str(error)) from None
        return cls(config, config.sifting)

    @property
    def protocol(self) -> Protocol:
        return self.config.protocol

    @property
    def period(self) -> float:
        """In picoseconds."""
        return self.sifting.period_ps

    @property
    def gate(self) -> float:
        return self.sifting.gate_ps / self.period

    @property
    def hold_off(self) -> float:
        return self.sifting.hold_off_ns * 1000 / self.period

    @cached_property
    def held(self) -> int:
        """How many pulses a click inside a gate drops: those that open within the hold-off after that gate closes."""
        return max(math.ceil(self.hold_off + self.gate - 1e-9) - 1, 0)

    @property
    def preamble(self) -> int:
        return self.sifting.preamble_pulses or 0

    @property
    def switched(self) -> bool:
        return self.sifting.channels.switched

    @property
    def channels(self) -> tuple[int, ...]:
        """Each detector's channel on the tagger."""
        channels = self.sifting.channels
        return channels.X if self.switched else (*channels.X, *channels.Z)

    @cached_property
    def states(self) -> Bytes:
        """The state that each detector reads, while the switch is at X and while it is at Z."""
        if not self.switched:
            return np.array([range(4)] * 2, np.uint8)
        return np.array([[0, 1], [2 + self.sifting.channels.Z.index(own) for own in self.channels]], np.uint8)

    @property
    def given_delays(self) -> Floats | None:
        delays = self.sifting.delays_ps
        return np.array((*delays.X, *delays.Z)[: len(self.channels)]) / self.period if delays else None

    @cached_property
    def key_bases(self) -> list[int]:
        return [BASES.index(basis) for basis in self.protocol.key_bases]

    @cached_property
    def codes(self) -> int:
        """How many codes there are."""
        return 4 * self.protocol.size

    @cached_property
    def disclosed(self) -> Bytes:
        """For each code, the symbol that may be announced. A key basis's bit is left out: its symbol is one from
        `codes` on, that of the bit 0."""
        codes = np.arange(self.codes)
        return np.where(np.isin(codes >> 1 & 1, self.key_bases), self.codes + (codes & ~1), codes).astype(np.uint8)

    @property
    def no_pulse(self) -> int:
        """The symbol for a pulse that does not exist, or is not published."""
        return 2 * self.codes

    @property
    def record_detections(self) -> int:
        """The most detections in a record, so that a block closes within about 1% of its threshold."""
        share = (self.config.block.sifted_bits or math.inf) / _RECORDS_A_BLOCK
        return int(min(max(share, _FEWEST_A_RECORD), _MOST_A_RECORD))

    @property
    def record_pulses(self) -> int:
        """The most pulses that a record spans."""
        block = self.config.block
        pulses = block.pulses or (block.seconds or math.inf) * 1e12 / self.period
        return int(min(max(pulses / _RECORDS_A_BLOCK, _FEWEST_PULSES), 2**44))


def state_name(state: int) -> str:
    return f"{BASES[state >> 1]} bit {state & 1}"


def wrapped(positions: Floats) -> Floats:
    """The distances from the nearest whole numbers, from −1/2 to 1/2."""
    return np.asarray(positions - np.rint(positions))
