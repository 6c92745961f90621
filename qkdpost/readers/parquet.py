"""Parquet, through pyarrow, a batch of rows at a time."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from qkdpost.model.table import MOST_COLUMNS, Array, Column, Table, Where
from qkdpost.readers.mappings import as_array
from qkdpost.readers.notes import noted_in_text
from qkdpost.readers.pieces import PiecewiseTable
from qkdpost.support.errors import InputError, refusing

MAGIC = b"PAR1\x15"
MAX_GROUP_BYTES = 2**29
"""The most that one row group may unpack to."""
ALWAYS_ALLOWED_VALUES = 2**24
MOST_VALUES_A_BYTE = 200
"""Beyond ALWAYS_ALLOWED_VALUES. A run of equal values takes almost no room, so bytes alone limit nothing."""
LONGEST_TEXT = 256
"""In bytes. The file holds a repeated text once, but reading may copy it for each row."""
_VALUES_A_BATCH = 2**18


def parquet_table(name: str, file: BinaryIO, size: int) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            'this is Parquet, which needs pyarrow. In the folder of qkdpost, run: pip install ".[parquet]"'
        ) from None
    with refusing(_damaged, Exception):  # pyarrow's errors derive from several of Python's
        metadata = parquet.read_metadata(file)
        values = _checked_size(metadata, size)
        # As dictionaries, a long string that many rows repeat is held once.
        texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
        opened = parquet.ParquetFile(file, metadata=metadata, read_dictionary=texts)
    rows = max(1, _VALUES_A_BATCH * metadata.num_rows // max(1, values))
    table = PiecewiseTable(name, "Parquet", _pieces(opened, rows))
    table.attributes = list(_noted(metadata.metadata or {}))
    return table


def _noted(metadata: dict[bytes, bytes]) -> Iterator[Column]:
    for key, value in metadata.items():
        name, text = key.decode(errors="replace"), value.decode(errors="replace")
        if name not in ("pandas", "ARROW:schema"):
            yield from noted_in_text(text if text.startswith("{") else f"{name} = {text}", ())


def _damaged(error: Exception) -> str:
    return f"this Parquet file is truncated or damaged ({str(error).strip()[:200]})"


def _checked_size(metadata: Any, size: int) -> int:
    """How many values the file holds, if that is within the limits."""
    if metadata.num_columns > MOST_COLUMNS:
        raise InputError(f"it has more than the limit of {MOST_COLUMNS:,} columns")
    values = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks = list(map(group.column, range(group.num_columns)))
        values += sum(max(chunk.num_values, group.num_rows) for chunk in chunks)
        if (unpacked := sum(chunk.total_uncompressed_size for chunk in chunks)) > MAX_GROUP_BYTES:
            raise InputError(
                f"a row group unpacks to {unpacked:,} bytes, over the limit of {MAX_GROUP_BYTES:,}. "
                "Save it with a smaller row_group_size."
            )
    if values > (most := max(ALWAYS_ALLOWED_VALUES, MOST_VALUES_A_BYTE * size)):
        raise InputError(f"it unpacks to {values:,} values, over the limit of {most:,} for a file of its size")
    return values


def _pieces(file: Any, rows: int) -> Iterator[list[Column]]:
    with refusing(_damaged, Exception):
        for batch in file.iter_batches(batch_size=rows, use_threads=False):
            named = zip(batch.schema.names, batch.columns, strict=True)
            yield [column for name, values in named for column in _columns((name,), values)]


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

    array: Array | None
    if types.is_struct(values.type):
        for field, member in zip(values.type, values.flatten(), strict=True):
            yield from _columns((*path, field.name), member)
        return
    if _longest_text(values) > LONGEST_TEXT:
        yield Column.unreadable(path, f"holds a text over the limit of {LONGEST_TEXT} bytes")
        return
    if types.is_dictionary(values.type):
        labels = np.array([*values.dictionary.to_pylist(), None], object)
        array = labels[values.indices.cast("int64").fill_null(len(labels) - 1).to_numpy()]
    else:
        array = as_array(values.to_numpy(zero_copy_only=False))
    if array is None:
        yield Column.unreadable(path, "holds lists of unequal length")
    else:  # with a null among them, integers come as floats
        ceiling = int(np.iinfo(values.type.to_pandas_dtype()).max) if types.is_integer(values.type) else None
        yield Column.of(path, array, row_axis=0, ceiling=ceiling)
