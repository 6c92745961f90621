"""Time tags that are still being written: a folder that gains files, or one file that grows."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

from qkdpost.config.sifting import Sifting
from qkdpost.model.tags import Lost, Tags
from qkdpost.readers.folders import data_files
from qkdpost.support.errors import InputError
from qkdpost.tags.clock import Clock
from qkdpost.tags.reading import in_place, read_tags
from qkdpost.tags.series import Series, series_tags

_QUIET_SECONDS = 2
"""A file that has not changed for so long is taken to be whole."""

More = Callable[[], bool]
"""Waits a little, and says whether to go on."""


def follow_tags(path: Path, sifting: Sifting, more: More) -> Iterator[Tags | Lost]:
    """As `read_tags`, but at the end it waits. It raises an InputError once `more` says to stop."""
    while not path.exists() or (path.is_dir() and not any(path.iterdir())):
        _wait(more)
    if sifting.tags.files or sifting.tags.columns:
        raise InputError(f"{path}: tags can be followed only where one file holds all the channels")
    if path.is_dir():
        yield from in_place(series_tags(Series(_whole_files(path, more)), sifting.tags, Clock(sifting.tags)))
    else:
        yield from _growing(path, sifting, more)


def _wait(more: More) -> None:
    if not more():  # ending in silence would pass the last tags for the end of the run
        raise InputError("the run was stopped")


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _is_quiet(path: Path) -> bool:
    size, changed = _stamp(path)
    return size > 0 and abs(time.time() - changed / 1e9) > _QUIET_SECONDS


def _whole_files(folder: Path, more: More) -> Iterator[Path]:
    """Each file once, in order, when a later one is there or it has gone quiet."""
    taken: dict[Path, tuple[int, int]] = {}
    last = None
    while True:
        listed = _stamp(folder)
        fresh = [path for path in data_files(folder) if path not in taken]
        for path in fresh:
            while path == fresh[-1] and not _is_quiet(path) and _stamp(folder) == listed:
                _wait(more)
            if path == fresh[-1] and not _is_quiet(path):
                break
            # Tags that were added to a file after it was read would be missing without a trace.
            if last and last.exists() and _stamp(last) != taken[last]:
                raise InputError(
                    f"{last}: it grew after it was read. Write each file under a name that starts with a dot, "
                    "and rename it once it is whole."
                )
            taken[last := path] = _stamp(path)
            yield path
        else:
            while _stamp(folder) == listed:
                _wait(more)


def _growing(path: Path, sifting: Sifting, more: More) -> Iterator[Tags | Lost]:
    """Read the file again whenever it has grown, and pass on what is new. Its very last tags wait for later ones."""
    margin, given = round(sifting.tags.unsorted_ns * 1000), -(2**63)
    while True:
        stamp, was_quiet, last = _stamp(path), _is_quiet(path), None
        try:
            for item in read_tags(path, sifting):
                # An item is passed on only once another follows it, since the file's end may be half written.
                if last and (passed := _part(last, given, None)):
                    yield passed
                    given = passed.end if isinstance(passed, Lost) else int(passed.times[-1])
                last = item
            if isinstance(last, Tags) and (passed := _part(last, given, int(last.times[-1]) - margin - 1)):
                yield passed
                given = int(passed.times[-1]) if isinstance(passed, Tags) else given
        except InputError:
            if was_quiet and _stamp(path) == stamp:
                raise
            _wait(more)
            continue
        while _stamp(path) == stamp:
            _wait(more)


def _part(item: Tags | Lost, after: int, until: int | None) -> Tags | Lost | None:
    """What of it is later than one time, and no later than another."""
    if isinstance(item, Lost):
        return item._replace(start=max(item.start, after)) if item.end > after else None
    start, stop = item.times.searchsorted([after, item.times[-1] if until is None else until], "right")
    return Tags(item.times[start:stop], item.channels[start:stop]) if start < stop else None
