"""Binary files whose records all have one size: any that the config describes, and Swabian's Dump."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qkdpost.config.tags import Binary, BitField
from qkdpost.model.table import Array
from qkdpost.support.errors import InputError
from qkdpost.tags.raw import ROWS, Event, Places, Raw

_SWABIAN = np.dtype([("type", "u1"), ("reserved", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")])


def records(path: Path, kind: np.dtype, header: int = 0) -> Iterator[tuple[Places, Array, float]]:
    """The records after a header, numbered from 0, with the progress through the file."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size < header:
            raise InputError(f"{path}: it ends within its header of {header:,} bytes")
        total, rest = divmod(size - header, kind.itemsize)
        if rest:
            raise InputError(
                f"{path}, record {total}: it has {rest} of its {kind.itemsize} bytes. The file is cut short, or has "
                f"another layout. If its end is lost, keep its first {size - rest} bytes."
            )
        file.seek(header)
        for start in range(0, total, ROWS):
            rows = range(start, min(start + ROWS, total))
            data = file.read(len(rows) * kind.itemsize)
            if len(data) < len(rows) * kind.itemsize:
                raise InputError(f"{path}: it became shorter while it was read")
            yield Places(f"{path}, record", rows), np.frombuffer(data, kind), rows.stop / total


def swabian_tags(path: Path) -> Iterator[Raw]:
    for places, rows, progress in records(path, _SWABIAN):
        if (unknown := rows["type"] > Event.MISSED).any():
            row = int(unknown.argmax())
            raise places.refusal(row, f"{rows['type'][row]} is no event type, so this is not a Swabian Dump file")
        yield Raw(places, rows["time"], 1.0, rows["channel"], rows["type"], progress=progress)


def described_tags(path: Path, layout: Binary, unit_ps: float) -> Iterator[Raw]:
    for places, rows, progress in records(path, np.dtype(("u1", (layout.record_bytes,))), layout.header_bytes):
        channels = _field(rows, layout.channel, layout) if layout.channel else None
        events = (_field(rows, layout.lost, layout) != 0) * np.uint8(Event.LOST_BEFORE) if layout.lost else None
        yield Raw(places, _field(rows, layout.time, layout), unit_ps, channels, events, progress=progress)


def _field(rows: Array, field: BitField, layout: Binary) -> Array:
    """One number from each row of bytes."""
    order, word = "<" if layout.byte_order == "little" else ">", rows[:, field.offset : field.offset + field.size]
    if field.size not in (1, 2, 4, 8):
        padding = (0, 8 - field.size) if order == "<" else (8 - field.size, 0)
        word = np.pad(word, ((0, 0), padding))
    values = word.view(f"{order}u{word.shape[1]}")[:, 0].astype(np.uint64)
    lowest, highest = field.bits or (0, 8 * field.size - 1)
    # With its highest bit at the top, the shift down fills in the sign or zeros.
    values <<= 63 - highest
    return (values.view(np.int64) if field.signed else values) >> (63 - highest + lowest)
