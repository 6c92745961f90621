"""A stored result, put before the core again."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from qkdpost.config import Protocol
from qkdpost.core.accountant import Accountant, Decision
from qkdpost.core.inputs import Counts, Further
from qkdpost.core.reasons import Reason
from qkdpost.model.result import Result

Outcomes = Mapping[str, Sequence[int]]

_accountant = lru_cache(maxsize=8)(Accountant)


def further_of(key: Outcomes, test: Outcomes, *rows_sent: Sequence[int] | None) -> Further:
    """The further outcomes of the key basis and of the test basis, each by label, and then the pulses sent in each."""
    sent = None if None in rows_sent else [sum(row or ()) for row in rows_sent]
    if not key and not test:
        return Further(sent=sent)
    total = None
    if "cross_total" in key or "cross_total" in test:
        total = sum(sum(own.get("cross_total") or own.get("cross_clicks", ())) for own in (key, test))
    crosses = key.get("cross_clicks"), test.get("cross_clicks")
    followed = sum(key["followed"]) if "followed" in key else None
    return Further(*crosses, total, key.get("plus_clicks"), key.get("minus_clicks"), followed, sent)


def counts_of(result: Result, protocol: Protocol | None = None, leaked_bits: int | None = None) -> Counts:
    """A result's counts, by default for its own key basis. `leaked_bits` is for the whole block."""
    protocol, rest = protocol or result.settings.protocol, result.leakage.unreported
    key, test = (result.observed[basis] for basis in (protocol.key, protocol.test_basis))
    tallies = (key.detections, key.errors), (test.detections, test.errors)
    further = further_of(key.outcomes, test.outcomes, key.sent, test.sent)
    if leaked_bits is not None:
        return Counts(*tallies, leaked_bits, None, further)
    return Counts(*tallies, result.leakage.reported_bits, (rest.detections, rest.errors) if rest else None, further)


def decide_again(
    result: Result, leaked_bits: int | None = None, *, allow_low_leakage: bool = False, as_written: bool = False
) -> Decision:
    """The core's decision under the result's own settings and certificate. Raises NotCovered or InvalidCertificate.

    Results before format 3 paid nothing for `followed`. With `as_written`, such a result does not here either.
    """
    settings, counts = result.settings.plain(), counts_of(result, leaked_bits=leaked_bits)
    terms = settings.terms._replace(allow_low_leakage=settings.terms.allow_low_leakage or allow_low_leakage)
    if as_written and result.format < 3:
        counts = counts._replace(further=counts.further._replace(followed=None))
    return _accountant(settings._replace(terms=terms)).decide(
        counts,
        result.certificate.plain() if result.certificate else None,
        (result.reason_code or Reason.WITHHELD) if result.withheld else None,
        format_1=result.format == 1,
    )
