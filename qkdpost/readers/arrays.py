"""Reading columns of known length, in slabs."""

import logging
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from qkdpost.config.input import PER_RECORD, WINDOW
from qkdpost.model.batch import Invalid
from qkdpost.model.table import Array, Column, Pick, Slab, Table
from qkdpost.support.errors import Cause, InputError, Kind

log = logging.getLogger(__name__)

_RECORDS_A_SLAB = 3 * 2**16
_EVENTS_A_SLAB = 2**19
_SLAB_BYTES = 2**25
_TAIL_ROWS = 2**14
_MISSED_ERRORS = 30
"""Where so many errors are expected, none come with a chance of e^-30."""


class ArrayTable(Table):
    """A finished file whose columns can be read in any order."""

    def __init__(self, name: str, container: str, columns: Sequence[Column]) -> None:
        self.name, self.container, self.columns = name, container, columns

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        total = common_length(picks)
        for pick in picks:
            if (stored := stored_rows(pick)) < total:
                raise InputError(
                    f"{pick.column.name} declares {total:,} rows, but row {stored:,} was never written. "
                    "If the writer made room in advance, have it resize the dataset to the rows that it filled."
                )
        if unused := unused_tail(picks, total):
            if are_events(picks):
                raise InputError(
                    f"the last {unused:,} rows or more are all zeros, like room that was never filled. "
                    "They would count as detections without error, so cut them off."
                )
            log.warning("%s: leaving out the last %s rows, which are all zeros.", self.name, f"{unused:,}")
        whole, cause = _rows_with_errors(picks, total - unused)
        yield from read_slabs(picks, 0, whole)
        if cause:
            yield Invalid(f"{self.origin('row')} {whole}: {cause}", frontier(picks, whole, total) - whole)


def _rows_with_errors(picks: Sequence[Pick], total: int) -> tuple[int, str | None]:
    """The rows before any last ones whose detections were written and whose errors were not, and what shows that."""
    whole, cause = total, None
    for role in sorted({pick.role for pick in picks if pick.role.endswith("errors")}):
        errors = [pick for pick in picks if pick.role == role]
        detections = [pick for pick in picks if pick.role in (role[:-6] + "detections", role[:-6] + "correct")]
        if not detections or not 0 < (end := frontier(errors, 0, total)) < whole:
            continue
        if any((values := pick.read(end, end + 1)).dtype.kind == "f" and np.isnan(values).any() for pick in errors):
            continue  # a missing value is refused as such
        start = max(0, end - _TAIL_ROWS)
        rate = _sum(errors, start, end) / max(1, _sum(detections, start, end))
        if rate * _sum(detections, end, min(total, end + _TAIL_ROWS)) > _MISSED_ERRORS:
            whole = end
            cause = f"from here on {errors[0].column.name} is zero beside many detections, as if it was never written."
    return whole, cause


def _sum(picks: Sequence[Pick], start: int, stop: int) -> float:
    parts = (pick.read(start, stop) for pick in picks)
    return sum(float(np.nansum(values, dtype=float)) for values in parts if values.dtype.kind in "iuf")


def common_length(picks: Sequence[Pick]) -> int:
    for pick in picks:
        if len(pick) != len(picks[0]):
            is_optional = pick.role in (*PER_RECORD, *WINDOW)
            advice = " If that is not one value for each record, list it in [input] ignore." if is_optional else ""
            if pick.role == "leaked_bits" and len(pick) == 1:
                advice += " A total for the run is then missing from the length: give it to `amplify --leaked-bits`."
            complaint = (
                f"{picks[0].column.name} has {len(picks[0]):,} rows but {pick.column.name} has {len(pick):,}. "
                f"If the file is still being written, use --follow.{advice}"
            )
            raise InputError(Cause(complaint, Kind.UNEQUAL_ROWS, (pick.role, pick.column.name)))
    return len(picks[0])


def stored_rows(pick: Pick) -> int:
    """How many of a column's rows, from the first on, the file has storage for."""
    return pick.column.stored(pick.axis)


def are_events(picks: Sequence[Pick]) -> bool:
    return not any(pick.role.endswith(("errors", "error_rate", "count")) for pick in picks)


def read_slabs(picks: Sequence[Pick], start: int, stop: int) -> Iterator[Slab]:
    if start >= stop:
        return
    row_bytes = sum(max(pick.read(start, start + 1).nbytes, 1) for pick in picks)
    step = min(_EVENTS_A_SLAB if are_events(picks) else _RECORDS_A_SLAB, max(1, _SLAB_BYTES // row_bytes))
    for first, last in pairwise([*range(start, stop, step), stop]):
        yield Slab({pick: pick.read(first, last) for pick in picks}, range(first, last), last / stop)


def filled(values: Array) -> Array:
    """For each row, whether it holds anything but what unwritten storage reads as."""
    if values.dtype.kind == "O":
        marks = np.array([not isinstance(v, bytes | str) or len(v) > 0 for v in values.flat]).reshape(values.shape)
    else:
        marks = (values != np.zeros((), values.dtype)) & (values == values)
    return np.asarray(marks.any(axis=tuple(range(1, marks.ndim))))


def unused_tail(picks: Sequence[Pick], total: int) -> int:
    """How many rows at the end are zeros that cannot be data."""
    events = are_events(picks)
    if total < 2 or not (events or any(pick.role in ("seq", "time") for pick in picks)):
        return 0
    if any(filled(pick.read(total - 1, total))[0] for pick in picks):
        return 0
    if not events:
        return total - max(frontier(picks, 0, total), 1)
    slabs = read_slabs(picks, max(0, total - _TAIL_ROWS), total)
    used = np.concatenate([np.any([filled(values) for values in slab.values.values()], axis=0) for slab in slabs])
    before = len(np.trim_zeros(used, "b"))
    if not before:
        return len(used) if len(used) > 1000 else 0
    # A row of zeros is also the commonest event, so ask whether chance explains so long a run of them.
    share = (before - int(used.sum()) + 1) / (before + 1)
    return len(used) - before if len(used) - before > max(64, -30 / math.log(share)) else 0


def frontier(picks: Sequence[Pick], start: int, stop: int) -> int:
    """The end of the last row from `start` on in which any of some columns holds something."""
    step = 16
    while stop > start:
        first = max(start, stop - step)
        used = np.flatnonzero(np.any([filled(pick.read(first, stop)) for pick in picks], axis=0))
        if len(used):
            return first + int(used[-1]) + 1
        stop, step = first, min(4 * step, _RECORDS_A_SLAB)
    return start
