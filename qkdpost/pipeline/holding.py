"""Closed blocks that wait until their records are known not to be running totals or sliding windows."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from qkdpost.config import BASES, Basis
from qkdpost.pipeline.block import OpenBlock

PATIENCE = 256
"""A doubt that stands so many records after its block closed is settled, as at the end of the input."""


@dataclass
class _Held:
    block: OpenBlock
    waited: int = 0


class HeldBlocks:
    """Closed blocks in order. Each leaves once it and all before it are out of doubt."""

    def __init__(self, data: Iterable[dict[str, Any]] = (), key_basis: Basis = BASES[0]) -> None:
        self.queue = deque(_Held(OpenBlock.from_data(held["block"], key_basis), held["waited"]) for held in data)
        """As JSON, it is part of the journal's format."""

    def __len__(self) -> int:
        return len(self.queue)

    def __iter__(self) -> Iterator[OpenBlock]:
        return (held.block for held in self.queue)

    def add(self, block: OpenBlock) -> None:
        self.queue.append(_Held(block))

    def wait(self, records: int) -> list[OpenBlock]:
        """Let some more records go by. Returns the blocks that have waited long enough."""
        for held in self.queue:
            held.waited += records
        return [held.block for held in self.queue if held.waited > PATIENCE]

    def release(self) -> Iterator[OpenBlock]:
        while self.queue and not self.queue[0].block.doubted:
            yield self.queue.popleft().block
