"""Results as text. Rows are printed as blocks close, so the columns have fixed widths."""

import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence

from qkdpost.config import Basis, Protocol
from qkdpost.config.fields import OUTCOMES, SINGLE
from qkdpost.model.result import Observed, Progress, Result, Settings
from qkdpost.output.epsilons import EpsilonTotal
from qkdpost.output.text import counted, printable

BUDGET_LABELS = {
    "multi_photon": "multi-photon pulses",
    "phase_errors": "phase errors",
    "error_correction": "error correction",
    "finite_size": "finite size",
    "fixed_costs": "fixed costs",
    "dead_time": "hold-off in software",
    "withheld": "withheld as inconsistent",
    "secure": "secure key",
}
_HEADINGS = ("block", "sifted bits", "key QBER", "test QBER", "phase error", "secure bits", "seed bits", "status")
_WIDTHS = (5, 13, 8, 9, 11, 13, 13, 0)


def say(text: str, indent: int = 0) -> None:
    """Print prose, wrapped when a person is reading it."""
    text, margin = printable(text), " " * indent
    if sys.stdout.isatty():
        width = max(40, min(shutil.get_terminal_size().columns, 110))
        text = f"\n{margin}".join(textwrap.wrap(text, width - indent, break_long_words=False, break_on_hyphens=False))
    print(margin + text, flush=True)


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """A table whose first `left` columns are set left and the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [*map(str.ljust, row[:left], widths), *map(str.rjust, row[left:], widths[left:])]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def error_rate(observed: Observed) -> str:
    """A basis's error rate over all intensities."""
    detections = sum(observed.detections)
    return f"{sum(observed.errors) / detections:.2%}" if detections else "-"


def progress_line(progress: Progress, protocol: Protocol) -> str:
    """The open block's fill, with the running Q and E of each basis's brightest intensity."""
    parts = [f"block {progress.block}: {progress.amount}"]
    for basis in (protocol.key, protocol.test_basis):
        intensities, observed = protocol.intensities_of(basis), progress.observed[basis]
        signal = intensities.index(max(intensities))
        gain, rate = observed.gain[signal] if observed.gain else None, observed.error_rate[signal]
        parts.append(f"{basis}: Q {_cell(gain, '.3g')} E {_cell(rate, '.2%')}")
    return " | ".join(parts)


def fill(progress: Progress) -> str:
    share = f" ({int(100 * progress.filled // progress.threshold)}%)" if progress.threshold else ""
    return f"{progress.amount} {progress.unit}{share}"


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def counts_table(observed: Mapping[Basis, Observed], protocol: Protocol) -> str:
    rows: list[tuple[str, ...]] = [("basis", "intensity", "detections", "errors", "gain Q", "error rate E")]
    for basis in (protocol.key, protocol.test_basis):
        counts, role = observed[basis], "key" if basis in protocol.key_bases else "test"
        for j, intensity in enumerate(protocol.intensities_of(basis)):
            gain, rate = _cell(counts.gain[j] if counts.gain else None, ".3e"), _cell(counts.error_rate[j], ".2%")
            detections, errors = f"{counts.detections[j]:,}", f"{counts.errors[j]:,}"
            rows.append((f"{basis} ({role})", f"{intensity:g}", detections, errors, gain, rate))
    for label in OUTCOMES:
        if label not in SINGLE and any(label in counts.outcomes for counts in observed.values()):
            cells = [
                observed[b].outcomes.get(label, [None] * protocol.size) for b in (protocol.key, protocol.test_basis)
            ]
            column = [label.replace("_", " "), *(_cell(count, ",") for row in cells for count in row)]
            rows = [(*row, cell) for row, cell in zip(rows, column, strict=True)]
    return aligned(rows)


def budget_labels(settings: Settings) -> dict[str, str]:
    """What no other part explains is put down to finite size, and to any allowance for the devices."""
    causes = [
        "finite size",
        *["tolerances"] * settings.protocol.states_tolerance,
        *["receiver"] * bool(settings.receiver),
    ]
    return BUDGET_LABELS | {"finite_size": " and ".join(filter(None, [", ".join(causes[:-1]), causes[-1]]))}


