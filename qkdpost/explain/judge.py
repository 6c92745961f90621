"""The core's decision on a block, with the words for it."""

from functools import cache, partial
from typing import NamedTuple

from qkdpost.bounds.prover import Prover
from qkdpost.config import Protocol, Receiver, Security
from qkdpost.config.receiver import check_with_protocol, check_with_security
from qkdpost.core.accountant import Accountant, Decision
from qkdpost.core.formulas import FORMULAS
from qkdpost.core.inputs import NOTHING_FURTHER, Counts, Further, Tally
from qkdpost.core.length import Estimate, estimate
from qkdpost.core.reasons import Reason, Status
from qkdpost.core.receivers.bound import RenyiForReceiver
from qkdpost.core.renyi import certificate as for_ideal
from qkdpost.core.renyi.bound import labels_of
from qkdpost.core.renyi.certificate import InvalidCertificate
from qkdpost.explain import diagnosis
from qkdpost.explain.budget import Asymptote, asymptote, budget, noiseless_bits, noiseless_bits_for_receiver
from qkdpost.explain.findings import FLAWS, other_key_basis, sentence
from qkdpost.explain.receivers import signs_of_a_real_receiver
from qkdpost.explain.settings import UncoveredSettings, kappa_too_large, no_tolerances, refusing, standing_warnings
from qkdpost.model.certificate import Certificate
from qkdpost.model.result import Settings
from qkdpost.support.errors import InputError

_STEADY_ERRORS = 100
"""With this many errors in each basis, a block's rates say what a far longer one would give."""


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
    reason_code: Reason | None = None
    """What `reason` says, for programs."""


