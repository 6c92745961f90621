"""Plans as text, as CSV and as a config."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qkdpost.config import BASES, Config
from qkdpost.model.plan import SHIFT, Cost, Imperfection, Plan
from qkdpost.output.terminal import aligned, say
from qkdpost.support.text import as_toml

_DURATIONS = ((86400 * 365.25, "years"), (86400, "days"), (3600, "hours"), (60, "minutes"))
_CSV_FIELDS = (
    "bound intensity_count block_size block_unit rate secure_length sifted_length pulses seconds error_rate "
    "phase_error key_probability receiver_key_probability improvement"
).split()
_LARGE_UNEARNED = 0.01
"""From this share of the key, a plan points to the tolerances."""
_MENDS: dict[Imperfection, str] = {
    "efficiency_mismatch": "all detectors as efficient as the best",
    "efficiency_tolerance": "no efficiency_tolerance",
    "key_share": "the best key_share",
    "key_share_tolerance": "no key_share_tolerance",
    "dark_count_mismatch": "all dark counts as low as the lowest",
    "dark_count_tolerance": "no dark_count_tolerance",
    "passive_choice": "an active switch in the splitter's place",
    "three_states": "four states in place of three",
    "intensity_tolerance": "no intensity_tolerance",
    "power_tolerance": "no power_tolerance",
}


def _block_time(plan: Plan) -> str:
    """A pass stays in seconds, like its window."""
    seconds = plan.seconds or 0.0
    for size, unit in () if plan.course else _DURATIONS:
        if seconds >= 2 * size:
            return f"{_figure(seconds / size)} {unit}"
    return f"{_figure(seconds)} s"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def _section(name: str, values: dict[str, Any]) -> str:
    return "\n".join([f"[{name}]", *(f"{key} = {as_toml(own)}" for key, own in values.items())])


def _seconds(window: Sequence[float]) -> str:
    return f"{window[0]:.15g} to {window[1]:.15g} s"


def _heading(plan: Plan) -> str:
    channel, method = plan.channel, f"{plan.bound} with {plan.intensity_count} intensities"
    if plan.receiver:
        method += f", {plan.states} states, {'a passive' if plan.receiver.passive else 'an active'} receiver"
    if plan.course and channel.loss_profile:
        edges, extra = plan.course.edges, f", with {channel.extra_loss_db:g} dB more" if channel.extra_loss_db else ""
        return (
            f"{method}, over the pass in {channel.loss_profile.name}{extra}: {_seconds([edges[0], edges[-1]])}, and "
            f"{min(plan.course.loss_db):.1f} dB at best."
        )
    return f"{method} and blocks of {plan.block_text}, over {channel.path_loss_db:.4g} dB ({channel.model} model)."


def _rows(plan: Plan) -> list[tuple[str, str]]:
    block, clock = "pass" if plan.window else "block", f"{plan.channel.clock_hz / 1e6:g} MHz"
    rows = [("secure bits per pulse", f"{plan.rate:.4g}"), (f"secure bits per {block}", f"{plan.secure_length:,}")]
    rows += [(f"secure bits from {basis}", f"{bits:,}") for basis, bits in (plan.secure_lengths or {}).items()]
    rows += [
        (f"sifted bits per {block}", f"{plan.sifted_length:,}"),
        (f"pulses per {block}", f"{plan.pulses:,}"),
        ("error rate", f"{plan.error_rate:.2%}"),
        ("phase error", f"{plan.phase_error:.2%}"),
        (f"time per {block} at {clock}", _block_time(plan)),
        ("secure bits per second", _figure(plan.bits_per_second)),
    ]
    if plan.window:
        rows.insert(0, ("window, as configured" if plan.channel.window else "window", _seconds(plan.window)))
    return rows


def _about_the_window(plan: Plan) -> str:
    assert plan.course
    if plan.window == (plan.course.edges[0], plan.course.edges[-1]):
        return "The window is the whole pass."
    whole = f"{plan.whole_pass_length:,} bits" if plan.whole_pass_length else "no key"
    return (
        f"With the whole pass kept, these settings would give {whole}. Fix the window before the pass: one that is "
        "chosen after seeing the counts is outside the proofs."
    )


def _show_sensitivity(plan: Plan) -> None:
    rows = [("intensity", "extinction", f"unearned key if {SHIFT:.0%} brighter", f"if {SHIFT:.0%} dimmer")]
    for one in plan.sensitivity or ():
        extinction = "perfect" if one.extinction_db is None else f"{one.extinction_db:.1f} dB"
        shares = (f"{bits / plan.secure_length:.1%}" for bits in (one.if_brighter, one.if_dimmer))
        rows.append((f"{one.intensity:g}", extinction, next(shares), next(shares)))
    print("\n" + aligned(rows))
    if (share := plan.unearned_share or 0.0) >= _LARGE_UNEARNED:
        bound = "" if plan.bound == "renyi" else ', with bound = "renyi"'
        print()
        say(
            f"If one intensity is off by {SHIFT:.0%}, up to {share:.1%} of this key is not proved secret. Unless yours "
            f"are known better, state how well as intensity_tolerance in [plan]{bound}."
        )


def _cost_row(cost: Cost) -> tuple[str, str, str]:
    mend, share = _MENDS[cost.imperfection], cost.receiver_key_probability
    if cost.imperfection == "key_share" and share:
        mend += f", {share:.3g}"
    return mend, "-" if cost.gain is None else f"{cost.gain:+,.1%}", f"{cost.rate:.3e}" if cost.rate else "no key"


def show_plan(plan: Plan) -> None:
    """Print a summary, and then the sections to paste."""
    channel = plan.channel
    say(_heading(plan))
    print()
    if plan.seconds:
        print(aligned(_rows(plan)))
        if plan.window:
            print()
            say(_about_the_window(plan))
        _show_sensitivity(plan)
    else:
        say(plan.reason or "")
    if plan.costs:
        print("\n" + aligned([("Mending one thing alone", "key", "bits/pulse"), *map(_cost_row, plan.costs)]))
    if plan.fit:
        print()
        run = plan.fit
        rate = f", or {run.secure_length / run.pulses:.4g} per pulse" if run.pulses else ""
        say(f"The run gave {run.secure_length:,} secure bits from {run.sifted_length:,} sifted{rate}.")
        say(_comparison(plan, run.rate))
    _show_warnings(plan.warnings)
    if plan.fit:
        print("\n" + _section("channel", channel.model_dump(exclude_none=True)))
    if plan.seconds:
        if plan.bound == "renyi":
            print("\n" + _section("security", {"bound": plan.bound, "eps_sec": plan.eps_sec}))
        print("\n" + _section("protocol", plan.protocol))
        if plan.receiver:
            print("\n" + _section("receiver", plan.receiver.model_dump(exclude_defaults=True)))
        else:
            basis = BASES[0] if plan.key_basis == "both" else plan.key_basis
            print(f"# The sender chooses {basis} with probability {plan.key_probability}.")
            if plan.key_probability != (channel.key_probability or plan.receiver_key_probability):
                print("# To simulate that, set key_probability to it in [channel].")
        if plan.window and not channel.window:
            print(f"# To simulate the window, set window = {list(plan.window)} in [channel].")


def _show_warnings(warnings: list[str]) -> None:
    if warnings:
        print()
    for warning in warnings:
        say(f"Warning: {warning}")


def _comparison(plan: Plan, own_rate: float) -> str:
    lead = "On the channel fitted to it, its own settings give"
    if plan.improvement is None:
        return f"{lead} no key{', and these do' if plan.rate else ' either'}."
    lead += f" {own_rate:.4g} bits per pulse."
    if plan.improvement < 1.005:
        return f"{lead} The planner finds nothing better."
    more = f"{plan.improvement - 1:.0%} more key" if plan.improvement < 2 else f"{plan.improvement:,.1f} times the key"
    return f"{lead} These give {more}."


def _sweep_row(plan: Plan) -> dict[str, str]:
    """A plan's cells, by their headings."""
    row = {"bound": plan.bound, "k": str(plan.intensity_count)}
    if plan.channel.length_km is not None:
        row["km"] = f"{plan.channel.length_km:.4g}"
    else:
        row["extra dB" if plan.course else "dB"] = f"{plan.channel.path_loss_db:.4g}"
    if plan.course:
        row["window"] = _seconds(plan.window) if plan.window else "-"
        row["bits/pass"] = f"{plan.secure_length:,}" if plan.rate else "no key"
    else:
        row[plan.block_unit] = plan.block_text.split()[0]
        row["bits/pulse"] = f"{plan.rate:.3e}" if plan.rate else "no key"
    row["bits/s"] = _figure(plan.bits_per_second) if plan.rate else "-"
    row["time/block"] = _block_time(plan) if plan.seconds else "-"
    row["key basis"] = f"{plan.key_probability:.1%}" if plan.key_probability else "-"
    if plan.receiver:
        row["key_share"] = f"{plan.receiver_key_probability:.1%}" if plan.rate else "-"
    row["intensities"] = " ".join(f"{intensity:.3g}" for intensity in plan.intensities or ()) or "-"
    row[f"unearned at {SHIFT:.0%}"] = f"{plan.unearned_share:.1%}" if plan.rate else "-"
    if plan.fit:
        row["over the run's"] = f"{plan.improvement:.2f} ×" if plan.improvement else "-"
    return row


