"""Saving a run's records as they were understood. docs/convert.md has the format."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.model import stamp
from qkdpost.model.batch import Remark, lacking
from qkdpost.model.table import Array
from qkdpost.pipeline.ledger import RESTART, Admitted
from qkdpost.readers.hdf5_state import load_hdf5
from qkdpost.runs.files import FileRun, OnProgress
from qkdpost.support.appending import append
from qkdpost.support.atomic import atomic_path
from qkdpost.support.errors import InputError

_FACTS = {"first_seq", "leakage_is_complete", "first_totals_are_new"}
"""What [input] says of the records themselves, and not of a layout. The file carries these."""


def convert(run: FileRun, path: Path, on_progress: OnProgress | None = None) -> int:
    """Write each record that the run counts, and return how many. The file appears whole or not at all."""
    if path.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"{path}: the name of a converted run must end in .h5")
    load_hdf5()
    import h5py

    config = run.config.portable() | {"input": run.config.input.model_dump(include=_FACTS, exclude_defaults=True)}
    with atomic_path(path) as draft, h5py.File(draft, "w") as file:
        writer = _Writer(file)
        run.processor.on_counted, run.on_skipped = writer.add, writer.skip
        for _ in run.results(on_progress=on_progress):
            pass
        skipped_at_end = writer.skipped.pop(writer.records, 0)
        for row, count in writer.skipped.items():
            writer.put("skipped", row, np.array([count]), 0)
        if run.out_of_order_from is not None and run.out_of_order_from < writer.records:
            writer.put(f"remarks/{Remark.OUT_OF_ORDER}", run.out_of_order_from, np.array([1]), 0)
        writer.fill_out()
        if any(writer.sources):
            file.create_dataset("source_names", data=[name or "" for name in writer.sources], dtype=h5py.string_dtype())
        file.attrs.update({stamp.KIND: "run", stamp.FORMAT: stamp.CONVERTED_FORMAT, stamp.CONFIG: json.dumps(config)})
        file.attrs.update({"records": writer.records, "skipped_at_end": skipped_at_end})
        file.attrs["may_be_totals"] = int(writer.may_be_totals)
    return writer.records


class _Writer:
    """A dataset is made once some record needs it, and the other records get its value for "none"."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._blanks: dict[str, Array] = {}
        self.records = 0
        self.may_be_totals = False
        """Whether some records came with no word on whether they are running totals."""
        self.sources: dict[str | None, int] = {}
        self.skipped: Counter[int] = Counter()
        """How many invalid records were left out before each row."""

    def skip(self, count: int) -> None:
        self.skipped[self.records] += count

    def add(self, admitted: Admitted) -> None:
        batch, size = admitted.batch, len(admitted.batch)
        for name, values in batch.columns().items():
            self.put(name.replace(".", "/"), self.records, values, lacking(name, values, 1).flat[0])
        places = np.array([self.sources.setdefault(name, len(self.sources)) for name in batch.sources])
        columns = {"source": places.repeat(size)[:size] if batch.source_index is None else places[batch.source_index]}
        columns |= {f"remarks/{remark}": np.ones(size) for remark in batch.remarks}
        columns[f"remarks/{Remark.RESTART}"] = admitted.highest_before == RESTART
        for name, values in columns.items():
            if values.any():
                self.put(name, self.records, values.astype(np.int64), 0)
        if batch.extent is not None:
            self.put("extent", self.records, batch.extent, 1)
        self.records += size
        self.may_be_totals |= batch.holds == "unknown"

    def put(self, name: str, start: int, values: Array, fill: Any) -> None:
        if name not in self._blanks:
            self._blanks[name] = np.full((1, *values.shape[1:]), fill, values.dtype)
            append(self._file, name, values[:0] if start else values)
        self._fill_to(name, start + len(values))
        self._file[name][start : start + len(values)] = values

    def fill_out(self) -> None:
        for name in self._blanks:
            self._fill_to(name, self.records)

    def _fill_to(self, name: str, rows: int) -> None:
        """Every row is really written, so that the reader can take one that is not for damage."""
        blank = self._blanks[name]
        append(self._file, name, np.broadcast_to(blank, (max(rows - len(self._file[name]), 0), *blank.shape[1:])))
