"""The bound for a stated receiver on one block: the checker's length, and the checks on its counts."""

import math
from collections.abc import Sequence

from qkdpost.core.concentration import mcdiarmid
from qkdpost.core.decoy import Decoy
from qkdpost.core.inputs import Counts, Receiver, Settings
from qkdpost.core.length import Estimate
from qkdpost.core.photons import single_photons
from qkdpost.core.reasons import Finding, Reason, Role
from qkdpost.core.receivers.certificate import Certificate, Seen, seen_in
from qkdpost.core.receivers.checker import proved_bits
from qkdpost.core.receivers.checks import contradictions
from qkdpost.core.receivers.devices import devices_of
from qkdpost.core.renyi.bound import SourceChecks, check_terms, labels_of
from qkdpost.core.renyi.checker import fixed_costs, what_is_left
from qkdpost.core.renyi.mixture import Explanations
from qkdpost.core.renyi.source import source_of

_FURTHER: dict[str, tuple[Reason, Role]] = {
    "key_cross": (Reason.UNEXPLAINED_CROSS_CLICKS, "key"),
    "test_cross": (Reason.UNEXPLAINED_CROSS_CLICKS, "test"),
    "key_plus": (Reason.UNEXPLAINED_MISMATCHED_CLICKS, "key"),
    "key_minus": (Reason.UNEXPLAINED_MISMATCHED_CLICKS, "key"),
}
"""The further outcomes that a bet may weigh, with the basis in which their pulses were sent."""


class RenyiForReceiver:
    """The bound under fixed settings."""

    def __init__(self, settings: Settings, receiver: Receiver, decoys: Sequence[Decoy]) -> None:
        check_terms(terms := settings.terms)
        source = source_of(settings.key, settings.test, settings.power_tolerance, terms.vacuum_key)
        self.devices = devices_of(source, settings.sender_key_probability, settings.three_states, receiver)
        self.eps_sec, self.eps_cor = terms.eps_sec or 0.0, terms.eps_cor
        self._decoys = decoys
        self._sifted = SourceChecks(source, one_test_state=settings.three_states)
        self._further = {name: Explanations(getattr(source, role), split=False) for name, (_, role) in _FURTHER.items()}

    def seen(self, counts: Counts) -> Seen | None:
        """The counts that a bet weighs, or None if the block lacks some."""
        return seen_in(counts, passive=self.devices.receiver.passive, three_states=self.devices.three_states)

    def length(
        self, counts: Counts, leakage: float, certificate: Certificate | None
    ) -> tuple[int, Estimate, Finding | None]:
        """What a certificate proves, the figures beside that, and how the counts contradict the receiver."""
        costs, seen = fixed_costs(labels_of(counts.key, counts.test), self.eps_cor), self.seen(counts)
        bits, phase = 0.0, 0.5
        if seen and certificate:
            bits, phase = proved_bits(self.devices, certificate, seen, self.eps_sec), min(certificate.main.phase, 0.5)
        # One bet does not count the single photons of each basis. These figures play no part in the length.
        singles, test_singles = (
            min(single_photons(decoy.sample(*own), mcdiarmid, -math.log(self.eps_sec)), sum(own[0]))
            for decoy, own in zip(self._decoys, (counts.key, counts.test), strict=True)
        )
        bounds = Estimate(self.eps_sec, singles, test_singles, phase * max(test_singles, 0.0), phase, bits, costs)
        if seen is None:
            lacks_cross = not seen_in(counts, passive=self.devices.receiver.passive, three_states=False)
            return 0, bounds, Finding(Reason.NO_CROSS_CLICKS if lacks_cross else Reason.NO_MISMATCHED_CLICKS)
        contradiction = next(contradictions(self.devices, counts, seen), None)
        return what_is_left(bits, leakage + costs, sum(counts.key[0])), bounds, contradiction

    def unexplained(self, counts: Counts, *, key_errors: bool) -> list[Finding]:
        """The counts that no source within its tolerances gives."""
        findings = self._sifted.unexplained(counts, key_errors=key_errors)
        if seen := self.seen(counts):
            for name, explanations in self._further.items():
                if not explanations.explain(row := getattr(seen.outcomes, name)):
                    findings.append(Finding(*_FURTHER[name], tuple(row)))
        return findings
