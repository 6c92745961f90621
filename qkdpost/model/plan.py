"""What the planner returns."""

from typing import Any, Literal

from pydantic import Field

from qkdpost.config.channel import Channel
from qkdpost.config.protocol import Basis
from qkdpost.config.receiver import Receiver
from qkdpost.config.security import BoundName
from qkdpost.support.validation import Document

SHIFT = 0.01
"""The relative error in an intensity whose harm a plan states."""
Imperfection = Literal[
    "efficiency_mismatch",
    "efficiency_tolerance",
    "key_share",
    "key_share_tolerance",
    "dark_count_mismatch",
    "dark_count_tolerance",
    "passive_choice",
    "three_states",
    "intensity_tolerance",
    "power_tolerance",
]


class Sensitivity(Document):
    """What one intensity of a plan asks of the source."""

    intensity: float
    extinction_db: float | None
    """How far it lies below the brightest. None for an intensity of exactly 0."""
    if_brighter: int
    """A block's unearned bits if it is really 1% brighter: those given, less those that the same counts earn."""
    if_dimmer: int
    """Likewise."""


class Cost(Document):
    """The key that mending one imperfection alone would gain, with the settings planned again."""

    imperfection: Imperfection
    rate: float
    """Secure bits per pulse once it is mended."""
    gain: float | None
    """That over the plan's rate, less 1. None if the plan has no key."""
    receiver_key_probability: float | None
    """The receiver's share of the key basis once it is mended, if there is key."""


class Fit(Document):
    """How a run's own settings do on the channel that was fitted to it."""

    key_probability: float
    receiver_key_probability: float
    rate: float
    """Secure bits per pulse with the run's settings, to compare with a plan's."""
    secure_length: int
    """What the run's blocks really gave, in all."""
    sifted_length: int
    pulses: int | None
    misfit: float
    """The largest relative gap between a counter and the model, beyond three standard deviations."""


class Course(Document):
    """A whole pass against time, in a few hundred intervals."""

    edges: list[float]
    """Seconds, as in the profile. There is one more of these than there are intervals."""
    loss_db: list[float]
    """The loss of each interval's mean transmittance, with extra_loss_db."""
    error_rate: list[float]
    """In the key basis, at the plan's settings. Without key, at an intensity of 0.5."""


class Plan(Document):
    """The best settings found, and what a block with exactly their expected counts gives. Without key, no settings.

    Example:
        >>> import qkdpost
        >>> best = qkdpost.plan({"channel": {"loss_db": 20}, "block": {"seconds": 600}})
        >>> best.block_text, best.bits_per_second == best.secure_length / 600
        ('600 seconds', True)
    """

    format: Literal[1] = 1
    """The version of these fields."""
    rate: float = 0.0
    """Secure bits per pulse."""
    secure_length: int = 0
    """Secure bits per block. With key_basis = "both", this and sifted_length are the sums over both bases."""
    secure_lengths: dict[Basis, int] | None = None
    """With key_basis = "both", each basis's own."""
    window: tuple[float, float] | None = None
    """For a pass: the start and the end of the time to keep, in the profile's seconds."""
    whole_pass_length: int | None = None
    """For a pass: the secure bits that the same settings give if all of it is kept."""
    pulses: int | None = None
    """The pulses that one block takes."""
    intensities: list[float] | None = None
    """Mean photon numbers, brightest first."""
    probabilities: list[float] | None = None
    """How often each intensity is sent."""
    intensity_tolerance: float | list[float] | None = None
    """The tolerances that the plan allows for."""
    power_tolerance: float | None = None
    """Likewise."""
    eps_sec: float | None = None
    """The block's. Under kappa, this is the value to configure for renyi, which runs only with a fixed one."""
    key_probability: float | None = None
    """How often the sender chooses the key basis, or with "both", X."""
    receiver_key_probability: float | None = None
    """How often the receiver does."""
    extinction_db: float | None = None
    """How far the dimmest intensity lies below the brightest. None also if it is exactly 0."""
    sensitivity: list[Sensitivity] | None = None
    """For each intensity: its `extinction_db`, and a block's unearned bits `if_brighter` or `if_dimmer` by 1%."""
    costs: list[Cost] | None = None
    """With [receiver], and not in a sweep: each `imperfection`, with the `rate` and the relative `gain` that mending it
    alone would bring, largest first."""
    sifted_length: int | None = None
    """The key basis's detections in one block."""
    seconds: float | None = None
    """The time that one block takes at the channel's clock_hz."""
    error_rate: float | None = None
    """In the key basis."""
    phase_error: float | None = None
    """The bound on it. With two keys, the larger."""
    record: dict[Basis, dict[str, list[int]]] | None = None
    """The block's counts, which `qkdpost.secure_length` takes."""
    reason: str | None = None
    """Why there is no key."""
    smallest_block: int | float | None = None
    """Without key, the smallest block that would give some, in `block_unit`: to two digits, or for passes roughly."""
    warnings: list[str] = Field(default_factory=list)
    """About the bound, the settings or the fit."""
    bound: BoundName
    """The bound that was planned for."""
    intensity_count: int
    """How many intensities were planned for."""
    key_basis: Literal["X", "Z", "both"]
    """As in [protocol]."""
    states: Literal[3, 4] = 4
    """Likewise."""
    receiver: Receiver | None = None
    """The [receiver] that was planned for, with the plan's key_share."""
    block_size: int | float
    """In `block_unit`."""
    block_unit: str
    """One of "sifted bits", "pulses", "seconds" and "passes"."""
    channel: Channel
    """The link that was planned for."""
    course: Course | None = None
    """For a pass: what its plot shows."""
    fit: Fit | None = None
    """For a plan from a recorded run."""
    improvement: float | None = None
    """The plan's rate over the fit's, where the run's own settings give key."""

    @property
    def block_text(self) -> str:
        """The block's size with its unit, such as "1,000,000 sifted bits"."""
        return f"{self.block_size:,}".removesuffix(".0") + f" {self.block_unit}"

    @property
    def unearned_share(self) -> float | None:
        """The most unearned key that an error of 1% in one intensity brings, over `secure_length`."""
        if not self.sensitivity:
            return None
        return max(max(one.if_brighter, one.if_dimmer) for one in self.sensitivity) / self.secure_length

    @property
    def protocol(self) -> dict[str, Any]:
        """The plan's settings as a [protocol] section."""
        names = "intensities probabilities intensity_tolerance power_tolerance key_basis".split()
        section = {name: value for name in names if (value := getattr(self, name))}
        if self.receiver:
            return section | {"states": self.states, "sender_key_probability": self.key_probability}
        return section | {"receiver_key_probability": self.receiver_key_probability}

    @property
    def bits_per_second(self) -> float:
        """Secure bits per second at the channel's clock_hz. For a pass, that is within the window."""
        return self.secure_length / self.seconds if self.seconds else 0.0
