"""Plans as pictures: a sweep, or one pass against time."""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Literal

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdpost.model.plan import Plan
from qkdpost.support.errors import InputError

Axis = Literal["loss", "distance", "block"]
Per = Literal["pulse", "second", "block"]
_Traits = tuple[str, str, str]
# Okabe and Ito's colours, which most colour-blind readers can tell apart. Markers serve in black and white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_LINES = ("-", "--", ":", "-.")
_UNDATED: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_LANE = 0.04
"""The share of the height that each curve's points without key take, below the scale."""
_MOST_LANES = 8
_SHOWN_DB = 40
"""Above a pass's least loss. A cloud or the horizon would otherwise flatten the rest."""


def plot_format(path: Path) -> str:
    """The format that a plot's name asks for."""
    form = path.suffix.lower().removeprefix(".")
    if form not in _UNDATED:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    return form


def draw_sweep(path: Path, form: str, plans: Sequence[Plan], axis: Axis, per: Per = "pulse") -> None:
    """Key against the axis, with a curve for each combination of whatever else varies."""
    traits = [_traits(plan, axis) for plan in plans]
    varies = [len(set(column)) > 1 for column in zip(*traits, strict=True)]
    curves: dict[_Traits, list[tuple[float, float]]] = {}
    for plan, own in zip(plans, traits, strict=True):
        bits = {"pulse": plan.rate, "second": plan.bits_per_second, "block": plan.secure_length}[per]
        curves.setdefault(own, []).append((_position(plan, axis), bits))
    # Colour tells the methods apart and the kind of line the rest. With one method, colour takes over.
    methods, others = list(dict.fromkeys(own[:2] for own in curves)), list(dict.fromkeys(own[2] for own in curves))
    failing = [own for own, points in curves.items() if not all(bits for _, bits in points)]

    figure = Figure(figsize=(7, 4.4 + 0.1 * min(len(curves), 200)), layout="constrained")
    axes = figure.subplots()
    axes.set_xscale("log" if axis == "block" else "linear")
    for number, (own, points) in enumerate(curves.items()):
        colour = COLOURS[(methods.index(own[:2]) if len(methods) > 1 else number) % len(COLOURS)]
        marker = _MARKERS[number % len(_MARKERS)]
        axes.plot(
            *zip(*((place, bits or math.nan) for place, bits in sorted(points)), strict=True),
            label=", ".join(trait for trait, differs in zip(own, varies, strict=True) if differs),
            color=colour,
            marker=marker,
            linestyle=_LINES[(others.index(own[2]) if len(methods) > 1 else 0) % len(_LINES)],
            markersize=4,
            linewidth=1.4,
        )
        if places := [place for place, bits in points if not bits]:
            lane = [_LANE * (failing.index(own) % _MOST_LANES + 0.75)] * len(places)
            where = axes.get_xaxis_transform()
            axes.plot(places, lane, marker, color=colour, fillstyle="none", markersize=5, transform=where)
    positions = [_position(plan, axis) for plan in plans]
    axes.update_datalim([(min(positions), 1), (max(positions), 1)], updatey=False)
    axes.autoscale_view()
    _scale_above_lanes(axes, [bits for points in curves.values() for _, bits in points if bits], len(failing))

    channel, passes = plans[0].channel, plans[0].course is not None
    labels = {"loss": "Loss (dB)", "distance": "Distance (km)", "block": f"Block size ({plans[0].block_unit})"}
    unit = {"second": f"second at {channel.clock_hz / 1e6:g} MHz", "block": "pass" if passes else "block"}.get(per, per)
    axes.set(xlabel="Loss added to the profile (dB)" if passes else labels[axis], ylabel=f"Secure bits per {unit}")
    shared = [trait for trait, differs in zip(traits[0], varies, strict=True) if trait and not differs]
    axes.set_title(
        ", ".join(shared + [f"{channel.model} model"] * (not passes)), loc="left", fontsize=10, parse_math=False
    )
    if len(curves) > 1:
        figure.legend(loc="outside lower center", ncols=2 if sum(varies) > 1 else 3, frameon=False, fontsize=9)
    save(figure, path, form)


