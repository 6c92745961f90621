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
    codes, size, origin = Codes(config, table), config.protocol.size, table.origin("row")

    def sifted(basis: Value, intensity: Value, error: Value) -> int:
        index = codes.basis(basis)
        return 2 * size * index + 2 * codes.intensity(intensity, index) + codes.bit(error, "error")

    def unsifted(alice_basis: Value, bob_basis: Value, alice_bit: Value, bob_bit: Value, intensity: Value) -> int:
        index = codes.basis(alice_basis)
        level = codes.intensity(intensity, index)
        if index != codes.basis(bob_basis):
            return 4 * size
        return 2 * size * index + 2 * level + (codes.bit(alice_bit, "alice_bit") ^ codes.bit(bob_bit, "bob_bit"))

    picks = [vector(role, columns[0]) for role, columns in found.columns.items()]
    classify = Classifier(picks, codes, sifted if "basis" in found.columns else unsifted, table.unit("row"))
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
