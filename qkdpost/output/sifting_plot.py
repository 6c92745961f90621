"""A sifted run as a picture: when each channel's clicks arrived, and how the clock moved."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdpost.config import BASES
from qkdpost.config.sifting import Sifting
from qkdpost.output.plots import COLOURS, save
from qkdpost.sifting.summary import SiftSummary

_GATES_SHOWN = 3


def draw_sifting(path: Path, form: str, summary: SiftSummary, sifting: Sifting) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(1.1, 1))
    above, below = (figure.add_subfigure(grid[place]) for place in range(2))
    row = above.subplots(1, len(summary.arrivals), sharex=True, sharey=True)
    for axes, colour, channel in zip(row, COLOURS, summary.arrivals, strict=False):
        _draw_arrivals(axes, summary, sifting, channel, colour)
    row[0].set_ylabel(f"Clicks per {sifting.period_ps / len(summary.arrivals[channel]):.3g} ps")
    above.supxlabel("Arrival time from the middle of the gate (ps), with the gate shaded", fontsize=10)
    _draw_clock(below.subplots(), summary)
    save(figure, path, form)


def _draw_arrivals(axes: Axes, summary: SiftSummary, sifting: Sifting, channel: int, colour: str) -> None:
    counts, period, gate = summary.arrivals[channel], sifting.period_ps, sifting.gate_ps
    axes.axvspan(-gate / 2, gate / 2, color="0.5", alpha=0.15, linewidth=0)
    axes.stairs(counts, np.linspace(-period / 2, period / 2, len(counts) + 1), color=colour, fill=True)
    # The whole period is shown if some channel peaks far from its gate.
    furthest = max(abs((own.argmax() + 0.5) / len(own) - 0.5) * own.any() for own in summary.arrivals.values())
    reach = period / 2 if furthest * period > gate else min(period, _GATES_SHOWN * gate) / 2
    tallest = max(int(own.max()) for own in summary.arrivals.values())
    axes.set(yscale="log", xlim=(-reach, reach), ylim=(0.7, 2 * max(tallest, 1)))
    axes.locator_params(axis="x", nbins=4)
    pairs = ((basis, getattr(sifting.channels, basis)) for basis in BASES)
    reads = ", ".join(f"{basis} bit {pair.index(channel)}" for basis, pair in pairs if channel in pair)
    axes.set_title(
        f"Channel {channel}: {reads}\ndelay {round(summary.delays_ps[channel]):,} ps", loc="left", fontsize=10
    )


def _draw_clock(axes: Axes, summary: SiftSummary) -> None:
    seconds, late = summary.clock.T
    scale, unit = (1e3, "ns") if np.nanmax(np.abs(late)) > 5000 else (1, "ps")
    axes.plot(seconds, late / scale, color=COLOURS[0], linewidth=1.2)
    for gap in np.flatnonzero(np.isnan(seconds)):
        axes.axvspan(seconds[gap - 1], seconds[gap + 1], color=COLOURS[1], alpha=0.15, linewidth=0.5)
    axes.set(xlabel="Time from pulse 0 (s)", ylabel=f"Lateness ({unit})")
    lost = ". Shaded: no lock" * (summary.locks > 1)
    title = f"The clock's error, less its mean rate error of {summary.rate_error_ppm:+.3f} ppm{lost}"
    axes.set_title(title, loc="left", fontsize=10)