def _scale_above_lanes(axes: Axes, values: list[float], lanes: int) -> None:
    """A logarithmic scale has no 0, so the points without key get a band of their own beneath it."""
    band = _LANE * (min(lanes, _MOST_LANES) + 0.5) if lanes else 0.0
    if values:
        axes.set_yscale("log")
        margin = max(1.1, (max(values) / min(values)) ** 0.05)
        least, most = min(values) / margin, max(values) * margin
        axes.set_ylim(least * (least / most) ** (band / (1 - band)), most)
        for minor in (False, True) if lanes else ():
            axes.set_yticks([tick for tick in axes.get_yticks(minor=minor) if least <= tick <= most], minor=minor)
    else:
        axes.set_yticks([])
        axes.text(0.5, 0.6, "No settings give key", transform=axes.transAxes, ha="center")
    if lanes:
        axes.fill_between([0, 1], 0, band, color="0.94", linewidth=0, transform=axes.transAxes, zorder=0)
        axes.text(-0.015, band / 2, "no key", transform=axes.transAxes, ha="right", va="center")


def draw_pass(path: Path, form: str, plan: Plan) -> None:
    """Loss and error rate against time, with the plan's window."""
    course, profile = plan.course, plan.channel.loss_profile
    assert course
    assert profile
    start, end = course.edges[0], course.edges[-1]
    origin = start if abs(start) > 100 * (end - start) else 0.0  # such as Unix time
    times = [(before + after) / 2 - origin for before, after in pairwise(course.edges)]
    figure = Figure(figsize=(7, 5), layout="constrained")
    loss, errors = figure.subplots(2, sharex=True)
    loss.plot(times, course.loss_db, color=COLOURS[0])
    if max(course.loss_db) > (least := min(course.loss_db)) + _SHOWN_DB:
        loss.set_ylim(least - 0.05 * _SHOWN_DB, least + _SHOWN_DB)
    loss.set_ylabel("Loss (dB)")
    errors.plot(times, [100 * rate for rate in course.error_rate], color=COLOURS[1])
    errors.set(
        xlabel=f"Time after {origin:.15g} (s)" if origin else "Time (s)",
        ylabel="Error rate (%)" if plan.window else "Error rate at μ = 0.5 (%)",
        xlim=(start - origin, end - origin),
        ylim=(0, max(110 * max(course.error_rate), 0.1)),
    )
    if plan.window:
        first, last = (time - origin for time in plan.window)
        label = f"Window: {first:.12g} to {last:.12g} s"
        for axes in (loss, errors):
            shade = axes.axvspan(first, last, color=COLOURS[2], alpha=0.15, linewidth=0, label=label)
        figure.legend(handles=[shade], loc="outside lower center", frameon=False, fontsize=9)
    key = f"{plan.secure_length:,} secure bits" if plan.window else "no key"
    title = f"{profile.name}, {plan.bound}, {plan.intensity_count} intensities: {key}"
    loss.set_title(title, loc="left", fontsize=10, parse_math=False)
    save(figure, path, form)


def save(figure: Figure, path: Path, form: str) -> None:
    for axes in figure.axes:
        axes.grid(color="0.9")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    with rc_context({"svg.hashsalt": "qkdpost"}):  # the same plans give the same bytes
        figure.savefig(path, format=form, dpi=150, metadata=_UNDATED[form])


def _position(plan: Plan, axis: Axis) -> float:
    places = {"loss": plan.channel.path_loss_db, "distance": plan.channel.length_km or 0.0, "block": plan.block_size}
    return places[axis]


def _traits(plan: Plan, axis: Axis) -> _Traits:
    """What sets a plan apart, other than its place on the axis."""
    channel = plan.channel
    link = f"{channel.path_loss_db:.4g} dB" if channel.length_km is None else f"{channel.length_km:g} km"
    size = f"{plan.block_size:.0e}".replace("e+0", "e").replace("e+", "e")
    block = f"{size} {plan.block_unit}" if float(size) == plan.block_size >= 1e4 else plan.block_text
    other = channel.loss_profile.name if channel.loss_profile else link if axis == "block" else block
    return plan.bound, f"{plan.intensity_count} intensities", other
