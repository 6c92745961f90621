"""One block's verdict: the length, the checks around it, and the words for it."""

from collections.abc import Sequence
from typing import NamedTuple

from qkdpost.bounds import consistency
from qkdpost.bounds.budget import budget
from qkdpost.bounds.classical import Classical
from qkdpost.bounds.decoy import decoy_weights
from qkdpost.bounds.leakage import estimated_leakage, is_far_below, shannon_limit
from qkdpost.bounds.method import Evidence, Method, Proof, Tally
from qkdpost.bounds.renyi.method import Renyi
from qkdpost.config import Protocol, Security
from qkdpost.model.certificate import Certificate
from qkdpost.model.result import Status

_SLIGHT_BITS = 100
"""Less missing leakage than this draws no warning."""


class Assessment(NamedTuple):
    """The part of a result that the mathematics decides."""

    status: Status
    length: int
    """The secure bits, which are 0 unless the status is "key"."""
    reason: str | None
    """Why there is no key."""
    warnings: list[str]
    eps_sec: float
    """The configured one, or what kappa makes of this length."""
    leakage: float
    """The bits charged for error correction, reported and estimated."""
    estimates: dict[str, float]
    """The bounds on single photons and their errors, as in a result."""
    budget: dict[str, int]
    """Where the sifted bits went, as in a result."""
    certificate: Certificate | None = None
    """Under renyi, the weights that prove the length."""
    advice: str | None = None
    """What renyi would have given, where that is much more."""


class Judge:
    """Assesses blocks under fixed settings. No verdict depends on an earlier block.

    Args:
        protocol: The source's settings, for one key basis.
        security: The bound and its epsilons.

    Raises:
        ConfigError: The bound does not cover the settings.

    Example:
        >>> from qkdpost.bounds import Judge
        >>> from qkdpost.config import Protocol, Security
        >>> judge = Judge(Protocol(intensities=[0.5, 0.15, 0.001], probabilities=[0.6, 0.28, 0.12]), Security())
        >>> key, test = ([876345, 123233, 423], [8936, 1313, 39]), ([262903, 36970, 127], [2681, 394, 12])
        >>> judge.assess(key, test, 95_000, None).status
        'key'
    """

    def __init__(self, protocol: Protocol, security: Security) -> None:
        self.protocol, self.security = protocol, security
        bases = protocol.key, protocol.test_basis
        self._names = consistency.basis_names(protocol)
        self._decoys = [decoy_weights(protocol.intensities_of(b), protocol.probabilities_of(b)) for b in bases]
        self._method: Method = (
            Renyi(protocol, security) if security.bound == "renyi" else Classical(protocol, security, self._decoys)
        )

    def kappa_objection(self, sifted: int) -> str | None:
        """Why kappa makes no sense for a block of this length, if it does not."""
        kappa = self.security.kappa
        if kappa is None or kappa * sifted < 1:
            return None
        return f"kappa ({kappa:g}) times {sifted:,} sifted bits is not below 1. Lower kappa, or set eps_sec instead."

    def assess(
        self,
        key_counts: Tally,
        test_counts: Tally,
        reported_bits: int,
        unreported: Tally | None,
        *,
        withheld: str | None = None,
        solver: bool = True,
        certificate: Certificate | None = None,
    ) -> Assessment:
        """Judge a block.

        Args:
            key_counts: The key basis's detections and errors, each in the order of the configured intensities.
            test_counts: The test basis's.
            reported_bits: The sum of the records' leaked_bits.
            unreported: The key-basis counts of the records that had no leaked_bits, whose leakage is estimated.
            withheld: A reason to give no key that the block's totals do not show.
            solver: Whether renyi finds a certificate. If not, it gives what `certificate` proves.
            certificate: A certificate to check.

        Returns:
            The verdict. Counts that contradict the settings give the status "inconsistent", and no error.

        Raises:
            InputError: The certificate is not valid.
        """
        block = self._evidence(key_counts, test_counts, reported_bits, unreported)
        proof = self._method.prove(block, certificate, solver=solver)
        contradictions, doubts = self._screen(block, proof, key_counts, reported_bits, unreported)
        if withheld:
            contradictions.insert(0, withheld)
        warnings = self._warnings(key_counts, test_counts) + doubts + contradictions[1:]

        sifted, bounds = sum(key_counts[0]), proof.bounds
        status: Status = "key"
        length, reason = proof.length, None
        if contradictions:
            status, length, reason = "inconsistent", 0, contradictions[0]
        elif (objection := self.kappa_objection(sifted)) or not length:
            status, length = "no_key", 0
            reason = objection or self._method.why_no_key(block, proof, solver=solver)
        estimates = {
            "single_photon_bits": max(0.0, bounds.single_photon_bits),
            "phase_error": 0.5 if bounds.phase_error is None else bounds.phase_error,
            "single_photon_test_bits": max(0.0, bounds.single_photon_test_bits),
            "single_photon_test_errors": min(max(0.0, bounds.single_photon_test_errors), sum(block.test.errors)),
        }
        limit = proof.limit if self.security.has_vacuum_key else proof.limit._replace(vacuum_bits=0.0)
        spent = budget(sifted, length, block.leakage, bounds, limit)
        if contradictions:
            spent = dict.fromkeys(spent, 0) | {"withheld": sifted}
        return Assessment(
            status, length, reason, warnings, bounds.eps_sec, block.leakage, estimates, spent, proof.certificate
        )

    def length(self, key_counts: Tally, test_counts: Tally, reported_bits: int, unreported: Tally | None) -> int:
        """The length that `assess` gives, without the work of saying why it is 0."""
        block = self._evidence(key_counts, test_counts, reported_bits, unreported)
        proof = self._method.prove(block, None, solver=True)
        if not proof.length or self.kappa_objection(sum(key_counts[0])):
            return 0
        return 0 if self._screen(block, proof, key_counts, reported_bits, unreported)[0] else proof.length

    def _evidence(self, key: Tally, test: Tally, reported_bits: int, unreported: Tally | None) -> Evidence:
        leakage = reported_bits + (estimated_leakage(self.security, *unreported) if unreported else 0.0)
        return Evidence(self._decoys[0].sample(*key), self._decoys[1].sample(*test), leakage)

    def _screen(
        self, block: Evidence, proof: Proof, key_counts: Tally, reported_bits: int, unreported: Tally | None
    ) -> tuple[list[str], list[str]]:
        """The complaints that withhold the key, and those that only warn."""
        key, test = block.key, block.test
        # Key-basis errors enter the length only through estimated leakage, and the vacuum bound of one decoy.
        key_errors = bool(unreported or key.decoy.vacuum_cost)
        contradictions = self._method.unexplained(block, key_errors=key_errors)
        error_rate = (sum(key.errors) + sum(test.errors)) / max(sum(key.detections) + sum(test.detections), 1)
        doubts = []
        for name, sample in [(self._names[1], test)] + [(self._names[0], key)] * key_errors:
            doubt = consistency.silent_counter(f"{name} errors", sample, error_rate)
            if doubt and not any(f"{name} errors" in complaint for complaint in contradictions):
                doubts.append(doubt)
        if self.security.on_inconsistent == "warn":
            contradictions, doubts = [], doubts + contradictions
        if too_low := _low_leakage(key_counts, reported_bits, unreported):
            if self.security.allow_low_leakage:
                doubts.append(f"{too_low} If leaked_bits misses any disclosed bit, the length is too long.")
            else:
                contradictions.append(
                    f"{too_low} It must count every disclosed bit, and in bits, not bytes. If the figure is right, as "
                    "when the syndrome was encrypted, set [security] allow_low_leakage = true."
                )
        elif doubt := _doubtful_leakage(key_counts, reported_bits, unreported):
            doubts.append(doubt)
        return contradictions or list(filter(None, [proof.contradiction])), doubts

    def _warnings(self, key: Tally, test: Tally) -> list[str]:
        warnings, other = self._method.warnings.copy(), self.protocol.test_basis
        sifted, tested = sum(key[0]), sum(test[0])
        if tested > 2 * sifted + 100 and not self.protocol.two_keys:
            warnings.append(
                f"The test basis has far more detections than the key basis ({tested:,} against {sifted:,}). "
                f'If the key comes from {other}, set key_basis = "{other}".'
            )
        return warnings


