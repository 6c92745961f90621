"""Running totals as the counts of each interval."""

from qkdpost.intake.totals.files import Totals, intervals

__all__ = ["Totals", "intervals"]
