"""Integers at their type's maximum. HDF5 and MATLAB store that in place of any larger number."""

import numpy as np

from qkdpost.model.table import Array, Pick, Slab
from qkdpost.support.errors import InputError

_BUSY_STEP = 30
"""A counter that has just moved by this much stands still in the next interval with a chance of about e^-30."""


class Ceilings:
    """Watches the counters of one table."""

    def __init__(self, counter_bits: int | None) -> None:
        self._bits = counter_bits
        self._latest: dict[Pick, Array] = {}
        """The last two rows of each total that wraps at its type's maximum."""

    def mark(self, slab: Slab, pick: Pick) -> None:
        """Give a fault to each row of a numeric column that may have been clamped."""
        values = slab.values[pick]
        ceiling = pick.column.ceiling or (int(np.iinfo(values.dtype).max) if values.dtype.kind in "iu" else None)
        if ceiling is None or pick.role == "seq":
            return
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
