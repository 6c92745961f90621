"""Whether equal counts can be chance, or can have been made up, and how a guard says that it cannot tell."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from qkdpost.model.batch import Batch, Invalid
from qkdpost.model.table import Array

FEWEST_FOR_NOISE = 4
"""Fewer different records than this do not show whether they were measured."""
_COUNTABLE = 5
"""In a counter with a lower mean, rounding looks like noise."""
_SHOT_NOISE = (0.25, 4.0)
"""The range of a measurement's median scatter, in standard deviations. Shot noise alone gives 0.67."""
_MODEL_RANK = 3
"""A noiseless link's counts mix this many patterns at any loss and error rate: signal, errors and dark counts."""


class Doubt(str):
    """A remark that the records may be counted wrongly. Unlike other remarks, it does not make the counts inexact."""

    __slots__ = ()


def doubted(batch: Batch, doubt: str) -> Batch:
    return replace(batch, remarks=(*batch.remarks, Doubt(doubt)))


def judged(batch: Batch, faults: dict[int, str], doubts: dict[int, str]) -> Iterator[Batch | Invalid]:
    """A batch with an Invalid in the place of each row that has a fault, and each doubt on its own rows alone."""
    marked = faults.keys() | doubts.keys()
    joined = {row for row in doubts if doubts.get(row - 1) == doubts[row] and not faults.keys() & {row - 1, row}}
    edges = sorted({0, len(batch), *marked, *(row + 1 for row in marked)} - joined)
    for start, stop in pairwise(edges):
        if start in faults:
            yield Invalid(batch.blame(start, faults[start]))
        else:
            part = batch[start:stop] if marked else batch
            yield doubted(part, doubts[start]) if start in doubts else part


def outcomes(batch: Batch, rows: slice | Array = slice(None)) -> Array:
    """Some records' independent counts: each basis's right and wrong detections, unless the errors are inexact."""
    parts = []
    for counts in batch.counters.values():
        errors = counts.errors[rows] * (counts.error_slack is None)
        parts += [counts.detections[rows] - errors, errors]
    return np.hstack(parts)


def busiest(batch: Batch) -> Array:
    """The one counter with the most detections, which is enough to pass over nearly every row."""
    some = slice(None, None, len(batch) // 16 + 1)
    x, z = (counts.detections for counts in batch.counters.values())
    basis, place = divmod(int(np.concatenate([x[some], z[some]], axis=1).sum(axis=0).argmax()), x.shape[1])
    return (z if basis else x)[:, place]


def rarity(counts: Array) -> Array:
    """For each row of outcomes, −log2 of a bound on the chance that a measurement gives exactly those.

    A Poisson count of any mean is n with a chance under 1 / sqrt(2πn). The largest is left out, since a record may
    have a fixed size.
    """
    bits = np.log2(np.maximum(2 * np.pi * counts, 1)) / 2
    return np.asarray(bits.sum(axis=-1) - bits.max(axis=-1))


def are_noisy(records: Iterable[Iterable[int]]) -> bool:
    """Whether records scatter as measured ones do. Constant ones, multiples and a model's smooth curves do not."""
    counts = np.array([row for row in dict.fromkeys(map(tuple, records)) if any(row)], float)
    if len(counts) < FEWEST_FOR_NOISE:
        return False
    counts = counts[:, counts.mean(axis=0) >= _COUNTABLE]
    if counts.shape[1] < 3 or _unmodelled_scatter(counts) < _SHOT_NOISE[0]:
        return False
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0) / counts.sum())
    steps = np.diff((counts - expected) / np.sqrt(np.maximum(expected, 1)), axis=0)
    bends = np.median(np.abs(np.diff(steps, axis=0)))
    return bool(_SHOT_NOISE[0] < bends / np.sqrt(6) < _SHOT_NOISE[1] and bends > np.median(np.abs(steps)))


def _unmodelled_scatter(counts: Array) -> float:
    """What the best mixture of a few patterns leaves unexplained, in standard deviations of shot noise."""
    records, counters = counts.shape
    rank = min(_MODEL_RANK, records - 2, counters - 1)
    rest = np.linalg.svd(counts / np.sqrt(counts.mean(axis=0)), compute_uv=False)[rank:]
    return float(np.sqrt((rest**2).sum() / ((records - rank) * (counters - rank))))
