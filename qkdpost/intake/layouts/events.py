"""A row for each detection, sifted or not."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from qkdpost.config import Config
from qkdpost.intake.layouts.cells import vector
from qkdpost.intake.layouts.codes import BAD, Classifier, Codes, Value
from qkdpost.intake.layouts.names import Found
from qkdpost.model.batch import Events, Invalid
from qkdpost.model.table import Table
from qkdpost.support.errors import InputError


def read_events(table: Table, found: Found, config: Config) -> Iterator[Events | Invalid]:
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

    picks = [vector(role, columns[0]) for role, columns in found.columns.items()]
    classify = Classifier(picks, codes, cell_of, table.unit("row"))
    for slab in found.stated.slabs(picks):
        if isinstance(slab, Invalid):
            yield slab
            continue
        cells, fault = classify(slab)
        edges = [0, len(cells)]
        if cells.max() == BAD:
            edges[1:1] = (np.flatnonzero(np.diff(cells == BAD)) + 1).tolist()
        for start, stop in pairwise(edges):
            if cells[start] == BAD:
                yield Invalid(f"{origin} {slab.numbers[start]}: {fault(start)}", stop - start)
            else:
                yield Events(cells[start:stop], origin, int(slab.numbers[start]), slab.progress)
