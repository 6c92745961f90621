"""Records on disk, in the native HDF5 layout or as JSON Lines, with the config that they belong to."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

from qkdpost.config import Config, ConfigLike
from qkdpost.model.batch import Batch
from qkdpost.model.stamp import FILE_FORMAT, stamp
from qkdpost.support.appending import append
from qkdpost.support.atomic import atomic_path
from qkdpost.support.errors import InputError


def write_run(path: str | os.PathLike[str], config: ConfigLike, batches: Iterable[Batch]) -> None:
    """Save records with their config, so that `process` needs no other. The file appears whole or not at all.

    Args:
        path: The file to write or replace. Its name ends in .h5 or .jsonl.
        config: The records' config: itself, a TOML file's path or a dict.
        batches: Records that have one source and the same columns, as `qkdpost.planning.simulate` gives.

    Raises:
        ConfigError: The config is invalid.
        InputError: The name has another ending, or its folder cannot be written to.

    Example:
        >>> from qkdpost import process_file
        >>> from qkdpost.output.run_file import write_run
        >>> from qkdpost.planning import simulate
        >>> config = {"protocol": {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.28, 0.12]}}
        >>> write_run("run.h5", config, simulate(config, records=10))
        >>> process_file("run.h5")[0].status
        'key'
    """
    path = Path(path)
    form = path.suffix.lower()
    if form not in (".h5", ".hdf5", ".jsonl"):
        raise InputError(f"{path}: a run's file name must end in .h5 or .jsonl")
    with atomic_path(path) as draft:
        (_write_lines if form == ".jsonl" else _write_hdf5)(draft, Config.of(config), batches)


def _write_lines(path: Path, config: Config, batches: Iterable[Batch]) -> None:
    heading = {"qkdpost": {"format": FILE_FORMAT, "config": config.portable()}}
    with path.open("w", encoding="utf-8", newline="") as file:
        for batch in batches:
            for record in batch.records():
                file.write(json.dumps(heading | record) + "\n")
                heading = {}


def _write_hdf5(path: Path, config: Config, batches: Iterable[Batch]) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs.update(stamp("run", config))
        for batch in batches:
            if batch.sources[0] and "source" not in file.attrs:
                file.attrs["source"] = batch.sources[0]
            for name, values in batch.columns().items():
                append(file, name.replace(".", "/"), values)
