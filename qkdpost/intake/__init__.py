"""From any table to batches of records: the layouts, running totals and the guards."""

from qkdpost.intake.tables import Memory, read_table

__all__ = ["Memory", "read_table"]
