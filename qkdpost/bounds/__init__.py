"""What helps the core without being trusted: the solver that finds renyi's certificates."""

from qkdpost.support.lazy import on_first_use

_HOMES = {"core.formulas": ["FORMULAS"], "explain.judge": ["Assessment", "Judge"]}
__getattr__, __all__ = on_first_use(__name__, _HOMES)
