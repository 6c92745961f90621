"""Recomputing a result from its own counts and settings."""

import math

from qkdpost.config.fields import SINGLE
from qkdpost.core.accountant import Decision
from qkdpost.core.reasons import NotCovered
from qkdpost.core.renyi.certificate import InvalidCertificate
from qkdpost.explain.findings import FLAWS
from qkdpost.model.recheck import counts_of, decide_again
from qkdpost.model.record import MAX_SENT
from qkdpost.model.result import PrivacyAmplification, Result, hashing_of, with_forgery
from qkdpost.support.errors import InputError, about_block


def verify(result: Result) -> Decision:
    """The recomputation of a result, or an InputError if the result does not agree with it.

    The id covers only the inputs, and anyone can recompute it, so every figure that a hash rests on is compared too.
    A renyi result is held to its own certificate, and no solver runs.
    """

    def refusal(complaint: str) -> InputError:
        advice = "Use the result as qkdpost wrote it, or process the records again."
        return InputError(about_block(result.block, f"was edited or damaged: {complaint}. {advice}"))

    def require(holds: bool, complaint: str) -> None:
        if not holds:
            raise refusal(complaint)

    require(result.id == result.computed_id(), "its id does not match its settings, counts and records")
    require(_possible_counts(result), "its counts contradict one another")
    security, leakage = result.settings.security, result.leakage
    sifted, length = result.sifted_length, result.secure_length
    counted = sum(result.observed[result.settings.protocol.key].detections)
    require(sifted == counted, f"sifted_length is {sifted:,}, but its key basis has {counted:,} detections")

    certified = security.bound == "renyi"
    require(certified or not result.certificate, f"it has a certificate, which {security.bound} does not give")
    require(not (certified and length) or bool(result.certificate), "its certificate is missing")
    require(certified or not result.settings.protocol.states_tolerance, f"{security.bound} takes no tolerances")
    receiver = result.settings.receiver
    require(result.assumed_receiver == result.settings.assumed_receiver, "assumed_receiver is not that of its settings")
    require(
        not result.certificate or result.certificate.receiver == receiver, "its certificate is for another receiver"
    )
    try:
        verdict = decide_again(result, as_written=True)
    except NotCovered:
        raise refusal(f"{security.bound} does not cover its settings") from None
    except InvalidCertificate as error:
        raise refusal(f"its certificate is not valid, because {FLAWS[error.flaw]}") from None
    # Another platform or release may round differently. Checking a certificate takes only sums, which hardly differ.
    slack = 1 + sifted // 10**13 if certified else 8 + sifted // 100_000
    given = verdict.length
    require(abs(length - given) <= slack, f"secure_length is {length:,}, but its counts give {given:,}")
    require(
        (result.status == "key") == (length > 0)
        and (result.status == "inconsistent") == (verdict.status == "inconsistent"),
        f"its status is {result.status}, but its counts give {verdict.status}",
    )
    require(
        leakage.measured == (leakage.unreported is None) and abs(leakage.bits - math.ceil(verdict.leakage)) <= 1,
        "its leakage does not follow from what its records reported",
    )
    require(
        result.eps_cor == security.eps_cor
        and abs(result.eps_sec - with_forgery(verdict.bounds.eps_sec, result.authentication))
        <= (security.kappa or 0) * slack,
        "eps_sec or eps_cor does not follow from its settings",
    )
    require(length <= sifted, f"secure_length is {length:,}, which is more than its sifted bits")
    hashing = PrivacyAmplification(**hashing_of(security.hash_family, sifted, length)) if length else None
    require(result.privacy_amplification == hashing, "privacy_amplification does not follow from its lengths")
    return decide_again(result) if result.format < 3 and counts_of(result).further.followed is not None else verdict


def _possible_counts(result: Result) -> bool:
    """Whether every count lies within the count that includes it."""
    size, rest = result.settings.protocol.size, result.leakage.unreported
    nested = [(counts.errors, counts.detections) for counts in result.observed.values()]
    nested += [(counts.detections, [MAX_SENT] * size) for counts in result.observed.values()]
    for counts in result.observed.values():
        rows = {label: row for label, row in counts.outcomes.items() if label not in SINGLE}
        nested += [(row, [MAX_SENT] * size) for row in rows.values()]
        if any(len(row) != 1 or row[0] > MAX_SENT for label, row in counts.outcomes.items() if label not in rows):
            return False
        if sum(counts.outcomes.get("followed", ())) > sum(counts.detections):
            return False
    if rest:
        key = result.observed[result.settings.protocol.key]
        nested += [(rest.errors, rest.detections), (rest.detections, key.detections), (rest.errors, key.errors)]
    return result.leakage.reported_bits <= MAX_SENT and all(
        len(parts) == len(wholes) == size and all(part <= whole for part, whole in zip(parts, wholes, strict=True))
        for parts, wholes in nested
    )
