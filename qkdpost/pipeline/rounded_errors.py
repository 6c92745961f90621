"""A block whose errors are known only within a range, since they come from rounded rates.

No direction of rounding is safe under every bound. Errors at the weakest intensity are subtracted from the
single-photon errors, but also raise the cap v ≤ M, and under renyi the sign of a weight depends on the block. So the
bound itself is asked which of the possible counts give the least key.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product

from qkdpost.config import Basis
from qkdpost.pipeline.tally import Tally

_MOST_CORNER_CELLS = 8
"""Every corner of the widest so many ranges is tried. The search that follows moves in all of them."""

Point = tuple[int, ...]
"""By how much each uncertain count is below its greatest."""


def least_favourable(tally: Tally, key_basis: Basis, length_of: Callable[[Tally], int]) -> Tally:
    """The tally with exact errors, within its slack, for which `length_of` is least."""
    cells = [(basis, index) for basis, row in tally.error_slack.items() for index, slack in enumerate(row) if slack]
    cells.sort(key=lambda cell: (cell[0] == key_basis, -tally.error_slack[cell[0]][cell[1]]))
    slacks = [tally.error_slack[basis][index] for basis, index in cells]

    def tally_at(point: Point) -> Tally:
        errors = {basis: list(row) for basis, row in tally.errors.items()}
        for (basis, index), fewer in zip(cells, point, strict=True):
            errors[basis][index] -= fewer
        leak = tally.leaks[key_basis]
        if rest := leak.unreported:  # which records had fewer is unknown, so those without leaked_bits keep their most
            leak = replace(leak, unreported=[rest[0], list(map(min, rest[1], errors[key_basis]))])
        return replace(tally, errors=errors, leaks={key_basis: leak}, error_slack={})

    length = cache(lambda point: length_of(tally_at(point)))
    ends = [(0, slack) if place < _MOST_CORNER_CELLS else (0,) for place, slack in enumerate(slacks)]
    worst = min(product(*ends), key=length)
    # Where a bound is the better of two formulas, its least lies where they cross, which may be inside a range.
    steps = slacks
    while any(steps) and length(worst):
        moves = [
            (*worst[:place], min(max(worst[place] + step, 0), slacks[place]), *worst[place + 1 :])
            for place, size in enumerate(steps)
            for step in (-max(size, 1), max(size, 1))
        ]
        if length(better := min(moves, key=length)) < length(worst):
            worst = better
        else:
            steps = [size // 2 for size in steps]
    return tally_at(worst)
