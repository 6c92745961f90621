"""A run's failure probabilities, to print wherever its key is totalled."""

from dataclasses import dataclass

from qkdpost.config import Security
from qkdpost.model import Result
from qkdpost.output.text import counted


@dataclass
class EpsilonTotal:
    """The sums over every block. One without key counts too, because it had its own chance of giving a bad key.

    `str()` of it is a sentence for the user.
    """

    blocks: int = 0
    eps_sec: float = 0.0
    eps_cor: float = 0.0

    @classmethod
    def of_run(cls, security: Security, blocks: int, sifted_bits: int) -> "EpsilonTotal":
        """The total of `blocks` closed blocks that hold `sifted_bits` in all, without reading their results.

        Under kappa it is an upper limit, since no block's eps_sec exceeds kappa times its sifted bits.
        """
        secrecy = security.kappa * max(sifted_bits, blocks) if security.kappa else blocks * (security.eps_sec or 0.0)
        return cls(blocks, secrecy, blocks * security.eps_cor)

    def add(self, result: Result) -> None:
        """Count one more block."""
        self.blocks += 1
        self.eps_sec += result.eps_sec
        self.eps_cor += result.eps_cor

    def __str__(self) -> str:
        void = " That guarantees nothing: lower them." if self.eps_sec + self.eps_cor >= 1 else ""
        return (
            f"Over {counted(self.blocks, 'block')}, with key or without, the failure probabilities add up to "
            f"{self.eps_sec:.3g} for secrecy and {self.eps_cor:.3g} for correctness.{void}"
        )