class Judge:
    """Assesses blocks under fixed settings. No verdict depends on an earlier block.

        Args:
            protocol: The source's settings, for one key basis.
            security: The bound and its epsilons.
            receiver: The receiver's calibration. Without it, the receiver is taken to be ideal.

        Raises:
            ConfigError: The bound does not cover the settings.

        Example:
            >>> from qkdpost.bounds import Judge
            >>> from qkdpost.config import Protocol, Receiver, Security
    from qkdpost.config.receiver import check_with_protocol, check_with_security
            >>> judge = Judge(Protocol(intensities=[0.5, 0.15, 0.001], probabilities=[0.6, 0.28, 0.12]), Security())
            >>> key, test = ([876345, 123233, 423], [8936, 1313, 39]), ([262903, 36970, 127], [2681, 394, 12])
            >>> judge.assess(key, test, 95_000, None).status
            'key'
    """

    def __init__(self, protocol: Protocol, security: Security, receiver: Receiver | None = None) -> None:
        self.protocol, self.security, self.receiver = protocol, security, receiver
        self.settings = Settings(protocol=protocol, security=security, receiver=receiver)
        try:
            check_with_protocol(receiver, protocol)
            if receiver:
                check_with_security(security)
        except ValueError as error:
            raise UncoveredSettings(str(error)) from None
        if protocol.states_tolerance and security.bound != "renyi":
            raise no_tolerances(security.bound)
        settings = self.settings.plain()
        with refusing(security.bound, protocol.size, [settings.key.intensities, settings.test.intensities]):
            self.accountant = Accountant(settings)
        self._prover, self._warnings = Prover(self.accountant), standing_warnings(settings)

    def kappa_objection(self, sifted: int) -> str | None:
        """Why kappa makes no sense for a block of this length, if it does not."""
        return kappa_too_large(self.security.kappa, sifted) if self.accountant.kappa_is_too_large(sifted) else None

    def assess(
        self,
        key_counts: Tally,
        test_counts: Tally,
        reported_bits: int,
        unreported: Tally | None,
        further: Further = NOTHING_FURTHER,
        *,
        withheld: str | None = None,
        withheld_code: Reason = Reason.WITHHELD,
        solver: bool = True,
        certificate: Certificate | None = None,
    ) -> Assessment:
        """Judge a block.

        Args:
            key_counts: The key basis's detections and errors, each in the order of the configured intensities.
            test_counts: The test basis's.
            reported_bits: The sum of the records' leaked_bits.
            unreported: The key-basis counts of the records that had no leaked_bits, whose leakage is estimated.
            further: Cross clicks and the other outcomes that a real receiver needs, as a `core.inputs.Further`.
            withheld: A reason to give no key that the block's totals do not show.
            withheld_code: Its code.
            solver: Whether renyi finds a certificate. If not, it gives what `certificate` proves.
            certificate: A certificate to check.

        Returns:
            The verdict. Counts that contradict the settings give the status "inconsistent", and no error.

        Raises:
            InputError: The certificate is not valid.
        """
        counts = Counts(key_counts, test_counts, reported_bits, unreported, further)
        code = withheld_code if withheld else None
        try:
            if solver:
                decision = self._prover.decide(counts, code)
            else:
                decision = self.accountant.decide(counts, certificate.plain() if certificate else None, code)
        except InvalidCertificate as error:
            raise InputError(FLAWS[error.flaw]) from None
        return self.explain(counts, decision, withheld, solver=solver)

    def length(
        self,
        key_counts: Tally,
        test_counts: Tally,
        reported_bits: int,
        unreported: Tally | None,
        further: Further = NOTHING_FURTHER,
    ) -> int:
        """The length that `assess` gives, without the work of saying why it is 0."""
        return self._prover.decide(Counts(key_counts, test_counts, reported_bits, unreported, further)).length

    def explain(self, counts: Counts, decision: Decision, withheld: str | None, *, solver: bool) -> Assessment:
        """The core's decision on some counts, with sentences. `withheld` is the one for a fault of their records."""
        status, length, found, others, leakage, bounds, key, test, certificate, dead_time = decision
        sifted, tested = round(sum(key.detections)), sum(test.detections)
        words = partial(sentence, decision=decision, protocol=self.protocol, reported_bits=counts.reported_bits)
        warnings = [*self._warnings, *filter(None, [other_key_basis(sifted, tested, self.protocol)])]
        limit = asymptote(key, test, bounds)
        if not self.receiver:
            warnings += signs_of_a_real_receiver(self.accountant.settings, counts, self.protocol)
        if isinstance(certificate, for_ideal.Certificate):
            limit = limit._replace(proven=noiseless_bits(certificate, labels_of(counts.key, counts.test)))
        elif (
            certificate
            and isinstance(renyi := self.accountant.renyi, RenyiForReceiver)
            and (seen := renyi.seen(counts))
        ):
            limit = limit._replace(proven=noiseless_bits_for_receiver(certificate.main, seen))

        code, reason = found and found.reason, None
        if code == Reason.NO_SECRET_BITS:
            code, reason = self._why_no_key(counts, decision, limit, solver=solver)
        elif code == Reason.KAPPA_TOO_LARGE:
            reason = self.kappa_objection(sifted)
        elif found:
            reason = withheld or words(found)

        estimates = {
            "single_photon_bits": max(0.0, bounds.single_photon_bits),
            "phase_error": 0.5 if bounds.phase_error is None else bounds.phase_error,
            "single_photon_test_bits": max(0.0, bounds.single_photon_test_bits),
            "single_photon_test_errors": min(max(0.0, bounds.single_photon_test_errors), sum(test.errors)),
        }
        earning = limit if self.security.has_vacuum_key else limit._replace(vacuum_bits=0.0)
        uses = budget(sifted, length, leakage, bounds, earning, dead_time)
        if status == "inconsistent":
            uses = dict.fromkeys(uses, 0) | {"withheld": sifted}
        proof = certificate and Certificate.of(certificate, self.receiver)
        warnings += map(words, others)
        return Assessment(status, length, reason, warnings, bounds.eps_sec, leakage, estimates, uses, proof, None, code)

    def _why_no_key(self, counts: Counts, decision: Decision, limit: Asymptote, *, solver: bool) -> diagnosis.Cause:
        settings, leakage, bounds = self.accountant.settings, decision.leakage, decision.bounds
        renyi = self.accountant.renyi
        if bounds.length(leakage) > 0 and decision.dead_time:
            return diagnosis.cause_in_dead_time(counts, decision)
        decision = decision._replace(leakage=leakage + decision.dead_time)

        def scaled(factor: float) -> Estimate:
            """A longer block at the same rates. Under renyi it is the kl bound's, at exact intensities."""
            formula = FORMULAS["kl" if renyi else settings.terms.bound]
            key, test, two_keys = decision.key.times(factor), decision.test.times(factor), settings.two_keys
            return estimate(formula, settings.terms, key, test, bounds.eps_sec, two_keys=two_keys and not renyi)

        def formula_gives_key(factor: float) -> bool:
            return scaled(factor).length(factor * decision.leakage) > 0

        if not renyi:
            return diagnosis.why_no_key(self.security, decision, limit, formula_gives_key)
        gives_key = cache(partial(self._prover.would_give_key, counts, leakage))
        # Where kl gives key and no block of any length does here, the cause is renyi's own.
        endless, tolerant = diagnosis.LONGEST_FACTOR, self.protocol.states_tolerance
        costly = tolerant or bool(self.receiver)
        sampled = min(sum(counts.key[1]), sum(counts.test[1])) >= _STEADY_ERRORS
        if solver and formula_gives_key(endless if costly and sampled else 1) and not gives_key(endless):
            if isinstance(renyi, RenyiForReceiver):
                return diagnosis.cause_in_receiver(renyi.devices, counts, tolerant=tolerant)
            return diagnosis.cause_in_renyi(settings, tolerant=tolerant)
        # The bets are sized for the scarcer basis, so they understate what the key basis alone could prove.
        bounds = bounds._replace(single_photon_bits=max(bounds.single_photon_bits, scaled(1).single_photon_bits))
        return diagnosis.why_no_key(
            self.security, decision._replace(bounds=bounds), limit, gives_key if solver else None
        )
