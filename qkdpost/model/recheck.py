"""A stored result, put before the core again."""

from functools import lru_cache

from qkdpost.config import Protocol
from qkdpost.core.accountant import Accountant, Decision
from qkdpost.core.inputs import Counts
from qkdpost.core.reasons import Reason
from qkdpost.model.result import Result

_accountant = lru_cache(maxsize=8)(Accountant)


def counts_of(result: Result, protocol: Protocol | None = None, leaked_bits: int | None = None) -> Counts:
    """A result's counts, by default for its own key basis. `leaked_bits` is for the whole block."""
    protocol, rest = protocol or result.settings.protocol, result.leakage.unreported
    key, test = (result.observed[basis] for basis in (protocol.key, protocol.test_basis))
    tallies = (key.detections, key.errors), (test.detections, test.errors)
    if leaked_bits is not None:
        return Counts(*tallies, leaked_bits, None)
    return Counts(*tallies, result.leakage.reported_bits, (rest.detections, rest.errors) if rest else None)


def decide_again(result: Result, leaked_bits: int | None = None, *, allow_low_leakage: bool = False) -> Decision:
    """The core's decision under the result's own settings and certificate. Raises NotCovered or InvalidCertificate."""
    terms = result.settings.security.plain()
    terms = terms._replace(allow_low_leakage=terms.allow_low_leakage or allow_low_leakage)
    return _accountant(result.settings.protocol.plain(terms)).decide(
        counts_of(result, leaked_bits=leaked_bits),
        result.certificate.plain() if result.certificate else None,
        (result.reason_code or Reason.WITHHELD) if result.withheld else None,
        format_1=result.format == 1,
    )
