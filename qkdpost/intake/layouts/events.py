"""A row for each detection, sifted or not."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.input import STATES
from qkdpost.intake.layouts.cells import Cells, vector
from qkdpost.intake.layouts.codes import BAD, Classifier, Codes, Value
from qkdpost.intake.layouts.found import Found
from qkdpost.intake.layouts.sides import DETECTORS, Sides
from qkdpost.model.batch import Events, Invalid
from qkdpost.model.pairs import CROSS, pair_count, pair_number, sifted_cells
from qkdpost.model.record import MAX_TIME
from qkdpost.model.table import Array, Slab
from qkdpost.support.errors import InputError, reworded

_JITTER = 1e-3
"""The share of a block's seconds by which an event may come before the one above it."""
_MANY = 100
_BASES = ("alice_basis", "basis", "bob_basis")


def read_events(found: Found, config: Config) -> Iterator[Events | Invalid]:
    if config.input.cumulative:
        raise InputError("it has a row for each detection, so [input] cumulative = true cannot apply to it")
    if config.block.pulses:
        raise InputError("a row for each detection does not show the pulses sent. Use [block] sifted_bits, not pulses.")
    table = found.table
    codes, size, origin = Codes(config, table), config.protocol.size, table.origin("row")
    meaning = _Meaning(found, config, codes)
    picks = [vector(role, columns[0]) for role, columns in found.columns.items() if role not in ("time", "followed")]
    flags = [vector("followed", column) for column in found.columns.get("followed", ())]
    is_followed = Classifier(flags, codes, lambda followed: codes.bit(followed, "followed"), table.unit("row"))
    clock = _Clock(found, config) if config.block.seconds and "time" in found.columns else None
    to_cells = sifted_cells(size)
    classify = Classifier(picks, codes, meaning.pair if meaning.shown else meaning.cell, table.unit("row"))
    for slab in found.stated.slabs([*picks, *flags, clock.pick] if clock else [*picks, *flags]):
        if isinstance(slab, Invalid):
            yield slab
            continue
        numbers, fault = classify(slab)
        events = Events(numbers, origin, 0, slab.progress, clock.read(slab) if clock else None)
        if meaning.shown:
            cells = np.frombuffer(numbers.tobytes().translate(to_cells), np.uint8)
            events = replace(events, cells=cells, pairs=numbers, shown=meaning.shown)
        if flags:
            followed, complaint = is_followed(slab)
            for row in np.flatnonzero((followed == BAD) & (events.cells < 4 * size))[:1].tolist():
                raise InputError(f"{table.unit('row')} {slab.numbers[row]}: {complaint(row)}")
            events = replace(events, followed=followed)
        edges = [0, len(numbers)]
        if numbers.max() == BAD:
            edges[1:1] = (np.flatnonzero(np.diff(numbers == BAD)) + 1).tolist()
        for start, stop in pairwise(edges):
            if numbers[start] == BAD:
                yield Invalid(reworded(f"{origin} {slab.numbers[start]}: {fault(start)}", fault(start)), stop - start)
            else:
                yield replace(events[start:stop], start=int(slab.numbers[start]))


class _Meaning:
    """What the codes of one row say."""

    def __init__(self, found: Found, config: Config, codes: Codes) -> None:
        self._codes, self._sides, self._size = codes, Sides(config, codes), config.protocol.size
        roles = found.columns.keys()
        self._bits = bool(roles & {"alice_state", "alice_bit"})
        unsifted = len(roles & {*_BASES, *STATES}) > 1
        # A cross click belongs to the basis that was sent, so its row must have that apart from the receiver's.
        marked = "cross_clicks" in roles or bool(unsifted and self._sides.clicks_of("cross"))
        self.shown = self._sides.shown(bits=self._bits, unsifted=unsifted, cross=marked)
        """The outcomes that the rows give."""
        self._three_states = self._bits and self._sides.unsent is not None
        self._keeps_unsifted = self._three_states and unsifted

    def cell(self, **row: Value) -> int:
        """The row's cell in `Events`."""
        return sifted_cells(self._size)[self.pair(**row)]

    def pair(self, intensity: Value, **row: Value) -> int:
        """The row's number in `model.pairs`. Where the rows have no bits, the sender's counts as 0."""
        codes, sides, nothing = self._codes, self._sides, pair_count(self._size)
        other = sides.other_click(row)
        kind = None if other is None else sides.others[other - DETECTORS][1]
        if "cross_clicks" in row and codes.bit(row["cross_clicks"], "cross_clicks"):
            kind = "cross"
        if kind and (objection := sides.objection(kind)):
            raise InputError(objection)
        if kind and (kind != "cross" or f"{BASES[0]}.cross_clicks" not in self.shown):
            return nothing
        dropped = not kind and "sifted" in row and not codes.bit(row["sifted"], "sifted")
        if dropped and not self._keeps_unsifted:
            return nothing
        if "alice_state" in row:
            sent, *others = sides.state(row) // 2, *([] if kind else self._bases(row))
        else:
            sent, *others = self._bases(row, sender_alone=bool(kind))
        if "bob_state" in row and not kind:
            others.append(sides.click(row) // 2)
        level = codes.intensity(intensity, sent)
        if self._three_states and sides.state(row) == sides.unsent:
            raise InputError(sides.fourth_state())
        if kind:
            return pair_number(2 * sent, level, CROSS, self._size)
        if any(basis != sent for basis in others):
            if not self._keeps_unsifted or 2 * sent + 1 == sides.unsent:
                return nothing
        elif dropped:
            raise InputError(
                "its bases agree and yet it is not sifted, so sifted does not show which detections in the other basis "
                "count. [protocol] states = 3 needs those. Delete the rows that do not count, in either basis."
            )
        if self._bits:
            return pair_number(sides.state(row), level, sides.click(row), self._size)
        wrong = codes.bit(row["error"], "error") if "error" in row else 1 - codes.bit(row["correct"], "correct")
        return pair_number(2 * sent, level, 2 * sent + wrong, self._size)

    def _bases(self, row: dict[str, Value], *, sender_alone: bool = False) -> list[int]:
        """The bases that a row gives, the sender's first."""
        roles = [role for role in _BASES if role in row]
        return [self._codes.basis(row[role]) for role in (roles[:1] if sender_alone else roles)]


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
