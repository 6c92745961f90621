"""Results on disk, as JSON Lines, CSV or HDF5. Each form holds every result whole."""

import csv
import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from qkdpost.config import Config
from qkdpost.model import Result
from qkdpost.model.display import check_repeated_length, counters, summary
from qkdpost.support.atomic import atomic_path
from qkdpost.support.errors import InputError
from qkdpost.support.text import encoding_of

Write = Callable[[Result], object]
MAX_RESULT_CHARACTERS = 2**26
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def result_writer(path: Path, config: Config) -> Iterator[Write]:
    """Yield a function that adds a result. The file appears when the block ends, and only if it ends well."""
    form = path.suffix.lower()
    if form not in (".h5", ".hdf5", ".jsonl", ".csv"):
        raise InputError(f"{path}: a result file's name must end in .h5, .jsonl or .csv")
    with atomic_path(path) as draft:
        if form in (".jsonl", ".csv"):
            with draft.open("w", encoding="utf-8", newline="") as file:
                yield _CsvWriter(file).write if form == ".csv" else lambda r: file.write(r.model_dump_json() + "\n")
        else:
            from qkdpost.saved.hdf5 import hdf5_writer

            with hdf5_writer(draft, config) as write:
                yield write


class _CsvWriter:
    def __init__(self, file: TextIO) -> None:
        self._rows = csv.writer(file)
        self._headed = False

    def write(self, result: Result) -> None:
        row = {"format": result.format} | summary(result) | counters(result)
        # A spreadsheet may split at semicolons and take what follows for a formula, so no text holds a plain one.
        texts = {"reason": result.reason or "", "warnings": " ".join(result.warnings)}
        row |= {name: re.sub(r"[;\t\r\n]", ",", text) for name, text in texts.items()}
        row["json"] = result.model_dump_json().replace(";", "\\u003b")
        if not self._headed:
            self._rows.writerow(row)
            self._headed = True
        self._rows.writerow(row.values())


def iter_results(path: Path) -> Iterator[Result]:
    """The results in a file from `--output`, in saved `--json` output, or in a file with one result's JSON."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise InputError(f"{path}: cannot read results: {error.strerror}") from None
    if head.startswith(_HDF5_SIGNATURE):
        from qkdpost.saved.hdf5 import read_hdf5

        yield from read_hdf5(path)
        return
    with path.open(encoding=encoding_of(head), errors="replace", newline="") as text:
        opening = text.readline(4096).strip()
        text.seek(0)
        if opening.startswith("format,block,"):
            yield from _read_csv(text, path)
        elif opening == "{" or opening.startswith("["):
            yield from _read_json(text, path)
        else:
            for number, line in enumerate(iter(lambda: text.readline(MAX_RESULT_CHARACTERS), ""), 1):
                if line.strip():
                    yield Result.parse(line, f"{path}, line {number}")


def _read_csv(text: TextIO, path: Path) -> Iterator[Result]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RESULT_CHARACTERS))
    rows = csv.DictReader(text)
    try:
        for row in rows:
            place = f"{path}, line {rows.line_num}"
            result = Result.parse(row.get("json") or "", f"{place}, column json")
            if re.fullmatch("[0-9]{1,20}", length := row.get("secure_length") or ""):  # a spreadsheet may round it
                check_repeated_length(result, int(length), place)
            yield result
    except csv.Error as error:
        raise InputError(f"{path}, line {rows.line_num}: {error}") from None


def _read_json(text: TextIO, path: Path) -> Iterator[Result]:
    try:
        data = json.loads(text.read(MAX_RESULT_CHARACTERS))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    for item in data if isinstance(data, list) else [data]:
        yield Result.parse(json.dumps(item), str(path))
