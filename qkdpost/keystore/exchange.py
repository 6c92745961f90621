"""The folder of tickets and receipts, which the lab carries both ways."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from qkdpost.amplify.toeplitz import MAX_INPUT_BITS
from qkdpost.keystore.messages import HEADING_BYTES, Heading, Kind, read_heading
from qkdpost.support.errors import InputError

MAX_MESSAGE_BYTES = MAX_INPUT_BITS // 2 + 2**27
"""The seeds of the longest block, in base64, and room for its result."""
LONGEST_PAUSE = 10.0
COPY_SECONDS = 1.0
_UNFINISHED = (".part", ".partial", ".filepart", ".tmp")

Signature = tuple[int, int, int]


def signature(status: os.stat_result) -> Signature:
    """What changes when a file is written or replaced."""
    return status.st_ino, status.st_size, status.st_mtime_ns


def finished_files(folder: Path) -> list[os.DirEntry[str]]:
    """A folder's files by name, less hidden ones and those that a copying tool is still writing."""
    try:
        with os.scandir(folder) as entries:
            files = [e for e in entries if not e.name.startswith(".") and not e.name.endswith(_UNFINISHED)]
        return sorted((file for file in files if file.is_file()), key=lambda file: file.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be read as a folder: {error.strerror}") from None


@dataclass
class Task:
    """Work that is tried again until it is done, after pauses that grow with the wait."""

    done: bool = False
    complaint: str | None = None
    """The last one that was reported."""
    _since: float | None = None
    _due: float = 0.0

    @property
    def is_due(self) -> bool:
        return not self.done and time.monotonic() >= self._due

    def postpone(self) -> None:
        now = time.monotonic()
        self._since = self._since or now
        self._due = now + min((now - self._since) / 4, LONGEST_PAUSE)


@dataclass
class Item:
    """A file in the folder. One that changes becomes a new item."""

    path: Path
    signature: Signature
    heading: Heading | None
    task: Task = field(default_factory=Task)

    @property
    def kind(self) -> str | None:
        """By its contents, or if those are damaged, by its name."""
        if self.heading:
            return self.heading.kind
        return next((kind for kind in ("ticket", "receipt") if f".{kind}" in self.path.name), None)

    @property
    def is_new(self) -> bool:
        """Whether it changed so recently that it may still be being copied."""
        with suppress(OSError):
            return abs(time.time() - self.path.stat().st_mtime) < COPY_SECONDS
        return False

    def read(self) -> bytes:
        if self.signature[1] > MAX_MESSAGE_BYTES:
            raise InputError(f"{self.path}: is over {MAX_MESSAGE_BYTES:,} bytes, and so is no {self.kind}.")
        try:
            return self.path.read_bytes()
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from None


class Exchange:
    """The folder as of the last `scan`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.items: dict[str, Item] = {}
        self._by_id: dict[str, list[Item]] = {}

    def scan(self) -> None:
        """Look at the folder again. Only the headings of new and changed files are read."""
        known, self.items, self._by_id = self.items, {}, {}
        for file in finished_files(self.folder):
            with suppress(FileNotFoundError):
                item, current = known.get(file.name), signature(file.stat())
                if item is None or item.signature != current:
                    # A tool that copies the whole folder each time must not have the same complaint made each time.
                    task = Task(complaint=item.task.complaint if item else None)
                    item = Item(Path(file.path), current, _heading(file.path), task)
                self.items[file.name] = item
                if item.heading:
                    self._by_id.setdefault(item.heading.id, []).append(item)

    def of_kind(self, kind: Kind | None) -> list[Item]:
        return [item for item in self.items.values() if item.kind == kind]

    def about(self, result_id: str) -> list[Item]:
        """The tickets and receipts that claim to be for a result."""
        return self._by_id.get(result_id, [])

    def path(self, name: str, kind: Kind) -> Path:
        return self.folder / f"{name}.{kind}.json"

    def put(self, path: Path, data: bytes) -> str | None:
        """See that a file holds these bytes. Returns what it was, "missing" or "damaged", if it did not.

        Call this under the store's lock: the draft has a fixed name, so that a kill leaves no litter for long. Nothing
        is synced, since the store can write the same bytes again.
        """
        fault = "missing"
        with suppress(FileNotFoundError):
            if path.stat().st_size == len(data) and path.read_bytes() == data:
                return None
            fault = "damaged"
        draft = path.with_name(f".{path.name}.part")
        draft.unlink(missing_ok=True)
        with draft.open("xb") as file:
            file.write(data)
        os.replace(draft, path)
        return fault


def _heading(path: str) -> Heading | None:
    try:
        with open(path, "rb") as file:
            return read_heading(file.read(HEADING_BYTES))
    except PermissionError:  # reading it whole will fail too, and name it
        return None
