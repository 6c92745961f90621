"""The renyi bound as a judge sees it: the checker's length, with checks and words around it."""

from functools import cache, cached_property
from operator import sub
from typing import TYPE_CHECKING

from qkdpost.bounds import consistency, diagnosis
from qkdpost.bounds.budget import asymptote
from qkdpost.bounds.decoy import Sample
from qkdpost.bounds.formulas import FORMULAS
from qkdpost.bounds.length import Estimate, estimate
from qkdpost.bounds.method import Evidence, Proof
from qkdpost.bounds.renyi import checker, estimates
from qkdpost.bounds.renyi.checker import CertificateError, Counts
from qkdpost.bounds.renyi.screening import Explanations
from qkdpost.bounds.renyi.source import Source
from qkdpost.config import Protocol, Security
from qkdpost.model.certificate import Certificate
from qkdpost.support.errors import ConfigError

if TYPE_CHECKING:
    from qkdpost.bounds.renyi.search import Search

UNREVIEWED = "The renyi bound is qkdpost's own, and its proof is not peer reviewed."
_STEADY_ERRORS = 100
"""With this many errors in each basis, a block's rates say what a far longer one would give."""
_NEAR_MISS = 0.9
"""A quick search that proves this share of the bits needed is worth repeating thoroughly."""
_EXACT_VACUUM = (
    "The weakest intensity is configured as exactly 0. It must be an upper limit: if any light leaks through, the "
    "length is too long. Configure the most that it may be."
)


def check_security(security: Security) -> None:
    """Raise a ConfigError for the settings that renyi has no use for."""
    if security.accounting != "lim":
        raise ConfigError(
            'bound = "renyi" takes no accounting. Its own proof covers a length that is computed from the counts.'
        )
    if security.kappa:
        raise ConfigError('bound = "renyi" needs a fixed eps_sec, not kappa. Only `qkdpost plan` takes kappa with it.')


