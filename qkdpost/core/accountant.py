"""The decision on one block: the bound's length, unless a check withholds it."""

from typing import NamedTuple

from qkdpost.core import checks
from qkdpost.core.decoy import Sample, decoy_weights
from qkdpost.core.formulas import formula_for
from qkdpost.core.inputs import Counts, Settings
from qkdpost.core.leakage import charged_leakage, dead_time_charge
from qkdpost.core.length import Estimate, solve
from qkdpost.core.mixture import Mixtures
from qkdpost.core.reasons import Finding, Gap, NotCovered, Reason, Status
from qkdpost.core.receivers import certificate as for_receiver
from qkdpost.core.receivers.bound import RenyiForReceiver
from qkdpost.core.renyi import certificate as for_ideal
from qkdpost.core.renyi.bound import Renyi

Certificate = for_ideal.Certificate | for_receiver.Certificate
_DEFAULT_EPS_SEC = 1e-10


class Decision(NamedTuple):
    """What a block may give."""

    status: Status
    length: int
    """The secure bits, which are 0 unless the status is "key"."""
    reason: Finding | None
    """Why there is no key."""
    others: tuple[Finding, ...]
    """Further reasons, and those that the settings allow."""
    leakage: float
    """The bits charged for error correction, reported and estimated."""
    bounds: Estimate
    key: Sample
    test: Sample
    certificate: Certificate | None
    dead_time: float
    """The bits charged for a hold-off in software."""


class Accountant:
    """Decides blocks under fixed settings, each by itself. Raises NotCovered if the bound is not proved for them."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._decoys = [decoy_weights(own.intensities, own.probabilities) for own in (settings.key, settings.test)]
        self.renyi: Renyi | RenyiForReceiver | None = None
        if settings.terms.bound == "renyi" and settings.receiver:
            self.renyi = RenyiForReceiver(settings, settings.receiver, self._decoys)
        elif settings.receiver or settings.three_states:
            raise NotCovered(Gap.RECEIVER)
        elif settings.terms.bound == "renyi":
            self.renyi = Renyi(settings)
        else:
            self.formula = formula_for(settings.terms, len(settings.key.intensities), self._decoys)
            self._mixtures = [Mixtures(decoy) for decoy in self._decoys]

    def kappa_is_too_large(self, sifted: float) -> bool:
        """Whether kappa × length could reach 1, and so be no probability."""
        return (self.settings.terms.kappa or 0) * sifted >= 1

    def decide(
        self,
        counts: Counts,
        certificate: Certificate | None = None,
        withheld: Reason | None = None,
        *,
        format_1: bool = False,
    ) -> Decision:
        """The length of a block. Under renyi it is what `certificate` proves, or InvalidCertificate is raised.

        `withheld` is a fault that only the block's records show. With `format_1`, a silent error counter and leakage
        a little below the Shannon limit cost no key, so that results stored in that format verify as they stand.
        """
        terms = self.settings.terms
        key, test = self._decoys[0].sample(*counts.key), self._decoys[1].sample(*counts.test)
        leakage, no_epsilon = charged_leakage(terms, counts), self.kappa_is_too_large(sum(key.detections))
        # The key basis's errors enter a length only through estimated leakage, or the vacuum bound of one decoy.
        key_errors = bool(counts.unreported or key.decoy.vacuum_cost)
        disclosed = leakage + (dead_time := dead_time_charge(counts))
        if self.renyi:
            length, bounds, impossible = self.proved(counts, disclosed, certificate)
            unexplained = self.renyi.unexplained(counts, key_errors=key_errors)
        else:
            usable = terms._replace(kappa=None, eps_sec=_DEFAULT_EPS_SEC) if no_epsilon else terms
            length, bounds = solve(self.formula, usable, key, test, disclosed, two_keys=self.settings.two_keys)
            impossible, unexplained = None, self._unexplained(key, test, key_errors=key_errors)
        impossible = impossible or checks.impossible_bound(bounds, key, test)
        low, far_too_low = checks.low_leakage(counts)

        lenient = format_1 or not length  # where there is no key to withhold, a mere doubt is not the reason
        # Each finding, in order of weight, and whether the key may be given in spite of it.
        found: list[tuple[Finding | None, bool]] = [(Finding(withheld) if withheld else None, False)]
        found += [(finding, terms.allow_unexplained_counts) for finding in unexplained]
        found += [(low, terms.allow_low_leakage or (lenient and not far_too_low)), (impossible, False)]
        silent = checks.silent_counters(key, test, key_errors=key_errors)
        found += [(finding, terms.allow_unexplained_counts or lenient) for finding in silent]
        reason = next((finding for finding, allowed in found if finding and not allowed), None)
        others = tuple(finding for finding, _ in found if finding and finding is not reason)

        status: Status = "key"
        if reason:
            status, length = "inconsistent", 0
        elif no_epsilon or not length:
            status, length = "no_key", 0
            reason = Finding(Reason.KAPPA_TOO_LARGE if no_epsilon else Reason.NO_SECRET_BITS)
        proof = certificate if self.renyi else None
        return Decision(status, length, reason, others, leakage, bounds, key, test, proof, dead_time)

    def proved(self, counts: Counts, leakage: float, proof: Certificate | None) -> tuple[int, Estimate, Finding | None]:
        """Under renyi: a certificate's length, its figures, and any contradiction that comes to light with them."""
        if isinstance(self.renyi, Renyi) and not isinstance(proof, for_receiver.Certificate):
            return self.renyi.length(counts, leakage, proof)
        if isinstance(self.renyi, RenyiForReceiver) and not isinstance(proof, for_ideal.Certificate):
            return self.renyi.length(counts, leakage, proof)
        raise for_ideal.InvalidCertificate(for_ideal.Flaw.OTHER_RECEIVER)

    def _unexplained(self, key: Sample, test: Sample, *, key_errors: bool) -> list[Finding]:
        """The counts that no distribution over photon numbers explains."""
        in_key, in_test = self._mixtures
        tests = [
            (in_key, key.detections, Finding(Reason.UNEXPLAINED_DETECTIONS, "key")),
            (in_test, test.detections, Finding(Reason.UNEXPLAINED_DETECTIONS, "test")),
            (in_test, test.errors, Finding(Reason.UNEXPLAINED_ERRORS, "test")),
        ] + [(in_key, key.errors, Finding(Reason.UNEXPLAINED_ERRORS, "key"))] * key_errors
        return [finding for mixtures, counts, finding in tests if not mixtures.explain(counts)]
