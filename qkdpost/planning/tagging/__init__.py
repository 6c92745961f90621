"""A modelled link click by click: the sender's pulses and the receiver's time tags, with the truth about each tag."""

from qkdpost.planning.tagging.events import Cause
from qkdpost.planning.tagging.files import write_tags
from qkdpost.planning.tagging.run import Stretch, simulate_tags
from qkdpost.planning.tagging.setup import completed

__all__ = ["Cause", "Stretch", "completed", "simulate_tags", "write_tags"]
