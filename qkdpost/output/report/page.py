"""Filling in the page."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import style

from qkdpost import __version__
from qkdpost.model import Result
from qkdpost.output.report.charts import BUDGET_COLOURS, charts_of, intensity_names, roles
from qkdpost.output.report.drawing import STYLE
from qkdpost.output.report.placing import is_dated
from qkdpost.output.report.run import Run
from qkdpost.output.report.series import Series
from qkdpost.output.terminal import budget_labels, error_rate
from qkdpost.output.text import counted, printable

REPORT_FORMAT = 1


def render_report(results: Iterable[Result], name: str) -> str:
    """The HTML page for one run's results, taken one at a time. `name` is its title, and names it in errors."""
    return page_of(Run(results, name), None, name)


def page_of(run: Run, series: Series | None, title: str) -> str:
    """The HTML page for a run's results, and for its records if they were read."""
    pages = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    pages.filters |= {
        "number": _number,
        "counted": counted,
        "date": _date,
        "duration": _duration,
        "error_rate": error_rate,
        "rate": _rate,
    }
    whole, protocol = run.timeline.whole(), run.settings.protocol
    labels = budget_labels(run.settings)
    budget = zip(labels.values(), BUDGET_COLOURS.values(), whole.budget, strict=True)
    with style.context(["default", STYLE, {"svg.hashsalt": "qkdpost"}]):  # whatever the user's own matplotlibrc says
        return pages.get_template("page.html").render(
            title=title,
            run=run,
            series=series,
            dated=run.period and is_dated(*run.period),
            whole=whole,
            charts=charts_of(run, series),
            budget=[(label, colour, bits, bits / max(run.sifted, 1)) for label, colour, bits in budget if bits],
            bases=[(basis, index, role, intensity_names(protocol, basis)) for basis, index, role in roles(run)],
            protocol=protocol,
            security=run.settings.security,
            receiver=run.settings.receiver,
            version=__version__,
            report_format=REPORT_FORMAT,
        )


def _number(value: float | None, form: str = ",.0f") -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    return f"{value:,}" if isinstance(value, int) and form == ",.0f" else format(value, form)


def _rate(value: float | None) -> str:
    return _number(value, ",.0f" if value and value >= 100 else ".3g")


def _date(seconds: float, since: float | None = None) -> str:
    """Without the day, if that is the day of `since`."""
    same_day = since is not None and since // 86400 == seconds // 86400
    return datetime.fromtimestamp(seconds, UTC).strftime("%H:%M:%S" if same_day else "%Y-%m-%d %H:%M:%S")


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s"
