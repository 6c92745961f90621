"""One pass of Cascade: the bits in a shuffled order, and the stretches of that order whose parities may be asked for.

Stretches form a binary tree. Node 1 is the whole string, padded with zeros to a power of two, and the halves of node n
are 2n and 2n + 1. A stretch's parity and that of its left half give the right half's, so only the left is asked for.
"""

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint8]
Nodes = NDArray[np.int64]

ROOT = 1
NONE: Nodes = np.empty(0, np.int64)
_OWN, _THEIRS, _KNOWN = 1, 2, 4
"""What a byte holds for each node: the receiver's parity, the sender's, and whether the sender's is known."""


def shuffled_order(seed: bytes, number: int, size: int) -> NDArray[np.int32]:
    """Which bit stands at each place of a pass. NumPy keeps RandomState's numbers the same in all its versions."""
    order = np.arange(size, dtype=np.int32)
    np.random.RandomState([*seed, number]).shuffle(order)
    return order


def depth_of(size: int) -> int:
    """The depth of the nodes that are single bits."""
    return max(size - 1, 1).bit_length()


def stretches(nodes: Nodes, size: int) -> tuple[Nodes, Nodes]:
    """The first place of each node, and the place after its last, without the padding."""
    depth = depth_of(size)
    height = depth + 1 - np.frexp(nodes)[1]
    return np.minimum((nodes << height) - 2**depth, size), np.minimum((nodes + 1 << height) - 2**depth, size)


class Tree:
    """What the receiver knows in one pass. The known nodes without known halves are its *leaves*."""

    def __init__(self, bits: Bits, order: NDArray[np.int32]) -> None:
        self.size, self.depth = len(bits), depth_of(len(bits))
        self._order, self._places = order, np.empty_like(order)
        self._places[order] = np.arange(self.size, dtype=np.int32)
        self._nodes = nodes = np.zeros(2 ** (self.depth + 1), np.uint8)
        nodes[2**self.depth :][: self.size] = bits[order]
        for first in (2**depth for depth in reversed(range(self.depth))):
            nodes[first : 2 * first] = nodes[2 * first : 4 * first : 2] ^ nodes[2 * first + 1 : 4 * first : 2]
        self.odd = NONE
        """The leaves in which the two sides' parities differ. Each holds an error."""

    def learn(self, nodes: Nodes, parities: Bits) -> None:
        """Take in the sender's parities of some nodes."""
        self._nodes[nodes] |= _KNOWN | _THEIRS * parities

    def unsplit(self, depth: int, count: int | None = None) -> Nodes:
        """From the top down, the nodes that must still be split for the first so many at a depth to be known."""
        count = self.stretches_at(depth) if count is None else count
        above = [2**own + np.arange(-(-count >> depth - own)) for own in range(depth)]
        nodes = np.concatenate([NONE, *above])
        return nodes[self._nodes[2 * nodes] < _KNOWN]

    def stretches_at(self, depth: int) -> int:
        """How many nodes of a depth hold any bits."""
        return -(-self.size >> self.depth - depth)

    def needs_asking(self, nodes: Nodes) -> NDArray[np.bool_]:
        """Whether each has bits in its right half. If not, its left half has its own parity."""
        return stretches(2 * nodes + 1, self.size)[0] < self.size

    def split(self, nodes: Nodes, asked: NDArray[np.bool_], answers: Bits) -> None:
        """Take in the parities of the left halves of some nodes, which are in rising order."""
        left = np.zeros(len(nodes), np.uint8)
        left[asked] = answers
        known = (self._nodes[nodes] >= _KNOWN).all()  # otherwise some lie below others, and go depth by depth
        edges = NONE if known else np.flatnonzero(np.diff(np.frexp(nodes)[1])) + 1
        for own, was_asked, parity in zip(*(np.split(part, edges) for part in (nodes, asked, left)), strict=True):
            whole = self._nodes[own] >> 1 & 1
            parity = np.where(was_asked, parity, whole)
            self.learn(2 * own, parity)
            self.learn(2 * own + 1, whole ^ parity)
        self.find_odd(np.concatenate([2 * nodes, 2 * nodes + 1]))

    def differs(self, nodes: Nodes) -> NDArray[np.bool_]:
        """For known nodes, whether the two sides' parities do."""
        state = self._nodes[nodes]
        return np.asarray((state ^ state >> 1) & _OWN, bool)

    def find_odd(self, changed: Nodes) -> None:
        """Bring `odd` up to date, given the known nodes that are new or whose parity has changed."""
        nodes = np.concatenate([self.odd, changed])
        nodes = nodes[self.differs(nodes)]
        is_leaf = (nodes >= 2**self.depth) | (self._nodes.take(2 * nodes, mode="clip") < _KNOWN)
        self.odd = np.unique(nodes[is_leaf])

    def errors(self) -> NDArray[np.int32]:
        """The bits that are odd leaves by themselves."""
        return np.asarray(self._order[self.odd[self.odd >= 2**self.depth] - 2**self.depth])

    def flip(self, bits: NDArray[np.int32]) -> None:
        """Take in that these bits were corrected."""
        paths = (self._places[bits].astype(np.int64) + 2**self.depth)[:, None] >> np.arange(self.depth + 1)
        np.bitwise_xor.at(self._nodes, paths.ravel(), _OWN)
        self.find_odd(paths[np.arange(len(bits)), (self._nodes[paths] >= _KNOWN).argmax(axis=1)])
