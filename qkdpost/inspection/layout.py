"""Finding a reading of a table: its group or groups, its reshaping, and its names."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from qkdpost.config import Protocol
from qkdpost.config.input import COUNTERS, Input
from qkdpost.inspection.codes import axes_of, propose_codes
from qkdpost.inspection.leakage import is_side_cost, leakage_names
from qkdpost.inspection.meanings import meaning_of, roles_of, says_a_part, says_only
from qkdpost.inspection.outcome_names import outcome_names
from qkdpost.inspection.pair_names import guess_pairs
from qkdpost.inspection.proposal import Proposal
from qkdpost.inspection.rivals import Undecided
from qkdpost.inspection.row_names import guess_rows, label_columns, record_columns
from qkdpost.inspection.samples import Named, Samples
from qkdpost.inspection.serials import serial_column, window_names
from qkdpost.inspection.wide_names import guess_wide
from qkdpost.intake.layouts.cells import is_vector
from qkdpost.intake.layouts.found import KEYS, Found
from qkdpost.intake.layouts.labels import with_labels_in_names
from qkdpost.intake.layouts.names import Scopes
from qkdpost.model.table import Column, Table, Where, plain_name
from qkdpost.model.vocabulary import outcome_in, statement_in
from qkdpost.readers.mappings import HEADINGS
from qkdpost.support.errors import InputError
from qkdpost.support.text import natural_key

_MOST_STRUCTURES = 300
"""Groups that hold the same names are looked at once. So many different ones are."""


@dataclass
class Reading:
    """One way to read a group, or a series of groups."""

    proposal: Proposal
    found: Found
    table: Table
    """The table, once it is reshaped."""
    path: str
    groups: int
    needs_path: bool = False
    """Whether a part of the group would pass for a table of counts by itself."""
    instead: "Reading | None" = None
    """Another reading of the same groups, for if this one does not work."""


def readings_of(table: Table, samples: Samples, protocol: Protocol | None) -> list[Reading]:
    """A reading for each group, or series of numbered groups, that holds counts. May raise Undecided."""
    doubts: list[Undecided] = []
    readings = list(_readings(table, Proposal(), samples, protocol, doubts))
    # A long table with totals or crossed bases among its rows may still be read by their labels, and so may a table
    # with our own names and a row for each intensity.
    long = {r.found.scope: r for r in readings if r.found.layout == "long" or _has_one_value_a_row(r.found)}
    taken = {reading.found.scope for reading in readings} - long.keys()
    for reshaping in _reshapings(table, samples, taken):
        try:
            reshaped = with_labels_in_names(table, Input(**reshaping.values()))
        except InputError:
            continue
        try:
            found = [r for r in _readings(reshaped, reshaping, samples, protocol, doubts) if r.found.scope not in taken]
        except InputError:
            if not long:
                raise
            continue
        for reading in found:
            taken.add(reading.found.scope)
            if reading.found.scope in long:
                long[reading.found.scope].instead = reading
            else:
                readings.append(reading)
    if doubts and not readings:
        raise doubts[0]
    return readings


def _has_one_value_a_row(found: Found) -> bool:
    return [len(column.shape) for column in found.columns.get("X.errors", ())] == [1]


def _structures(table: Table) -> list[tuple[list[Where], dict[str, Column]]]:
    """The groups that hold the same names, with the first one's columns by their names within it. Deepest first."""
    inside: dict[Where, dict[str, Column]] = defaultdict(dict)
    for column in table.columns:
        for depth in range(0 if column.problem or not column.name.rpartition("/")[2] else len(column.path)):
            inside[column.path[:depth]]["/".join(column.path[depth:])] = column
    alike: dict[tuple[int, frozenset[str]], list[Where]] = defaultdict(list)
    for scope in sorted(inside, key=lambda scope: (-len(scope), [natural_key(part) for part in scope])):
        alike[len(scope), frozenset(inside[scope])].append(scope)
    return [(scopes, inside[scopes[0]]) for scopes in alike.values()][:_MOST_STRUCTURES]


