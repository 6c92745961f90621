"""Integers at their type's maximum. HDF5 and MATLAB store that in place of any larger number."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from qkdpost.config.input import Input
from qkdpost.model.batch import Batch
from qkdpost.model.record import MAX_COUNT
from qkdpost.model.table import Array, Pick, Slab
from qkdpost.support.errors import InputError

_BUSY_STEP = 30
"""A counter that has just moved by this much stands still in the next interval with a chance of about e^-30."""
_MAXIMA = frozenset(2**bits - 1 for bits in (15, 16, 24, 31, 32))
_PILE, _NEAR = 3, 32
"""So many different records at a maximum are a pile, unless more lie this near below it."""


class Ceilings:
    """Watches the counters of one table."""

    def __init__(self, settings: Input) -> None:
        self._bits, self._cumulative = settings.counter_bits, settings.cumulative
        self._latest: dict[Pick, Array] = {}
        """The last two rows of each total that wraps at its type's maximum."""

    def mark(self, slab: Slab, pick: Pick) -> None:
        """Give a fault to each row of a numeric column that may have been clamped."""
        values = slab.values[pick]
        ceiling = int(np.iinfo(values.dtype).max) if values.dtype.kind in "iu" else pick.column.ceiling
        if ceiling is None or pick.role == "seq":
            return
        if ceiling > MAX_COUNT and not (self._cumulative or pick.role.endswith("sent")):
            return  # no such count passes the screen
        if self._bits and self._wraps_there(ceiling, values):
            self._refuse_standstill(values, pick, ceiling)
        elif not values.max(initial=0) < ceiling:
            cause = (
                f"{pick.column.name} is {ceiling:,}, the most that its type holds, so a larger number may have been "
                "clamped. Save it in a wider type."
            )
            for row in np.nonzero(values == ceiling)[0].tolist():
                slab.faults.setdefault(row, cause)

    def _wraps_there(self, ceiling: int, values: Array) -> bool:
        """Whether the type has room for every value of the counter, signed or not."""
        return ceiling.bit_length() + (values.dtype.kind != "u") >= (self._bits or 0)

    def _refuse_standstill(self, values: Array, pick: Pick, ceiling: int) -> None:
        """A total that wraps passes through the maximum. One that saturates stays there."""
        rows = np.concatenate([self._latest.get(pick, values[:0]), values])
        self._latest[pick] = rows[-2:]
        if ((rows[:-2] <= ceiling - _BUSY_STEP) & (rows[1:-1] == ceiling) & (rows[2:] == ceiling)).any():
            raise InputError(
                f"{pick.column.name} stays at {ceiling:,}, the most that its type holds, so it was clamped and did "
                "not wrap. Save it in a wider type."
            )


class PileUps:
    """Counts that were clamped before they reached a file whose type no longer shows it, such as text."""

    def __init__(self) -> None:
        self._at: dict[tuple[str, int], set[bytes]] = {}
        self._near: Counter[tuple[str, int]] = Counter()

    def checked(self, batch: Batch) -> Iterator[Batch]:
        """Take one table's records in turn. Raises an InputError if a counter stops at a maximum while others vary."""
        self._check(batch, "leaked_bits", batch.leaked_bits)
        for basis, counts in batch.counters.items():
            self._check(batch, f"{basis}.leaked_bits", counts.leaked_bits)
            if counts.most >= min(_MAXIMA):
                self._check(batch, f"{basis}.detections", counts.detections)
                self._check(batch, f"{basis}.errors", counts.errors)
        yield batch

    def _check(self, batch: Batch, name: str, values: Array | None) -> None:
        if values is None or (top := int(values.max())) not in _MAXIMA:
            return
        rows, pile = np.nonzero(values == top)[0], self._at.setdefault((name, top), set())
        self._near[name, top] += int(((values < top) & (values >= top - _NEAR)).sum())
        pile.update(row.tobytes() for row in batch[rows[: 256 - len(pile)]].side_by_side())
        if len(pile) >= _PILE + self._near[name, top]:
            raise InputError(
                f"{name} is {top:,} in one record after another and never more. That is the most that "
                f"{top.bit_length()} bits hold, so larger numbers were clamped. Count them in a wider type."
            )
