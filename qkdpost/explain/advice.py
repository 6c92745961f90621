"""What renyi would have given a block that another bound gave little or no key. It is advice for future runs."""

from functools import cached_property

from qkdpost.config import Protocol, Security
from qkdpost.core.inputs import Counts, Tally
from qkdpost.core.leakage import shannon_limit
from qkdpost.core.reasons import Reason
from qkdpost.explain.judge import Assessment, Judge

_MUCH_MORE = 2
"""The gain that is worth a word on a block that has key."""
_FEWEST = 100
"""With fewer detections than this in a basis, no bound gives key."""


class Advisor:
    """Solves only for the blocks whose own budget shows that the answer could matter."""

    def __init__(self, protocol: Protocol, security: Security) -> None:
        self._protocol, self._security = protocol, security

    @cached_property
    def _judge(self) -> Judge:
        """Under kappa, it takes the default eps_sec."""
        return Judge(self._protocol, Security(**self._security.under("renyi").model_dump(exclude={"kappa"})))

    def advised(self, verdict: Assessment, counts: Counts) -> Assessment:
        """The verdict on these counts, with any advice: in `advice` if it has key, and otherwise in its reason."""
        if self._security.bound == "renyi" or not _could_gain(verdict, counts.key, counts.test):
            return verdict
        length = self._judge.length(*counts)
        advice = (
            f'For future runs, bound = "renyi" would have given {length:,} bits here. It is not peer reviewed, and '
            "changing the bound after seeing a block's counts voids its eps_sec."
        )
        if verdict.length:
            return verdict._replace(advice=advice) if length >= _MUCH_MORE * verdict.length else verdict
        if length:
            return verdict._replace(reason=f"{verdict.reason} {advice}")
        if verdict.reason_code in (Reason.SHORT_BLOCK, Reason.FEW_TEST_DETECTIONS):
            return verdict._replace(reason=f'{verdict.reason} Here, bound = "renyi" would have given no key either.')
        return verdict


def _could_gain(verdict: Assessment, key: Tally, test: Tally) -> bool:
    if verdict.status == "key":
        return verdict.budget["finite_size"] + verdict.budget["fixed_costs"] > (_MUCH_MORE - 1) * verdict.length
    sifted, tested = sum(key[0]), sum(test[0])
    if verdict.status == "inconsistent" or min(sifted, tested) < _FEWEST:
        return False
    return sifted - shannon_limit(sifted, sifted * min(0.5, sum(test[1]) / tested)) > verdict.leakage
