"""A sweep as a picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from qkdpost.model.plan import Plan
from qkdpost.support.errors import InputError

Axis = Literal["loss", "distance", "block"]
_Traits = tuple[str, str, str]
# Okabe and Ito's colours, which most colour-blind readers can tell apart. Markers serve in black and white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_LINES = ("-", "--", ":", "-.")
_UNDATED: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def plot_format(path: Path) -> str:
    """The format that a plot's name asks for."""
    form = path.suffix.lower().removeprefix(".")
    if form not in _UNDATED:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    return form


def draw_sweep(path: Path, form: str, plans: Sequence[Plan], axis: Axis) -> None:
    """Rate against the axis, with a curve for each combination of whatever else varies. A curve ends with its key."""
    import matplotlib
    from matplotlib.figure import Figure

    traits = [_traits(plan, axis) for plan in plans]
    varies = [len(set(column)) > 1 for column in zip(*traits, strict=True)]
    curves: dict[_Traits, list[tuple[float, float]]] = {}
    for plan, own in zip(plans, traits, strict=True):
        curves.setdefault(own, []).append((_position(plan, axis), plan.rate or float("nan")))
    # Colour tells the methods apart and the kind of line the rest. With one method, colour takes over.
    methods, others = list(dict.fromkeys(own[:2] for own in curves)), list(dict.fromkeys(own[2] for own in curves))

    figure = Figure(figsize=(7, 4.4 + 0.1 * min(len(curves), 200)), layout="constrained")
    axes = figure.subplots()
    for number, (own, points) in enumerate(curves.items()):
        label = ", ".join(trait for trait, differs in zip(own, varies, strict=True) if differs)
        colour = methods.index(own[:2]) if len(methods) > 1 else number
        axes.plot(
            *zip(*sorted(points), strict=True),
            label=label if any(rate > 0 for _, rate in points) else f"{label} (no key)",
            color=_COLOURS[colour % len(_COLOURS)],
            marker=_MARKERS[number % len(_MARKERS)],
            linestyle=_LINES[(others.index(own[2]) if len(methods) > 1 else 0) % len(_LINES)],
            markersize=4,
            linewidth=1.4,
        )
    positions = [_position(plan, axis) for plan in plans]
    axes.update_datalim([(min(positions), 1), (max(positions), 1)], updatey=False)
    axes.set_xscale("log" if axis == "block" else "linear")
    if any(plan.rate for plan in plans):
        axes.set_yscale("log")
    else:
        axes.set_yticks([])
        axes.text(0.5, 0.5, "No settings give key", transform=axes.transAxes, ha="center")
    axes.autoscale_view()
    labels = {"loss": "Loss (dB)", "distance": "Distance (km)", "block": f"Block size ({plans[0].block_unit})"}
    axes.set(xlabel=labels[axis], ylabel="Secure bits per pulse")
    shared = [trait for trait, differs in zip(traits[0], varies, strict=True) if trait and not differs]
    axes.set_title(", ".join([*shared, f"{plans[0].channel.model} model"]), loc="left", fontsize=10)
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    if len(curves) > 1:
        figure.legend(loc="outside lower center", ncols=2 if sum(varies) > 1 else 3, frameon=False, fontsize=9)
    with matplotlib.rc_context({"svg.hashsalt": "qkdpost"}):  # the same sweep gives the same bytes
        figure.savefig(path, format=form, dpi=150, metadata=_UNDATED[form])


def _position(plan: Plan, axis: Axis) -> float:
    return {"loss": plan.channel.path_loss_db, "distance": plan.channel.length_km or 0.0, "block": plan.block_size}[
        axis
    ]


def _traits(plan: Plan, axis: Axis) -> _Traits:
    """What sets a plan apart, other than its place on the axis."""
    channel = plan.channel
    link = f"{channel.path_loss_db:.4g} dB" if channel.length_km is None else f"{channel.length_km:g} km"
    size = f"{plan.block_size:.0e}".replace("e+0", "e").replace("e+", "e")
    size = size if float(size) == plan.block_size else f"{plan.block_size:,}"
    other = link if axis == "block" else f"{size} {plan.block_unit}"
    return plan.bound, f"{plan.intensity_count} intensities", other
