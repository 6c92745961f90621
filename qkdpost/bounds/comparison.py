"""Judging the counts of an existing result again: to check it, with other leakage, or under other bounds."""

from functools import lru_cache
from typing import get_args

from qkdpost.bounds.assessment import Assessment, Judge
from qkdpost.config import Protocol, Security
from qkdpost.config.security import BoundName
from qkdpost.model import Result
from qkdpost.support.errors import ConfigError


def reassess(
    result: Result, leaked_bits: int | None = None, judge: Judge | None = None, *, allow_low_leakage: bool = False
) -> Assessment:
    """By default under the result's own settings and leakage. `leaked_bits` is for the whole block.

    Under its own settings, a renyi result gets what its certificate proves, or an InputError if that is not valid.
    Only a `judge` with other settings runs the solver.
    """
    protocol, security, rest = result.settings.protocol, result.settings.security, result.leakage.unreported
    key, test = result.observed[protocol.key], result.observed[protocol.test_basis]
    own = judge is None or (judge.protocol, judge.security) == (protocol, security)
    if allow_low_leakage:
        security = security.model_copy(update={"allow_low_leakage": True})
    verdict = (judge or _judge(protocol.model_dump_json(), security)).assess(
        (key.detections, key.errors),
        (test.detections, test.errors),
        result.leakage.reported_bits if leaked_bits is None else leaked_bits,
        (rest.detections, rest.errors) if rest and leaked_bits is None else None,
        withheld=result.withheld,
        solver=not own,
        certificate=result.certificate if own else None,
    )
    if own and leaked_bits is None and security.bound == "renyi" and verdict.status == result.status == "no_key":
        return verdict._replace(reason=result.reason or verdict.reason)  # that one was found with the solver's help
    return verdict


def solved_again(result: Result) -> int:
    """A result's length under its own settings, with weights from this machine's solver in place of its own."""
    protocol, rest = result.settings.protocol, result.leakage.unreported
    key, test = result.observed[protocol.key], result.observed[protocol.test_basis]
    return _judge(protocol.model_dump_json(), result.settings.security).length(
        (key.detections, key.errors),
        (test.detections, test.errors),
        result.leakage.reported_bits,
        (rest.detections, rest.errors) if rest else None,
    )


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
        except ConfigError as error:
            objections.append(str(error).split(". ")[0])
    return judges, objections
