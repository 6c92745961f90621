"""Result files in HDF5: each result's JSON in `results`, and beside it a dataset for each column of interest."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qkdpost.config import Config
from qkdpost.model import Result, stamp
from qkdpost.model.display import check_repeated_length, summary
from qkdpost.support.appending import append
from qkdpost.support.errors import InputError, later_format

_ROWS = 256


@contextmanager
def hdf5_writer(path: Path, config: Config) -> Iterator[Callable[[Result], None]]:
    """Yield a function that appends a result and its `summary`."""
    pending: list[dict[str, Any]] = []

    def write(result: Result) -> None:
        row = summary(result) | {"results": result.model_dump_json()}
        for basis, observed in result.observed.items():
            for name, values in observed:  # as floats, so that NaN can stand for null
                if name != "outcomes":
                    row[f"observed/{basis}/{name}"] = np.array(values or [None] * config.protocol.size, float)
        pending.append(row)
        if len(pending) == _ROWS:
            _append(file, pending)

    with h5py.File(path, "w") as file:
        file.attrs.update(stamp.stamp("results", config))
        append(file, "results", np.array([], h5py.string_dtype()))
        yield write
        _append(file, pending)


def _append(file: h5py.File, rows: list[dict[str, Any]]) -> None:
    for name, example in rows[0].items() if rows else ():
        values = np.array([row[name] for row in rows], h5py.string_dtype() if isinstance(example, str) else None)
        append(file, name, values)
    rows.clear()


def read_hdf5(path: Path) -> Iterator[Result]:
    """The results in a file that `hdf5_writer` wrote."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get(stamp.KIND)) != "results":
                raise InputError(f"{path}: holds no results. Make some with `qkdpost process {path} --output FILE`.")
            if (version := str(file.attrs.get(stamp.FORMAT))) != str(stamp.FILE_FORMAT):
                raise later_format(path, "file", version)
            if (texts := _column(file, "results")) is None:
                raise InputError(f"{path}: the dataset `results` is missing, or is not stored in this file")
            lengths = _column(file, "secure_length")
            for start in range(0, len(texts), _ROWS):
                repeated = [] if lengths is None else lengths[start : start + _ROWS].tolist()
                for row, text in enumerate(texts[start : start + _ROWS]):
                    result = Result.parse(text, place := f"{path}, results[{start + row}]")
                    if row < len(repeated):
                        check_repeated_length(result, repeated[row], place)
                    yield result
    except (OSError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read as HDF5: {error}") from None


def _column(file: h5py.File, name: str) -> h5py.Dataset | None:
    """A flat dataset, if this very file stores it."""
    found = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
    stored = isinstance(found, h5py.Dataset) and not (found.external or found.is_virtual) and found.ndim == 1
    return found if stored else None
