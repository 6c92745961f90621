"""The renyi bound on one block: the checker's length, what it says of single photons, and the checks on both."""

import math
from functools import lru_cache
from operator import mul, sub

from qkdpost.core.inputs import Counts, Settings, Tally, Terms, Vector
from qkdpost.core.length import Estimate
from qkdpost.core.reasons import Finding, Gap, NotCovered, Reason, Role
from qkdpost.core.renyi import checker
from qkdpost.core.renyi.certificate import Bet, Certificate, Labels
from qkdpost.core.renyi.mixture import Explanations
from qkdpost.core.renyi.source import Emission, Source, source_of


def check_terms(terms: Terms) -> None:
    """Raise NotCovered for the terms that renyi has no use for."""
    if terms.variable_length or terms.kappa:
        raise NotCovered(Gap.VARIABLE_LENGTH if terms.variable_length else Gap.KAPPA)


def labels_of(key: Tally, test: Tally) -> Labels:
    """Each basis's right detections, and then its wrong ones."""
    return Labels(*([*map(sub, detections, errors), *errors] for detections, errors in (key, test)))


class SourceChecks:
    """Whether a source within its tolerances gives a block's sifted counts."""

    def __init__(self, source: Source, *, one_test_state: bool = False) -> None:
        # With one test state, an empty pulse need not err half the time.
        together: dict[Role, bool] = {"key": source.uses_key_errors, "test": not one_test_state}
        self._by_label = {role: Explanations(getattr(source, role), split=True) for role in together if together[role]}
        self._by_setting = {role: Explanations(getattr(source, role), split=False) for role in together}
        self._errors = {role: Explanations(getattr(source, role), split=False) for role in together}

    def unexplained(self, counts: Counts, *, key_errors: bool) -> list[Finding]:
        """The counts that it does not give. Right and wrong ones that a bet tells apart must fit together."""
        findings, labels = [], labels_of(counts.key, counts.test)
        for role, by_setting in self._by_setting.items():
            (detections, errors), by_label = getattr(counts, role), self._by_label.get(role)
            if by_label and by_label.explain(getattr(labels, role)):
                continue
            if not by_setting.explain(detections):
                findings.append(Finding(Reason.UNEXPLAINED_DETECTIONS, role))
            elif by_label:
                findings.append(Finding(Reason.UNEXPLAINED_ERROR_SHARES, role))
            elif (key_errors or role == "test") and not self._errors[role].explain(errors):
                findings.append(Finding(Reason.UNEXPLAINED_ERRORS, role))
        return findings


class Renyi:
    """The bound for an ideal receiver, under fixed settings."""

    def __init__(self, settings: Settings) -> None:
        check_terms(terms := settings.terms)
        self.source = source = source_of(settings.key, settings.test, settings.power_tolerance, terms.vacuum_key)
        self.eps_sec, self.eps_cor = terms.eps_sec or 0.0, terms.eps_cor
        self.unexplained = SourceChecks(source).unexplained

    def length(
        self, counts: Counts, leakage: float, certificate: Certificate | None
    ) -> tuple[int, Estimate, Finding | None]:
        """What a certificate proves, the figures behind that, and whether its bets contradict each other."""
        labels = labels_of(counts.key, counts.test)
        costs = checker.fixed_costs(labels, self.eps_cor)
        if certificate is None:
            return 0, Estimate(self.eps_sec, 0.0, 0.0, sum(counts.test[1]), 0.5, 0.0, costs), None
        bits = checker.proved_bits(self.source, certificate, labels, self.eps_sec)
        singles, test_singles = single_photons(self.source, certificate, labels, self.eps_sec)
        phase, (least, most) = min(certificate.main.phase, 0.5), certificate.odds_range
        return (
            checker.secure_length(bits, leakage + costs, certificate, labels),
            Estimate(self.eps_sec, singles, test_singles, phase * test_singles, phase, bits, costs),
            Finding(Reason.CONTRADICTING_BASES, "key", (least, most)) if least > most else None,
        )


def single_photons(source: Source, certificate: Certificate, counts: Labels, eps_sec: float) -> tuple[float, float]:
    """The fewest single-photon detections in the key basis and in the test basis.

    A valid bet gains on nothing else in one basis, so they must number at least its winnings there over their gain.
    """
    main, high, low = certificate.main, certificate.high, certificate.low

    def proven(bet: Bet, basis: Emission, x: Vector, n: Vector, other_gains: float = 0.0) -> float:
        won = sum(map(mul, n, map(math.log1p, x))) + math.log(bet.prior) + math.log(eps_sec) - other_gains
        gain = _single_photon_gain(basis.least[1], basis.most[1], x)
        return max(0.0, won / gain) if gain > 0 else 0.0

    from_vacuum = main.order * math.log(2) * _most_vacuum(source, counts, eps_sec) if source.vacuum_key else 0.0
    in_key = [
        proven(bet, source.key, bet.weights.key_right + bet.weights.key_wrong, counts.key, other_gains)
        for bet, other_gains in ((main, from_vacuum), (low, 0.0))
        if bet
    ]
    return max(in_key), proven(high, source.test, high.weights.test_right + high.weights.test_wrong, counts.test)


@lru_cache(maxsize=256)
def _single_photon_gain(least: Vector, most: Vector, x: Vector) -> float:
    """At least the logarithm of a single photon's mean 1 + x, be it right or wrong."""
    gain = max(sum(map(max, map(mul, least, t), map(mul, most, t))) for t in (x[: len(most)], x[len(most) :]))
    return math.log1p(max(gain, 0.0) / sum(least)) if sum(least) else math.inf


def _most_vacuum(source: Source, counts: Labels, eps_sec: float) -> float:
    """As if vacuum had caused every key-basis detection of the weakest setting, and chance had kept those few."""
    weakest = source.key.brightest_first[-1]
    seen = counts.key[weakest] + counts.key[source.size + weakest]
    expected = (math.sqrt(seen) + math.sqrt(-2 * math.log(eps_sec))) ** 2
    return expected * sum(source.key.most[0]) / source.key.least[0][weakest]
