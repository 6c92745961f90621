"""What a judge asks of a bound. `classical` answers for the formulas, and `renyi.method` for renyi."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from qkdpost.bounds.budget import Asymptote
from qkdpost.bounds.decoy import Sample
from qkdpost.bounds.length import Estimate
from qkdpost.model.certificate import Certificate

Tally = tuple[Sequence[int], Sequence[int]]
"""Detections and errors, in the order of the configured intensities."""


class Evidence(NamedTuple):
    """One block's counts and leakage."""

    key: Sample
    test: Sample
    leakage: float


class Proof(NamedTuple):
    """A length, before the checks that may withhold it, and the figures that explain it."""

    length: int
    bounds: Estimate
    limit: Asymptote
    contradiction: str | None
    """How the bound's own figures contradict the counts, if they do."""
    certificate: Certificate | None = None


class Method(Protocol):
    warnings: list[str]
    """What every result must say."""

    def prove(self, block: Evidence, certificate: Certificate | None, *, solver: bool) -> Proof:
        """The length. A bound that needs a certificate finds one if it may use its solver, or else checks this one."""

    def unexplained(self, block: Evidence, *, key_errors: bool) -> list[str]:
        """Complaints about counts that no source with these settings gives."""

    def why_no_key(self, block: Evidence, proof: Proof, *, solver: bool) -> str:
        """The cause, and what would cure it."""
