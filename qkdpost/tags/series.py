"""Files that follow one another in time, as one sorted series."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qkdpost.config.tags import TagFormat
from qkdpost.model.tags import Lost, Tags
from qkdpost.support.errors import InputError
from qkdpost.tags.clock import Clock
from qkdpost.tags.opening import raw_tags
from qkdpost.tags.overflows import Overflows
from qkdpost.tags.raw import Places, Raw
from qkdpost.tags.sorting import Channels, Sorter, Times

log = logging.getLogger(__name__)

LONG_GAP = 20
"""In mean times between tags. Chance leaves so long a gap once in 500 million."""
_OPENING_TAGS = 16


class Series(NamedTuple):
    """The files of all channels, or those of one."""

    paths: Iterable[Path]
    """A list, or files that are still to come."""
    channel: int | None = None
    column: str | None = None


@dataclass
class _Span:
    """The tags of one file so far."""

    path: Path
    first: int
    count: int = 0


def series_tags(series: Series, settings: TagFormat, clock: Clock) -> Iterator[Tags | Lost]:
    """Sorted tags. A Lost comes before any tag that is later than its start, and maybe long before."""
    sorter, overflows = Sorter(settings), Overflows()
    listed = series.paths if isinstance(series.paths, list) else []
    total, done = sum(path.stat().st_size for path in listed), 0
    span: _Span | None = None
    openings: dict[bytes, Path] = {}
    for path in series.paths:
        size = path.stat().st_size
        is_new, gap_is_known = True, overflows.is_open
        for raw in raw_tags(path, settings, series.column):
            if not len(raw.counts):
                continue
            if is_new and settings.counter_bits:  # the times of a counter that wraps cannot show a copy
                _refuse_copy(raw, path, openings)
            times, channels, places, lost = _clicks(raw, series.channel, clock, overflows)
            yield from lost
            if not len(times):
                continue
            if is_new:
                if span and sorter.latest is not None:
                    gap = _between(span, sorter.latest, int(times.min()), path, sorter.slack)
                    yield from [gap] if gap and not gap_is_known else []
                span, is_new = _Span(path, int(times.min())), False
            assert span is not None
            span.count += len(times)
            yield Tags(
                *sorter.push(times, channels, places), (done + size * (raw.progress or 0)) / total if total else None
            )
        if is_new and len(listed) != 1:
            log.warning("%s: it holds no tags.", path)
        done += size
    if span is None:
        of_column = f" in {series.column}" if series.column else ""
        raise InputError(f"{listed[0]}: it holds no tags{of_column}")
    yield from overflows.unended()
    yield Tags(*sorter.rest(), 1.0)
    if sorter.dropped:
        log.warning("%s: left out %s tags that repeat another.", listed[0], f"{sorter.dropped:,}")


def _clicks(
    raw: Raw, channel: int | None, clock: Clock, overflows: Overflows
) -> tuple[Times, Channels, Places, list[Lost]]:
    times, places = clock.picoseconds(raw), raw.places
    given = np.full(len(times), channel, np.int16) if raw.channels is None else raw.channels
    kept, lost = overflows.clicks(times, raw.events, places)
    if kept is not None:
        times, given, places = times[kept], given[kept], Places(places.origin, np.asarray(places.numbers)[kept])
    with np.errstate(invalid="ignore"):
        channels = given.astype(np.int16)
    if given.dtype != np.int16 and (changed := channels != given).any():
        row = int(changed.argmax())
        raise places.refusal(row, f"the channel {given[row]} is not a whole number from -32768 to 32767")
    return times, channels, places, lost


def _refuse_copy(raw: Raw, path: Path, openings: dict[bytes, Path]) -> None:
    earlier = openings.setdefault(raw.counts[:_OPENING_TAGS].astype(np.int64).tobytes(), path)
    if earlier != path:
        raise InputError(f"{path}: it starts with the same tags as {earlier}, so its clicks would count twice")


def _between(span: _Span, last: int, first: int, path: Path, slack: int) -> Lost | None:
    """Refuse files that overlap. A gap between them is lost time if chance does not explain it."""
    if first < last - slack or first <= span.first:
        raise InputError(
            f"{path}: it starts {(last - first) / 1e12:.6g} s before {span.path} ends, so clicks could count twice. "
            "Give one run's files once each and in order. If each holds one channel, give [sifting.tags] files."
        )
    if first > last and (first - last) * (span.count - 1) >= LONG_GAP * (last - span.first):
        return Lost(last, first, f"{path}: nothing was recorded between {span.path} and this file")
    return None
