"""What the planner returns."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from qkdpost.config.channel import Channel
from qkdpost.config.protocol import Basis
from qkdpost.config.security import BoundName


class _Document(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True)


class Fit(_Document):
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


class Plan(_Document):
    """The best settings found, and what a block with exactly their expected counts gives. Without key, no settings."""

    format: Literal[1] = 1
    rate: float = 0.0
    """Secure bits per pulse."""
    secure_length: int = 0
    pulses: int | None = None
    """The pulses that one block takes."""
    intensities: list[float] | None = None
    probabilities: list[float] | None = None
    intensity_tolerance: float | list[float] | None = None
    """The tolerances that the plan allows for."""
    power_tolerance: float | None = None
    eps_sec: float | None = None
    """The block's. Under kappa, this is the value to configure for renyi, which runs only with a fixed one."""
    key_probability: float | None = None
    """How often the sender chooses the key basis."""
    receiver_key_probability: float | None = None
    sifted_length: int | None = None
    seconds: float | None = None
    """The time that one block takes at the channel's clock_hz."""
    error_rate: float | None = None
    """In the key basis."""
    phase_error: float | None = None
    record: dict[Basis, dict[str, list[int]]] | None = None
    """The block's counts, which `qkdpost.secure_length` takes."""
    reason: str | None = None
    """Why there is no key."""
    smallest_block: int | None = None
    """Without key, the smallest block that would give some, to two digits and in `block_unit`."""
    warnings: list[str] = []
    bound: BoundName
    intensity_count: int
    key_basis: Basis
    block_size: int
    block_unit: str
    channel: Channel
    fit: Fit | None = None
    """For a plan from a recorded run."""
    improvement: float | None = None
    """The plan's rate over the fit's, where the run's own settings give key."""
