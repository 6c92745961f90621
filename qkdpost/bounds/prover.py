"""The core's decision on a block, with a certificate from the solver where the bound needs one."""

from functools import cached_property
from typing import TYPE_CHECKING

from qkdpost.core.accountant import Accountant, Certificate, Decision
from qkdpost.core.inputs import Counts, Further, Tally, Vector
from qkdpost.core.leakage import dead_time_charge
from qkdpost.core.reasons import Reason
from qkdpost.core.receivers.bound import RenyiForReceiver
from qkdpost.core.renyi.bound import Renyi, labels_of
from qkdpost.core.renyi.certificate import InvalidCertificate

if TYPE_CHECKING:
    from qkdpost.bounds.renyi.search import Search

_NEAR_MISS = 0.9
"""A quick search that proves this share of the bits needed, or finds no bet at all, is worth repeating thoroughly."""


class Prover:
    """It loads the solver only when a certificate is wanted.

    With `as_configured`, bets are designed for the configured intensities, as they were for results before format 3.
    """

    def __init__(self, accountant: Accountant, *, as_configured: bool = False) -> None:
        self._accountant, self._as_configured = accountant, as_configured

    @cached_property
    def _search(self) -> "Search":
        from qkdpost.bounds.renyi.designs import centred
        from qkdpost.bounds.renyi.search import Search

        renyi = self._accountant.renyi
        assert isinstance(renyi, Renyi)
        return Search(renyi.source if self._as_configured else centred(renyi.source), renyi.eps_sec)

    def _certificate(self, counts: Counts, *, thorough: bool = True) -> Certificate | None:
        renyi = self._accountant.renyi
        if isinstance(renyi, RenyiForReceiver):
            from qkdpost.bounds.receivers.search import certificate_for

            seen = renyi.seen(counts)
            return seen and certificate_for(renyi.devices, renyi.eps_sec, seen, thorough=thorough)
        return self._search.certificate(labels_of(counts.key, counts.test), thorough=thorough) if renyi else None

    def decide(self, counts: Counts, withheld: Reason | None = None) -> Decision:
        """A certificate that the checker refuses proves nothing, so it gives no key."""
        try:
            return self._accountant.decide(counts, self._certificate(counts), withheld)
        except InvalidCertificate:
            return self._accountant.decide(counts, None, withheld)

    def would_give_key(self, counts: Counts, leakage: float, factor: float) -> bool:
        """Under renyi, whether a block so many times as long would give key at the same rates. It is only advice."""
        longer = _times(counts, factor)
        needed = 1 + factor * leakage + dead_time_charge(longer)

        def bits(*, thorough: bool) -> float:
            try:
                bounds = self._accountant.proved(longer, 0.0, self._certificate(longer, thorough=thorough))[1]
            except InvalidCertificate:
                return 0.0
            return bounds.secret_bits - bounds.fixed_costs

        quick = bits(thorough=False)
        return quick >= needed or (not 0 < quick < _NEAR_MISS * needed and bits(thorough=True) >= needed)


def _times(counts: Counts, factor: float) -> Counts:
    """The same rates in a longer block, less its leakage."""

    def longer(row: Vector) -> Vector:
        return [factor * count for count in row]

    def tally(own: Tally) -> Tally:
        return longer(own[0]), longer(own[1])

    further = {
        name: factor * own if isinstance(own, int | float) else longer(own)
        for name, own in counts.further._asdict().items()
        if own is not None
    }
    return Counts(tally(counts.key), tally(counts.test), 0, None, Further(**further))  # type: ignore[arg-type]
