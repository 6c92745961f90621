"""The receiver's side of Cascade (Brassard and Salvail), which asks for parities until its bits are the sender's.

It has the improvements of Martinez-Mateo et al. (arXiv:1407.3257): stretches of a power of two that follow from the
error rate, every parity that was ever learnt in use, and all open questions of a round in one message. Each question
depends only on where the two strings differ, and never on what they hold.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from qkdpost.reconcile.passes import NONE, ROOT, Bits, Nodes, Tree, shuffled_order

MOST_ERROR_RATE = 0.2
"""No bound gives key far above 11%, so beyond this it gives up before it has disclosed much."""
MOST_PASSES, MOST_ROUNDS = 48, 4000
_ERRORS_A_STRETCH = (0.6, 2.8)
"""The fewest errors, on average, in a stretch of the first pass and of the second. More would disclose a little less,
and take many more rounds."""
_SAMPLE, _TELLING = 256, 0.3
"""The error rate is estimated from at most so many stretches, once at most this share of them is odd."""
_SINGLES = 16
"""So many single bits are compared too."""
_SURE_BITS = 14
"""It stops once a last pair of errors would have shown, but for a chance of 2^−14."""

Questions = dict[int, Nodes]
"""For some passes, the nodes whose parities are wanted."""
Asking = Generator[Questions, Bits, None]
"""It yields each round's questions, and is sent their answers in the same order."""


class GaveUp(Exception):
    """The strings differ too much to be worth correcting, or the answers contradict each other."""


class Sample(NamedTuple):
    """Some stretches of one size, and how many of them were odd."""

    size: int
    stretches: int
    odd: int


class Cascade:
    """Corrects `bits` in place."""

    def __init__(self, bits: Bits, seed: bytes) -> None:
        self.bits, self._seed = bits, seed
        self.corrected = np.zeros(len(bits), bool)
        self.error_rate = 0.0
        """As first estimated."""
        self._trees: list[Tree] = []
        self._rounds = 0
        self._parity: Bits | None = None
        """The sender's, of the whole string."""

    def run(self) -> Asking:
        """Raises GaveUp."""
        size = len(self.bits)
        if not size:
            return
        tree = yield from self._new_pass()
        yield from self._estimate(tree)
        first, second = (tree.depth - math.ceil(math.log2(errors / self.error_rate)) for errors in _ERRORS_A_STRETCH)
        yield from self._correct(tree, first)
        yield from self._correct((yield from self._new_pass()), second)

        # A few errors are left, which shared their stretches in pairs. More stretches part them in fewer passes.
        usual, found, sure = min(max(tree.depth // 2 - 5, 2), 5), 0, 0.0
        while sure < _SURE_BITS:
            depth = min(max(usual, found.bit_length()), tree.depth)
            found = yield from self._correct((yield from self._new_pass()), depth)
            if depth == tree.depth:  # every bit has been compared
                return
            sure = 0.0 if found else sure + math.log2(size) - (tree.depth - depth)

    def forget(self) -> None:
        """Free the memory of the passes."""
        self._trees = []

    def _new_pass(self) -> Generator[Questions, Bits, Tree]:
        if len(self._trees) == MOST_PASSES:
            raise GaveUp(f"errors were still turning up after {MOST_PASSES} passes")
        self._trees.append(tree := Tree(self.bits, shuffled_order(self._seed, len(self._trees), len(self.bits))))
        root = np.array([ROOT])
        if self._parity is None:
            self._parity = yield {0: root}
        tree.learn(root, self._parity)
        tree.find_odd(root)
        return tree

    def _estimate(self, tree: Tree) -> Asking:
        """Look at ever shorter stretches at the start of the first pass, until few enough are odd to tell the rate.

        Most of those parities would have been asked for anyway.
        """
        count, samples = min(_SAMPLE, max(round(math.sqrt(tree.size) / 3), 16)), []
        for depth in range(min(count.bit_length(), tree.depth), tree.depth + 1):
            stretches = min(count, tree.stretches_at(depth))
            yield from self._split({0: tree.unsplit(depth, stretches)})
            odd = int(tree.differs(2**depth + np.arange(stretches)).sum())
            samples.append(Sample(2 ** (tree.depth - depth), stretches, odd))
            if odd <= _TELLING * stretches:
                break
        self.error_rate = likeliest_rate(samples, tree.size)
        if self.error_rate > MOST_ERROR_RATE + 0.5 / math.sqrt(min(count, tree.size)):  # a small sample errs more
            raise GaveUp(f"about {self.error_rate:.0%} of the bits differ")
        if tree.size >= _SINGLES:  # a stretch of even length keeps its parity when all its bits are inverted
            yield from self._split({0: tree.unsplit(tree.depth, _SINGLES)})
            if tree.differs(2**tree.depth + np.arange(_SINGLES)).mean() >= 0.75:
                self.error_rate = 1 - self.error_rate
                raise GaveUp("most of the bits differ, as if one side's were inverted")

    def _correct(self, tree: Tree, depth: int) -> Generator[Questions, Bits, int]:
        """Learn the latest pass down to a depth, and halve the odd leaves of all passes until none is left.

        Returns the number of errors that this found.
        """
        found = 0
        yield from self._split({len(self._trees) - 1: tree.unsplit(max(depth, 1))})
        while any(len(own.odd) for own in self._trees):
            if len(errors := np.unique(np.concatenate([own.errors() for own in self._trees]))):
                if self.corrected[errors].any():
                    raise GaveUp("the sender's answers contradict each other")
                self.corrected[errors], self.bits[errors], found = True, 1 - self.bits[errors], found + len(errors)
                for own in self._trees:
                    own.flip(errors)
            else:
                yield from self._split({number: own.odd for number, own in enumerate(self._trees) if len(own.odd)})
        return found

    def _split(self, nodes: Questions) -> Asking:
        """One round: halve these nodes of each pass."""
        asked = {number: self._trees[number].needs_asking(own) for number, own in nodes.items()}
        questions = {number: 2 * nodes[number][own] for number, own in asked.items() if own.any()}
        answers: Bits = np.empty(0, np.uint8)
        if questions:
            if (rounds := self._rounds + 1) > MOST_ROUNDS:
                raise GaveUp(f"errors were still turning up after {MOST_ROUNDS:,} round trips")
            self._rounds, answers = rounds, (yield questions)
        for number, own in nodes.items():
            count = len(questions.get(number, NONE))
            self._trees[number].split(own, asked[number], answers[:count])
            answers = answers[count:]


def likeliest_rate(samples: list[Sample], size: int) -> float:
    """A stretch of k bits is odd with the chance (1 − (1 − 2e)^k) / 2."""
    rates = np.geomspace(0.25 / size, 0.4999, 400)
    sizes, stretches, odd = np.array(samples).T[:, :, None]
    chances = -np.expm1(sizes * np.log1p(-2 * rates)) / 2
    return float(rates[(odd * np.log(chances) + (stretches - odd) * np.log1p(-chances)).sum(axis=0).argmax()])
