"""What error correction says about each block: the bits that it disclosed, and the frames that it gave up."""

import csv
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import index
from pathlib import Path

from qkdpost.amplify.amplification import UnknownLeakageError
from qkdpost.keystore.exchange import Signature, signature
from qkdpost.support.errors import InputError, shown
from qkdpost.support.numerals import parse_number
from qkdpost.support.text import encoding_of
from qkdpost.support.validation import whole

MAX_FILE_BYTES = 2**27
COLUMNS = ("block", "leaked_bits", "discarded")
IGNORED_COLUMNS = ("time", "comment", "comments", "note", "notes", "remarks")
_RANGE = re.compile(r"(\d{1,18})[-–](\d{1,18})", re.ASCII)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|sep=|```)")
"""A row that begins with a spreadsheet's error, such as #REF!, is no comment."""


@dataclass(frozen=True)
class BlockLeakage:
    """One block's figures from error correction, for the `leakage` of `make_keys` and `match_keys`.

    Example:
        >>> from qkdpost.amplify import BlockLeakage
        >>> leakage = {0: BlockLeakage(70_000, discarded=[(0, 4095)]), 1: 68_500}  # block 0 lost its first frame
        >>> leakage[0].leaked_bits
        70000
    """

    leaked_bits: int | None = None
    """All bits disclosed about the block, without the discarded ones. None leaves the records' figure."""
    discarded: Sequence[tuple[int, int]] = ()
    """The first and last bit of each range to give up, counted from 0 at the start of the block."""

    def ranges(self, size: int) -> list[tuple[int, int]]:
        """The discarded ranges in order and joined, or an InputError if one is not within a block of this size."""
        joined: list[tuple[int, int]] = []
        for first, last in sorted((index(first), index(last)) for first, last in self.discarded):
            if not 0 <= first <= last < size:
                raise InputError(
                    f"The discarded range {first}-{last} is not within the block's bits, 0-{size - 1}. Give its first "
                    "and last bit, counted from the start of the block."
                )
            if joined and first <= joined[-1][1] + 1:
                joined[-1] = joined[-1][0], max(last, joined[-1][1])
            else:
                joined.append((first, last))
        return joined


def bits_in(ranges: Sequence[tuple[int, int]]) -> int:
    return sum(last - first + 1 for first, last in ranges)


LeakageSource = str | os.PathLike[str] | Mapping[int, int | BlockLeakage]


class Leakages:
    """The figures in a mapping, or in a CSV file that is read again when it changes."""

    def __init__(self, source: LeakageSource | None, *, growing: bool) -> None:
        self.given = source is not None
        self._path = None if source is None or isinstance(source, Mapping) else Path(source)
        self._mapping = source if isinstance(source, Mapping) else {}
        self._growing = growing
        self._signature: Signature | None = None
        self._lines: list[str] = []
        self._rows: dict[int, BlockLeakage | str] = {}
        self._former: dict[int, BlockLeakage] = {}
        """Rows that the file no longer has. They still count, since it may be in the middle of being written anew."""
        self._unfinished: int | None = None
        self.changed: set[int] = set()
        """Blocks whose rows were read since the caller last emptied this."""

    def of(self, block: int) -> BlockLeakage | None:
        """A block's figures, if it has any. Raises InputError if they cannot be told."""
        if self._path is None:
            given = self._mapping.get(block)
            return given if given is None or isinstance(given, BlockLeakage) else BlockLeakage(given)
        self.refresh()
        if block == self._unfinished:
            raise UnknownLeakageError(f"{self._path}: its last line is not finished. End it with a line break.")
        if 1 in self._rows and 0 not in self._rows and 0 not in self._former:
            raise UnknownLeakageError(
                f"{self._path}: its rows start at block 1, but blocks are numbered from 0, so each may belong to the "
                'block before. Correct them, or add a row for block 0, which may be just "0".'
            )
        row = self._rows.get(block, self._former.get(block))
        if isinstance(row, str):
            raise InputError(row)
        return row

    def refresh(self) -> None:
        """Read what is new in the file. Raises InputError for a fault that could concern any block."""
        if self._path is None:
            return
        try:
            current = signature(self._path.stat())
            if current == self._signature:
                return
            if current[1] > MAX_FILE_BYTES:
                raise InputError(f"{self._path}: is over {MAX_FILE_BYTES:,} bytes, and so is no leakage file.")
            data = self._path.read_bytes()
        except OSError as error:
            raise UnknownLeakageError(f"{self._path}: cannot be read: {error.strerror}.") from None
        lines = re.split(r"\r\n|\r|\n", data.decode(encoding_of(data[:4096]), errors="replace").rstrip("\x1a"))
        started = re.match(r"\s*(\d{1,18})\D", lines.pop()) if self._growing or not lines[-1] else None
        known, self._lines = len(self._lines) if lines[: len(self._lines)] == self._lines else 0, []
        if not known:
            self._former |= {block: row for block, row in self._rows.items() if isinstance(row, BlockLeakage)}
            self._rows = {}
        self._read(lines, known)
        self._signature, self._lines, self._unfinished = current, lines, int(started[1]) if started else None

    def _read(self, lines: list[str], known: int) -> None:
        names: list[str] = []
        delimiter = ","
        for number, line in enumerate(lines, 1):
            if (names and number <= known) or not line.strip(" \t,;") or _COMMENT.match(line):
                continue
            place = f"{self._path}, line {number}"
            if not names:
                delimiter = max(",;\t", key=line.count)
            try:
                cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            except csv.Error as error:
                raise InputError(f"{place}: {error}") from None
            while cells and not cells[-1]:
                cells.pop()
            if names:
                self._add(names, cells, place)
            else:
                names = _column_names(cells, place)

    def _add(self, names: list[str], cells: list[str], place: str) -> None:
        named = dict(zip(names, cells, strict=False))
        block = _count(named.get("block", ""), f"{place}: block")
        try:
            if len(cells) > len(names):
                raise InputError(f"{place}: has {len(cells)} cells under {len(names)} columns.")
            leaked = _count(named["leaked_bits"], f"{place}: leaked_bits") if named.get("leaked_bits") else None
            row = BlockLeakage(leaked, _ranges(named.get("discarded", ""), place))
            if self._rows.setdefault(block, row) != row:
                raise InputError(f"{place}: differs from an earlier row for block {block}. Give one row, with totals.")
        except InputError as error:
            self._rows[block] = str(error)
        self.changed.add(block)


def _column_names(cells: list[str], place: str) -> list[str]:
    names = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]
    wanted = "The first line names the columns: block, and leaked_bits or discarded or both."
    if "block" not in names or len(names) < 2:  # nothing is quoted, since a file given here by mistake may be a key
        raise InputError(f"{place}: is not the heading of a leakage file. {wanted}")
    for name in names:
        if name not in COLUMNS + IGNORED_COLUMNS or names.count(name) > 1:  # it might hold bits that would go uncounted
            raise InputError(f"{place}: the column {shown(name)} is unknown or repeated. {wanted}")
    return names


def _count(text: str, name: str) -> int:
    try:
        if (value := whole(parse_number(text, None))) >= 0:
            return value
    except ValueError:
        pass
    raise InputError(f"{name} is {shown(text)}. Give a whole number, in plain digits.")


def _ranges(text: str, place: str) -> tuple[tuple[int, int], ...]:
    ranges = []
    for part in re.sub(r"\s*([-–])\s*", r"\1", text).replace(";", " ").replace(",", " ").split():
        if not (match := _RANGE.fullmatch(part)):
            raise InputError(
                f"{place}: discarded has {shown(part)}. Give the first and last bit of each range, as in "
                "0-4095 8192-12287."
            )
        ranges.append((int(match[1]), int(match[2])))
    return tuple(ranges)
