"""What each imperfection of a stated receiver, and of its source, costs: the key that mending it alone would gain."""

from collections.abc import Iterator
from typing import Any

from qkdpost.config import Block, PartialConfig
from qkdpost.config.plan import PlanLimits
from qkdpost.model.plan import Cost, Imperfection
from qkdpost.planning.link import Link
from qkdpost.planning.problem import Found, Problem

_Changes = dict[str, Any]
_FREE_SHARE = {"receiver_key_probability": None}


def costs(config: PartialConfig, problem: Problem, link: Link, block: Block, found: Found | None) -> list[Cost]:
    """For each imperfection that the config states, largest first. `found` is its plan for the block, if any."""
    rate, listed = found.outcome.rate if found else 0.0, []
    for imperfection, receiver, limits in _mends(problem):
        sections = {
            "receiver": dict(config.receiver or {}) | receiver,
            "plan": dict(config.plan or PlanLimits()) | limits,
        }
        mended = Problem(PartialConfig.parse(dict(config) | sections, "plan"), problem.space.size)
        # Mending loses nothing. It can only seem to, where the bound's fixed bets happen to fit a little worse.
        better = max(filter(None, [found, mended.near(found, link, block)]), key=_rate, default=None)
        listed.append(
            Cost(
                imperfection=imperfection,
                rate=_rate(better) if better else 0.0,
                gain=_rate(better) / rate - 1 if better and rate else None,
                receiver_key_probability=better.choice.receiver if better else None,
            )
        )
    return sorted(listed, key=lambda cost: -cost.rate)


def _rate(found: Found) -> float:
    return found.outcome.rate


def _mends(problem: Problem) -> Iterator[tuple[Imperfection, _Changes, _Changes]]:
    """Each imperfection, with the changes to [receiver] and to [plan] that remove it."""
    if not (receiver := problem.receiver):
        return
    if len(set(receiver.efficiencies.all)) > 1:
        yield "efficiency_mismatch", {"efficiencies": max(receiver.efficiencies.all)}, {}
    if receiver.efficiency_tolerance:
        yield "efficiency_tolerance", {"efficiency_tolerance": 0.0}, {}
    if problem.space.limits.receiver_key_probability:
        yield "key_share", {"key_share": None}, _FREE_SHARE
    if receiver.key_share_tolerance:
        yield "key_share_tolerance", {"key_share_tolerance": 0.0}, {}
    if len(set(receiver.dark_counts.all)) > 1:
        yield "dark_count_mismatch", {"dark_counts": min(receiver.dark_counts.all)}, {}
    if receiver.dark_count_tolerance and any(receiver.dark_counts.all):
        yield "dark_count_tolerance", {"dark_count_tolerance": 0.0}, {}
    if receiver.passive:
        yield "passive_choice", {"choice": "active", "key_share_tolerance": 0.0}, _FREE_SHARE
    if problem.states == 3:
        yield "three_states", {}, {"states": 4}
    if problem.tolerances.intensity:
        yield "intensity_tolerance", {}, {"intensity_tolerance": 0.0}
    if problem.tolerances.power:
        yield "power_tolerance", {}, {"power_tolerance": 0.0}
