"""What a file holds, and an [input] section that has been tried on it."""

import math
import re
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

from qkdpost.config.input import Input
from qkdpost.config.protocol import MOST_INTENSITIES, Protocol
from qkdpost.inspection.codes import size_of
from qkdpost.inspection.layout import Reading, readings_of
from qkdpost.inspection.meanings import UNNAMED_DOUBT, meaning_of
from qkdpost.inspection.proposal import BLANK_SECTION, Proposal
from qkdpost.inspection.samples import Samples
from qkdpost.inspection.source_settings import SourceSettings, source_settings, stating
from qkdpost.inspection.trial import OpenTable, Trial, try_out
from qkdpost.intake.layouts.cells import cell
from qkdpost.intake.layouts.found import listed
from qkdpost.model.table import Column, Table
from qkdpost.readers import opening
from qkdpost.readers.folders import data_files, partition_keys
from qkdpost.readers.header import LEAST_COUNTS
from qkdpost.readers.open_file import naming
from qkdpost.support.errors import InputError

MOST_LISTED = 200
_MOST_TRIED = 12
"""Of a file's groups that are no series, this many are read to find the largest."""
_SAMPLING_SECONDS = 3
"""Each first value may cost a whole chunk, so a slow file gets them for its first columns only."""
_TITLES = {
    "native": "native arrays",
    "labelled": "labelled arrays",
    "long": "a long table",
    "pairs": "counts for each sent state and detector",
    "events": "events, a row for each detection",
}
_PER_SECOND = re.compile(r"hz\b|cps\b|/s\b", re.IGNORECASE)
_INTENSITY = r" at intensity \d+(\.\d+)?(e-\d+)?"


@dataclass
class Survey:
    container: str
    columns: list[tuple[str, str, str, str]]
    """The first columns' names, shapes, types and first values."""
    unlisted: int
    layout: str | None = None
    notes: list[str] = field(default_factory=list)
    proposal: Proposal | None = None
    """None if no reading was found that works. The last note then says why."""
    trial: Trial | None = None
    """What the proposal gave. None for a pipe, which can be read only once."""
    protocol: Protocol | None = None
    """The one that was given, or else the one that the table states in full."""
    stated: SourceSettings = field(default_factory=SourceSettings)
    """What the table says of its source, if no protocol was given."""

    def section(self) -> str:
        """The proposal as TOML, or if there is none, a section to fill in."""
        return self.proposal.section() if self.proposal else BLANK_SECTION


def survey(path: Path, protocol: Protocol | None = None, ignore: Sequence[str] = ()) -> Survey:
    """What a file or a folder holds, and how to read it. See `survey_table`."""

    @contextmanager
    def open_file(file: Path, settings: Input) -> Iterator[Table]:
        with naming(file), opening.open_table(file, settings) as table:
            yield table

    apart = data_files(path)
    # If a partition is no table by itself, join those of the deepest folders, and then of the next.
    for files in chain([apart], (data_files(path, [key]) for key in reversed(partition_keys(apart[0])))):
        first, *later = (partial(open_file, file) for file in files)
        reopens = files[0].is_file() or files[0].is_dir()
        if (result := survey_table(first, protocol, later=later, ignore=ignore, reopens=reopens)).proposal:
            break
    if files != [path]:
        series = f"{len(files):,} files, from {files[0].name} to {files[-1].name}"
        result.container = f"{series}. The first is {result.container}"
    return result


