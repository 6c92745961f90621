"""[link]: the connection between the two machines of `qkdpost link`."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, StrictBool

from qkdpost.config.stream import ConfigPath, Endpoint
from qkdpost.support.validation import Section, Whole

MOST_IN_FLIGHT = 64


class Link(Section):
    """Where the two ends meet, and the secret by which they know each other."""

    endpoint: Endpoint
    """The sender binds it, and the receiver connects to it."""
    secret: ConfigPath = Field(default=Path("link.secret"), validate_default=True)
    """A file that is the same at both ends. `qkdpost link --new-secret FILE` makes one."""
    blocks_in_flight: Annotated[int, Field(ge=1, le=MOST_IN_FLIGHT), Whole] = 8
    """How many blocks the receiver corrects at once. More hide more of the network's delay, and take more memory."""
    followed: StrictBool = False
    """Where the hardware sifts: whether the receiver's file marks the detections that were followed in a hold-off."""
    most_keyless_blocks: Annotated[int, Field(ge=1, le=10**9), Whole] = 25
    """After so many blocks in a row without key, the link stops. Each of them uses up a little of the secret."""