def _reshapings(table: Table, samples: Samples, taken: set[Where]) -> Iterator[Proposal]:
    for scopes, columns in _structures(table):
        vectors = {name: c for name, c in columns.items() if is_vector(c) and c.path[:-1] == scopes[0] and c.shape}
        if any(scope[: len(other)] == other for scope in scopes for other in taken):
            continue
        if any(other[:-1] == scopes[0] for other in taken):  # a list that names a matrix's columns labels no rows
            vectors = {name: column for name, column in vectors.items() if name not in HEADINGS}
        if not (labels := label_columns(vectors, samples)):
            continue
        proposal = Proposal({"row_labels": (labels, "guess: these say what each row holds")})
        others = {name: column for name, column in vectors.items() if name not in labels}
        for name in record_columns(others, [vectors[label] for label in labels], samples)[:1]:
            proposal.names["time" if "time" in roles_of(name) else "record"] = name
        rows = len(samples.cells(vectors[labels[0]]))
        for name, column in others.items():  # one that differs in every row tells no records apart
            if plain_name(name) in KEYS and len(samples.distinct(column)) == rows:
                proposal.ignore(name, "guess: it is no record's own")
        yield proposal


def _readings(
    table: Table, reshaping: Proposal, samples: Samples, protocol: Protocol | None, doubts: list[Undecided]
) -> Iterator[Reading]:
    fitted: list[Where] = []
    series: dict[tuple[Where, str, str], tuple[Proposal, Found, bool, list[Where]]] = {}
    needs_path = False
    structures = _structures(table)
    every_scope = [scope for scopes, _ in structures for scope in scopes]
    for scopes, columns in structures:
        # A parent would mix the columns of several runs, and a group called "decoy" is only part of one.
        parents = {other[:depth] for other in fitted for depth in range(len(other))}
        parts = len(scopes) > 1 and all(says_a_part(scope[-1]) for scope in scopes)
        needs_path = needs_path or (parts and Scopes(table, Input()).fits(scopes[0]) is not None)
        if parts or scopes[0] in parents:
            continue
        if not (fit := _fit(table, scopes, columns, reshaping, samples, protocol, doubts)):
            continue
        fitted += scopes
        # Groups of one series may differ in what else they hold, such as a note.
        counts = repr([theirs for ours, theirs in fit[0].names.items() if ours.endswith((*COUNTERS, "count"))])
        for scope in scopes:
            skeleton = tuple(re.sub(r"[0-9]+", "0", part) for part in scope)
            series.setdefault((skeleton, fit[1].layout, counts), (*fit, needs_path, []))[-1].append(scope)
    for first, found, with_path, members in series.values():
        yield Reading(deepcopy(first), found, table, _pattern(members, every_scope), len(members), with_path)


def _fit(
    table: Table,
    scopes: list[Where],
    columns: Named,
    reshaping: Proposal,
    samples: Samples,
    protocol: Protocol | None,
    doubts: list[Undecided],
) -> tuple[Proposal, Found] | None:
    """A proposal for the first of some groups that hold the same names. `doubts` gets why a guess came to nothing."""
    scope, alone = scopes[0], len(scopes) == 1
    textual = table.holder(next(iter(columns.values()))).textual

    def guesses() -> Iterator[Proposal]:
        plain = {name: column for name, column in columns.items() if not outcome_in(name)}
        if (wide := guess_wide(plain, samples, protocol)).names:
            yield wide
        if reshaping.settings:
            return
        try:
            if (pairs := guess_pairs(columns, samples, protocol)).names:
                yield pairs
        except Undecided as error:  # it matters only if nothing else holds the counts
            doubts.append(error)
        if (rows := guess_rows(plain, samples)).names:
            yield rows
        yield Proposal()

    for proposal in guesses():
        proposal.settings |= reshaping.settings
        for ours in ("errors", "error_rate") if not textual else ():
            if (counts := columns.get(str(proposal.names.get(ours)))) and (axes := axes_of(counts, protocol)):
                proposal.settings["axes"] = axes, "guess, from the array's shape"
        outside = {f"/{c.name}": c for c in table.columns if alone and c.path[: len(scope)] != scope and not c.problem}
        _add_optional_names(proposal, columns, outside, samples, textual)
        proposal.names |= reshaping.names
        if serial := serial_column(proposal.names, {**columns, **(outside if textual else {})}, samples):
            proposal.names["seq"] = serial
            proposal.remarks["seq"] = "it counts up by one, so gaps and repeats will show"
        # Our own names need no line, unless that line is what chooses them.
        needed = {ours: theirs for ours, theirs in proposal.names.items() if _is_renamed(ours, theirs)}
        if not (found := Scopes(table, Input.model_validate(proposal.values() | {"names": needed})).fits(scope)):
            continue
        proposal.names = {ours: theirs for ours, theirs in needed.items() if ours in {*found.roles, *reshaping.names}}
        proposal.names |= outcome_names(columns, found, protocol, proposal)
        proposal.by_pairs = found.layout == "pairs"
        propose_codes(found, samples, protocol, proposal)
        return proposal, found
    return None


