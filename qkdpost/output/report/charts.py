"""The page's charts."""

import numpy as np

from qkdpost.config import BASES, Basis, Protocol
from qkdpost.output.report.drawing import Chart
from qkdpost.output.report.placing import Abscissa, Clock
from qkdpost.output.report.run import Run
from qkdpost.output.report.series import Series
from qkdpost.output.report.timeline import Floats, Rates, ratio
from qkdpost.output.terminal import BUDGET_LABELS

BLUE, ORANGE, GREEN, RED, PURPLE = "#0b69b0", "#d98200", "#12875f", "#c62f2f", "#8455b5"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, RED, "#46b1e1", "#8a5a3c", "#d667a8", "#8f9416", "#4b545c")
BUDGET_COLOURS = dict(
    zip(BUDGET_LABELS, ("#9aa7b4", PURPLE, ORANGE, "#7cc0e8", "#39424b", "#b59a3c", RED, GREEN), strict=True)
)
_MOST_RULES = 20


def roles(run: Run) -> list[tuple[Basis, int, str]]:
    """Each basis with its index and its name, the key basis first."""
    if run.both:
        return [(basis, index, basis) for index, basis in enumerate(BASES)]
    pairs = ((run.key_basis, "key"), (run.settings.protocol.test_basis, "test"))
    return [(basis, BASES.index(basis), f"{basis} ({role})") for basis, role in pairs]


def intensity_names(protocol: Protocol, basis: Basis) -> list[str]:
    labels = protocol.labels_of(basis) or ["μ ="] * protocol.size
    return [f"{label[:30]} {mu:g}" for label, mu in zip(labels, protocol.intensities_of(basis), strict=True)]


def charts_of(run: Run, series: Series | None = None) -> dict[str, list[Chart]]:
    """The charts of each section. Q and E go by record if they can, else by block, and else by intensity."""
    clock = Clock.of(run, series)
    charts: dict[str, list[Chart]] = {"records": [], "key": [], "budget": [], "rates": []}
    blocks = Abscissa.of_blocks(run, clock)
    if series and series.size > 1:
        charts["records"] = _records(run, series, Abscissa.of_records(series, clock), blocks)
    if run.blocks > 1:
        rates = Rates(*np.stack([part.counts for part in run.timeline.bins], axis=1))
        charts["key"] = [_key(run, blocks), *_key_rate(run, blocks), *_phase_errors(run, rates, blocks)]
        charts["budget"] = [_budget(run, blocks)]
        charts["rates"] = [] if charts["records"] else _gains_and_errors(run, rates, blocks)
    elif not charts["records"]:
        charts["rates"] = _against_intensity(run)
    _align([chart for section in charts.values() for chart in section if chart.x.clock])
    return charts


def _align(charts: list[Chart]) -> None:
    """Give all the charts of time one range, so that what lies one above the other happened together."""
    if charts:
        first, last = min(chart.x.places.min() for chart in charts), max(chart.x.places.max() for chart in charts)
        for chart in charts:
            chart.axes.set_xlim(first - (last - first) / 50, last + (last - first) / 50)


def _records(run: Run, series: Series, x: Abscissa, blocks: Abscissa) -> list[Chart]:
    rates, charts = series.rates, []
    if series.unit != "bits":
        seconds = series.seconds_a_point
        each = rates.detections / (series.records_a_point if seconds is None else seconds)[:, None, None]
        charts = _by_intensity(run, f"Detections per {'record' if seconds is None else 'second'}", each, x)
        for chart in charts:
            chart.amounts()
    charts += _gains_and_errors(run, rates, x)
    for chart in charts:
        if x.clock and blocks.clock and run.blocks <= _MOST_RULES:
            chart.rules(blocks.places[1:, 0], "new block")
        if not series.mismatch:
            chart.shade(series.outside, "in no block")
    return charts


def _secure_bits(run: Run, chart: Chart, divisor: Floats) -> None:
    secure = ratio(np.array([part.keys[0] for part in run.timeline.bins]).T, divisor)
    chart.line(secure.sum(axis=0), GREEN, "both keys" if run.both else "secure bits")
    if run.both:
        chart.line(secure[0], BLUE, "X key")
        chart.line(secure[1], ORANGE, "Z key", dashed=True)


