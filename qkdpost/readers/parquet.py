"""Parquet and Feather, through pyarrow, a batch of rows at a time."""

import json
import logging
import mmap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.model.table import FROM_FOLDER, MOST_COLUMNS, Column, Table, Where
from qkdpost.readers.folders import PARQUET, partition_keys
from qkdpost.readers.mappings import column_of
from qkdpost.readers.notes import noted_in_text
from qkdpost.readers.pieces import PiecewiseTable
from qkdpost.support.errors import InputError, refusing

log = logging.getLogger(__name__)

FEATHER = b"ARROW1"
MAX_GROUP_BYTES = 2**29
"""The most that one row group may unpack to."""
ALWAYS_ALLOWED_VALUES = 2**24
MOST_VALUES_A_BYTE = 200
"""Beyond ALWAYS_ALLOWED_VALUES. A run of equal values takes almost no room, so bytes alone limit nothing."""
LONGEST_TEXT = 256
"""In bytes. The file holds a repeated text once, but reading may copy it for each row."""
_VALUES_A_BATCH = 2**18
_SAMPLED_FILES, _SAMPLED_ROWS = 256, 32
_NO_PYARROW = 'Parquet and Feather need pyarrow. In the folder of qkdpost, run: pip install ".[parquet]"'


def parquet_table(name: str, files: Sequence[Path], container: str = "Parquet") -> Table:
    """One file, or those of a partitioned folder one after another."""
    noted: dict[bytes, bytes] = {}
    table = PiecewiseTable(name, container, chain.from_iterable(_pieces(file, noted, len(files) > 1) for file in files))
    if len(files) > 1:  # only some rows of each file together show all the codes
        firsts = filter(None, (next(_pieces(file, noted, True), None) for file in files[:_SAMPLED_FILES]))
        heads = [{c.path: c.first(_SAMPLED_ROWS, 0).copy() for c in piece if c.shape} for piece in firsts]
        with refusing(lambda _: "its files must all have the same columns", KeyError, ValueError, TypeError):
            joined = {c: np.concatenate([head[c.path] for head in heads]) for c in table.columns if c.shape}
        samples = {c: replace(c, shape=v.shape, read=Column.of(c.path, v).read) for c, v in joined.items()}
        table.columns = [samples.get(column, column) for column in table.columns]
    table.attributes = list(_noted(noted))
    return table


def _noted(metadata: dict[bytes, bytes]) -> Iterator[Column]:
    for key, value in metadata.items():
        name, text = key.decode(errors="replace"), value.decode(errors="replace")
        if name not in ("pandas", "ARROW:schema"):
            yield from noted_in_text(text if text.startswith("{") else f"{name} = {text}", ())


def _values_in(metadata: Any) -> int:
    values = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks = list(map(group.column, range(group.num_columns)))
        values += sum(max(chunk.num_values, group.num_rows) for chunk in chunks)
        if (unpacked := sum(chunk.total_uncompressed_size for chunk in chunks)) > MAX_GROUP_BYTES:
            raise InputError(
                f"a row group unpacks to {unpacked:,} bytes, over the limit of {MAX_GROUP_BYTES:,}. "
                "Save it with a smaller row_group_size."
            )
    return values


def _refuse_enormous(values: int, columns: int, path: Path) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"it has more than the limit of {MOST_COLUMNS:,} columns")
    if values > (most := max(ALWAYS_ALLOWED_VALUES, MOST_VALUES_A_BYTE * path.stat().st_size)):
        raise InputError(f"it unpacks to {values:,} values, over the limit of {most:,} for a file of its size")