def survey_table(
    open_table: OpenTable,
    protocol: Protocol | None = None,
    *,
    later: Sequence[OpenTable] = (),
    ignore: Sequence[str] = (),
    reopens: bool = True,
) -> Survey:
    """What a table holds, and how to read it.

    `open_table` gives the table afresh each time, unless `reopens` is false, and `later` the other tables of its run.
    With a protocol, lists are put in its order. The proposal keeps the names in `ignore`. Raises an InputError if the
    table cannot be opened.
    """
    with ExitStack() as stack:
        table = stack.enter_context(open_table(Input()))
        if headings := _headings_of_records(table, protocol) if reopens else set():
            table = stack.enter_context(open_table(Input(records_in_columns=True)))
        deadline = time.monotonic() + _SAMPLING_SECONDS
        rows = [_described(column, table, time.monotonic() < deadline) for column in table.columns[:MOST_LISTED]]
        result = Survey(table.container, rows, len(table.columns) - len(rows), protocol=protocol)
        if table.stamped:
            result.layout = "records that qkdpost wrote. It carries its own config, so --config is optional"
            result.proposal = Proposal()
            return result
        try:
            readings, assumed, unchecked = _guess(table, result)
        except InputError as error:
            result.notes.append(f"No section is proposed: {error}")
            return result
    for reading in (*readings, *(reading.instead for reading in readings if reading.instead)):
        if len(headings) == 1:
            reading.proposal.settings["records_in_columns"] = True, "guess: its columns are the records of one run"
        elif headings:
            reading.proposal.choices["records_in_columns"] = True, "only if its columns are one run's records, set:"
            reading.proposal.unenforced.add("records_in_columns")
        for name in ignore:
            reading.proposal.ignore(name, "as in the given config")
        if len(readings) > 1 or reading.groups > 1 or reading.needs_path:
            why = f"{reading.groups:,} groups are one run" if reading.groups > 1 else "other groups hold counts too"
            reading.proposal.settings = {"path": (reading.path, f"guess: {why}")} | reading.proposal.settings
    if not reopens:
        result.proposal, result.layout = readings[0].proposal, _title(readings[0])
        result.notes.append("A pipe can be read only once, so this section has not been tried.")
        return result
    trials = [try_out([open_table, *later], assumed, r.proposal, unchecked) for r in readings[:_MOST_TRIED]]
    for place, (reading, trial) in enumerate(zip(readings, trials, strict=False)):
        if reading.instead and (trial.fault or trial.invalid):
            second = try_out([open_table, *later], assumed, reading.instead.proposal, unchecked)
            if not (second.fault or second.invalid):
                readings[place], trials[place] = reading.instead, second
    _conclude(result, readings, trials)
    return result


def _guess(table: Table, result: Survey) -> tuple[list[Reading], Protocol, list[str]]:
    """The readings, a protocol to try them with, and the names that state settings for which that has stand-ins."""
    samples, protocol = Samples(table.decimal), result.protocol
    readings = readings_of(table, samples, protocol)
    if not readings and protocol and (others := readings_of(table, samples, None)):
        size = size_of(others[0].found, samples, None)
        raise InputError(f"it seems to have counts for {size} intensities, but [protocol] lists {protocol.size}.")
    if not readings:
        for column in table.columns:
            if column.problem and not column.shape and len(table.columns) < 4:
                column.check()
        raise InputError(_what_is_missing(table))
    if protocol:
        return readings, protocol, []
    first = readings[0]
    size = size_of(first.found, samples, None)
    if not 2 <= size <= MOST_INTENSITIES:
        raise InputError(f"it seems to have counts for {size} intensities, and the decoy method takes 2 to 10.")
    columns = stating([*first.table.columns, *first.table.attributes], first.found)
    result.stated = stated = source_settings(columns, first.found, samples, size)
    if stated.intensities:
        result.notes.append(f"Its intensities are {', '.join(f'{mean:.7g}' for mean in stated.intensities)}.")
    if stated.intensities and stated.probabilities:
        result.protocol = stated.protocol(size)
        return readings_of(table, samples, result.protocol) or readings, result.protocol, []
    used = first.found.columns.get("intensity", [])
    unchecked = [column.name for column in columns if column not in used]
    return readings, stated.protocol(size), unchecked + ([] if stated.intensities else ["intensities"])


def _headings_of_records(table: Table, protocol: Protocol | None) -> set[str]:
    """The columns' names less their digits, if only the first column names a record's counts, and several follow it."""
    samples = Samples(table.decimal)
    names = samples.distinct(table.columns[0]) if table.textual and len(table.columns) > 2 else ()
    meanings = [
        meaning_of(name) for name in (*names, *(c.name for c in table.attributes if names)) if isinstance(name, str)
    ]
    with suppress(InputError):
        named = sum(bool(m.basis and m.level and m.doubt < UNNAMED_DOUBT) for m in meanings)
        if named < LEAST_COUNTS or readings_of(table, samples, protocol):
            return set()
    return {re.sub(r"\d+", "", column.name) for column in table.columns[1:]}


