"""One block's verdict: the length, the checks around it, and the words for it."""

from collections.abc import Sequence
from typing import NamedTuple

from qkdpost.bounds import consistency
from qkdpost.bounds.budget import asymptote, budget
from qkdpost.bounds.decoy import Decoy, Sample, decoy_weights
from qkdpost.bounds.diagnosis import why_no_key
from qkdpost.bounds.formulas import FORMULAS, Formula
from qkdpost.bounds.leakage import estimated_leakage, is_far_below, shannon_limit
from qkdpost.bounds.length import solve
from qkdpost.bounds.mixture import Mixtures
from qkdpost.config import Protocol, Security
from qkdpost.model.result import Status
from qkdpost.support.errors import ConfigError

Tally = tuple[Sequence[int], Sequence[int]]
"""Detections and errors, in the order of the configured intensities."""


class Assessment(NamedTuple):
    """The part of a result that the mathematics decides."""

    status: Status
    length: int
    reason: str | None
    warnings: list[str]
    eps_sec: float
    leakage: float
    estimates: dict[str, float]
    budget: dict[str, int]


def formula_for(security: Security, size: int, decoys: Sequence[Decoy] = ()) -> Formula:
    """The configured bound, or a ConfigError if it does not cover these settings."""
    formula = FORMULAS[security.bound]
    name, sizes = f'bound = "{security.bound}"', formula.sizes
    if size not in sizes:
        wanted = f"exactly {sizes[0]}" if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        raise ConfigError(f'{name} needs {wanted} intensities, not {size}. "mcdiarmid" and "kl" take 2 to 10.')
    if security.accounting == "variable-length" and not formula.rigorous:
        raise ConfigError(f'{name} does not cover accounting = "variable-length". "mcdiarmid" and "kl" do.')
    for decoy in decoys:
        if objection := formula.objection(decoy):
            raise ConfigError(f'{name} {objection}. "mcdiarmid" and "kl" take any intensities.')
    return formula


class Judge:
    """Assesses blocks under fixed settings. It keeps nothing from one block to the next."""

    def __init__(self, protocol: Protocol, security: Security) -> None:
        self._security = security
        self._names = protocol.key_basis, protocol.test_basis
        self._decoys = [decoy_weights(protocol.intensities_of(b), protocol.probabilities_of(b)) for b in self._names]
        self._formula = formula_for(security, protocol.size, self._decoys)
        self._mixtures = [Mixtures(decoy) for decoy in self._decoys]

    def kappa_objection(self, sifted: int) -> str | None:
        """Why kappa makes no sense for a block of this length, if it does not."""
        kappa = self._security.kappa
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
    ) -> Assessment:
        """Judge a block, given its records' leaked_bits and the key-basis counts of the records that had none.

        `withheld` is a reason to give no key that the block's totals do not show.
        """
        formula, security = self._formula, self._security
        key, test = self._decoys[0].sample(*key_counts), self._decoys[1].sample(*test_counts)
        sifted = sum(key_counts[0])
        leakage = reported_bits + (estimated_leakage(security, *unreported) if unreported else 0.0)
        warnings = self._warnings(key_counts, test_counts)

        objection = self.kappa_objection(sifted)
        if objection:  # the estimates are still of use, so take them at the default eps_sec
            security = Security(**security.model_dump(exclude={"kappa"}))
        length, bounds = solve(formula, security, key, test, leakage)
        limit = asymptote(key, test, bounds)

        # Key-basis errors enter the length only through estimated leakage, and the vacuum bound of one decoy.
        contradictions, suspicions = self._screen(key, test, bool(unreported or key.decoy.vacuum_cost))
        warnings += suspicions
        if security.on_inconsistent == "warn":
            warnings += contradictions
            contradictions = []
        if too_low := _low_leakage(key_counts, reported_bits, unreported):
            if security.allow_low_leakage:
                warnings.append(f"{too_low} If leaked_bits misses any disclosed bit, the length is too long.")
            else:
                contradictions.append(
                    f"{too_low} It must count every disclosed bit, and in bits, not bytes. If the figure is right, as "
                    "when the syndrome was encrypted, set [security] allow_low_leakage = true."
                )
        if withheld:
            contradictions.insert(0, withheld)
        contradiction = contradictions[0] if contradictions else consistency.impossible(bounds, key, test)

        status: Status = "key"
        reason = None
        if contradiction:
            status, length, reason = "inconsistent", 0, contradiction
            warnings += contradictions[1:]
        elif objection or not length:
            status, length = "no_key", 0
            reason = objection or why_no_key(formula, security, key, test, leakage, bounds, limit)
        estimates = {
            "single_photon_bits": max(0.0, bounds.single_photon_bits),
            "phase_error": 0.5 if bounds.phase_error is None else bounds.phase_error,
            "single_photon_test_bits": max(0.0, bounds.single_photon_test_bits),
            "single_photon_test_errors": min(max(0.0, bounds.single_photon_test_errors), sum(test.errors)),
        }
        if not security.has_vacuum_key:
            limit = limit._replace(vacuum_bits=0.0)
        spent = budget(sifted, length, leakage, bounds, limit)
        if contradiction:
            spent = dict.fromkeys(spent, 0) | {"withheld": sifted}
        return Assessment(status, length, reason, warnings, bounds.eps_sec, leakage, estimates, spent)

    def _screen(self, key: Sample, test: Sample, with_key_errors: bool) -> tuple[list[str], list[str]]:
        """Complaints about counts that no source with these settings gives, and about those that only look wrong."""
        bases = [
            (f"key-basis ({self._names[0]})", key, self._mixtures[0]),
            (f"test-basis ({self._names[1]})", test, self._mixtures[1]),
        ]
        contradictions, suspicions = [], []
        for name, sample, mixtures in bases:
            if not mixtures.explain(sample.detections):
                contradictions.append(consistency.unexplained(f"{name} detections", sample.decoy, sample.detections))
        error_rate = (sum(key.errors) + sum(test.errors)) / max(sum(key.detections) + sum(test.detections), 1)
        for name, sample, mixtures in reversed(bases if with_key_errors else bases[1:]):
            if not mixtures.explain(sample.errors):
                contradictions.append(consistency.unexplained(f"{name} errors", sample.decoy, sample.errors))
            elif suspicion := consistency.silent_counter(f"{name} errors", sample, error_rate):
                suspicions.append(suspicion)
        return contradictions, suspicions

    def _warnings(self, key: Tally, test: Tally) -> list[str]:
        warnings = [self._formula.warning] if self._formula.warning else []
        sifted, tested = sum(key[0]), sum(test[0])
        if tested > 2 * sifted + 100:
            warnings.append(
                f"The test basis has far more detections than the key basis ({tested:,} against {sifted:,}). "
                f'If the key comes from {self._names[1]}, set key_basis = "{self._names[1]}".'
            )
        return warnings


def _low_leakage(key: Tally, reported_bits: int, unreported: Tally | None) -> str | None:
    """The complaint that the records which reported their leakage cannot have been corrected with so little."""
    sifted, errors = sum(key[0]), sum(key[1])
    if unreported:
        sifted, errors = sifted - sum(unreported[0]), errors - sum(unreported[1])
    least = shannon_limit(sifted, errors)
    if not is_far_below(reported_bits, least):
        return None
    return (
        f"The measured leakage ({reported_bits:,} bits) is far below the Shannon limit for these errors "
        f"({least:,.0f} bits)."
    )
