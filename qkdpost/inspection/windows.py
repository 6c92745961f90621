"""Columns that state each record's interval."""

from collections.abc import Mapping

import numpy as np

from qkdpost.inspection.samples import Samples
from qkdpost.model.table import Column
from qkdpost.model.vocabulary import words_of

_ENDS = {"start": {"start", "begin", "from", "0"}, "end": {"end", "stop", "to", "until", "1"}}
_LENGTHS = frozenset("window duration integration exposure length width dt".split())
_FILLERS = frozenset(
    "t ts time timestamp window interval bin acq acquisition s sec seconds ms us ns ps unix utc".split()
)
_PLAINLY_OVERLAPPING = 1.1


def window_names(columns: Mapping[str, Column], time: str | None, samples: Samples) -> dict[str, str]:
    """The columns to propose as start and end, or as a duration beside the column `time`."""
    words = {name: frozenset(words_of(name)) for name in columns}
    starts, ends = (
        {words[name] - own: name for name in columns if words[name] & own and words[name] <= own | _FILLERS}
        for own in _ENDS.values()
    )
    for rest, start in starts.items():  # the two must differ in that one word, and so have one unit
        if rest in ends and (rest or "0" not in words[start]):
            return {"start": start, "end": ends[rest]}
    if time is None or len(steps := np.diff(samples.numbers(columns[time]))) == 0:
        return {}
    # A clock jitters, and would make windows that follow one another seem to overlap. So name only those that matter.
    longest = _PLAINLY_OVERLAPPING * np.median(steps[steps != 0].tolist() or [np.inf])
    for name, own in words.items():
        in_seconds = own <= _LENGTHS | _FILLERS - {"ms", "us", "ns", "ps"} and own & {"s", "sec", "seconds"}
        lengths = samples.numbers(columns[name]) if in_seconds and own & _LENGTHS and name != time else steps[:0]
        if len(lengths) and np.median(lengths) > longest:
            return {"duration": name}
    return {}