def show_sweep(plans: Sequence[Plan]) -> None:
    """Print a row for each plan, and each warning once."""
    rows = [_sweep_row(plan) for plan in plans]
    print(aligned([list(rows[0]), *(list(row.values()) for row in rows)]))
    _show_warnings(list(dict.fromkeys(warning for plan in plans for warning in plan.warnings)))


def write_csv(path: Path, plans: Sequence[Plan]) -> None:
    """A row for each plan, with a column for each intensity and probability. What a plan lacks is empty."""
    most = max(plan.intensity_count for plan in plans)
    rows = []
    for plan in plans:
        row: dict[str, Any] = {"format": plan.format, "loss_db": round(plan.channel.path_loss_db, 9)}
        row["length_km"] = plan.channel.length_km
        row |= {name: getattr(plan, name) for name in _CSV_FIELDS}
        for name, values in (("intensity", plan.intensities or []), ("probability", plan.probabilities or [])):
            row |= {f"{name}_{j + 1}": values[j] if j < len(values) else None for j in range(most)}
        row["bits_per_second"] = plan.bits_per_second
        if plan.course:
            row["window_start"], row["window_end"] = plan.window or (None, None)
        row |= {"extinction_db": plan.extinction_db, "unearned_share": plan.unearned_share}
        rows.append(row)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def config_text(config: Config, folder: Path) -> str:
    """The sections that a plan settles, as a TOML file that is to stand in `folder`."""
    sections = config.portable()
    if config.channel and (profile := config.channel.loss_profile):
        try:
            sections["channel"]["loss_profile"] = Path(os.path.relpath(profile.resolve(), folder.resolve())).as_posix()
        except ValueError:  # on another Windows drive
            sections["channel"]["loss_profile"] = profile.resolve().as_posix()
    heading = "# Written by `qkdpost plan`. For real records, add any [input] and [stream] that they need."
    return "\n\n".join([heading, *(_section(name, values) for name, values in sections.items())]) + "\n"