def receiver_line(settings: Settings) -> str:
    """Which receiver a length holds for."""
    if not (receiver := settings.receiver):
        return "This assumes an ideal receiver."
    kind = "a passive" if receiver.passive else "an active"
    sender = ", and a sender with three states" * (settings.protocol.states == 3)
    return f"This holds for {kind} receiver within the calibration of [receiver]{sender}."


def budget_table(result: Result) -> str:
    rows = [("where the sifted bits went", "bits", "share")]
    for name, label in budget_labels(result.settings).items():
        bits = getattr(result.budget, name)
        if name in ("withheld", "dead_time") and not bits:
            continue
        if name == "error_correction":
            label += " (measured)" if result.leakage.measured else " (estimated)"
        rows.append((label, f"{bits:,}", f"{bits / max(result.sifted_length, 1):.1%}"))
    return aligned(rows)


class ResultPrinter:
    """Prints results on standard output: as a table, or with `as_json` one object a line."""

    def __init__(self, *, as_json: bool = False, details: bool = False) -> None:
        self._as_json, self._details = as_json, details
        self._latest: Result | None = None
        self._estimated = self._advised = False
        self._epsilons = EpsilonTotal()
        self.blocks = self.with_key = self.sifted = self.secure = 0

    def show(self, result: Result) -> None:
        if self._as_json:
            print(result.model_dump_json(ensure_ascii=True), flush=True)
        else:
            self._show_row(result)
        self._latest = result
        self._estimated |= result.status == "key" and not result.leakage.measured
        self._epsilons.add(result)
        self.blocks += 1
        self.with_key += result.status == "key"
        self.sifted += result.sifted_length
        self.secure += result.secure_length

    def finish(self) -> None:
        """The totals, and the details of a block that is the only one."""
        if self._as_json or self._latest is None:
            return
        if self.blocks == 1 and not self._details:
            self._show_details(self._latest)
        security = self._latest.settings.security
        secrecy = f"kappa = {security.kappa:g}" if security.kappa else f"eps_sec = {security.eps_sec:g} a block"
        print()
        say(
            f"{self.secure:,} secure bits from {self.sifted:,} sifted, with key in {self.with_key:,} of "
            f"{counted(self.blocks, 'block')} ({security.bound}, {secrecy}, {security.hash_family} hashing)."
        )
        say(str(self._epsilons))
        if self.secure:
            say(receiver_line(self._latest.settings))
        if self._estimated:
            say(
                "Leakage is estimated. Give records leaked_bits, or pass the real figure to `amplify --leaked-bits`. "
                "`keys make --leakage` takes it too."
            )

    def _show_row(self, result: Result) -> None:
        protocol, hashing = result.settings.protocol, result.privacy_amplification
        cells = (
            f"{result.block} {protocol.key}" if protocol.paired else str(result.block),
            f"{result.sifted_length:,}",
            error_rate(result.observed[protocol.key]),
            error_rate(result.observed[protocol.test_basis]),
            f"{result.estimates.phase_error:.2%}",
            f"{result.secure_length:,}",
            f"{hashing.seed_length:,}" if hashing else "-",
            result.status,
        )
        for row in (_HEADINGS, cells) if self._latest is None or self._details else (cells,):
            print("  ".join(map(str.rjust, row, _WIDTHS)), flush=True)
        if result.reason:
            say(result.reason, indent=7)
        for warning in result.warnings:
            # A warning about the settings would otherwise come under every row.
            if self._latest is None or warning not in self._latest.warnings or result.gaps or result.skipped:
                say(f"Warning: {warning}", indent=7)
        if result.advice and not self._advised:
            say(result.advice, indent=7)
            self._advised = True
        if self._details:
            self._show_details(result)
            print()

    @staticmethod
    def _show_details(result: Result) -> None:
        print(f"\n{counts_table(result.observed, result.settings.protocol)}")
        if result.status != "inconsistent":
            print(f"\n{budget_table(result)}")
