"""Choosing the reader for one file of tags."""

import re
from collections.abc import Iterator
from pathlib import Path

from qkdpost.config.tags import TagFormat
from qkdpost.readers import folders, numpy_files
from qkdpost.readers.hdf5_state import SIGNATURE, superblock
from qkdpost.readers.packed import is_compressed
from qkdpost.readers.plugins import plugin_table
from qkdpost.support.errors import InputError
from qkdpost.support.text import encoding_of
from qkdpost.tags import ptu
from qkdpost.tags.binary import described_tags, swabian_tags
from qkdpost.tags.id900 import id900_tags
from qkdpost.tags.lines import number_lines
from qkdpost.tags.raw import Raw
from qkdpost.tags.tables import table_tags

_CONTAINERS = (SIGNATURE, b"MATLAB ", numpy_files.MAGIC, folders.PARQUET)
_ONE_NUMBER_A_LINE = re.compile(r"\ufeff?(?P<heading>[#\" ]*[^\W\d][^,;\t\r\n]*[\r\n])?\s*(\d+ *[\r\n]\s*)+\d*")
_HEAD = 512


def raw_tags(path: Path, settings: TagFormat, column: str | None = None) -> Iterator[Raw]:
    """A file's records. `column` has the times of one channel, where the config says so."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
        yield from _reader(path, head, settings, column)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None


def _reader(path: Path, head: bytes, settings: TagFormat, column: str | None) -> Iterator[Raw]:
    if not head:
        raise InputError(f"{path}: it is empty")
    if path.suffix.casefold() == ".ttbin" and not (settings.format or settings.binary):
        raise InputError(
            f"{path}: Swabian's .ttbin is compressed in a way that only their library reads. Read it with "
            "TimeTagger.FileReader, and save getTimestamps(), getChannels() and getEventTypes() as time, channel and "
            "event_type in an .npz file. docs/time-tags.md shows how."
        )
    if head.startswith(ptu.MAGIC):
        for key in ("format", "binary", "unit", "counter_bits", "files", "columns"):
            if getattr(settings, key):
                raise InputError(f"{path}: a PTU file describes itself, so leave out [sifting.tags] {key}")
        return ptu.ptu_tags(path)
    if settings.format or settings.binary:
        if head.startswith((*_CONTAINERS, b"PK\x03\x04", b"\x1f\x8b\x08\x00", b"\x1f\x8b\x08\x08")):
            key = "format" if settings.format else "binary"
            raise InputError(
                f"{path}: this is a table or an archive, and not the records that [sifting.tags] {key} states"
            )
        if settings.binary:
            return described_tags(path, settings.binary, settings.unit_ps or 1.0)
        return (
            swabian_tags(path) if settings.format == "swabian" else id900_tags(path, head, settings.reference_period_ps)
        )
    text = head.decode(encoding_of(head), "replace")
    if settings.files and (column_alone := _ONE_NUMBER_A_LINE.fullmatch(text)):
        if (unit_ps := settings.unit_ps) is None:
            raise InputError(f"{path}: give the unit of its numbers as [sifting.tags] unit")
        lines = number_lines(path, 1, skip=bool(column_alone["heading"]))
        return (Raw(places, rows[:, 0], unit_ps, progress=done) for places, rows, done in lines)
    if "\0" in text and not (
        head.startswith(_CONTAINERS) or is_compressed(head) or superblock(path) or plugin_table(path)
    ):
        raise InputError(
            f"{path}: this binary file does not say what it holds. Name its tagger as [sifting.tags] format, or "
            "describe its records in [sifting.tags.binary]."
        )
    return table_tags(path, head, settings, column)
