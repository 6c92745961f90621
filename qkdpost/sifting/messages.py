"""All that passes between the two halves. It is public: there are no times, no key bits and no double clicks in it.

To find its place, the receiver sends a `Request` and gets symbols (see `Setup.disclosed`). Then, for each stretch of
pulses, it sends an `Announcement`, gets a `Reply`, and sends the `Outcomes`. `tally.counts_of` turns those three into
records, at either end.
"""

from typing import NamedTuple

from qkdpost.sifting.setup import Bytes, Integers

CROSS = 2
"""Stands in the place of a basis where both bases' detectors clicked."""


class Greeting(NamedTuple):
    """What the sender says first."""

    source: str
    """A name for the run."""
    pulses: int | None
    """How many were sent, or None if the pattern is played again and again."""
    repeats: bool
    """Whether the pattern repeats, as declared or in itself."""


class Request(NamedTuple):
    """Asks for the symbols of some pulses that have already arrived. Only the preamble's have key-basis bits."""

    first: int
    stop: int


class Announcement(NamedTuple):
    """Which pulses could be detected, and which were."""

    edges: Integers
    """The first pulse of each record, and then the one after the last."""
    live: Integers
    """A row [first, stop) for each range of pulses that the hold-off did not drop."""
    pulses: Integers
    """Those with a click in their gate, in order."""
    bases: Bytes
    """The basis of each click, or CROSS."""


class Reply(NamedTuple):
    """What the sender reveals once the detections are announced."""

    symbols: Bytes
    """For each announced pulse: its intensity, its basis, and its bit unless that basis gives key."""
    sent: Integers
    """The live pulses, shaped (records, intensities, bases)."""


class Outcomes(NamedTuple):
    """What the receiver adds."""

    bits: Bytes
    """Those of the detections in the test basis."""
    followed: Integers
    """The sifted detections that were followed, shaped (records, bases)."""
