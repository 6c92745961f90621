"""The summary of a sifted run, as text and as JSON."""

import json
from collections.abc import Iterator
from dataclasses import asdict

from qkdpost.output.text import counted
from qkdpost.sifting.summary import SiftSummary

_FATES = {
    "unplaced": "while the clock was unknown",
    "published": "in the preamble, or used to align",
    "past_pattern": "past the end of the pattern",
    "outside_gates": "outside the gates",
    "held_off": "in pulses that the hold-off dropped",
    "crossed": "cross clicks, two to a gate",
    "doubled": "second clicks in one gate",
    "other_basis": "in the other basis than was sent",
    "test": "test bits",
    "key": "key bits",
}


def summary_json(summary: SiftSummary) -> str:
    """All but what the plot shows."""
    return json.dumps({name: value for name, value in asdict(summary).items() if name not in ("arrivals", "clock")})


def summary_text(summary: SiftSummary) -> str:
    return "\n".join([*_clicks(summary), "", *_findings(summary)])


def _clicks(summary: SiftSummary) -> Iterator[str]:
    fates = asdict(summary.clicks)
    clicks = sum(fates.values())
    others = ((summary.sync_tags, "sync tags"), (summary.other_tags, "tags of other channels"))
    beside = " and ".join(f"{count:,} {name}" for count, name in others if count)
    yield f"Of {counted(clicks, 'click')}{f', beside {beside}' if beside else ''}:"
    for name, label in _FATES.items():
        if fates[name] or name in ("test", "key"):
            yield f"  {fates[name]:>{len(f'{clicks:,}')},}  {fates[name] / clicks:6.1%}  {label}"


def _findings(summary: SiftSummary) -> Iterator[str]:
    pace = f"{abs(summary.rate_error_ppm):.3f} ppm {'fast' if summary.rate_error_ppm > 0 else 'slow'}"
    jitter = "" if summary.jitter_ps is None else f" The jitter is {summary.jitter_ps:,.0f} ps."
    yield f"Clock:     The sender is {pace} by the tagger's clock.{jitter}"
    delays = ", ".join(f"{round(delay):,} ps on {channel}" for channel, delay in sorted(summary.delays_ps.items()))
    yield f"Delays:    {delays}."
    rates = (f"{summary.errors[basis] / count:.2%} in {basis}" for basis, count in summary.detections.items() if count)
    yield f"QBER:      {', '.join(rates) or 'There are no sifted bits'}."
    yield f"Hold-off:  It drops {1 - summary.live_pulses / summary.pulses:.2%} of the pulses. {_charge(summary)}"
    yield f"Records:   {summary.records:,}, over {counted(summary.pulses, 'pulse')}."


def _charge(summary: SiftSummary) -> str:
    if summary.dead_time == "shared":
        return "The hardware shares it, so it costs nothing more."
    followed = f"{sum(summary.followed.values()):,} key bits were followed by a click"
    cost = f"{summary.charge_bits:,} bits, {summary.charge_bits / max(summary.clicks.key, 1):.1%} of the sifted key"
    if summary.dead_time == "ignored":
        return f"{followed}.\n{'':11}That would cost {cost}. It is not paid, so no proof covers the length."
    return f"{followed}.\n{'':11}That costs {cost}."
