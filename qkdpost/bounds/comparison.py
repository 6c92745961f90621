"""Judging the counts of an existing result again: to check it, with other leakage, or under other bounds."""

from qkdpost.bounds.assessment import Assessment, Judge
from qkdpost.bounds.formulas import FORMULAS
from qkdpost.config import Protocol, Security
from qkdpost.model import Result
from qkdpost.support.errors import ConfigError


def reassess(
    result: Result, leaked_bits: int | None = None, judge: Judge | None = None, *, allow_low_leakage: bool = False
) -> Assessment:
    """By default under the result's own settings and leakage. `leaked_bits` is for the whole block."""
    protocol, security, rest = result.settings.protocol, result.settings.security, result.leakage.unreported
    key, test = result.observed[protocol.key_basis], result.observed[protocol.test_basis]
    if allow_low_leakage:
        security = security.model_copy(update={"allow_low_leakage": True})
    return (judge or Judge(protocol, security)).assess(
        (key.detections, key.errors),
        (test.detections, test.errors),
        result.leakage.reported_bits if leaked_bits is None else leaked_bits,
        (rest.detections, rest.errors) if rest and leaked_bits is None else None,
        withheld=result.withheld,
    )


def every_bound(protocol: Protocol, security: Security) -> tuple[dict[str, Judge], list[str]]:
    """A judge for each bound that covers these settings, and why each other one does not."""
    judges: dict[str, Judge] = {}
    objections = []
    for name in FORMULAS:
        try:
            judges[name] = Judge(protocol, security.model_copy(update={"bound": name}))
        except ConfigError as error:
            objections.append(str(error).split(". ")[0])
    return judges, objections
