"""What a file holds, and an [input] section that would read it."""

import json
import logging
import math
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.config import Config, Protocol
from qkdpost.config.input import PER_BASIS, Input
from qkdpost.config.protocol import MOST_INTENSITIES
from qkdpost.inspection.guesses import brightness_rank, guess_names
from qkdpost.intake import Memory, read_table
from qkdpost.intake.guards.undeclared_totals import RunningTotals
from qkdpost.intake.layouts.cells import cell, vector
from qkdpost.intake.layouts.found import listed
from qkdpost.intake.layouts.names import Found, Scopes
from qkdpost.model.batch import Invalid
from qkdpost.model.table import Column, Table, plain_name
from qkdpost.readers import opening
from qkdpost.readers.arrays import ArrayTable
from qkdpost.readers.source import naming
from qkdpost.support.errors import InputError
from qkdpost.support.numerals import parse_number

OpenTable = Callable[[Input], AbstractContextManager[Table]]

MOST_LISTED = 200
_SAMPLE_ROWS = 2**16
_SAMPLING_SECONDS = 3
"""Each first value may cost a whole chunk, so a slow file gets them for its first columns only."""
_TITLES = {
    "native": "native arrays",
    "labelled": "labelled arrays",
    "long": "a long table",
    "events": "events, a row for each detection",
}
_INTENSITY = r" at intensity \d+(\.\d+)?(e-\d+)?"
_ROW = {False: "a record", True: "an intensity"}
_ORDER = "in the order of [protocol] intensities"


@dataclass
class Survey:
    container: str
    columns: list[tuple[str, str, str, str]]
    """The first columns' names, shapes, types and first values."""
    unlisted: int
    layout: str | None = None
    notes: list[str] = field(default_factory=list)
    settings: dict[str, tuple[Any, str]] = field(default_factory=dict)
    """The keys of [input], each with its value and a comment."""
    names: dict[str, str | list[str]] = field(default_factory=dict)

    def section(self) -> str:
        """The proposal, as TOML."""
        lines = ["[input]"]
        lines += [f"{key} = {_toml(value)}  # {comment}" for key, (value, comment) in self.settings.items()]
        if self.layout is None:
            lines += [
                '# path = "the/group"',
                "",
                "[input.names]  # our name = the file's: a name, or a list of columns",
            ]
            lines += [f'# "{basis}.{counter}" = ""' for basis in "XZ" for counter in ("detections", "errors")]
        elif self.names:
            lines += ["", "[input.names]"]
            for ours, theirs in self.names.items():
                remark = f", {_ORDER}" if isinstance(theirs, list) else ""
                lines.append(f"{_toml(ours) if '.' in ours else ours} = {_toml(theirs)}  # guess{remark}")
        elif not self.settings:
            stops = any("would stop" in note for note in self.notes)
            lines.append("# no setting is known to help" if stops else "# nothing is needed")
        return "\n".join(lines)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return escaped(json.dumps(value, ensure_ascii=False))


def escaped(toml: str, encoding: str = "utf-8") -> str:
    """TOML with an escape for each character that cannot be shown, or that the encoding lacks."""

    def spelt(match: re.Match[str]) -> str:
        character, code = match[0], ord(match[0])
        if character.isprintable() and character.encode(encoding, "ignore"):
            return character
        return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"

    return re.sub(r"[^\n -~]", spelt, toml)


def survey(path: Path, protocol: Protocol | None = None) -> Survey:
    """What a file holds, and how to read it. See `survey_table`."""

    @contextmanager
    def open_file(settings: Input) -> Iterator[Table]:
        with naming(path), opening.open_table(path, settings) as table:
            yield table

    return survey_table(open_file, protocol)


def survey_table(open_table: OpenTable, protocol: Protocol | None = None) -> Survey:
    """What a table holds, and how to read it.

    `open_table` gives the table afresh each time. With a protocol, lists are put in its order, and the proposal is
    tried against it. Raises an InputError if the table cannot be opened.
    """
    with open_table(Input()) as table:
        deadline = time.monotonic() + _SAMPLING_SECONDS
        rows = [_described(column, table, time.monotonic() < deadline) for column in table.columns[:MOST_LISTED]]
        result = Survey(table.container, rows, len(table.columns) - len(rows))
        if table.stamped:
            result.layout = "records that qkdpost wrote. It carries its own config, so --config is optional"
            return result
        try:
            found = _find_layout(table, result)
            assumed = found and _propose_codes(table, found, result, protocol)
        except InputError as error:
            result.notes.append(f"`process` would stop: {error}")
            return result
    if assumed and not table.live:
        _try_out(open_table, assumed, result)
    return result


