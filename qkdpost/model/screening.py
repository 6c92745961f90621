"""The checks of `Record`, on whole arrays at once."""

from collections.abc import Iterator
from operator import is_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.fields import OPTIONAL, TIMES, label_of
from qkdpost.config.protocol import Protocol, basis_of
from qkdpost.model.batch import ABSENT, Batch, Batches, Invalid, split_around
from qkdpost.model.record import (
    AMONG_DETECTIONS,
    MAX_COUNT,
    MAX_SENT,
    MAX_SEQ,
    MAX_TIME,
    NOT_RATES,
    checked_count,
    ends_too_soon,
    excess,
)
from qkdpost.support.errors import Cause, Kind


def screen(raw: Batch, protocol: Protocol, *, absences: bool = False, wrapped: bool = False) -> Batches:
    """Split a batch into stretches of valid records, as int64, and an Invalid in the place of each other one.

    The arrays of `raw` may have any integer or float type, and must have the protocol's number of intensities.
    With `absences`, ABSENT in an optional column is not a negative count, as in a batch from `Batch.of`.
    With `wrapped`, the counts are running totals that may have wrapped, so none need be below another.
    """
    bad = np.zeros(len(raw), bool)
    for name, values, most, optional in _counts(raw, wrapped):
        exact = values.dtype == np.int64 and not wrapped and name.endswith((" sent", " errors", " detections"))
        if exact and (not name.endswith("detections") or raw.counters[basis_of(name)].most <= most):
            continue  # comparing the others with the detections, below, finds any that are out of range
        _mark(bad, faults := _not_counts(values, most, optional and absences))
        if faults is not None and optional and absences and values.ndim == 2:
            _mark(bad, _is_blank(values) != _is_blank(values[:, :1]))
    for name in TIMES:
        if (seconds := getattr(raw, name)) is not None:
            _mark(bad, np.abs(seconds) > MAX_TIME)
    if raw.start is not None and raw.end is not None:
        _mark(bad, raw.end < raw.start)
    for counts in () if wrapped else raw.counters.values():
        _mark(bad, _unsigned(counts.errors) > _unsigned(counts.detections))
        if counts.sent is not None and (over := counts.detections > counts.sent).any():
            _mark(bad, over & ~_is_blank(counts.sent).all(axis=1, keepdims=True) if absences else over)
        for label in counts.outcomes.keys() & AMONG_DETECTIONS:
            _mark(bad, counts.outcomes[label] > counts.detections)
        if "followed" in counts.outcomes:
            _mark(bad, counts.outcomes["followed"] > counts.detections.sum(axis=1, dtype=float))

    def message(row: int) -> str:
        return raw.blame(row, _fault(raw[row : row + 1], protocol, absences, wrapped))

    for part in split_around(raw, np.flatnonzero(bad).tolist(), message):
        yield part if isinstance(part, Invalid) else _as_integers(part)


def _unsigned(values: NDArray[Any]) -> NDArray[Any]:
    """With each negative 64-bit integer as a huge one."""
    return values.view(np.uint64) if values.dtype == np.int64 else values


def _is_blank(values: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(values == np.int64(ABSENT))


def _counts(batch: Batch, wrapped: bool) -> Iterator[tuple[str, NDArray[Any], int, bool]]:
    """Each array of counts with its name in a message, its limit and whether it is optional."""
    limits = {"sent": MAX_SENT, "seq": MAX_SEQ}
    for name, values in batch.columns().items():
        if (label := label_of(name)) not in (*TIMES, "error_slack"):
            most = limits.get(label, MAX_SENT if wrapped else MAX_COUNT)
            yield name.replace(".", " "), values, most, label in (*OPTIONAL, "seq")


def _exact_up_to(values: NDArray[Any], most: int) -> int:
    """Single precision rounds counts past 2^24, so those are no longer the counts that were measured."""
    narrow = values.dtype.kind == "f" and values.itemsize < 8
    return min(most, 2 ** (int(np.finfo(values.dtype).nmant) + 1) - 1) if narrow else most


def _not_counts(values: NDArray[Any], most: int, may_be_absent: bool) -> NDArray[np.bool_] | None:
    if values.dtype.kind == "f":
        within = values < np.float64(_exact_up_to(values, most) + 1)
        return np.asarray(~((values >= (ABSENT if may_be_absent else 0)) & within & (values == np.floor(values))))
    if values.dtype == np.int64 and _unsigned(values).max(initial=0) <= most:
        return None  # one pass settles the usual case
    # NumPy 2.2.0 crashes on comparing a narrow array with a Python integer that is out of its range.
    return np.asarray((values < np.int64(ABSENT if may_be_absent else 0)) | (values > np.int64(most)))


def _mark(bad: NDArray[np.bool_], faults: NDArray[np.bool_] | None) -> None:
    if faults is not None and faults.any():
        bad |= faults.reshape(len(bad), -1).any(axis=1)


def _as_integers(raw: Batch) -> Batch:
    kinds = dict.fromkeys(TIMES, np.float64)
    columns = {name: np.ascontiguousarray(values, kinds.get(name, np.int64)) for name, values in raw.columns().items()}
    return raw if all(map(is_, columns.values(), raw.columns().values())) else raw.with_columns(columns)


def _fault(record: Batch, protocol: Protocol, absences: bool, wrapped: bool) -> str:
    """What is wrong with a batch of one record that failed the screen."""

    def place(name: str, index: int) -> str:
        return f"intensity {protocol.intensities_of(basis_of(name))[index]:g}"

    for name, values, most, optional in _counts(record, wrapped):
        for index, value in enumerate(values.ravel().tolist()):
            if value == ABSENT and optional and absences:
                continue
            where = f"{name} at {place(name, index)}" if values.ndim == 2 else name
            try:
                checked_count(value, most)
            except ValueError as error:
                rate = values.ndim == 2 and 0 < value < most and value % 1
                return Cause(f"{where}: {error}. {NOT_RATES}", Kind.NOT_WHOLE) if rate else f"{where}: {error}"
            if value > _exact_up_to(values, most):
                return f"{where}: {value:.0f} overflows the digits of {values.dtype.name}. Save counts as integers."
        if optional and 0 < _is_blank(values).sum() < values.size:
            return f"{name.replace(' ', '.')} is empty for some intensities"
    for basis, counts in () if wrapped else record.counters.items():
        detections, errors = counts.detections[0].tolist(), counts.errors[0].tolist()
        for index, (detected, wrong) in enumerate(zip(detections, errors, strict=True)):
            if wrong > detected:
                complaint = excess(f"{basis} errors", int(wrong), "detections", int(detected), place(basis, index))
                return f'{complaint}. If that column counts only correct detections, map it to "{basis}.correct".'
            if counts.sent is not None and ABSENT != (sent := int(counts.sent[0, index])) < detected:
                complaint = excess(f"{basis} detections", int(detected), "pulses sent", sent, place(basis, index))
                return Cause(complaint, Kind.MORE_THAN_SENT)
            for label in AMONG_DETECTIONS:
                if label in counts.outcomes and (ones := int(counts.outcomes[label][0, index])) > detected:
                    return excess(f"{basis} {label}", ones, "detections", int(detected), place(basis, index))
        if (followed := int(counts.outcomes.get("followed", [0])[0])) > sum(detections):
            return excess(f"{basis} followed", followed, "detections", int(sum(detections)), "all intensities")
    if record.start is not None and record.end is not None and record.end[0] < record.start[0]:
        return ends_too_soon(record.start[0], record.end[0])
    return f"time is beyond {MAX_TIME:g} seconds"
