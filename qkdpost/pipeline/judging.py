"""Handing a tally to a judge, at the least favourable of the error counts that it allows."""

from qkdpost.config import BASES, Basis
from qkdpost.core.inputs import Counts
from qkdpost.core.reasons import Reason
from qkdpost.explain.comparison import reassess
from qkdpost.explain.judge import Assessment, Judge
from qkdpost.model import Result
from qkdpost.pipeline.rounded_errors import least_favourable
from qkdpost.pipeline.tally import Leak, Tally


def arguments(tally: Tally, judge: Judge) -> Counts:
    """The positional arguments of `Judge.assess` for a tally."""
    key, test = judge.protocol.key, judge.protocol.test_basis
    leak = tally.leaks[key]
    return Counts(
        (tally.detections[key], tally.errors[key]),
        (tally.detections[test], tally.errors[test]),
        leak.reported_bits,
        (leak.unreported[0], leak.unreported[1]) if leak.unreported else None,
    )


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
    if not result.error_ranges or (judge.protocol, judge.security) == (
        result.settings.protocol,
        result.settings.security,
    ):
        return reassess(result, judge=judge)
    observed, ranges, rest, key = (
        result.observed,
        result.error_ranges,
        result.leakage.unreported,
        judge.protocol.key,
    )
    errors = {b: [most for _, most in ranges[b]] if b in ranges else observed[b].errors for b in BASES}
    unreported = None
    if rest:  # they get back whatever errors the result's own bound took off the key basis
        rows = zip(rest.detections, rest.errors, errors[key], observed[key].errors, strict=True)
        unreported = [rest.detections, [min(n, own + most - taken) for n, own, most, taken in rows]]
    tally = Tally(
        records=0,
        detections={basis: observed[basis].detections for basis in BASES},
        errors=errors,
        sent=dict.fromkeys(BASES),
        leaks={key: Leak(result.leakage.reported_bits, unreported)},
        error_slack={basis: [most - fewest for fewest, most in row] for basis, row in ranges.items()},
    )
    return judge.assess(
        *arguments(at_worst(tally, judge), judge),
        withheld=result.withheld,
        withheld_code=result.reason_code or Reason.WITHHELD,
    )