def _described(column: Column, table: Table, sample: bool) -> tuple[str, str, str, str]:
    sizes = ["rows", *column.shape[1:]] if table.textual else column.shape
    names = [f"{axis.name} " if axis.name else "" for axis in column.axes] or [""] * len(sizes)
    shape = " × ".join(f"{name}{size}" for name, size in zip(names, sizes, strict=True)) or "1"
    try:
        column.check()
        if not sample:
            return column.name, shape, column.kind, "…"
        if column.written and column.shape and not column.written(0):
            return column.name, shape, column.kind, "(never written)" if all(column.shape) else ""
        longest = max(range(len(column.shape)), key=column.shape.__getitem__, default=None)
        values = [cell(value) for value in column.read(longest, 0, min(4, max(column.shape, default=0))).flat[:4]]
    except InputError as error:
        return (
            column.name,
            shape if column.shape else "",
            column.kind,
            f"({str(error).removeprefix(column.name).strip()})",
        )
    texts = [f"{v:.10g}" if isinstance(v, float) else str(column.labels.get(v, "" if v is None else v)) for v in values]
    more = ["…"] if math.prod(column.shape) > len(values) else []
    joint = "; " if any("," in text for text in texts) else ", "
    return column.name, shape, column.kind, joint.join([*(text[:24] for text in texts), *more])


def _find_layout(table: Table, result: Survey) -> Found | None:
    scopes = Scopes(table, Input())
    fitting = [found for scope in scopes.candidates() if (found := scopes.fits(scope))]
    # The deepest groups come first, and each alone, since a parent would mix the columns of several runs.
    for scope in [found.scope for found in fitting] or sorted(scopes.candidates(), key=len, reverse=True)[:500]:
        inside = [column for columns in scopes.within[scope].values() for column in columns if not column.problem]
        names = guess_names(["/".join(column.path[len(scope) :]) for column in inside])
        if fitting:
            names = {ours: names[ours] for ours in ("leaked_bits", "time", "count", "record") if ours in names}
        if found := Scopes(ArrayTable(table.name, table.container, inside), Input(names=names)).fits(scope):
            break
    else:
        result.notes.append("Its names are like none that qkdpost knows. If it does hold counts, name them below.")
        return None
    if found.layout == "events":
        names.pop("time", None)
    result.names = {ours: theirs for ours, theirs in names.items() if ours in found.columns}
    wide = any(isinstance(theirs, list) for theirs in result.names.values())
    result.layout = "a wide table" if wide else _TITLES[found.layout]
    if len(fitting) > 1:
        others = listed(["/".join(other.scope) or "/" for other in fitting[1:]])
        result.settings["path"] = "/".join(scope) or "/", f"guess: counts are also in {others}"
    elif scope and not fitting:
        result.settings["path"] = "/".join(scope), "guess"
    return found


def _codes_in(table: Table, found: Found, role: str) -> list[Any]:
    """The distinct values of a column of codes, commonest first, from its first rows or its dimension's scale."""
    columns = found.columns.get(role, [])
    for counts in found.columns.get("errors", []):
        columns = [axis.scale for axis in counts.axes if axis.scale and plain_name(axis.name) == role] or columns
    seen: Counter[Any] = Counter()
    for column in columns:
        with suppress(InputError):
            pick = vector(role, column)
            for raw, count in Counter(map(cell, pick.read(0, min(len(pick), _SAMPLE_ROWS)).flat)).items():
                value = column.labels.get(raw, raw)
                with suppress(ValueError):
                    value = parse_number(value, table.decimal) if isinstance(value, str) else value
                if isinstance(value, str) or (value is not None and abs(value) < 2**53):
                    seen[value if isinstance(value, str) or value % 1 else int(value)] += count
    return [value for value, _ in seen.most_common()]


