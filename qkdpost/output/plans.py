"""Plans as text and as CSV."""

import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qkdpost.model.plan import Plan
from qkdpost.output.terminal import aligned, say

_DURATIONS = ((86400 * 365.25, "years"), (86400, "days"), (3600, "hours"), (60, "minutes"))


def duration(seconds: float) -> str:
    for size, unit in _DURATIONS:
        if seconds >= 2 * size:
            return f"{_figure(seconds / size)} {unit}"
    return f"{_figure(seconds)} s"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def _section(name: str, values: dict[str, Any]) -> str:
    return "\n".join([f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in values.items())])


def show_plan(plan: Plan) -> None:
    """Print a summary, and then the sections to paste."""
    channel = plan.channel
    say(
        f"{plan.bound} with {plan.intensity_count} intensities and blocks of {plan.block_size:,} {plan.block_unit}, "
        f"over {channel.path_loss_db:.4g} dB ({channel.model} model)."
    )
    print()
    if plan.seconds:
        rows = [
            ("secure bits per pulse", f"{plan.rate:.4g}"),
            ("secure bits per block", f"{plan.secure_length:,}"),
            ("sifted bits per block", f"{plan.sifted_length:,}"),
            ("pulses per block", f"{plan.pulses:,}"),
            ("error rate", f"{plan.error_rate:.2%}"),
            ("phase error", f"{plan.phase_error:.2%}"),
            (f"time per block at {channel.clock_hz / 1e6:g} MHz", duration(plan.seconds)),
            ("secure bits per second", _figure(plan.secure_length / plan.seconds)),
        ]
        print(aligned(rows))
    else:
        say(plan.reason or "")
    if plan.fit:
        print()
        run = plan.fit
        rate = f", or {run.secure_length / run.pulses:.4g} per pulse" if run.pulses else ""
        say(f"The run gave {run.secure_length:,} secure bits from {run.sifted_length:,} sifted{rate}.")
        say(_comparison(plan, run.rate))
    if plan.warnings:
        print()
    for warning in plan.warnings:
        say(f"Warning: {warning}")
    if plan.fit:
        print("\n" + _section("channel", channel.model_dump(exclude_none=True)))
    if plan.seconds:
        if plan.bound == "renyi":
            print("\n" + _section("security", {"bound": plan.bound, "eps_sec": plan.eps_sec}))
        keys = "intensities probabilities intensity_tolerance power_tolerance key_basis receiver_key_probability"
        print("\n" + _section("protocol", {key: value for key in keys.split() if (value := getattr(plan, key))}))
        print(f"# The sender chooses {plan.key_basis} with probability {plan.key_probability}.")
        if plan.key_probability != (channel.key_probability or plan.receiver_key_probability):
            print("# To simulate that, set key_probability to it in [channel].")


def _comparison(plan: Plan, own_rate: float) -> str:
    lead = "On the channel fitted to it, its own settings give"
    if plan.improvement is None:
        return f"{lead} no key{', and these do' if plan.rate else ' either'}."
    lead += f" {own_rate:.4g} bits per pulse."
    if plan.improvement < 1.005:
        return f"{lead} The planner finds nothing better."
    more = f"{plan.improvement - 1:.0%} more key" if plan.improvement < 2 else f"{plan.improvement:,.1f} times the key"
    return f"{lead} These give {more}."


def show_sweep(plans: Sequence[Plan]) -> None:
    """Print a row for each plan, and each warning once."""
    by_length = plans[0].channel.length_km is not None
    rows: list[tuple[str, ...]] = [
        (
            "bound",
            "k",
            "km" if by_length else "dB",
            plans[0].block_unit,
            "bits/pulse",
            "time/block",
            "key basis",
            "intensities",
        )
    ]
    for plan in plans:
        rows.append(
            (
                plan.bound,
                str(plan.intensity_count),
                f"{plan.channel.length_km if by_length else plan.channel.path_loss_db:.4g}",
                f"{plan.block_size:,}",
                f"{plan.rate:.3e}" if plan.rate else "no key",
                duration(plan.seconds) if plan.seconds else "-",
                f"{plan.key_probability:.1%}" if plan.key_probability else "-",
                " ".join(f"{intensity:.3g}" for intensity in plan.intensities or ()) or "-",
            )
        )
    if plans[0].fit:
        gains = [f"{plan.improvement:.2f} ×" if plan.improvement else "-" for plan in plans]
        rows = [(*row, gain) for row, gain in zip(rows, ["over the run's", *gains], strict=True)]
    print(aligned(rows))
    if warnings := dict.fromkeys(warning for plan in plans for warning in plan.warnings):
        print()
    for warning in warnings:
        say(f"Warning: {warning}")


def write_csv(path: Path, plans: Sequence[Plan]) -> None:
    """A row for each plan, with a column for each intensity and probability. What a plan lacks is empty."""
    most = max(plan.intensity_count for plan in plans)
    rows = []
    for plan in plans:
        row: dict[str, Any] = {"format": plan.format, "loss_db": round(plan.channel.path_loss_db, 9)}
        row["length_km"] = plan.channel.length_km
        names = "bound intensity_count block_size block_unit rate secure_length sifted_length pulses seconds"
        for name in (
            *names.split(),
            "error_rate",
            "phase_error",
            "key_probability",
            "receiver_key_probability",
            "improvement",
        ):
            row[name] = getattr(plan, name)
        for name, values in (("intensity", plan.intensities or []), ("probability", plan.probabilities or [])):
            row |= {f"{name}_{j + 1}": values[j] if j < len(values) else None for j in range(most)}
        rows.append(row)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
