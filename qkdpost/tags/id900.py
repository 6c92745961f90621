"""The timestamps of an ID Quantique Time Controller (ID900 or ID1000): a binary or text file for each channel."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qkdpost.model.table import Array
from qkdpost.tags.binary import records
from qkdpost.tags.lines import number_lines
from qkdpost.tags.raw import Places, Raw

_TEXT = re.compile(rb"(\xef\xbb\xbf)?[\d;\s]+")
_MOST_PERIODS = 1.5
"""A timestamp starts again at each reference event, so it stays near or below one period."""


def id900_tags(path: Path, head: bytes, period_ps: float | None) -> Iterator[Raw]:
    """With a period, each timestamp counts from a reference event, whose index follows it."""
    width = 2 if period_ps else 1
    source: Iterator[tuple[Places, Array, float | None]]
    if _TEXT.fullmatch(head):
        advice = "A reference index needs [sifting.tags] reference_period_ps, and that key needs an index."
        source = number_lines(path, width, advice)
    else:
        source = records(path, np.dtype(("<u8", (width,))))
    for places, rows, progress in source:
        if period_ps is None:
            yield Raw(places, rows[:, 0], 1.0, progress=progress)
            continue
        if (late := rows[:, 0] > _MOST_PERIODS * period_ps).any():
            row = int(late.argmax())
            raise places.refusal(
                row,
                f"the timestamp {rows[row, 0]} is well past reference_period_ps ({period_ps:g}). The period is wrong, "
                "a reference event was missed, or the file has no reference index.",
            )
        yield Raw(places, rows[:, 1], period_ps, extra_ps=rows[:, 0].astype(np.int64), progress=progress)
