"""The mathematics: counts in, length out. docs/formulas.md states every formula."""

from qkdpost.bounds.assessment import Assessment, Judge
from qkdpost.bounds.formulas import FORMULAS

__all__ = ["FORMULAS", "Assessment", "Judge"]
