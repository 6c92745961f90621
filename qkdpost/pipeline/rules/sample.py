"""Which records the rules compare, and what they see of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Basis, Config
from qkdpost.model.batch import Batch, Integers

Hashes = NDArray[np.uint64]
Order = dict[Basis, list[int]]
"""For each basis, the places of its intensities from the brightest down. The key basis comes first."""

OPENING = 2**13
"""So many of a run's first records are always compared."""
LONG = 1024
"""A batch of fewer records is always compared whole."""
TABLE_OPENING, _END = 256, 64
"""So many records are compared at the start of each table, and at the end of each batch."""
_SPAN = 8
"""So many records decide whether a window follows them."""
_WINDOW = 8
"""Past the opening, a long batch is compared in windows of so many records."""
_SPACING_BITS = 18
"""A window starts about once in 2^18 detections of the key basis's brightest intensity."""
_TALL = 32
"""A record so many times the usual size may be a sum of others, so its batch is compared whole."""
_ODD = np.uint32(0x9E3779B9)
"""2^32 over the golden ratio. Multiplying by it mixes every bit into the top ones."""


class Sample(NamedTuple):
    """The records of a batch that are compared."""

    rows: Integers
    """Where they stand in the batch."""
    head: int
    """How many of them are the batch's first, without a gap."""
    cells: Integers
    """Shaped (records, bases, intensities from the brightest down, right and wrong)."""
    end: int | None = None
    """The digest by which a later table that holds this batch's end is known."""


def brightest_first(config: Config) -> Order:
    protocol = config.protocol
    means = {basis: protocol.intensities_of(basis) for basis in (protocol.key, protocol.test_basis)}
    return {basis: sorted(range(len(own)), key=own.__getitem__, reverse=True) for basis, own in means.items()}


def sample_of(batch: Batch, order: Order, head: int, table_ends: Sequence[int]) -> Sample:
    """The records to compare: the first `head`, and windows among the rest.

    A window starts where the counts just before it say so. A copy therefore has the same windows as its original, and
    the choice tells nothing of the counts inside a window, which keeps the rules' error rates as stated. Files that
    overlap share the end of the earlier one, so each batch's end is compared, and `table_ends` are sought.
    """
    size, (key, places) = len(batch), next(iter(order.items()))
    column, rows = batch.counters[key].detections[:, places[0]], None
    busiest = np.minimum(column, 2**32 - 1, out=np.empty(size, np.uint32), casting="unsafe")
    if size >= LONG and head < size and busiest.max() <= _TALL * (busiest[::16].mean() + 1):
        digests = _digests(busiest)
        starts = np.flatnonzero(digests >> np.uint32(32 - _SPACING_BITS) < busiest[_SPAN - 1 :])
        ends = [size - _END - _SPAN, *(at for end in table_ends for at in np.flatnonzero(digests == end)[:_END])]
        windows = np.add.outer(starts, np.arange(_WINDOW)).ravel(), np.add.outer(ends, np.arange(_END)).ravel()
        chosen = np.zeros(size + _SPAN + _END, bool)
        chosen[:head] = chosen[np.concatenate(windows) + _SPAN] = True
        rows = np.flatnonzero(chosen[:size])
    end = int(_digests(busiest[-_END - _SPAN : -_END])[0]) if size >= _END + _SPAN else None
    if rows is None or len(rows) == size:
        return Sample(np.arange(size), size, cells_of(batch, order), end)
    return Sample(rows, head, cells_of(batch, order, rows), end)


def _digests(counts: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """A hash of each _SPAN counts in a row."""
    digests = counts
    for span in (1, 2, 4):
        shorter, digests = digests, digests[:-span] * (_ODD + np.uint32(2 * span))
        digests += shorter[span:]
    digests *= _ODD
    return digests


def cells_of(batch: Batch, order: Order | None = None, rows: Integers | slice = slice(None)) -> Integers:
    """Each record's right and wrong detections. Errors that come from a rounded rate were not counted, and are 0."""
    bases = []
    for basis in BASES:
        counts, places = batch.counters[basis], order[basis] if order else slice(None)
        wrong = counts.errors[rows][:, places] * (counts.error_slack is None)
        bases.append(np.stack([counts.detections[rows][:, places] - wrong, wrong], axis=2))
    return np.stack(bases, axis=1)


def rarity(cells: Integers, before: Sequence[float] = ()) -> NDArray[np.float64]:
    """For each record, −log2 of a bound on the chance that so many detections divide in exactly that way.

    By Stirling's formula, N detections fall as n_1, n_2, … with a chance of at most √(2πN) / Π √(2π n_i), over the
    cells that have any, whether or not N is fixed. Buffers may fix each basis's N. So where both are as in the record
    before, each basis counts for itself. `before` has them for the record before the first.
    """

    def bits(counts: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(np.log2(np.maximum(2 * np.pi * counts, 1)).sum(axis=1) / 2)

    sizes = cells.sum(axis=(2, 3), dtype=float)
    fixed = (sizes == np.vstack([before or sizes[0], sizes[:-1]])).all(axis=1)
    given = np.where(fixed, bits(sizes), bits(sizes.sum(axis=1, keepdims=True)))
    return bits(cells.reshape(len(cells), -1).astype(float)) - given
