"""Exact sums down one batch's columns, which the rules, the blocks' ends and the tallies all need."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from operator import sub
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.fields import in_each_basis, label_of
from qkdpost.config.protocol import basis_of
from qkdpost.model.batch import Batch

STRETCH = 1024
_FOLD = 32
"""NumPy adds long rows faster than short ones, so this many are laid end to end."""


def summable(values: NDArray[np.int64]) -> NDArray[Any]:
    """The array, as Python integers if twice its sum might not fit in 64 bits."""
    return values if int(values.max()) * values.size < 2**62 else values.astype(object)


class ColumnSums:
    """Sums down an array's columns. One pass over a long array serves every later question."""

    def __init__(self, values: NDArray[np.int64], most: int | None = None) -> None:
        """`most` is a bound on the values, if one is known. As unsigned, a negative number is a huge one."""
        most = int(values.view(np.uint64).max()) if most is None else most
        self.has_negatives = most >= 2**63
        self.values = values if most * values.size < 2**62 else summable(values)

    @cached_property
    def running(self) -> NDArray[Any]:
        """A row of zeros, and then the sums from the top to the end of each STRETCH rows that are whole."""
        count, width = len(self.values) // STRETCH, self.values.shape[1]
        folded = np.einsum("sij->sj", self.values[: count * STRETCH].reshape(count, STRETCH // _FOLD, _FOLD * width))
        running = np.zeros((count + 1, width), self.values.dtype)
        np.einsum("sij->sj", folded.reshape(count, _FOLD, width)).cumsum(axis=0, out=running[1:])
        return running

    def parts(self, starts: Sequence[int]) -> list[list[int]]:
        """The sums from each of some rising rows to the next, and from the last to the end."""
        above = map(self._above, [*starts, len(self.values)])
        return [list(map(sub, last, first)) for first, last in pairwise(above)]

    def _above(self, row: int) -> list[int]:
        stretch, rest = divmod(row, STRETCH)
        sums = self.running[stretch]
        return list((sums + np.add.reduceat(self.values[row - rest : row], [0])[0] if rest else sums).tolist())


class BatchSums(dict[str, ColumnSums]):
    """By a counter's full name, such as "X.errors". Each is made on first use."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.columns = batch, batch.columns()

    def __missing__(self, name: str) -> ColumnSums:
        values, counts = self.columns[name], self.batch.counters[basis_of(name)]
        most = counts.most if label_of(name) in ("detections", "errors") else None
        self[name] = ColumnSums(values.reshape(len(values), -1), most)
        return self[name]

    def total(self) -> Batch:
        """The detections and errors of all the records as one, modulo 2^64."""
        names = in_each_basis("detections", "errors")
        sums = {name: np.array([n % 2**64 for n in self[name].parts([0])[0]], np.uint64) for name in names}
        return self.batch[:1].with_columns({name: own.view(np.int64)[None] for name, own in sums.items()})
