"""Links that exist only as models: simulating one, fitting one to a run, and finding its best settings."""

from qkdpost.model.plan import Plan
from qkdpost.planning.fitting import FittedRun
from qkdpost.planning.planner import plan, planned_config
from qkdpost.planning.simulation import simulate
from qkdpost.planning.sweeps import sweep, variants

__all__ = ["FittedRun", "Plan", "plan", "planned_config", "simulate", "sweep", "variants"]
