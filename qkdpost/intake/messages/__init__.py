"""A lab's messages and Python dicts, through the same layouts and guards as its files."""

from qkdpost.intake.messages.intake import MessageIntake, Taken
from qkdpost.intake.messages.table import Contents, MessageTable, rows_in

__all__ = ["Contents", "MessageIntake", "MessageTable", "Taken", "rows_in"]
