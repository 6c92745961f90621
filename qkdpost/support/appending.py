"""Datasets in HDF5 that grow as rows come."""

from typing import Any

_FEWEST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 2**7, 2**12


def append(file: Any, name: str, values: Any) -> None:
    """Add an array's rows to a dataset, which the first rows create."""
    if name not in file:
        row, chunk = values.shape[1:], min(max(len(values), _FEWEST_CHUNK_ROWS), _MOST_CHUNK_ROWS)
        file.create_dataset(name, (0, *row), values.dtype, maxshape=(None, *row), chunks=(chunk, *row))
    dataset = file[name]
    dataset.resize(len(dataset) + len(values), axis=0)
    dataset[len(dataset) - len(values) :] = values