def _key(run: Run, x: Abscissa) -> Chart:
    bins, chart = run.timeline.bins, Chart(f"Secure bits per {'pair of blocks' if run.both else 'block'}", x)
    _secure_bits(run, chart, np.array([part.blocks for part in bins], float))
    pooled = run.timeline.width > 1
    if pooled:
        chart.band([part.least[0] for part in bins], [part.most[0] for part in bins], "#c4e5d8", "least to most")
    lacking = "a block without key" if pooled else "a basis without key" if run.both else "no key"
    chart.flags([part.no_key for part in bins], RED, lacking, top=False)
    chart.flags([part.incomplete for part in bins], ORANGE, "records missing", top=True)
    chart.amounts(whole=True)
    return chart


def _key_rate(run: Run, x: Abscissa) -> list[Chart]:
    if not x.clock:
        return []
    first, last = np.array([part.times for part in run.timeline.bins]).T
    chart = Chart("Secure bits per second", x)
    _secure_bits(run, chart, last - first + run.timeline.record_seconds())
    chart.amounts()
    return [chart]


def _phase_errors(run: Run, rates: Rates, x: Abscissa) -> list[Chart]:
    """A chart for each basis that gives key."""
    bins, charts = run.timeline.bins, []
    for basis, key, _ in roles(run)[: 1 + run.both]:
        chart = Chart(f"Phase error of the {basis} key" if run.both else "Phase error and error rates", x)
        chart.line([ratio(*part.keys[1:, key]) for part in bins], PURPLE, "phase error bound")
        if run.timeline.width > 1:
            least, most = [part.least[1 + key] for part in bins], [part.most[1 + key] for part in bins]
            chart.band(least, most, "#e3d8f0", "least to most")
        for (_, index, name), colour, dashed in zip(roles(run), (BLUE, ORANGE), (False, True), strict=True):
            chart.line(rates.basis_error_rate[:, index], colour, f"E in {name}", dashed=dashed)
        _error_scale(chart)
        charts.append(chart)
    return charts


def _budget(run: Run, x: Abscissa) -> Chart:
    chart = Chart("Share of each block", x)
    bits = np.array([part.budget[::-1] for part in run.timeline.bins]).T
    tops = ratio(bits.cumsum(axis=0), bits.sum(axis=0))
    for low, high, name in zip([0 * tops[0], *tops[:-1]], tops, reversed(BUDGET_LABELS), strict=True):
        if (high > low).any():
            chart.band(low, high, BUDGET_COLOURS[name], BUDGET_LABELS[name])
    chart.legend.reverse()
    chart.percent(1)
    return chart


def _by_intensity(run: Run, title: str, values: Floats, x: Abscissa) -> list[Chart]:
    """A chart for each basis that has values, with a line for each intensity."""
    protocol, charts = run.settings.protocol, []
    for basis, index, name in roles(run):
        if np.isnan(values[:, index]).all():
            continue
        chart = Chart(f"{title} in {name}", x)
        for j, label in enumerate(intensity_names(protocol, basis)):
            chart.line(values[:, index, j], PALETTE[j], label)
        intensities = protocol.intensities_of(basis)
        for line, intensity in zip(chart.axes.lines, intensities, strict=True):
            # Thin lines lie above the signal's, so that their scatter does not drown it and it does not hide them.
            signal = intensity == max(intensities)
            line.set(linewidth=2 if signal else 0.7, zorder=2 if signal else 3)
        charts.append(chart)
    return charts


def _gains_and_errors(run: Run, rates: Rates, x: Abscissa) -> list[Chart]:
    gains = _by_intensity(run, "Gain Q", np.where(rates.gain > 0, rates.gain, np.nan), x)
    for chart in gains:
        chart.note = "log scale"
        chart.logarithmic("power")
    errors = _by_intensity(run, "Error rate E", rates.error_rate, x)
    for chart in errors:
        _error_scale(chart)
    return gains + errors


def _against_intensity(run: Run) -> list[Chart]:
    protocol, whole, charts = run.settings.protocol, run.timeline.whole().rates, []
    intensities = np.array(sorted({mu for basis in BASES for mu in protocol.intensities_of(basis)}))
    for title, values in (("Gain Q", whole.gain), ("Error rate E", whole.error_rate)):
        if np.isnan(values).all():
            continue
        chart = Chart(f"{title} against intensity", Abscissa(intensities[:, None], "intensity μ"))
        for (basis, index, name), colour, marker in zip(roles(run), (BLUE, ORANGE), "ox", strict=True):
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
    lowest = min((float(np.median(y[y > 0])) for y in lines if (y > 0).any()), default=0)
    if 0 < 12 * lowest < chart.axes.dataLim.y1:
        zeros = any((y == 0).any() for y in lines)
        chart.drop_zeros()
        chart.note = "log scale" + (", zeros left out" if zeros else "")
        chart.logarithmic("percent")
    else:
        chart.percent()
