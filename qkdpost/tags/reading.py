"""A run's files as tags in order, with the times in which some were lost."""

import os
from bisect import insort
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from qkdpost.config.sifting import Sifting
from qkdpost.config.tags import TagFormat
from qkdpost.model.tags import Lost, Tags
from qkdpost.readers.folders import data_files
from qkdpost.support.errors import InputError, shown
from qkdpost.support.text import natural_key
from qkdpost.tags.clock import Clock
from qkdpost.tags.merging import merged
from qkdpost.tags.series import Series, series_tags

PathLike = str | os.PathLike[str]
MOST_TAGS = 2**19
"""In one Tags."""


def read_tags(paths: PathLike | Iterable[PathLike], sifting: Sifting) -> Iterator[Tags | Lost]:
    """Read a receiver's time tags. Memory does not grow with their number.

    Args:
        paths: One run's files, in order. Those of a folder, and names in alphabetical order, are read in natural
            order: run_2 before run_10.
        sifting: The config's [sifting], whose `tags` says what the files do not.

    Returns:
        The tags of all channels, sorted and in picoseconds, and never none at once. Where the tagger lost some, a Lost
        stands between those up to its start and those from its end on.

    Raises:
        InputError: A file cannot be read, or its tags could be wrong or count twice. Some tags may have come by then.
    """
    settings = sifting.tags
    clock = Clock(settings)
    sources = [(series, series_tags(series, settings, clock)) for series in _series(_files(paths), settings)]
    detectors = {*sifting.channels.X, *sifting.channels.Z}
    return in_place(sources[0][1] if len(sources) == 1 else merged(sources, detectors))


def _files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    given = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    if given == sorted(given, key=str):  # as a shell lists them, with run_10 before run_2
        given.sort(key=lambda path: natural_key(str(path)))
    files: dict[object, Path] = {}
    for path in (file for name in given for file in data_files(name)):
        try:
            status = path.stat()
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None
        if not path.is_file():
            raise InputError(f"{path}: tags are read only from regular files")
        identity = (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
        if identity in files:
            raise InputError(f"{path}: it is already given as {files[identity]}, so its clicks would count twice")
        files[identity] = path
    if not files:
        raise InputError("no file of tags is given")
    return list(files.values())


def _series(files: list[Path], settings: TagFormat) -> list[Series]:
    if settings.columns:
        return [Series(files, channel, column) for column, channel in settings.columns.items()]
    if not settings.files:
        return [Series(files)]
    by_channel: dict[int, list[Path]] = {channel: [] for channel in settings.files.values()}
    for path in files:
        channels = {channel for pattern, channel in settings.files.items() if pattern and path.match(pattern)}
        if len(channels) != 1:
            raise InputError(
                f"{path}: [sifting.tags] files gives it {len(channels) or 'no'} channels, and it needs one"
            )
        by_channel[channels.pop()].append(path)
    for pattern, channel in settings.files.items():
        if not by_channel[channel]:
            raise InputError(
                f"no file is named like {shown(pattern)}, which [sifting.tags] files gives channel {channel}"
            )
    return [Series(paths, channel) for channel, paths in by_channel.items()]


def in_place(items: Iterator[Tags | Lost]) -> Iterator[Tags | Lost]:
    """Move each Lost to its place among the tags, and leave out the tags within it."""
    pending: list[Lost] = []
    reached = -(2**63)  # no later item is before this time

    def next_lost() -> Lost:
        nonlocal reached
        lost = pending.pop(0)
        lost = lost._replace(start=max(lost.start, reached), end=max(lost.end, reached))
        reached = lost.end
        return lost

    for item in items:
        if isinstance(item, Lost):
            insort(pending, item)
            continue
        times, channels, progress = item
        while (start := int(np.searchsorted(times, reached))) < len(times):
            stop = int(np.searchsorted(times, pending[0].start, "right")) if pending else len(times)
            stop = min(stop, start + MOST_TAGS)
            if stop > start:
                yield Tags(times[start:stop], channels[start:stop], progress)
                reached = int(times[stop - 1])
                times, channels = times[stop:], channels[stop:]
            else:
                yield next_lost()
    while pending:
        yield next_lost()
