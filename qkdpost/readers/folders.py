"""A folder as the files of one run."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from qkdpost.model.table import Column
from qkdpost.readers.notes import LONGEST_NOTE, noted_in_text
from qkdpost.support.errors import InputError
from qkdpost.support.text import encoding_of, natural_key, plain_name

log = logging.getLogger(__name__)

MOST_FILES = 100_000
PARQUET = b"PAR1"
PACKED = (".gz", ".bz2", ".xz", ".zip")
_NOT_DATA = frozenset(
    ".toml .md .rst .html .pdf .png .jpg .jpeg .svg .fig .py .pyc .ipynb .m .r .sh .bat .docx .pptx .ini .db .bak .tmp "
    ".crc .md5 .sha256".split()
)
_ABOUT_THE_RUN = re.compile(
    r"readme|licen[cs]e|notes?|summary|totals?|sum|all|merged|combined|results?|settings|config|meta(data)?|param(eter)?s",
    re.I,
)
_SETTINGS = re.compile(r"(settings|config|meta(data)?|param(eter)?s)\.(json|ya?ml|ini|cfg|txt)", re.I)
_MOST_NAMED = 8


def data_files(path: Path, wanted: Iterable[str] = ()) -> list[Path]:
    """The data files in a folder and those below it, with run_2 before run_10. Any other path stands for itself.

    Files that are not of the run's series are left out with a warning. Raises an InputError if no file remains,
    or if the folder holds several series, which may be copies of each other. A folder of Parquet whose partitions are
    named by a `wanted` column, such as basis=X, stands for itself, since its records' rows may lie in several files.
    """
    if str(path) == "-" or not path.is_dir():
        return [path]
    files = []
    for file in path.rglob("*"):
        if file.is_file() and not any(part.startswith((".", "~$", "_")) for part in file.relative_to(path).parts):
            files.append(file)
        if len(files) > MOST_FILES:
            raise InputError(f"{path}: it has more than the limit of {MOST_FILES:,} files")
    files.sort(key=lambda file: ([natural_key(part) for part in file.with_name(_stem(file)).parts], file.name))
    data = [file for file in files if _kind(file) not in _NOT_DATA and not _ABOUT_THE_RUN.fullmatch(_stem(file))]
    if not data:  # each acquisition's folder may hold its own results.csv
        data = [file for file in files if _kind(file) not in _NOT_DATA and file.parent != path]
    if not data:
        raise InputError(f"{path}: this folder holds no data files")
    (kind, count), *others = Counter(map(_kind, data)).most_common()
    if others and (count == 1 or others[0][1] > 1):
        raise InputError(
            f"{path}: it has files of several kinds ({kind or 'no suffix'} and {others[0][0] or 'no suffix'}), which "
            f"may hold the same counts. Name the run's own files, such as {path / f'*{kind}'}."
        )
    data = [file for file in data if _kind(file) == kind]
    if len({file.with_name(_stem(file)) for file in data}) < len(data):
        raise InputError(f"{path}: it has a file both packed and unpacked, which would count twice. Remove one.")
    if left := sorted(str(file.relative_to(path)) for file in {*files} - {*data}):
        more = ", …" if len(left) > _MOST_NAMED else ""
        log.warning("%s: reading %d of its files, and not %s%s.", path, len(data), ", ".join(left[:_MOST_NAMED]), more)
    with suppress(OSError), data[0].open("rb") as first:
        names = set(map(plain_name, wanted if first.read(len(PARQUET)) == PARQUET else ()))
        data = list(dict.fromkeys(_whole_table(file, path, names) for file in data))
    return data


def _whole_table(file: Path, top: Path, names: set[str]) -> Path:
    keys = zip(file.parents, reversed(partition_keys(file)), strict=False)
    joined = [folder.parent for folder, key in keys if top in folder.parents and plain_name(key) in names]
    return joined[-1] if joined else file


def partition_keys(file: Path) -> dict[str, str]:
    """What the folders just above a file, such as day=3/basis=X, say of all its rows."""
    folders = takewhile(lambda name: "=" in name[1:], file.absolute().parts[-2::-1])
    pairs = [map(unquote, name.split("=", 1)) for name in folders][::-1]
    return {key: code.replace("__HIVE_DEFAULT_PARTITION__", "") for key, code in pairs}


def noted_beside(path: Path) -> list[Column]:
    """What the files of settings in a run's folder say. Any other path has none."""
    noted: list[Column] = []
    for file in sorted(path.iterdir()) if str(path) != "-" and path.is_dir() else ():
        if _SETTINGS.fullmatch(file.name) and file.is_file():
            with suppress(OSError), file.open("rb") as opened:
                raw = opened.read(LONGEST_NOTE)
                noted += noted_in_text(raw.decode(encoding_of(raw), "replace"), (file.name,))
    return noted


def _unpacked(file: Path) -> Path:
    return file.with_suffix("") if file.suffix.casefold() in PACKED else file


def _kind(file: Path) -> str:
    """Its suffix, unless that only numbers it."""
    suffix = _unpacked(file).suffix.casefold()
    return "" if suffix[1:].isdigit() else suffix


def _stem(file: Path) -> str:
    return _unpacked(file).stem if _kind(file) else _unpacked(file).name
