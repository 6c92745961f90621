"""Handing a tally to a judge, at the least favourable of the error counts that it allows.

Errors that come from rounded rates are known only within a range, and no direction of rounding is safe under every
bound. Errors at the weakest intensity are subtracted from the single-photon errors, but also raise the cap v ≤ M, and
under renyi the sign of a weight depends on the block. So the bound itself is asked which counts give the least key.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product

from qkdpost.config import BASES, Basis
from qkdpost.core.inputs import Counts
from qkdpost.core.reasons import Reason
from qkdpost.explain.comparison import reassess
from qkdpost.explain.judge import Assessment, Judge
from qkdpost.model import Result
from qkdpost.model.recheck import further_of
from qkdpost.pipeline.tally import Leak, Tally

_MOST_CORNER_CELLS = 8
"""Every corner of the widest so many ranges is tried. The search that follows moves in all of them."""

Point = tuple[int, ...]
"""By how much each uncertain count is below its greatest."""


def arguments(tally: Tally, judge: Judge) -> Counts:
    """The positional arguments of `Judge.assess` for a tally."""
    key, test = judge.protocol.key, judge.protocol.test_basis
    leak = tally.leaks[key]
    tallies = (tally.detections[key], tally.errors[key]), (tally.detections[test], tally.errors[test])
    unreported = (leak.unreported[0], leak.unreported[1]) if leak.unreported else None
    further = further_of(tally.outcomes.get(key, {}), tally.outcomes.get(test, {}), tally.sent[key], tally.sent[test])
    return Counts(*tallies, leak.reported_bits, unreported, further)


def at_worst(tally: Tally, judge: Judge) -> Tally:
    """The tally itself, or if its errors come from rounded rates, the exact one that gives this judge the least key."""
    if not tally.error_slack:
        return tally
    return least_favourable(tally, judge.protocol.key, lambda trial: judge.length(*arguments(trial, judge)))


def error_ranges(tally: Tally) -> dict[Basis, list[tuple[int, int]]] | None:
    """The fewest and the most errors that a tally allows, or None if they are exact."""
    return {
        basis: [(most - fewer, most) for most, fewer in zip(tally.errors[basis], slack, strict=True)]
        for basis, slack in tally.error_slack.items()
    } or None


def under_another_judge(result: Result, judge: Judge) -> Assessment:
    """A result's block under other settings. Which errors are the least favourable depends on the bound."""
    observed, ranges, rest, key = result.observed, result.error_ranges, result.leakage.unreported, judge.protocol.key
    if not ranges or judge.settings == result.settings:
        return reassess(result, judge=judge)
    errors = {b: [most for _, most in ranges[b]] if b in ranges else observed[b].errors for b in BASES}
    unreported = None
    if rest:  # they get back whatever errors the result's own bound took off the key basis
        rows = zip(rest.detections, rest.errors, errors[key], observed[key].errors, strict=True)
        unreported = [rest.detections, [min(n, own + most - taken) for n, own, most, taken in rows]]
    tally = Tally(
        records=0,
        detections={basis: observed[basis].detections for basis in BASES},
        errors=errors,
        sent={basis: observed[basis].sent for basis in BASES},
        outcomes={basis: observed[basis].outcomes for basis in BASES},
        leaks={key: Leak(result.leakage.reported_bits, unreported)},
        error_slack={basis: [most - fewest for fewest, most in row] for basis, row in ranges.items()},
    )
    counts = arguments(at_worst(tally, judge), judge)
    return judge.assess(*counts, withheld=result.withheld, withheld_code=result.reason_code or Reason.WITHHELD)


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
