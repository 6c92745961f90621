"""The folder that `sift` writes: records in the format of `convert`, and each side's bits."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qkdpost.config import BASES
from qkdpost.model import stamp
from qkdpost.model.batch import Batch, Remark
from qkdpost.readers.hdf5_state import load_hdf5
from qkdpost.sifting.messages import Greeting
from qkdpost.sifting.setup import Bytes, Setup
from qkdpost.support.appending import append
from qkdpost.support.atomic import atomic_folder, private_file

RECORDS = "records.h5"
_SIDES = ("sender", "receiver")
_ROWS = 256
"""So many records are written at once."""


class _BitFile:
    """Packs bits as they come, with the first one highest. The last byte is filled with zeros."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._rest = file, np.empty(0, np.uint8)

    def add(self, bits: Bytes) -> None:
        bits = np.append(self._rest, bits)
        whole = len(bits) // 8 * 8
        self._file.write(np.packbits(bits[:whole]).data)
        self._rest = bits[whole:]

    def finish(self) -> None:
        self._file.write(np.packbits(self._rest).data)


class SiftedFolder:
    def __init__(self, setup: Setup, file: Any, bits: list[dict[int, _BitFile]]) -> None:
        self._setup, self._file, self._bits = setup, file, bits
        self._waiting: list[Batch] = []
        self._greeting = Greeting("", None, False)
        self._records = 0

    def add(self, batch: Batch, sent: Mapping[int, Bytes], received: Mapping[int, Bytes], greeting: Greeting) -> None:
        self._greeting = greeting
        for files, strings in zip(self._bits, (sent, received), strict=True):
            for basis, file in files.items():
                file.add(strings[basis])
        self._waiting.append(batch)
        if sum(map(len, self._waiting)) >= _ROWS:
            self._write_records()

    def _write_records(self) -> None:
        batch, self._waiting = Batch.joined(self._waiting), []
        remarks = {
            Remark.REPEATED_PATTERN: self._greeting.repeats,
            Remark.UNPAID_HOLD_OFF: self._setup.sifting.dead_time == "ignored",
        }
        columns = batch.columns() | {"seq": self._records + np.arange(len(batch), dtype=np.int64)}
        columns |= {f"remarks.{remark}": np.ones(len(batch), np.int64) for remark, holds in remarks.items() if holds}
        for name, values in columns.items():
            append(self._file, name.replace(".", "/"), values)
        self._records += len(batch)

    def finish(self) -> None:
        import h5py

        if self._waiting:
            self._write_records()
        for files in self._bits:
            for file in files.values():
                file.finish()
        config = json.dumps(self._setup.config.portable() | {"input": {"first_seq": 0}})
        self._file.create_dataset("source_names", data=[self._greeting.source], dtype=h5py.string_dtype())
        self._file.attrs.update({stamp.KIND: "run", stamp.FORMAT: stamp.CONVERTED_FORMAT, stamp.CONFIG: config})
        self._file.attrs.update({"records": self._records, "skipped_at_end": 0, "may_be_totals": 0})


def bit_file_names(setup: Setup, side: str) -> dict[int, str]:
    """One side's files, by the basis whose bits they hold."""
    return {basis: f"{side}{f'.{BASES[basis]}' * setup.protocol.two_keys}.bits" for basis in setup.key_bases}


@contextmanager
def sifted_folder(path: Path, setup: Setup) -> Iterator[SiftedFolder]:
    """The folder appears only if the block ends without an error. The bits are their owner's alone."""
    load_hdf5()
    import h5py

    with atomic_folder(path) as draft, ExitStack() as stack:
        bits = [
            {basis: _BitFile(stack.enter_context(private_file(draft / name))) for basis, name in names.items()}
            for names in (bit_file_names(setup, side) for side in _SIDES)
        ]
        folder = SiftedFolder(setup, stack.enter_context(h5py.File(draft / RECORDS, "w")), bits)
        yield folder
        folder.finish()
