"""Rule 2, for sums: a record that is exactly the sum of others holds their counts again.

The records from a to b sum to P_b − P_a, where P is the run's running sum. P is remembered by its linear hash, so one
subtraction and one look find a total. Only one stretch has the right size, so a record of rarity r equals a given kind
of sum by chance less than once in 2^r.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from qkdpost.pipeline.rules.copies import SURE_BITS, Flags
from qkdpost.pipeline.rules.marks import Marks, among_earlier
from qkdpost.pipeline.rules.sample import Hashes

_ABOVE = 1.4
"""A record so many times the size of the one before it may be a total whose parts are still to come."""
_WAITING = 16
"""So many of the latest such records wait for their parts, and so many others: tables' first rows, then by size."""
_STARTS = 64
"""The parts of such a record may also lie further back, if they begin among so many first or latest records."""


@dataclass(frozen=True)
class SumState:
    """What one batch leaves for the next. As JSON, it is part of the journal's format."""

    running: int = 0
    """The hash of P."""
    table_start: int = 0
    """The same at the start of the latest file, sheet, group or source."""
    size: float = 0.0
    """The latest record's detections."""
    waiting: list[tuple[bool, float, int, int]] = field(default_factory=list)
    """For each possible total: whether it opened a table, its size, its hash, and that of P after it."""
    earliest: list[int] = field(default_factory=lambda: [0])
    latest: list[int] = field(default_factory=lambda: [0] * _STARTS)
    """The hashes of P before each of the first records, and after each of the latest."""


class Sums(NamedTuple):
    """What the rule finds among some records."""

    rows: Flags
    """The records that sum those just before them. Without them, all is well."""
    too_late: Flags
    """The records that complete a second count of others, which cannot be mended by leaving one record out."""
    marks: Hashes
    state: SumState


def find_sums(
    linear: Hashes,
    sizes: NDArray[np.float64],
    rarities: NDArray[np.float64],
    marks: Marks,
    state: SumState,
    opens: bool,
) -> Sums:
    """Compare consecutive records, which may open a table, with the sums before them. Nothing changes."""
    start = np.uint64(state.running if opens else state.table_start)
    rows, running = np.arange(len(linear)), np.cumsum(linear) + np.uint64(state.running)
    rare = rows[rarities >= SURE_BITS]

    def was_running_sum(hashes: Hashes, at: NDArray[np.int64]) -> Flags:
        return np.asarray((hashes == 0) | marks.have(hashes) | among_earlier(hashes, at, running, rows))

    totals, too_late = np.zeros((2, len(linear)), bool)
    totals[rare] = was_running_sum(running[rare] - 2 * linear[rare], rare)
    if start:  # a table that begins as the run did, in longer intervals
        too_late[rare] = was_running_sum(running[rare] - start, rare) & ~totals[rare]

    is_first = (rows == 0) & opens
    tall = rows[(rarities >= SURE_BITS) & (is_first | (sizes >= _ABOVE * np.append(state.size, sizes[:-1])))]
    new = zip(*(column[tall].tolist() for column in (is_first, sizes, linear, running)), strict=True)
    waiting = [*map(tuple, state.waiting), *new]
    if waiting:
        places = np.append(np.full(len(state.waiting), -1), tall).repeat(3)
        too_late |= among_earlier(running, rows, _completions(waiting, start).ravel(), places) & (sizes > 0)

    # Other sums may follow one whose parts lie further back, and be no taller than it. So leaving it out is no cure.
    earliest = (state.earliest + running[:_STARTS].tolist())[:_STARTS]
    recent = np.append(np.array(state.latest, np.uint64), running)
    if len(sought := tall[(rarities[tall] >= SURE_BITS + math.log2(2 * _STARTS + 1)) & ~totals[tall]]):
        fixed = np.tile(np.array([*earliest, int(start)], np.uint64), (len(sought), 1))
        ends = np.hstack([fixed, sliding_window_view(recent, _STARTS)[sought]]) + linear[sought, None]
        too_late[sought] |= was_running_sum(ends.ravel(), sought.repeat(ends.shape[1])).reshape(ends.shape).any(axis=1)

    waiting = sorted(waiting[:-_WAITING])[-_WAITING:] + waiting[-_WAITING:]
    following = SumState(int(running[-1]), int(start), sizes[-1], waiting, earliest, recent[-_STARTS:].tolist())
    return Sums(totals, too_late, running, following)


def passed_over(state: SumState, running: int) -> tuple[bool, SumState]:
    """Move on to a later P without looking at each record. Returns whether that completes a total that waits."""
    ends = _completions(state.waiting, np.uint64(state.table_start))
    return running != state.running and running in ends.ravel().tolist(), replace(state, running=running)


def _completions(waiting: list[tuple[bool, float, int, int]], table_start: np.uint64) -> Hashes:
    """The values of P at which a total's parts have come: right after it, all around it, or as the latest table."""
    own, after = np.array([entry[2:] for entry in waiting], np.uint64).reshape(-1, 2).T
    return np.column_stack([after + own, own + own, table_start + own])