def _propose_codes(table: Table, found: Found, result: Survey, protocol: Protocol | None) -> Protocol | None:
    """Add the settings that the values call for. Returns the protocol to try them with."""
    bases = _codes_in(table, found, "alice_basis" if "alice_basis" in found.columns else "basis")
    if len(bases) == 2 and {str(code).upper() for code in bases} != {"X", "Z"}:
        key, test = (protocol.key_basis, protocol.test_basis) if protocol else ("X", "Z")
        why = "the commoner" if found.layout == "events" else "the first"
        result.settings["basis_codes"] = {key: bases[0], test: bases[1]}, f"guess: {why} is taken for the key basis"

    levels, size = _codes_in(table, found, "intensity"), protocol.size if protocol else _size(found)
    size = size or len(levels)
    if not 2 <= size <= MOST_INTENSITIES:
        return None
    means = [level for level in levels if not isinstance(level, str)]
    if len(means) == len(levels) and any(mean % 1 for mean in means):
        result.notes.append(f"Its intensities are {', '.join(f'{mean:.7g}' for mean in sorted(means, reverse=True))}.")
        levels = []
    else:
        means = []
    if protocol is None:
        falling = sorted(means, reverse=True) if len(means) == size else [0.9 / 2**n for n in range(size)]
        protocol = Config.parse({"protocol": {"intensities": falling, "probabilities": [1 / size] * size}}).protocol

    def in_order(names: list[Any]) -> list[Any]:
        """From falling intensity to the protocol's order."""
        own = protocol.intensities_of("X")
        return [names[sorted(own, reverse=True).index(mean)] for mean in own] if len(names) == size else names

    labels = {label.casefold() for label in protocol.labels_of("X") or []}
    if len(levels) == size and set(levels) != set(range(size)) and {str(n).casefold() for n in levels} != labels:
        if all(isinstance(level, int) for level in levels):
            codes = sorted(levels)
        else:
            codes = in_order(sorted(levels, key=lambda level: brightness_rank(str(level))))
        result.settings["intensity_codes"] = codes, f"guess, {_ORDER}"
    result.names = {ours: in_order(n) if isinstance(n, list) else n for ours, n in result.names.items()}
    for role in PER_BASIS:
        for column in found.columns.get(role, []):
            if column.shape == (size, size) and not (column.as_written or column.axes or column.row_axis is not None):
                with np.errstate(all="ignore"), suppress(TypeError):  # intensities differ more than records do
                    logs = np.log1p(column.whole())
                    across = bool(logs.std(axis=0).sum() > logs.std(axis=1).sum())
                    result.settings.setdefault("transpose", (across, f"guess: each row is {_ROW[across]}"))
    return protocol


def _size(found: Found) -> int | None:
    """The number of intensities, where the shape of the counts shows it."""
    if found.layout != "native":
        return None
    first, *others = found.columns["X.errors"]
    sizes = [size for axis, size in enumerate(first.shape) if 2 <= size <= MOST_INTENSITIES and axis != first.row_axis]
    return 1 + len(others) if others else 3 if 3 in sizes else min(sizes, default=None)


def _try_out(open_table: OpenTable, protocol: Protocol, result: Survey) -> None:
    """Read the first rows under the proposal."""
    try:
        settings = {key: value for key, (value, _) in result.settings.items()} | {"names": result.names}
        config = Config.parse({"protocol": protocol, "input": settings})
        with _quietly(), open_table(config.input) as table:
            items = islice(read_table(table, config, Memory()), 2)
            faults = [item.message for item in items if isinstance(item, Invalid)]
    except RunningTotals:
        result.settings["cumulative"] = True, "guess: the counts rise from row to row, as running totals do"
        _try_out(open_table, protocol, result)
        return
    except InputError as error:
        faults = [str(error)]
    if (
        faults
        and "give [input] counter_bits" in faults[0]
        and (wrap := re.search(r"decreases from ([\d,]+)", faults[0]))
    ):
        bits = 8 * math.ceil(int(wrap[1].replace(",", "")).bit_length() / 8)
        result.settings["counter_bits"] = bits, "guess: a total falls, as one of this width does when it wraps"
        _try_out(open_table, protocol, result)
        return
    for fault in faults[:1]:  # the intensities may be stand-ins, so name none
        result.notes.append(f"With this section, `process` would stop: {re.sub(_INTENSITY, '', fault)}")


@contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("qkdpost")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
