"""PicoQuant's PTU files, in T2 and T3 mode, through ptufile."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.model.table import Array
from qkdpost.support.errors import InputError, refusing
from qkdpost.tags.binary import records
from qkdpost.tags.raw import Places, Raw

log = logging.getLogger(__name__)

MAGIC = b"PQTTTR\0\0"
SYNC_CHANNEL = -1
_SYNC_RECORD, _LAST_MARKER, _WRAP_RECORD = 0x40, 0x4F, 0x7F
"""The top seven bits of such a record, in every type but the PicoHarp 300's."""
_T2_TIME_BITS = 25


def ptu_tags(path: Path) -> Iterator[Raw]:
    try:
        import ptufile
    except ImportError:
        raise InputError(
            f'{path}: this is a PTU file, which needs ptufile. In the folder of qkdpost, run: pip install ".[ptu]"'
        ) from None

    def damaged(error: Exception) -> str:
        return f"{path}: the header of this PTU file is damaged, or of an unknown kind ({str(error)[:200]})"

    with refusing(damaged, ValueError, LookupError, TypeError), ptufile.PtuFile(path) as file:
        kinds = ptufile.PtuRecordType
        tick_ps, bin_ps = _picoseconds(file.global_resolution), _picoseconds(file.tcspc_resolution)
        if not 0 < tick_ps < math.inf or (file.is_t3 and not 0 < bin_ps < 1e12):
            raise ValueError("it states no resolution")
        if file.tags["TTResultFormat_BitsPerRecord"] not in (0, 32):
            raise ValueError("its records do not have 32 bits")
        _check_whole(path, file)
        has_sync_records = not file.is_t3 and file.record_type != kinds.PicoHarpT2
        counts_wraps = has_sync_records and file.record_type != kinds.HydraHarpT2
        before = 0
        for places, words, progress in records(path, np.dtype("<u4"), file.record_offset):
            if file.record_type not in (kinds.PicoHarpT2, kinds.PicoHarpT3):
                _check_kinds(words, places, is_t3=file.is_t3)
            # ptufile starts from 0 at each call. A last, made-up record of time 0 shows how far the wraps have come.
            words = np.append(words, np.uint32(0))
            further = _take_wraps(words) if counts_wraps else np.zeros(1, np.int64)
            decoded = file.decode_records(words)
            ticks = decoded["time"].astype(np.int64) + further + before
            before = int(ticks[-1])
            channels = decoded["channel"].astype(np.int16)
            kept = np.flatnonzero(channels[:-1] >= 0)  # the others are wraps and markers
            if has_sync_records:  # ptufile gives these the channel 0, which is also that of the first input
                channels[words >> _T2_TIME_BITS == _SYNC_RECORD] = SYNC_CHANNEL
            extra = np.rint(decoded["dtime"][kept] * bin_ps).astype(np.int64) if file.is_t3 else None
            places = Places(places.origin, places.numbers[0] + kept)
            yield Raw(places, ticks[kept], tick_ps, channels[kept], extra_ps=extra, progress=progress)


def _picoseconds(seconds: float) -> float:
    """Without the last bits' error, so that 5e-12 is exactly 5."""
    return float(f"{seconds * 1e12:.14g}")


def _check_kinds(words: Array, places: Places, *, is_t3: bool) -> None:
    """ptufile would take a record of no known kind for one like the record before, and so perhaps for a click."""
    kinds = words >> _T2_TIME_BITS
    unknown = (kinds > _LAST_MARKER) & (kinds != _WRAP_RECORD) | (is_t3 & (kinds == _SYNC_RECORD))
    if unknown.any():
        raise places.refusal(int(unknown.argmax()), "it is no click, marker or wrap, so the file is damaged")


def _take_wraps(words: Array) -> Array:
    """Make each T2 record of several wraps stand for one. Returns the ticks that each record's time then lacks.

    ptufile multiplies their number in 32 bits, which loses time after a silence of 128 wraps or more.
    """
    wraps = np.flatnonzero(words >> _T2_TIME_BITS == _WRAP_RECORD)
    further = np.zeros(len(words), np.int64)
    further[wraps] = np.maximum(words[wraps] & (2**_T2_TIME_BITS - 1), 1) - 1
    words[wraps] = _WRAP_RECORD << _T2_TIME_BITS | 1
    return np.cumsum(further) << _T2_TIME_BITS


def _check_whole(path: Path, file: Any) -> None:
    """Refuse a file that has other records than its header says, or in which the tagger dropped some."""
    stated, held = int(file.tags.get("TTResult_NumberOfRecords", 0)), (path.stat().st_size - file.record_offset) // 4
    if stated > 0 and stated != held:
        raise InputError(f"{path}: its header states {stated:,} records, but it holds {held:,}. Copy it again.")
    warnings, stop = file.measurement_warnings, file.stop_reason
    if warnings and type(warnings).EVENTS_DROPPED in warnings:
        raise InputError(
            f"{path}: its header says that the tagger dropped events, but nothing shows when. Record at a lower rate."
        )
    if stop is not None and stop not in (type(stop).TIME_OVER, type(stop).MANUAL):
        log.warning("%s: the recording ended early, for the reason %s.", path, stop.name)
