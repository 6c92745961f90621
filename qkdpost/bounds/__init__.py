"""What helps the core without being trusted: the solver that finds renyi's certificates."""

from typing import Any

from qkdpost.support.lazy import load

_HOMES = {"FORMULAS": "core.formulas", "Assessment": "explain.judge", "Judge": "explain.judge"}
__all__ = ["FORMULAS", "Assessment", "Judge"]


def __getattr__(name: str) -> Any:
    return load(__name__, name, _HOMES)
