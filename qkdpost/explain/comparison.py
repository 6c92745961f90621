"""Judging the counts of an existing result again: to check it, with other leakage, or under other bounds."""

from functools import lru_cache
from typing import get_args

from qkdpost.bounds.prover import Prover
from qkdpost.config import Protocol, Receiver, Security
from qkdpost.config.security import BoundName
from qkdpost.core.accountant import Decision
from qkdpost.core.reasons import Reason
from qkdpost.explain.judge import Assessment, Judge
from qkdpost.explain.settings import UncoveredSettings
from qkdpost.model import Result, Settings
from qkdpost.model.recheck import counts_of, decide_again


def reassess(result: Result, judge: Judge | None = None) -> Assessment:
    """A result's counts under another judge, or by default under its own settings.

    Under its own settings, a renyi result gets what its certificate proves, and the solver does not run.
    """
    if judge and judge.settings != result.settings:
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
    return Prover(_own_judge(result).accountant, as_configured=result.format < 3).decide(counts_of(result)).length


def _own_judge(result: Result) -> Judge:
    return _judge(result.settings.model_dump_json())


@lru_cache(maxsize=8)
def _judge(settings: str) -> Judge:
    own = Settings.model_validate_json(settings)
    return Judge(own.protocol, own.security, own.receiver)


def every_bound(
    protocol: Protocol, security: Security, receiver: Receiver | None = None
) -> tuple[dict[str, Judge], list[str]]:
    """A judge for each bound that covers these settings, and why each other one does not.

    Only renyi allows for tolerances and for a stated receiver. The others' judges take the intensities as exact and the
    receiver as ideal. Nothing makes them fit three states.
    """
    judges: dict[str, Judge] = {}
    objections = ["every other bound, since they all assume four states"] * (protocol.states == 3)
    for name in ("renyi",) if objections else get_args(BoundName):
        try:
            if name == "renyi":
                judges[name] = Judge(protocol, security.under(name), receiver)
            else:
                judges[name] = Judge(as_if_ideal(protocol, receiver).without_tolerances(), security.under(name))
        except UncoveredSettings as error:
            objections.append(error.fault)
    return judges, objections


def as_if_ideal(protocol: Protocol, receiver: Receiver | None) -> Protocol:
    """The protocol for an ideal receiver in the place of a stated one."""
    return protocol.model_copy(update={"receiver_key_probability": receiver.key_share}) if receiver else protocol
