"""A row for each detection, sifted or not."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from qkdpost.config import Config
from qkdpost.intake.layouts.cells import Cells, vector
from qkdpost.intake.layouts.codes import BAD, Classifier, Codes, Value
from qkdpost.intake.layouts.found import Found
from qkdpost.model.batch import Events, Invalid
from qkdpost.model.record import MAX_TIME
from qkdpost.model.table import Array, Slab
from qkdpost.support.errors import InputError, reworded

_JITTER = 1e-3
"""The share of a block's seconds by which an event may come before the one above it."""
_MANY = 100


def read_events(found: Found, config: Config) -> Iterator[Events | Invalid]:
    if config.input.cumulative:
        raise InputError("it has a row for each detection, so [input] cumulative = true cannot apply to it")
    if config.block.pulses:
        raise InputError("a row for each detection does not show the pulses sent. Use [block] sifted_bits, not pulses.")
    table = found.table
    codes, size, origin = Codes(config, table), config.protocol.size, table.origin("row")

    def cell_of(intensity: Value, **row: Value) -> int:
        if "sifted" in row and not codes.bit(row["sifted"], "sifted"):
            return 4 * size
        if "alice_state" in row:
            (basis, sent), (measured, bit) = codes.state(row["alice_state"]), codes.state(row["bob_state"])
            level = codes.intensity(intensity, basis)
            return 2 * size * basis + 2 * level + (sent ^ bit) if basis == measured else 4 * size
        basis, *others = (codes.basis(row[role]) for role in ("alice_basis", "basis", "bob_basis") if role in row)
        level = codes.intensity(intensity, basis)
        if any(other != basis for other in others):
            return 4 * size
        # An error flag stands alone, two bits differ, and a flag for "correct" is the opposite of one for "error".
        ones = sum(codes.bit(row[role], role) for role in ("error", "correct", "alice_bit", "bob_bit") if role in row)
        return 2 * size * basis + 2 * level + (ones + ("correct" in row)) % 2

    picks = [vector(role, columns[0]) for role, columns in found.columns.items() if role != "time"]
    clock = _Clock(found, config) if config.block.seconds and "time" in found.columns else None
    classify = Classifier(picks, codes, cell_of, table.unit("row"))
    for slab in found.stated.slabs([*picks, clock.pick] if clock else picks):
        if isinstance(slab, Invalid):
            yield slab
            continue
        cells, fault = classify(slab)
        edges, times = [0, len(cells)], clock.read(slab) if clock else None
        if cells.max() == BAD:
            edges[1:1] = (np.flatnonzero(np.diff(cells == BAD)) + 1).tolist()
        for start, stop in pairwise(edges):
            if cells[start] == BAD:
                yield Invalid(reworded(f"{origin} {slab.numbers[start]}: {fault(start)}", fault(start)), stop - start)
            else:
                own = None if times is None else times[start:stop]
                yield Events(cells[start:stop], origin, int(slab.numbers[start]), slab.progress, own)


class _Clock:
    """The times of a table's events, for blocks that close by the clock."""

    def __init__(self, found: Found, config: Config) -> None:
        self.pick, self._seconds = vector("time", found.columns["time"][0]), config.block.seconds or 0
        self._cells, self._row = Cells(found.table, config.input), found.table.unit("row")
        self._latest = -np.inf
        self._in_seconds = False
        """Whether some events came close enough together to show that. Later ones may be dark counts."""

    def read(self, slab: Slab) -> Array:
        """A slab's times, with the jitter between detectors smoothed so that none falls."""
        times = self._cells.seconds(slab, self.pick).ravel()
        steady = np.fmax.accumulate(np.fmax(times, self._latest))
        if (unfit := ~(np.abs(times) <= MAX_TIME) | (steady - times > _JITTER * self._seconds)).any():
            raise InputError(
                f"{self._row} {slab.numbers[unfit.argmax()]}: {self.pick.column.name} is missing or goes back, and "
                "[block] seconds needs it in order. Or use sifted_bits."
            )
        if len(times) > _MANY and not self._in_seconds:
            if np.median(np.diff(steady)) >= self._seconds / _MANY:
                name = self.pick.column.name
                raise InputError(f"{name} leaves hardly any events for a block. It must be in seconds.")
            self._in_seconds = True
        self._latest = steady[-1]
        return np.asarray(steady)
