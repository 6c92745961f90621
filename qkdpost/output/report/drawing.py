"""Small charts as inline SVG. Titles and legends stay in the HTML, so no user's text reaches Matplotlib."""

import io
import re
from typing import Literal

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from qkdpost.output.report.placing import Abscissa
from qkdpost.output.report.timeline import Floats

STYLE = {
    "svg.fonttype": "none",
    "font.size": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a0",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.xmargin": 0.02,
    "grid.color": "#e4e8ec",
    "xtick.color": "#46505a",
    "ytick.color": "#46505a",
    "axes.labelcolor": "#46505a",
}


class Chart:
    """One chart, narrow enough for its text to stay legible on a phone."""

    def __init__(self, title: str, abscissa: Abscissa) -> None:
        self.title, self.note = title, ""
        self.legend: list[tuple[str, str, str]] = []
        """Each entry's symbol, colour and text."""
        self.x = abscissa
        self._figure = Figure(figsize=(4.3, 2.3))
        self.axes = self._figure.add_axes((0.135, 0.19, 0.83, 0.77))
        self.axes.set_xlabel(abscissa.label)
        if abscissa.clock and abscissa.clock.dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
            self.axes.xaxis.set_major_locator(locator)
            formatter = dates.ConciseDateFormatter(locator, show_offset=False)  # type: ignore[no-untyped-call]
            self.axes.xaxis.set_major_formatter(formatter)
        else:
            self.axes.xaxis.set_major_locator(
                ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=abscissa.label in ("block", "record"))
            )
            long = abscissa.places.max() >= 1e6 and abscissa.label != "block"
            self.axes.xaxis.set_major_formatter(
                ticker.EngFormatter(sep="") if long else lambda value, _: f"{value:,.7g}"
            )

    def line(self, values: ArrayLike, colour: str, label: str, *, dashed: bool = False) -> None:
        """A dashed line lies above the solid ones, so that both show where two coincide."""
        y = self.x.heights(values)
        self.axes.plot(
            self.x.corners,
            y,
            color=colour,
            linewidth=1.4,
            linestyle=(0, (2, 2)) if dashed else "-",
            solid_capstyle="round",  # so that a short span still shows
            marker="o",
            markersize=1.8 if dashed else 2.4,
            markevery=self._dotted(y),
            zorder=2 + dashed,
        )
        self.legend.append(("●", colour, label))

    def _dotted(self, y: Floats) -> list[bool]:
        """Which points get a dot: all of a few, and any that stands alone and so draws no line."""
        known, few = np.pad(np.isfinite(y), 1), self.x.places.shape[1] == 1 and len(y) <= 30
        return list(map(bool, known[1:-1] & (few | ~(known[:-2] | known[2:]))))

    def drop_zeros(self) -> None:
        for line in self.axes.lines:
            y = np.asarray(line.get_ydata(), float)
            line.set_ydata(y := np.where(y > 0, y, np.nan))
            if line.get_markevery() is not None:
                line.set_markevery(self._dotted(y))

    def band(self, low: ArrayLike, high: ArrayLike, colour: str, label: str) -> None:
        self.axes.fill_between(self.x.corners, self.x.heights(low), self.x.heights(high), color=colour, linewidth=0)
        self.legend.append(("■", colour, label))

    def shade(self, where: Floats, label: str) -> None:
        """Grey the whole height of the chart behind the points that are not zero."""
        if where.any():
            colour, across = "#dfe3e8", self.axes.get_xaxis_transform()
            x, y = self.x.corners, self.x.heights(where)
            self.axes.fill_between(x, 0, y, step="post", color=colour, linewidth=0, transform=across, zorder=0)
            self.legend.append(("■", colour, label))

    def rules(self, places: Floats, label: str) -> None:
        """Thin upright lines."""
        if len(places):
            colour, across = "#aab3bd", self.axes.get_xaxis_transform()
            self.axes.vlines(places, 0, 1, color=colour, linewidth=0.6, transform=across, zorder=1)
            self.legend.append(("│", colour, label))

    def flags(self, counts: list[int], colour: str, label: str, *, top: bool) -> None:
        """Mark the points whose count is not zero, along the top or the bottom."""
        x = self.x.middles[np.flatnonzero(counts)]
        if len(x):
            y, marker, across = np.full(len(x), float(top)), "v" if top else "^", self.axes.get_xaxis_transform()
            self.axes.plot(x, y, marker, color=colour, markersize=4, transform=across, clip_on=False, zorder=4)
            self.legend.append(("▼" if top else "▲", colour, label))

    def amounts(self, *, whole: bool = False) -> None:
        """A scale from zero, in thousands and millions."""
        self.axes.set_ylim(0, 1.12 * max(self.axes.dataLim.y1, 0) or 1)
        self.axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole))
        self.axes.yaxis.set_major_formatter(_amount)

    def percent(self, top: float | None = None) -> None:
        self.axes.set_ylim(0, top or 1.1 * max(self.axes.dataLim.y1, 0) or 0.01)
        self.axes.yaxis.set_major_formatter(_percent)

    def logarithmic(self, form: Literal["power", "percent"]) -> None:
        self.axes.set_yscale("log")
        low, high = self.axes.get_ylim()
        self.axes.set_ylim(low / 1.3, high * 1.3)
        self.axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 400 * low else (1,)))
        self.axes.yaxis.set_minor_locator(ticker.NullLocator())
        self.axes.yaxis.set_major_formatter(_power if form == "power" else _percent)

    def svg(self) -> str:
        text = io.StringIO()
        self._figure.savefig(text, format="svg", transparent=True)
        box = re.search(r'viewBox="[^"]*"', text.getvalue())
        body = text.getvalue().partition("</metadata>")[2]
        body = re.sub(r'(?<=<g) id="[^"]*"', "", body)  # every chart numbers its groups alike
        body = re.sub(r"(?<=\.\d\d)\d{3,}(?=[ \"])", "", body)  # hundredths of a point are enough
        return f'<svg {box and box[0]} aria-hidden="true">' + " ".join(body.split())


def _amount(value: float, _position: object) -> str:
    return ticker.EngFormatter(sep="")(value) if value >= 1000 else f"{value:.3g}"


def _percent(value: float, _position: object) -> str:
    return f"{100 * value:.3g}%"


def _power(value: float, _position: object) -> str:
    return f"{value:.0e}".replace("e-0", "e-")
