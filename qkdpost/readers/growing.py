"""HDF5 files, finished or still growing. A row of a growing one is never taken before it is whole."""

import logging
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from threading import Event

from qkdpost.config.input import Input
from qkdpost.model.batch import Invalid
from qkdpost.model.table import Array, Pick, Slab
from qkdpost.readers.arrays import ArrayTable, are_events, frontier, read_slabs, stored_rows, unused_tail
from qkdpost.readers.hdf5 import hdf5_columns, is_stamped
from qkdpost.readers.hdf5_state import LOCKED, Unavailable, is_locked, open_hdf5
from qkdpost.readers.open_file import POLL_SECONDS
from qkdpost.support.errors import InputError, Kind, cause_of, refusing

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 1.0
"""How long a file that will not open must stay unchanged, twice over, before that is put down to damage."""
_STALL_SECONDS = 30.0
_FROM_ZERO = ("seq", "time", "record", "start")
"""These may rightly be 0 in the first row."""


class _Rewritten(InputError):
    """No amount of waiting mends this."""


def _last_row(columns: Iterable[Array]) -> str:
    return repr([values[-1:].astype(object if values.dtype.kind in "OSUV" else float).tolist() for values in columns])


class Hdf5Table(ArrayTable):
    """To follow a file it opens it afresh whenever it has changed, so it serves writers with and without SWMR."""

    def __init__(self, path: Path, container: str, settings: Input, follow: Event | None, handle: ExitStack) -> None:
        """`handle` gets the open file, and must hold nothing else. Close it afterwards, even if this raises."""
        super().__init__(str(path), container, [])
        self._path, self._follow, self.live = path, follow, follow is not None
        self._settings, self._handle = settings, handle
        self._swmr = self._unclosed = self._said_waiting = self._said_unclosed = self._looked_last = False
        self._reached, self._settled, self._taken = 0, 0, ""
        self._failed_at: object = None
        if follow is not None:
            self._reopen(follow)
            return
        locked = is_locked(path)
        try:
            self._open()
        except Unavailable:
            if not locked:
                raise
        if locked and not self._swmr:
            raise Unavailable(LOCKED)

    def _open(self) -> None:
        self._handle.close()
        file, state = open_hdf5(self._path)
        self._handle.callback(file.close)
        self._swmr, self._unclosed = state.swmr, state.writing or state.swmr
        self.stamped = is_stamped(file)
        self.columns = hdf5_columns(file, Input() if self.stamped else self._settings)

    def _signature(self) -> tuple[int, int, int]:
        with refusing(lambda _: "it was moved or deleted while it was followed", OSError):
            status = self._path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _reopen(self, follow: Event) -> None:
        """Open the file once that is possible: its writer may not have turned on SWMR yet, or be amid a write."""
        while True:
            try:
                self._open()
                if not self.columns:
                    raise Unavailable("it holds no datasets")
                return
            except Unavailable as error:
                self._wait_out(error, follow)

    def _wait_out(self, error: InputError, follow: Event) -> None:
        """Return when the file changes. Raise the error if it does not, and no writer is there to change it."""
        self._handle.close()
        since, signature = time.monotonic(), self._signature()
        while not follow.wait(POLL_SECONDS):
            if self._signature() != signature:
                return
            if time.monotonic() - since > _PATIENCE_SECONDS:
                if not is_locked(self._path) and cause_of(error).kind != Kind.LOCKED and self._failed_at == signature:
                    raise error
                if self._failed_at == signature and not self._said_waiting:
                    log.warning("%s is locked by its writer. Waiting until that turns on SWMR or closes it.", self.name)
                    self._said_waiting = True
                self._failed_at = signature
                return
        if self._looked_last:
            raise Unavailable(LOCKED) if is_locked(self._path) else error
        self._looked_last = True

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        if self._follow is not None:
            yield from self._followed(picks, self._follow)
        elif self._unclosed:
            if not self._said_unclosed:
                log.warning("%s is still open in its writer, or that was killed. Reading its whole rows.", self.name)
            self._said_unclosed, self._reached, self._settled = True, 0, 0
            whole = self._whole_rows(picks, 0)
            yield from read_slabs(picks, 0, whole)
            self._note_rest(picks, whole)
        else:
            yield from super().slabs(picks)

    def _followed(self, picks: Sequence[Pick], follow: Event) -> Iterator[Slab]:
        done, progressed, identity = 0, time.monotonic(), self._signature()[0]
        while True:
            stopping, signature, was_swmr = follow.is_set(), self._signature(), self._swmr
            self._reopen(follow)
            self.check_later_columns(self.columns, done)
            try:
                now = self._again(picks, done, signature[0] == identity)
                fresh = list(now)
                whole = self._whole_rows(fresh, done)
                if not self._unclosed and (was_swmr or (stopping and not is_locked(self._path))):
                    whole = max(whole, self._closed_rows(fresh, done, min(map(stored_rows, fresh))))
                for slab in read_slabs(fresh, done, whole):
                    yield Slab({now[pick]: values for pick, values in slab.values.items()}, slab.numbers)
                    done, progressed, self._taken = done + len(slab), time.monotonic(), _last_row(slab.values.values())
                if stopping or time.monotonic() - progressed > _STALL_SECONDS:
                    self._note_rest(fresh, done)
                    progressed = math.inf
            except InputError as error:
                if self._swmr or isinstance(error, _Rewritten):
                    raise
                self._wait_out(error, follow)  # without SWMR, a look in the middle of a write may find anything
                continue
            if stopping:
                return
            self._handle.close()
            deadline = time.monotonic() + 1  # some file systems are slow to show a change
            while not follow.wait(POLL_SECONDS) and self._signature() == signature and time.monotonic() < deadline:
                pass

    def _again(self, picks: Sequence[Pick], done: int, same_file: bool) -> dict[Pick, Pick]:
        """The picks in the file as it is now, each with the one that it stands for."""
        columns = {column.path: column for column in self.columns}
        now = {replace(pick, column=columns[path]): pick for pick in picks if (path := pick.column.path) in columns}
        for pick in picks:
            for column in self.columns:
                if column.path == pick.column.path[: len(column.path)]:
                    column.check()
        intact = same_file and len(now) == len(picks) and min(map(len, now)) >= done
        if not intact or (done and _last_row(pick.read(done - 1, done) for pick in now) != self._taken):
            raise _Rewritten("rows that were read have changed or gone. Process it again from the start.")
        return now

    def _whole_rows(self, picks: Sequence[Pick], done: int) -> int:
        """Unwritten rows read as zeros, so a row is whole once each dataset holds something in it or after it."""
        stored = min(map(stored_rows, picks))
        ends: dict[str, list[int]] = {}
        for pick in picks:
            together = [other for other in picks if pick.column.store and other.column.store == pick.column.store]
            end = frontier(together or [pick], done, stored)
            ends.setdefault(pick.role, []).append(max(end, min(1, stored)) if pick.role in _FROM_ZERO else end)
        whole = min(min(each) for each in ends.values())
        # One intensity's own dataset may stay at zero for long. Its rows are whole once the writer, in every role,
        # has gone on to later ones. They are taken at the look after that, since this one may have cached zeros.
        reached, settled = min(max(each) for each in ends.values()), self._settled
        if reached > self._reached:
            self._settled, self._reached = self._reached, reached
        return max(whole, settled)

    @staticmethod
    def _closed_rows(picks: Sequence[Pick], done: int, stored: int) -> int:
        """Once the writer has closed the file, zero errors are data. Rows without detections are room to spare."""
        detections = [pick for pick in picks if pick.role.endswith(("detections", "correct", "count"))]
        if are_events(picks) or not detections:
            return done if unused_tail(picks, stored) else stored
        roles = {pick.role for pick in detections}
        return min(frontier([pick for pick in detections if pick.role == role], done, stored) for role in roles)

    def _note_rest(self, picks: Sequence[Pick], whole: int) -> None:
        if rest := max(frontier([pick], whole, stored_rows(pick)) for pick in picks) - whole:
            log.warning(
                "%s: the last %s rows are not counted, since a dataset lacks them or is still zero there. If the "
                "writer has gone and those zeros are data, run `h5clear -s` on a copy and process that.",
                self.name,
                f"{rest:,}",
            )