def _what_is_missing(table: Table) -> str:
    meanings = [meaning_of(column.name) for column in table.columns[:MOST_LISTED]]
    kinds = Counter((m.basis, m.counter) for m in meanings if m.basis and m.counter and m.doubt < UNNAMED_DOUBT)
    if sum(bool(_PER_SECOND.search(column.name)) for column in table.columns[:MOST_LISTED]) > 1:
        return "its columns are rates per second. The length needs counts: multiply each by its interval's length."
    if len(kinds) < 2:
        return "its names are like none that qkdpost knows. If it does hold counts, name them in [input]."
    found = ", ".join(f"{count} for {basis}.{counter}" for (basis, counter), count in sorted(kinds.items()))
    return (
        f"of its names it seems to have {found}. Each basis needs detections and errors at each intensity. If each row "
        "is an intensity, add a column that says which. Otherwise name the counts in [input]."
    )


def _title(reading: Reading) -> str:
    if "row_labels" in reading.proposal.settings:
        return "labelled rows"
    wide = any(isinstance(theirs, list) for ours, theirs in reading.proposal.names.items() if "." in ours)
    return "a wide table" if wide else _TITLES[reading.found.layout]


def _conclude(result: Survey, readings: list[Reading], trials: list[Trial]) -> None:
    """Take the reading with most detections among those that work, and say what it leaves out."""

    def detections(trial: Trial) -> float:
        return float(trial.totals[:, 0].sum())

    def plainly(fault: str) -> str:
        return fault if result.protocol else re.sub(_INTENSITY, "", fault)  # the intensities may be stand-ins

    place = max(range(len(trials)), key=lambda n: (not trials[n].fault, trials[n].records > 1, detections(trials[n])))
    reading, trial = readings[place], trials[place]
    result.layout = _title(reading)
    if trial.fault:
        result.notes.append(f"No section is proposed, since `process` would stop: {plainly(trial.fault)}")
        return
    result.proposal, result.trial = reading.proposal, trial
    if others := [other for other in readings if other is not reading]:
        left = sum(detections(other) for other in trials if other is not trial)
        least = "at least " * (len(trials) < len(readings) or not all(t.whole and not t.fault for t in trials))
        result.notes.append(
            f"It leaves out {listed([other.path for other in others])}, with {least}{left:,.0f} detections, "
            f"{left / max(1, left + detections(trial)):.0%} of all. Another [input] path reads those."
        )
    if trial.invalid:
        count = sum(item.count for item in trial.invalid)
        result.notes.append(
            f"Invalid: {count:,} of {count + trial.records + trial.events:,} rows or records, which "
            f"--skip-invalid leaves out. Without it, `process` would stop: {plainly(trial.invalid[0].message)}"
        )


def _described(column: Column, table: Table, sample: bool) -> tuple[str, str, str, str]:
    sizes = ["rows", *column.shape[1:]] if table.textual else column.shape
    names = [f"{axis.name} " if axis.name else "" for axis in column.axes] or [""] * len(sizes)
    shape = " × ".join(f"{name}{size}" for name, size in zip(names, sizes, strict=True)) or "1"
    try:
        return column.name, shape, column.kind, _first_values(column) if sample or column.problem else "…"
    except InputError as error:
        problem = str(error).removeprefix(column.name).strip()
        return column.name, shape if column.shape else "", column.kind, f"({problem})"


def _first_values(column: Column) -> str:
    column.check()
    if column.written and column.shape and not column.written(0):
        return "(never written)" if all(column.shape) else ""
    values = [cell(v) for v in column.read(column.longest_axis, 0, min(4, max(column.shape, default=0))).flat[:4]]
    texts = [f"{v:.13g}" if isinstance(v, float) else str(column.labels.get(v, "" if v is None else v)) for v in values]
    more = ["…"] if math.prod(column.shape) > len(values) else []
    joint = "; " if any("," in text for text in texts) else ", "
    return joint.join([*(text[:24] for text in texts), *more])
