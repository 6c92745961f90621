"""The checks of `Record`, on whole arrays at once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.protocol import Protocol
from qkdpost.model.batch import ABSENT, Batch, Counters, Invalid, split_around
from qkdpost.model.record import MAX_COUNT, MAX_SENT, MAX_SEQ, MAX_TIME, NOT_RATES, checked_count, excess

_LONG = 256


def screen(
    raw: Batch, protocol: Protocol, *, absences: bool = False, wrapped: bool = False
) -> Iterator[Batch | Invalid]:
    """Split a batch into stretches of valid records, as int64, and an Invalid in the place of each other one.

    The arrays of `raw` may have any integer or float type, and must have the protocol's number of intensities.
    With `absences`, ABSENT in an optional column is not a negative count, as in a batch from `Batch.of`.
    With `wrapped`, the counts are running totals that may have wrapped, so none need be below another.
    """
    bad = np.zeros(len(raw), bool)
    unsure = {basis: counts for basis, counts in raw.counters.items() if wrapped or not _plainly_sound(counts)}
    for _, values, most, optional in _columns(replace(raw, counters=unsure) if len(unsure) < 2 else raw, wrapped):
        _mark(bad, _not_counts(values, most, optional and absences))
    if raw.time is not None:
        _mark(bad, np.abs(raw.time) > MAX_TIME)
    for counts in () if wrapped else unsure.values():
        _mark(bad, counts.errors > counts.detections)
        if counts.sent is not None:
            over = counts.detections > counts.sent
            _mark(bad, over & ~_is_blank(counts.sent).all(axis=1, keepdims=True) if absences else over)

    def message(row: int) -> str:
        return raw.blame(row, _fault(raw[row : row + 1], protocol, absences, wrapped))

    for part in split_around(raw, np.flatnonzero(bad).tolist(), message):
        yield part if isinstance(part, Invalid) else _as_integers(part)


def _plainly_sound(counts: Counters) -> bool:
    """Settles a long batch's usual case in few passes. As unsigned, a negative number is a huge one."""
    detections, errors, sent = counts.detections, counts.errors, counts.sent
    if len(detections) < _LONG or counts.leaked_bits is not None:
        return False
    if any(values is not None and values.dtype != np.int64 for values in (detections, errors, sent)):
        return False
    return bool(
        counts.most_detections <= MAX_COUNT
        and (errors.view(np.uint64) <= detections.view(np.uint64)).all()
        and (sent is None or (detections <= sent).all())
    )


def _is_blank(sent: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(sent == np.int64(ABSENT))


def _columns(batch: Batch, wrapped: bool) -> Iterator[tuple[str, NDArray[Any], int, bool]]:
    """Each array of counts with its name, its limit and whether it is optional."""
    most = MAX_SENT if wrapped else MAX_COUNT
    for basis, counts in batch.counters.items():
        yield f"{basis} detections", counts.detections, most, False
        yield f"{basis} errors", counts.errors, most, False
        if counts.sent is not None:
            yield f"{basis} sent", counts.sent, MAX_SENT, True
        if counts.leaked_bits is not None:
            yield f"{basis} leaked_bits", counts.leaked_bits, most, True
    if batch.seq is not None:
        yield "seq", batch.seq, MAX_SEQ, True
    if batch.leaked_bits is not None:
        yield "leaked_bits", batch.leaked_bits, most, True


def _exact_up_to(values: NDArray[Any], most: int) -> int:
    """Single precision rounds counts past 2^24, so those are no longer the counts that were measured."""
    narrow = values.dtype.kind == "f" and values.itemsize < 8
    return min(most, 2 ** (int(np.finfo(values.dtype).nmant) + 1) - 1) if narrow else most


def _not_counts(values: NDArray[Any], most: int, may_be_absent: bool) -> NDArray[np.bool_] | None:
    if values.dtype.kind == "f":
        within = values < np.float64(_exact_up_to(values, most) + 1)
        return np.asarray(~((values >= (ABSENT if may_be_absent else 0)) & within & (values == np.floor(values))))
    if values.dtype == np.int64 and values.view(np.uint64).max(initial=0) <= most:
        return None  # one pass settles the usual case, since a negative number is a huge unsigned one
    # NumPy 2.2.0 crashes on comparing a narrow array with a Python integer that is out of its range.
    return np.asarray((values < np.int64(ABSENT if may_be_absent else 0)) | (values > np.int64(most)))


def _mark(bad: NDArray[np.bool_], faults: NDArray[np.bool_] | None) -> None:
    if faults is not None and faults.any():
        bad |= faults.reshape(len(bad), -1).any(axis=1)


def _as_integers(raw: Batch) -> Batch:
    def cast(values: Any, kind: type = np.int64) -> Any:
        return None if values is None else np.ascontiguousarray(values, kind)

    counters = {
        basis: counts
        if all(values.dtype == np.int64 and values.flags.c_contiguous for values in counts.arrays().values())
        else Counters(**{name: cast(values) for name, values in counts.arrays().items()})
        for basis, counts in raw.counters.items()
    }
    return replace(
        raw, counters=counters, seq=cast(raw.seq), leaked_bits=cast(raw.leaked_bits), time=cast(raw.time, np.float64)
    )


def _fault(record: Batch, protocol: Protocol, absences: bool, wrapped: bool) -> str:
    """What is wrong with a batch of one record that failed the screen."""

    def place(name: str, index: int) -> str:
        return f"intensity {protocol.intensities_of('X' if name[0] == 'X' else 'Z')[index]:g}"

    for name, values, most, optional in _columns(record, wrapped):
        for index, value in enumerate(values.ravel().tolist()):
            if value == ABSENT and optional and absences:
                continue
            where = f"{name} at {place(name, index)}" if values.ndim == 2 else name
            try:
                checked_count(value, most)
            except ValueError as error:
                rate = values.ndim == 2 and 0 < value < most and value % 1
                return f"{where}: {error}" + (f". {NOT_RATES}" if rate else "")
            if value > _exact_up_to(values, most):
                return f"{where}: {value:.0f} overflows the digits of {values.dtype.name}. Save counts as integers."
    for basis, counts in () if wrapped else record.counters.items():
        if counts.sent is not None and 0 < _is_blank(counts.sent).sum() < counts.sent.size:
            return f"{basis}.sent is empty for some intensities"
        detections, errors = counts.detections[0].tolist(), counts.errors[0].tolist()
        for index, (detected, wrong) in enumerate(zip(detections, errors, strict=True)):
            if wrong > detected:
                complaint = excess(f"{basis} errors", int(wrong), "detections", int(detected), place(basis, index))
                return f'{complaint}. If that column counts only correct detections, map it to "{basis}.correct".'
            if counts.sent is not None and ABSENT != (sent := int(counts.sent[0, index])) < detected:
                return excess(f"{basis} detections", int(detected), "pulses sent", sent, place(basis, index))
    return f"time is beyond {MAX_TIME:g} seconds"
