"""Results as flat rows, and as HTML for a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from qkdpost.config import BASES
from qkdpost.model.result import Result
from qkdpost.support.errors import InputError

_SHOWN = 10
"""A longer list shows only this many at each end."""
_HEADINGS = ("block", "status", "sifted bits", "key QBER", "test QBER", "phase error", "secure bits")


def summary(result: Result) -> dict[str, Any]:
    """The scalars that CSV and HDF5 files repeat as columns, for a spreadsheet or a plot."""
    hashing = result.privacy_amplification
    return {
        "block": result.block,
        "status": result.status,
        "secure_length": result.secure_length,
        "sifted_length": result.sifted_length,
        "sifted_offset": result.sifted_offset,
        "seed_length": hashing.seed_length if hashing else 0,
        "leakage_bits": result.leakage.bits,
        "leakage_measured": result.leakage.measured,
        "single_photon_bits": result.estimates.single_photon_bits,
        "phase_error": result.estimates.phase_error,
        "eps_sec": result.eps_sec,
        "eps_cor": result.eps_cor,
        "id": result.id,
    }


def check_repeated_length(result: Result, length: float, place: str) -> None:
    """Raise an InputError if the column that repeats a result's length gives another."""
    if length != result.secure_length:
        raise InputError(f"{place}: secure_length is {length}, but the result beside it has {result.secure_length}")


def counters(result: Result) -> dict[str, Any]:
    """Each count, gain and error rate, under names such as X_detections_0."""
    return {
        f"{basis}_{name}_{index}": values and values[index]
        for basis in BASES
        for name, values in result.observed[basis]
        if name != "outcomes"
        for index in range(result.settings.protocol.size)
    }


def error_rates(result: Result) -> list[float | None]:
    """The key basis's and the test basis's, over all intensities."""
    protocol = result.settings.protocol
    bases = (result.observed[basis] for basis in (protocol.key, protocol.test_basis))
    return [sum(counts.errors) / total if (total := sum(counts.detections)) else None for counts in bases]


def results_html(results: Sequence[Result], caption: str = "") -> str:
    """A table with a row for each block, and under it each reason and warning once."""
    shown = results if len(results) <= 2 * _SHOWN else [*results[:_SHOWN], *results[-_SHOWN:]]
    rows = [_cells(result) for result in shown]
    if len(shown) < len(results):
        rows.insert(_SHOWN, ["…"] * len(_HEADINGS))
    notes = [f"Block {result.block}: {result.reason}" for result in shown if result.reason]
    notes += list(dict.fromkeys(f"Warning: {warning}" for result in results for warning in result.warnings))[:_SHOWN]
    return (_table(_HEADINGS, rows) if rows else "") + "".join(f"<p>{escape(t)}</p>" for t in (caption, *notes) if t)


def result_html(result: Result) -> str:
    """One block's row, and its counts."""
    protocol, rows = result.settings.protocol, []
    for basis, role in ((protocol.key, "key"), (protocol.test_basis, "test")):
        counts = result.observed[basis]
        for j, mean in enumerate(protocol.intensities_of(basis)):
            measured = f"{counts.detections[j]:,}", f"{counts.errors[j]:,}", _percent(counts.error_rate[j])
            rows.append([f"{basis} ({role})", f"{mean:g}", *measured])
    return results_html([result]) + _table(("basis", "intensity", "detections", "errors", "error rate"), rows)


def _cells(result: Result) -> list[str]:
    rates = map(_percent, (*error_rates(result), result.estimates.phase_error))
    return [str(result.block), result.status, f"{result.sifted_length:,}", *rates, f"{result.secure_length:,}"]


def _percent(rate: float | None) -> str:
    return "-" if rate is None else f"{rate:.2%}"


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', headings)}</thead><tbody>{body}</tbody></table>"
