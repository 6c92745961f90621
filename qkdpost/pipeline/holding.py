"""Closed blocks that wait until their records are known not to be running totals."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from qkdpost.config import Basis
from qkdpost.intake.guards.undeclared_totals import ADVICE, STEPS
from qkdpost.pipeline.block import OpenBlock

PATIENCE = 256
"""A block that is still in doubt so many records after it closed gets no key, and stops delaying the others."""
ARE_TOTALS = (
    f"The records look like running totals: their counters moved only one way {STEPS} times in a row, and adding "
    f"those up would inflate the key. {ADVICE}"
)
MAY_BE_TOTALS = (
    "The records may be running totals: their counters rose, and have not yet fallen as a measured link's do. Adding "
    f"totals up would inflate the key. {ADVICE}"
)
WERE_TOTALS = "The records were added up before [input] cumulative = true declared them to be running totals."
FOR_TOTALS = (ARE_TOTALS, MAY_BE_TOTALS, WERE_TOTALS)


@dataclass
class _Held:
    block: OpenBlock
    waited: int = 0


class HeldBlocks:
    """Closed blocks in order. Each leaves once it and all before it are out of doubt."""

    def __init__(self, data: Iterable[dict[str, Any]] = (), key_basis: Basis = "X") -> None:
        self.queue = deque(_Held(OpenBlock.from_data(held["block"], key_basis), held["waited"]) for held in data)
        """As JSON, it is part of the journal's format."""

    def __len__(self) -> int:
        return len(self.queue)

    def __iter__(self) -> Iterator[OpenBlock]:
        return (held.block for held in self.queue)

    def add(self, block: OpenBlock) -> None:
        self.queue.append(_Held(block))

    def wait(self, records: int) -> None:
        """Let some more records go by."""
        for held in self.queue:
            held.waited += records
            if held.waited > PATIENCE:
                held.block.settle(withheld=MAY_BE_TOTALS)

    def release(self) -> Iterator[OpenBlock]:
        while self.queue and not self.queue[0].block.doubted:
            yield self.queue.popleft().block
