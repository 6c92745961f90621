"""Judging the counts of an existing result again: to check it, with other leakage, or under other bounds."""

from functools import lru_cache
from typing import get_args

from qkdpost.config import Protocol, Security
from qkdpost.config.security import BoundName
from qkdpost.core.accountant import Decision
from qkdpost.core.reasons import Reason
from qkdpost.explain.judge import Assessment, Judge
from qkdpost.explain.settings import UncoveredSettings
from qkdpost.model import Result
from qkdpost.model.recheck import counts_of, decide_again


def reassess(result: Result, judge: Judge | None = None) -> Assessment:
    """A result's counts under another judge, or by default under its own settings.

    Under its own settings, a renyi result gets what its certificate proves, and the solver does not run.
    """
    if judge and (judge.protocol, judge.security) != (result.settings.protocol, result.settings.security):
        counts, code = counts_of(result, judge.protocol), result.reason_code or Reason.WITHHELD
        return judge.assess(*counts, withheld=result.withheld, withheld_code=code)
    verdict = explained(result, decide_again(result))
    if result.settings.security.bound == "renyi" and verdict.status == result.status == "no_key":
        # The stored reason was found with the solver's help.
        return verdict._replace(reason=result.reason, reason_code=result.reason_code or verdict.reason_code)
    return verdict


def explained(result: Result, decision: Decision, leaked_bits: int | None = None) -> Assessment:
    """The words for what `decide_again` gave."""
    counts = counts_of(result, leaked_bits=leaked_bits)
    return _own_judge(result).explain(counts, decision, result.withheld, solver=False)


def solved_again(result: Result) -> int:
    """A result's length under its own settings, with weights from this machine's solver in place of its own."""
    return _own_judge(result).length(*counts_of(result))


def _own_judge(result: Result) -> Judge:
    return _judge(result.settings.protocol.model_dump_json(), result.settings.security)


@lru_cache(maxsize=8)
def _judge(protocol: str, security: Security) -> Judge:
    return Judge(Protocol.model_validate_json(protocol), security)


def every_bound(protocol: Protocol, security: Security) -> tuple[dict[str, Judge], list[str]]:
    """A judge for each bound that covers these settings, and why each other one does not.

    Only renyi allows for tolerances. The others' judges take the intensities as exact.
    """
    judges: dict[str, Judge] = {}
    objections = []
    for name in get_args(BoundName):
        try:
            judges[name] = Judge(protocol if name == "renyi" else protocol.without_tolerances(), security.under(name))
        except UncoveredSettings as error:
            objections.append(error.fault)
    return judges, objections
