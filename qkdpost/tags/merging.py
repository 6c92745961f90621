"""Several channels' series as one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qkdpost.model.tags import Lost, Tags
from qkdpost.support.errors import InputError
from qkdpost.tags.series import Series

_LONG_SILENCE = 30
"""A channel may miss so many of its turns at either end of a run. Chance does that less than once in 1e9."""


@dataclass
class _Input:
    series: Series
    source: Iterator[Tags | Lost]
    is_detector: bool
    waiting: Tags
    ended: bool = False
    count: int = 0
    before: int = 0
    """How many clicks the other detectors had before its first."""
    after: int = 0
    """How many they have had since its last."""


def merged(sources: list[tuple[Series, Iterator[Tags | Lost]]], detectors: set[int]) -> Iterator[Tags | Lost]:
    """Raises an InputError at the end if one of the `detectors` covers only a part of the run."""
    nothing = Tags(np.zeros(0, np.int64), np.zeros(0, np.int16), 0.0)
    inputs = [_Input(series, source, series.channel in detectors, nothing) for series, source in sources]
    while True:
        for own in inputs:
            while not own.ended and not len(own.waiting.times):
                item = next(own.source, None)
                if isinstance(item, Lost):
                    yield item
                elif item is None:
                    own.ended = True
                else:
                    own.waiting = item
        if all(own.ended for own in inputs):
            break
        horizon = min(own.waiting.times[-1] for own in inputs if not own.ended)
        parts = [_take(own, horizon) for own in inputs]
        _count(inputs, parts)
        times, channels = (np.concatenate([part[field] for part in parts]) for field in (0, 1))
        order = np.argsort(times, kind="stable")
        yield Tags(times[order], channels[order], min(own.waiting.progress or 0.0 for own in inputs))
    _check_cover([own for own in inputs if own.is_detector])


def _take(own: _Input, horizon: int) -> Tags:
    times, channels, progress = own.waiting
    ready = np.searchsorted(times, horizon, "right")
    own.waiting = Tags(times[ready:], channels[ready:], progress)
    return Tags(times[:ready], channels[:ready])


def _count(inputs: list[_Input], parts: list[Tags]) -> None:
    clicks = [(own, part.times) for own, part in zip(inputs, parts, strict=True) if own.is_detector]
    for own, times in clicks:
        others = [theirs for other, theirs in clicks if other is not own]
        if not len(times):
            own.after += sum(map(len, others))
            continue
        if not own.count:
            own.before = own.after + sum(int(np.searchsorted(theirs, times[0])) for theirs in others)
        own.after = sum(len(theirs) - int(np.searchsorted(theirs, times[-1], "right")) for theirs in others)
        own.count += len(times)


def _check_cover(detectors: list[_Input]) -> None:
    """While one detector goes unrecorded, the others' bits are no longer random, and no error shows it."""
    total = sum(own.count for own in detectors)
    for own in detectors:
        usual = (total - own.count - own.before - own.after) / own.count + 1
        for silence, path, when in ((own.before, 0, "before its first"), (own.after, -1, "after its last")):
            if silence > _LONG_SILENCE * usual * (1 + _LONG_SILENCE / own.count):
                raise InputError(
                    f"{[*own.series.paths][path]}: the other detectors have {silence:,} clicks {when} tag of channel "
                    f"{own.series.channel}, so a part of that channel seems to be missing. Give all channels for "
                    "the same time."
                )