def _is_renamed(ours: str, theirs: str | list[str]) -> bool:
    return isinstance(theirs, list) or ours == "duration" or plain_name(theirs) != plain_name(ours)


def _add_optional_names(proposal: Proposal, columns: Named, outside: Named, samples: Samples, textual: bool) -> None:
    names = proposal.names
    used = {name for theirs in names.values() for name in ([theirs] if isinstance(theirs, str) else theirs)}
    free = {name: column for name, column in columns.items() if name not in used and is_vector(column)}
    free = {name: column for name, column in free.items() if not outcome_in(name)}
    present = {plain_name(name) for name in columns}
    times = [name for name in free if "time" in roles_of(name) and set(meaning_of(name).rest) <= _TIME_WORDS]
    if times and "time" not in present and "/" not in times[0].replace(" / ", ""):
        names["time"] = times[0]
    time = names.get("time") or next((name for name in free if plain_name(name) == "time"), None)
    for ours, name in window_names(free, time if isinstance(time, str) else None, samples).items():
        names[ours], proposal.remarks[ours] = name, "so that intervals which overlap will show"
    for ours, parts in leakage_names(free | dict(outside), samples).items():
        names[ours] = parts if len(parts) > 1 else parts[0]
        proposal.remarks[ours] = "added up, and in bits" if len(parts) > 1 else "in bits"
        if all(map(is_side_cost, parts)):
            proposal.open_names[ours] = (
                f"{parts[0]} may be only a part of the leakage. Name it only together with all that error correction "
                "disclosed. If the file lacks that, add the whole figure to it."
            )
    arrays = [columns[theirs] for ours, theirs in names.items() if "." in ours and isinstance(theirs, str)]
    # The group's own list comes last, and so holds.
    lists = {name: column for name, column in outside.items() if is_vector(column)} | free
    for name, column in lists.items() if arrays and not textual and "intensity" not in present else ():
        codes, said = samples.cells(column), statement_in(name)
        worded = all(isinstance(code, str) and says_only(code, "level") for code in codes)
        rising = said and said.setting == "intensities" and (np.diff(samples.numbers(column)) > 0).any()
        if len(set(codes)) == len(codes) in arrays[0].shape and len(codes) > 1 and (worded or rising):
            names["intensity"], proposal.remarks["intensity"] = name, "which gives the order of the counts"


_TIME_WORDS = set("t ts time timestamp stamp seconds sec zeit date datetime start unix utc epoch elapsed".split())


def _pattern(series: list[Where], every_scope: list[Where]) -> str:
    """An [input] path that matches these groups, and as few others as it can."""
    paths = ["/".join(scope) for scope in series]
    if len(paths) == 1:
        return paths[0] or "/"
    pieces = list(zip(*(re.split(r"([0-9]+)", path) for path in paths), strict=True))
    others = {"/".join(scope) for scope in every_scope if len(scope) == len(series[0])} - set(paths)
    fixed = [None if place % 2 and len(set(texts)) > 1 else glob.escape(texts[0]) for place, texts in enumerate(pieces)]
    loose, strict = ("".join(wildcard if text is None else text for text in fixed) for wildcard in ("*", "[0-9]*"))
    return strict if not plain_name(loose) or any(fnmatchcase(other, loose) for other in others) else loose