def _reporting(key: Tally, unreported: Tally | None) -> tuple[float, float]:
    """The key-basis detections and errors of the records that gave leaked_bits."""
    rest = unreported or ([0], [0])
    return sum(key[0]) - sum(rest[0]), sum(key[1]) - sum(rest[1])


def _doubtful_leakage(key: Tally, reported_bits: int, unreported: Tally | None) -> str | None:
    """A warning for leakage that is under the Shannon limit, though not so far as to withhold the key."""
    least = shannon_limit(*_reporting(key, unreported))
    if reported_bits >= least - _SLIGHT_BITS:
        return None
    return (
        f"The measured leakage ({reported_bits:,} bits) is below the Shannon limit for these errors ({least:,.0f} "
        "bits). If leaked_bits misses any disclosed bit, the length is too long."
    )


def zero_leakage(key: Tally, reported_bits: int, unreported: Tally | None, zeros: Sequence[int] | None) -> str | None:
    """A warning for records that had errors and gave leaked_bits as 0. `zeros` is their number, detections and errors.

    A frame's leakage may rightly stand in one of its records, so nothing is added to the sum. Where every frame spans
    two records or more, those that report show over twice their own Shannon limit, and there is no warning.
    """
    if not zeros or not reported_bits:
        return None
    sifted, errors = _reporting(key, unreported)
    least, others = shannon_limit(*zeros[1:]), shannon_limit(sifted - zeros[1], errors - zeros[2])
    if least < _SLIGHT_BITS or reported_bits >= max(2 * others, others + least):
        return None
    return (
        f"leaked_bits is 0 in {zeros[0]:,} of the records, though correcting their {zeros[2]:,} errors discloses about "
        f"{least:,.0f} bits or more. Unless this block's other records include those bits, the length is too long. "
        "Leave leaked_bits out where it is not known, and it is estimated."
    )


def late_leakage(reported_bits: int, last_zeros: Sequence[int] | None) -> str | None:
    """A warning for a block whose last records gave leaked_bits as 0, as under a running total that lags."""
    if not last_zeros or not reported_bits or (least := shannon_limit(*last_zeros[1:])) < _SLIGHT_BITS:
        return None
    return (
        f"leaked_bits is 0 in the last {last_zeros[0]:,} of the records, though correcting their errors discloses "
        f"about {least:,.0f} bits or more. If that is reported only in the next block, this length may be too long. "
        "End blocks where frames end, or give the block's own leakage when you hash it."
    )


def _low_leakage(key: Tally, reported_bits: int, unreported: Tally | None) -> str | None:
    """The complaint that the records which reported their leakage cannot have been corrected with so little."""
    least = shannon_limit(*_reporting(key, unreported))
    if not is_far_below(reported_bits, least):
        return None
    return (
        f"The measured leakage ({reported_bits:,} bits) is far below the Shannon limit for these errors "
        f"({least:,.0f} bits)."
    )