def _pieces(path: Path, noted: dict[bytes, bytes], one_of_several: bool) -> Iterator[list[Column]]:
    """Each batch of a file's rows, with what its folders' names and pandas' index add. `noted` gets its metadata."""
    with refusing(lambda _: _NO_PYARROW, ImportError):
        from pyarrow import ipc, parquet
    damaged = f"{path if one_of_several else 'this file'} is truncated or damaged"
    # pyarrow's errors derive from several of Python's.
    with refusing(lambda error: f"{damaged} ({str(error).strip()[:200]})", Exception), path.open("rb") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
            magic = FEATHER if raw[: len(FEATHER)] == FEATHER else PARQUET
            if raw.find(2 * magic) >= 0:
                raise InputError(f"{damaged}: another file was appended to it. Save each one apart.")
        if magic == FEATHER:
            whole = ipc.open_file(file).read_all()
            whole.validate(full=True)  # unlike Parquet, it has no checksums, and its offsets are used as they stand
            total, values, about = whole.num_rows, whole.num_rows * whole.num_columns, whole.schema.metadata
            _refuse_enormous(values, whole.num_columns, path)
            batches = whole.to_batches(max(1, _VALUES_A_BATCH * total // max(1, values)))
        else:
            metadata = parquet.read_metadata(file)
            total, values, about = metadata.num_rows, _values_in(metadata), metadata.metadata
            _refuse_enormous(values, metadata.num_columns, path)
            # As dictionaries, a long string that many rows repeat is held once.
            texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
            opened = parquet.ParquetFile(
                file, metadata=metadata, read_dictionary=texts, page_checksum_verification=True
            )
            batches = opened.iter_batches(max(1, _VALUES_A_BATCH * total // max(1, values)), use_threads=False)
        noted |= about or {}
        done, ranges, keys = 0, dict(_ranges(about or {}, total, path)), partition_keys(path)
        for batch in filter(len, batches):
            added = [Column.of((n,), np.full(len(batch), v), FROM_FOLDER, row_axis=0) for n, v in keys.items()]
            added += [Column.of((n,), np.array(v[done : done + len(batch)]), row_axis=0) for n, v in ranges.items()]
            own = [c for name, v in zip(batch.schema.names, batch.columns, strict=True) for c in _columns((name,), v)]
            yield [*(column for column in added if column.name not in batch.schema.names), *own]
            done += len(batch)
        if done != total:
            raise InputError(f"{damaged}: it declares {total:,} rows, and has {done:,}")


def _ranges(metadata: dict[bytes, bytes], rows: int, path: Path) -> Iterator[tuple[str, range]]:
    """pandas stores an evenly spaced index, such as a seq, as its ends alone."""
    for index in json.loads(metadata.get(b"pandas", b"{}")).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] is not None:
            if len(numbers := range(index["start"], index["stop"], index["step"])) == rows:
                yield str(index["name"]), numbers
            else:
                log.warning("%s lacks its rows' %s. To keep that, save it with index=True.", path, index["name"])


def _longest_text(values: Any) -> int:
    """The most bytes in any text of a column, also within lists."""
    from pyarrow import compute, types

    if types.is_dictionary(values.type):
        return _longest_text(values.dictionary)
    if types.is_struct(values.type):
        return max(map(_longest_text, values.flatten()), default=0)
    if types.is_nested(values.type):
        return _longest_text(values.values)
    kinds = (types.is_string, types.is_large_string, types.is_binary, types.is_large_binary, types.is_fixed_size_binary)
    return (compute.max(compute.binary_length(values)).as_py() or 0) if any(kind(values.type) for kind in kinds) else 0


def _columns(path: Where, values: Any) -> Iterator[Column]:
    from pyarrow import types

    if types.is_struct(values.type):
        for field, member in zip(values.type, values.flatten(), strict=True):
            yield from _columns((*path, field.name), member)
    elif _longest_text(values) > LONGEST_TEXT:
        yield Column.unreadable(path, f"holds a text over the limit of {LONGEST_TEXT} bytes")
    elif types.is_dictionary(values.type) and not types.is_primitive(values.type.value_type):
        labels = np.array([*values.dictionary.to_pylist(), None], object)
        yield Column.of(path, labels[values.indices.cast("int64").fill_null(len(labels) - 1).to_numpy()], row_axis=0)
    elif types.is_time(values.type):  # Python's times of day have no nanoseconds
        yield column_of(path, values.cast("time64[ns]").view("duration[ns]"), True)
    else:
        yield column_of(path, values.dictionary_decode() if types.is_dictionary(values.type) else values, True)