class Renyi:
    """A `Method`. It loads the solver only when it is asked to find a certificate."""

    def __init__(self, protocol: Protocol, security: Security) -> None:
        check_security(security)
        self._security, self._eps_sec, self._names = (
            security,
            security.eps_sec or 0.0,
            consistency.basis_names(protocol),
        )
        self._source = source = Source.of(protocol, security.has_vacuum_key)
        self._tolerant = protocol.states_tolerance
        self._by_setting = [Explanations(basis, split=False) for basis in (source.key, source.test, source.key)]
        self._by_label = [Explanations(basis, split=True) for basis in (source.key, source.test)]
        self.warnings = [UNREVIEWED] + [_EXACT_VACUUM] * ((0.0, 0.0) in source.key.ranges + source.test.ranges)

    @cached_property
    def _search(self) -> "Search":
        from qkdpost.bounds.renyi.search import Search

        return Search(self._source, self._eps_sec)

    def prove(self, block: Evidence, certificate: Certificate | None, *, solver: bool) -> Proof:
        """Raises a CertificateError if a certificate that was given is not valid."""
        source, counts, eps_sec = self._source, Counts(_labels(block.key), _labels(block.test)), self._eps_sec
        if solver:
            certificate, bits = self._found(counts)
        else:
            bits = checker.proved_bits(source, certificate, counts, eps_sec) if certificate else 0.0
        costs = checker.fixed_costs(counts, self._security.eps_cor)
        if certificate is None:
            bounds = Estimate(eps_sec, 0.0, 0.0, sum(block.test.errors), 0.5, 0.0, costs)
            return Proof(0, bounds, asymptote(block.key, block.test, bounds), None)

        singles, test_singles = estimates.single_photons(source, certificate, counts, eps_sec)
        phase = min(certificate.main.phase, 0.5)
        bounds = Estimate(eps_sec, singles, test_singles, phase * test_singles, phase, bits, costs)
        limit = asymptote(block.key, block.test, bounds)._replace(proven=estimates.noiseless_bits(certificate, counts))
        least, most = certificate.odds_range
        contradiction = consistency.impossible(bounds, block.key, block.test)
        if least > most:
            contradiction = (
                f"The two bases contradict each other: their counts put the odds of the key basis both above "
                f"{least:.4g} and below {most:.4g}. Check each basis's intensities, probabilities and columns."
            )
        length = checker.secure_length(bits, block.leakage + costs, certificate, counts)
        return Proof(length, bounds, limit, contradiction, certificate)

    def _found(self, counts: Counts, *, thorough: bool = True) -> tuple[Certificate | None, float]:
        """The search's certificate and the bits that it proves. One that the checker refuses proves none."""
        certificate = self._search.certificate(counts, thorough=thorough)
        try:
            if certificate:
                return certificate, checker.proved_bits(self._source, certificate, counts, self._eps_sec)
        except CertificateError:
            pass
        return None, 0.0

    def unexplained(self, block: Evidence, *, key_errors: bool) -> list[str]:
        complaints = []
        for basis, sample in enumerate((block.key, block.test)):
            name, decoy, split = self._names[basis], sample.decoy, basis == 1 or self._source.uses_key_errors
            if split and self._by_label[basis].explain(_labels(sample)):
                continue
            if not self._by_setting[basis].explain(decoy.as_configured(sample.detections)):
                complaints.append(consistency.unexplained(f"{name} detections", decoy, sample.detections))
            elif split:
                complaints.append(consistency.unexplained_errors(name, sample))
            elif key_errors and not self._by_setting[2].explain(decoy.as_configured(sample.errors)):
                complaints.append(consistency.unexplained(f"{name} errors", decoy, sample.errors))
        return complaints

    def why_no_key(self, block: Evidence, proof: Proof, *, solver: bool) -> str:
        key, test, leakage = block

        @cache
        def gives_key(factor: float) -> bool:
            counts = Counts(_labels(key.times(factor)), _labels(test.times(factor)))
            needed = 1 + factor * leakage + checker.fixed_costs(counts, self._security.eps_cor)
            bits = self._found(counts, thorough=False)[1]
            return bits >= needed or (bits >= _NEAR_MISS * needed and self._found(counts)[1] >= needed)

        def by_kl(factor: float) -> Estimate:
            return estimate(FORMULAS["kl"], self._security, key.times(factor), test.times(factor), self._eps_sec)

        # Where kl, at exact intensities, gives key and no block of any length does here, the cause is this bound's own.
        endless, sampled = diagnosis.LONGEST_FACTOR, min(sum(key.errors), sum(test.errors)) >= _STEADY_ERRORS
        factor = endless if self._tolerant and sampled else 1
        if solver and by_kl(factor).length(factor * leakage) > 0 and not gives_key(endless):
            return self._own_cause()
        # The bets are sized for the scarcer basis, so they understate what the key basis alone could prove.
        singles = max(proof.bounds.single_photon_bits, by_kl(1).single_photon_bits)
        bounds = proof.bounds._replace(single_photon_bits=singles)
        return diagnosis.why_no_key(self._security, block, bounds, proof.limit, gives_key if solver else None)

    def _own_cause(self) -> str:
        ranges = ", ".join(f"[{least:g}, {most:g}]" for least, most in self._source.key.ranges)
        if self._tolerant:
            power = f" and a power tolerance of {self._source.power_tolerance:.1%}" * bool(self._source.power_tolerance)
            return (
                f"Too wide tolerances: with intensities in {ranges}{power}, these rates give no key in a block of any "
                "length, although exact intensities would. Calibrate more finely, or let `qkdpost plan` move the "
                "intensities apart."
            )
        return (
            f"No weights were found that prove key, although the counts suggest some. Either the intensity ranges "
            f"({ranges}) leave too much doubt, which intensity_ranges can narrow, or the solver failed."
        )


def _labels(sample: Sample) -> list[float]:
    """The right detections and then the wrong, each in the config's order."""
    wrong = sample.decoy.as_configured(sample.errors)
    return [*map(sub, sample.decoy.as_configured(sample.detections), wrong), *wrong]
