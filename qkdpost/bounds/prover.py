"""The core's decision on a block, with a certificate from the solver where the bound needs one."""

from functools import cached_property
from typing import TYPE_CHECKING

from qkdpost.core.accountant import Accountant, Decision
from qkdpost.core.inputs import Counts
from qkdpost.core.reasons import Reason
from qkdpost.core.renyi.bound import labels_of
from qkdpost.core.renyi.certificate import InvalidCertificate
from qkdpost.core.renyi.checker import fixed_costs, proved_bits

if TYPE_CHECKING:
    from qkdpost.bounds.renyi.search import Search

_NEAR_MISS = 0.9
"""A quick search that proves this share of the bits needed is worth repeating thoroughly."""


class Prover:
    """It loads the solver only when a certificate is wanted."""

    def __init__(self, accountant: Accountant) -> None:
        self._accountant = accountant

    @cached_property
    def _search(self) -> "Search":
        from qkdpost.bounds.renyi.search import Search

        assert self._accountant.renyi
        return Search(self._accountant.renyi.source, self._accountant.renyi.eps_sec)

    def decide(self, counts: Counts, withheld: Reason | None = None) -> Decision:
        """A certificate that the checker refuses proves nothing, so it gives no key."""
        certificate = self._search.certificate(labels_of(counts.key, counts.test)) if self._accountant.renyi else None
        try:
            return self._accountant.decide(counts, certificate, withheld)
        except InvalidCertificate:
            return self._accountant.decide(counts, None, withheld)

    def would_give_key(self, counts: Counts, leakage: float, factor: float) -> bool:
        """Under renyi, whether a block so many times as long would give key at the same rates. It is only advice."""
        renyi = self._accountant.renyi
        assert renyi
        key, test = (([factor * n for n in own[0]], [factor * m for m in own[1]]) for own in (counts.key, counts.test))
        labels = labels_of(key, test)
        needed = 1 + factor * leakage + fixed_costs(labels, renyi.eps_cor)

        def bits(*, thorough: bool) -> float:
            certificate = self._search.certificate(labels, thorough=thorough)
            try:
                return proved_bits(renyi.source, certificate, labels, renyi.eps_sec) if certificate else 0.0
            except InvalidCertificate:
                return 0.0

        quick = bits(thorough=False)
        return quick >= needed or (quick >= _NEAR_MISS * needed and bits(thorough=True) >= needed)
