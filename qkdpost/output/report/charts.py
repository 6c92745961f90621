"""The page's charts."""

import numpy as np
from matplotlib import ticker

from qkdpost.config import BASES, Basis, Protocol
from qkdpost.output.report.drawing import Abscissa, Chart
from qkdpost.output.report.run import Run
from qkdpost.output.report.timeline import Floats, ratio
from qkdpost.output.terminal import BUDGET_LABELS

BLUE, ORANGE, GREEN, RED, PURPLE = "#0b69b0", "#d98200", "#12875f", "#c62f2f", "#8455b5"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, RED, "#46b1e1", "#8a5a3c", "#d667a8", "#8f9416", "#4b545c")
BUDGET_COLOURS = dict(zip(BUDGET_LABELS, ("#9aa7b4", PURPLE, ORANGE, "#7cc0e8", "#39424b", RED, GREEN), strict=True))


def roles(protocol: Protocol) -> list[tuple[Basis, int, str]]:
    """Each basis with its index and its name, the key basis first."""
    pairs = ((protocol.key, "key"), (protocol.test_basis, "test"))
    return [(basis, BASES.index(basis), f"{basis} ({role})") for basis, role in pairs]


def intensity_names(protocol: Protocol, basis: Basis) -> list[str]:
    labels = protocol.labels_of(basis) or ["μ ="] * protocol.size
    return [f"{label[:30]} {mu:g}" for label, mu in zip(labels, protocol.intensities_of(basis), strict=True)]


def charts_of(run: Run) -> dict[str, list[Chart]]:
    """The charts of each section. A single block has no history, so its rates are drawn against intensity."""
    if run.blocks == 1:
        return {"key": [], "budget": [], "rates": _against_intensity(run)}
    x = Abscissa.of(run)
    return {"key": [_key(run, x), _phase_error(run, x)], "budget": [_budget(run, x)], "rates": _rates(run, x)}


def _key(run: Run, x: Abscissa) -> Chart:
    bins, chart = run.timeline.bins, Chart("Secure bits per block", x)
    chart.line([part.budget[-1] / part.blocks for part in bins], GREEN, "secure bits")
    pooled = run.timeline.width > 1
    if pooled:
        chart.band([part.least[0] for part in bins], [part.most[0] for part in bins], "#c4e5d8", "least to most")
    chart.flags([part.no_key for part in bins], RED, "a block without key" if pooled else "no key", top=False)
    chart.flags([part.incomplete for part in bins], ORANGE, "records missing", top=True)
    chart.axes.set_ylim(0, max(1.12 * max(part.most[0] for part in bins), 1))
    chart.axes.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    chart.axes.yaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    return chart


def _phase_error(run: Run, x: Abscissa) -> Chart:
    bins, chart = run.timeline.bins, Chart("Phase error and error rates", x)
    chart.line([part.phase_errors / part.blocks for part in bins], PURPLE, "phase error bound")
    if run.timeline.width > 1:
        chart.band([part.least[1] for part in bins], [part.most[1] for part in bins], "#e3d8f0", "least to most")
    for (_, index, name), colour, dashed in zip(
        roles(run.settings.protocol), (BLUE, ORANGE), (False, True), strict=True
    ):
        chart.line([part.basis_error_rate[index] for part in bins], colour, f"E in {name}", dashed=dashed)
    _error_scale(chart)
    return chart


def _budget(run: Run, x: Abscissa) -> Chart:
    chart = Chart("Share of each block", x)
    bits = np.array([part.budget[::-1] for part in run.timeline.bins]).T
    tops = ratio(bits.cumsum(axis=0), bits.sum(axis=0))
    for low, high, name in zip([0 * tops[0], *tops[:-1]], tops, reversed(BUDGET_LABELS), strict=True):
        chart.band(low, high, BUDGET_COLOURS[name], BUDGET_LABELS[name])
    chart.legend.reverse()
    chart.percent(1)
    return chart


def _rates(run: Run, x: Abscissa) -> list[Chart]:
    protocol, bins = run.settings.protocol, run.timeline.bins
    gains, errors = np.array([part.gain for part in bins]), np.array([part.error_rate for part in bins])
    detections, charts = run.timeline.whole().counts[0], []
    for title, values in (("Gain Q", _positive(gains)), ("Error rate E", errors)):
        for basis, index, name in roles(protocol):
            if np.isnan(values[:, index]).all():
                continue
            chart = Chart(f"{title} in {name}", x)
            for j, label in enumerate(intensity_names(protocol, basis)):
                dashed = values is errors and j == detections[index].argsort()[-2]  # it tends to follow the signal's
                chart.line(values[:, index, j], PALETTE[j], label, dashed=dashed)
            if values is errors:
                _error_scale(chart)
            else:
                chart.note = "log scale"
                chart.logarithmic()
            charts.append(chart)
    return charts


def _against_intensity(run: Run) -> list[Chart]:
    protocol, whole, charts = run.settings.protocol, run.timeline.whole(), []
    bases = roles(protocol)
    intensities = np.array(sorted({mu for basis in BASES for mu in protocol.intensities_of(basis)}))
    for title, values in (("Gain Q", whole.gain), ("Error rate E", whole.error_rate)):
        if np.isnan(values).all():
            continue
        chart = Chart(f"{title} against intensity", Abscissa(intensities, "intensity μ"))
        for (basis, index, name), colour, marker in zip(bases, (BLUE, ORANGE), "ox", strict=True):
            chart.axes.plot(protocol.intensities_of(basis), values[index], marker, color=colour, clip_on=False)
            chart.legend.append(("●" if marker == "o" else "✕", colour, name))
        if title == "Gain Q":
            chart.axes.set_ylim(0, 1.1 * np.nanmax(values) or 1)
            chart.axes.yaxis.set_major_formatter(lambda value, _: f"{value:.2g}")
        else:
            _error_scale(chart)
        charts.append(chart)
    return charts


def _error_scale(chart: Chart) -> None:
    """A vacuum's 50% would flatten a signal's 1% on a linear scale, so a wide range gets a logarithmic one."""
    lines = [np.asarray(line.get_ydata(), float) for line in chart.axes.lines]
    lowest = min((float(np.nanmedian(y)) for y in lines if not np.isnan(y).all()), default=0)
    if 0 < 12 * lowest < chart.axes.dataLim.y1:
        zeros = any((y == 0).any() for y in lines)
        for line, y in zip(chart.axes.lines, lines, strict=True):
            line.set_ydata(_positive(y))
        chart.note = "log scale" + (", without points at 0" if zeros else "")
        chart.logarithmic(percent=True)
    else:
        chart.percent()


def _positive(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)
