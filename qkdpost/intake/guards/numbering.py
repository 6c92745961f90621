"""Numbers that are no seq, and yet show that a part of the run is missing or misplaced."""

import re
from collections.abc import Sequence
from itertools import pairwise

_LARGEST_SERIAL = 10**6
"""A larger number in a name is taken for a date or a time."""


def first_after_gap(names: Sequence[str]) -> int | None:
    """The place of the first name whose number is not the next, among names that differ in that number alone.

    Numbers that never go up by one are a setting or a time, such as loss_10 and loss_20, and show nothing.
    """
    steps = {}
    for place, pair in enumerate(pairwise(re.split(r"([0-9]+)", name) for name in names), 1):
        changed = [index for index, (a, b) in enumerate(zip(*pair, strict=False)) if a != b]
        if len(pair[0]) == len(pair[1]) and len(changed) == 1 and changed[0] % 2:
            before, after = (int(parts[changed[0]][-18:]) for parts in pair)
            if max(before, after) < _LARGEST_SERIAL:
                steps[place] = after - before
    if 1 not in steps.values() and list(steps.values()) != [2]:
        return None
    return next((place for place, step in steps.items() if step != 1), None)
