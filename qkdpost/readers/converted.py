"""The strict reader of what `qkdpost convert` writes. It guesses nothing, and refuses all that it does not know."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.config import Protocol
from qkdpost.config.fields import OPTIONAL, SINGLE, TIMES, in_each_basis, label_of
from qkdpost.config.input import Input
from qkdpost.model import stamp
from qkdpost.model.batch import Batch, Batches, Holds, Invalid, Remark
from qkdpost.model.record import MAX_SOURCE_LENGTH
from qkdpost.model.screening import screen
from qkdpost.model.table import Column, Pick, Slab
from qkdpost.readers.arrays import read_slabs, stored_rows
from qkdpost.readers.hdf5_state import Unavailable, load_hdf5, open_hdf5, superblock
from qkdpost.support.errors import InputError

_REQUIRED = in_each_basis("detections", "errors")
_FIELDS = (*_REQUIRED, *in_each_basis(*OPTIONAL, "error_slack"), "seq", "leaked_bits", *TIMES)
_REMARKS = {f"remarks.{remark}": remark for remark in Remark}
_KNOWN = (*_FIELDS, "source", "extent", "skipped", *_REMARKS)
_AGAIN = "Convert the data again."


def is_converted(path: Path) -> bool:
    """Whether a file says that `convert` wrote it. If it cannot be opened, the general reader will say why."""
    try:
        if not path.is_file() or not superblock(path):
            return False
        load_hdf5()
        with open_hdf5(path)[0] as file:
            return _whole_number(file, stamp.FORMAT) == stamp.CONVERTED_FORMAT
    except (OSError, Unavailable):
        return False


def read_converted(path: Path, protocol: Protocol, followed: bool) -> Batches:
    """The file's records, with a mark wherever `convert` skipped invalid ones."""
    from qkdpost.readers.hdf5 import hdf5_columns, is_stamped

    if followed:
        raise InputError("`convert` wrote it, so it does not grow. Leave out --follow.")
    with open_hdf5(path)[0] as file:
        is_stamped(file)
        records, skipped_last = _whole_number(file, "records"), _whole_number(file, "skipped_at_end")
        columns = {".".join(c.path): c for c in hdf5_columns(file, Input()) if c.kind != "attribute"}
        if records is None or skipped_last is None or (records and not columns.keys() >= {*_REQUIRED}):
            raise InputError(f"some of what `convert` writes is missing. {_AGAIN}")
        sources = _sources(columns.pop("source_names", None))
        picks = [_checked(name, column, records, protocol.size) for name, column in columns.items()]
        holds: Holds = "intervals" if _whole_number(file, "may_be_totals") == 0 else "unknown"
        for slab in read_slabs(picks, 0, records):
            yield from _records(slab, f"{path}, record", sources, holds, protocol)
    if skipped_last:
        yield Invalid(f"{path}: what `convert` left out at the end", skipped_last, left_out=True)


def _whole_number(file: Any, name: str) -> int | None:
    from qkdpost.readers.datasets import raw_attribute

    value = raw_attribute(file, name)
    return int(value) if isinstance(value, np.integer) and value >= 0 else None


def _sources(column: Column | None) -> list[str | None]:
    names = [] if column is None else column.whole().ravel().tolist()
    if not all(isinstance(name, bytes) and len(name.decode(errors="replace")) <= MAX_SOURCE_LENGTH for name in names):
        raise InputError(f"source_names holds something else than names. {_AGAIN}")
    return [name.decode(errors="replace") or None for name in names] or [None]


def _checked(name: str, column: Column, records: int, intensities: int) -> Pick:
    column.check()
    if name not in _KNOWN:
        raise InputError(f"{column.name} is nothing that `convert` writes. {_AGAIN}")
    per_intensity = name in _FIELDS and "." in name and label_of(name) not in SINGLE
    shape, kind = (records, intensities)[: 1 + per_intensity], "float64" if name in TIMES else "int64"
    if (column.shape, column.kind) != (shape, kind):
        raise InputError(
            f"{column.name} holds {column.kind} of the shape {column.shape}, and should hold {kind} of the shape "
            f"{shape}. If [protocol] lists the run's own intensities, convert the data again."
        )
    if stored_rows(pick := Pick(name, column, 0)) < records:
        raise InputError(f"a part of {column.name} was never written. {_AGAIN}")
    return pick


def _records(slab: Slab, origin: str, sources: list[str | None], holds: Holds, protocol: Protocol) -> Batches:
    values = {pick.role: array for pick, array in slab.values.items()}
    zeros = np.zeros(len(slab), np.int64)
    index, skipped = values.get("source", zeros), values.get("skipped", zeros)
    if index.min() < 0 or index.max() >= len(sources) or skipped.min() < 0 or values.get("extent", zeros + 1).min() < 1:
        raise InputError(f"source, skipped or extent is out of range from record {slab.numbers[0]} on. {_AGAIN}")
    for name in in_each_basis("error_slack"):
        if name in values and not ((values[name] >= 0) & (values[name] <= values[name.replace("_slack", "s")])).all():
            raise InputError(f"{name} is negative or above the errors. {_AGAIN}")
    flags = np.column_stack([zeros, *(values[name] for name in _REMARKS if name in values)])
    edges = np.flatnonzero(np.append(True, (flags[1:] != flags[:-1]).any(axis=1)) | (skipped > 0))
    edges = np.union1d(edges, np.flatnonzero(values.get(f"remarks.{Remark.RESTART}", zeros)))
    for start, stop in pairwise([*edges.tolist(), len(slab)]):
        if skipped[start]:
            place = f"{origin} {slab.numbers[start]}"
            yield Invalid(f"{place}: what `convert` left out before it", int(skipped[start]), left_out=True)
        remarks = tuple(remark for name, remark in _REMARKS.items() if name in values and values[name][start])
        own = {name: values[name][start:stop] for name in _FIELDS if name in values}
        if Remark.ROUNDED_RATES not in remarks:
            own = {name: array for name, array in own.items() if label_of(name) != "error_slack" or array.any()}
        used, places = np.unique(index[start:stop], return_inverse=True) if len(sources) > 1 else ([0], None)
        batch = Batch.of_columns(
            own,
            sources=[sources[place] for place in used],
            source_index=places if len(used) > 1 else None,
            origin=origin,
            numbers=slab.number_array()[start:stop],
            extent=values["extent"][start:stop] if "extent" in values else None,
            progress=slab.progress,
            holds=holds,
            remarks=remarks,
        )
        yield from screen(batch, protocol, absences=True)
