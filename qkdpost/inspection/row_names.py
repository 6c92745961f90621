"""Guessing the columns where rows say the basis or the intensity: long tables, events and labelled rows."""

from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from qkdpost.config.input import NAMES
from qkdpost.config.protocol import MOST_INTENSITIES
from qkdpost.inspection.clicks import single_detectors, state_pairs
from qkdpost.inspection.meanings import UNNAMED_DOUBT, UNSIFTED_DOUBT, Meaning, meaning_of, roles_of, says_only
from qkdpost.inspection.proposal import Proposal
from qkdpost.inspection.rivals import Candidate, most_errors, question_of_detections, refuse_parts, refuse_sampled
from qkdpost.inspection.samples import Named, Samples
from qkdpost.inspection.wide_names import settled_meanings
from qkdpost.intake.layouts.cells import is_vector
from qkdpost.intake.layouts.found import KEYS
from qkdpost.intake.layouts.labels import MOST_LABELS
from qkdpost.model.table import Column, plain_name
from qkdpost.model.vocabulary import sifting_in, statement_in

_OURS = {plain_name(ours): ours for ours in NAMES if "." not in ours}
_STATES = 4
_MOST_OUTCOMES = 20
_INDICES = ("column1", "index", "i", "j", "k")


def guess_rows(columns: Named, samples: Samples) -> Proposal:
    """A proposal for a long table, events or labelled arrays."""
    proposal = Proposal()
    names: dict[str, str] = {}
    vectors = {name: column for name, column in columns.items() if is_vector(column)}
    codes = {name: list(samples.distinct(column)) for name, column in vectors.items()}

    def take(ours: str, candidates: Iterable[str]) -> None:
        free = [name for name in candidates if name not in names.values()]
        if free and ours not in names:
            names[ours] = min(free, key=lambda name: _OURS.get(plain_name(name)) != ours)

    def all_say(name: str, what: str) -> bool:
        return len(codes[name]) > 1 and all(isinstance(code, str) and says_only(code, what) for code in codes[name])

    def called(*roles: str) -> list[str]:
        return [name for name in vectors if roles_of(name) >= set(roles)]

    def coded(candidates: Iterable[str], most: int) -> list[str]:
        return [name for name in candidates if len(codes[name]) <= most]

    singles = {name: single_detectors(own) for name, own in codes.items() if len(own) <= _MOST_OUTCOMES}
    # Three small numbers are likelier intensities than states.
    states = [
        name for name, own in singles.items() if state_pairs(own) and (len(own) == _STATES or isinstance(own[0], str))
    ]
    numbered = [n for n in called("state") + called("alice") + called("bob") if len(singles.get(n, ())) == _STATES]
    if len(states) < 2 and numbered:
        states += numbered + [name for name in called("alice", "state") if len(codes[name]) == _STATES - 1]
    if len(set(states)) >= 2:
        states.sort(key=lambda name: len(codes[name]))
        take("alice_state", [name for name in states if "alice" in roles_of(name)] or states)
        take("bob_state", [name for name in states if "bob" in roles_of(name)] or states)
    for party in ("alice", "bob"):
        take(f"{party}_basis", called(party, "basis") or coded(called(party, "state"), 2))
        take(f"{party}_bit", [n for n in called(party, "bit") or called(party) if len(singles.get(n, "any")) <= 2])
    if "bob_bit" not in names and names.keys() >= {"alice_basis", "alice_bit"}:
        take("bob_state", states)
    take("basis", [name for name in vectors if all_say(name, "basis")] or called("basis") or coded(called("state"), 2))
    uncounted = [name for name in vectors if (said := meaning_of(name)).doubt == UNNAMED_DOUBT or not said.counter]
    take("intensity", [name for name in vectors if _OURS.get(plain_name(name)) == "intensity"])
    leveled = [name for name in vectors if all_say(name, "level")]  # detectors D1 and D2 sound like decoys
    take("intensity", sorted(leveled, key=lambda name: len({str(code)[0] for code in codes[name]}) == 1))
    for role in ("intensity", "state"):
        take("intensity", coded([name for name in called(role) if name in uncounted], 2 * MOST_INTENSITIES))

    free = {name: c for name, c in columns.items() if name not in names.values() and not meaning_of(name).basis}
    meanings = settled_meanings(free, samples)
    for name, meaning in sorted(meanings.items(), key=lambda pair: (pair[1].doubt, len(pair[1].rest))):
        if meaning.counter and (meaning.doubt < UNNAMED_DOUBT or plain_name(name) == "total"):
            take(meaning.counter, [name])
    flags = {n for n in coded(codes, 2) if all(isinstance(code, str) or code in (0, 1) for code in codes[n])}
    if "errors" in names and "detections" in names and "alice_bit" not in names:
        _weigh_rivals(names, meanings, {name: samples.total(columns[name]) for name in free}, proposal)
    _settle_counters(names, flags)
    if "detections" in names:
        refuse_sampled(names.get("errors") or names["error_rate"], names["detections"])
    if not names.keys() & {"errors", "error_rate", "count"}:
        take("sifted", [name for name in vectors if name in flags and sifting_in(name) == "after"])
    if "alice_bit" in names and "bob_bit" in names:  # one of Bob's may hold his bits after error correction
        sent = samples.numbers(vectors[names["alice_bit"]])
        bits = [name for name in coded(called("bob", "bit"), 2) if name not in names.values()]
        seen = {name: samples.numbers(vectors[name]) for name in (names["bob_bit"], *bits)}
        errors = {name: np.sum(own + sent == 1) if own.shape == sent.shape else 0 for name, own in seen.items()}
        names["bob_bit"] = max(errors, key=errors.__getitem__)
    if "detections" in names and meanings[names["detections"]].doubt >= UNSIFTED_DOUBT:
        proposal.remarks["detections"] = "right only if these are sifted"
    if names.keys() & {"errors", "error_rate", "count"}:
        labels = [vectors[names[role]] for role in ("basis", "intensity", "error") if role in names]
        take("record", record_columns({n: c for n, c in vectors.items() if n not in names.values()}, labels, samples))
    proposal.names = dict(names)
    return proposal


def _weigh_rivals(
    names: dict[str, str], meanings: Mapping[str, Meaning], totals: dict[str, float], proposal: Proposal
) -> None:
    def candidates(counter: str) -> list[Candidate]:
        others = [name for name, own in meanings.items() if own.counter == counter and own.doubt < UNNAMED_DOUBT]
        return [Candidate([name], totals[name]) for name in dict.fromkeys([names[counter], *others])]

    errors = most_errors(candidates("errors"), totals[names["detections"]])
    if names.keys() >= {"basis", "intensity"}:  # or else those may be what the names differ in
        refuse_parts(errors, candidates("errors"))
    names["errors"] = errors.names[0]
    if question := question_of_detections(candidates("detections"), totals[names["errors"]]):
        proposal.open_names["detections"] = question


def _settle_counters(names: dict[str, str], flags: set[str]) -> None:
    """Keep one way to the detections and one to the errors. A column of 0 and 1 flags its rows, and counts nothing."""
    if names.get("errors") in flags:
        names["error"] = names.pop("errors")
        if "detections" in names and names["detections"] not in flags:
            names["count"] = names["detections"]
    if "errors" in names:
        names.pop("error_rate", None)
    if "errors" not in names and "error_rate" not in names:
        for counter in ("detections", *(() if "count" in names else ("sent",))):
            names.pop(counter, None)
    if "detections" in names or "error" in names:
        names.pop("correct", None)


def label_columns(vectors: Named, samples: Samples) -> list[str]:
    """The columns that together say what each row holds."""
    telling = []
    for name, column in vectors.items():
        codes = samples.distinct(column)
        worded = sum(isinstance(code, str) and _is_worded(code) for code in codes) if len(codes) <= MOST_LABELS else 0
        says = statement_in(name)
        named = ("intensity" in roles_of(name) or "state" in roles_of(name)) and meaning_of(name).doubt == UNNAMED_DOUBT
        named = named or (says is not None and says.setting == "intensities") or plain_name(name) in _INDICES
        if worded > 1 or (named and 1 < len(codes) <= MOST_INTENSITIES):
            telling.append((worded <= 1, name))
    chosen: list[str] = []
    for _, name in sorted(telling, key=lambda pair: pair[0]):
        labels = [vectors[other] for other in (*chosen, name)]
        before, after = (_combinations(own, samples, merged=True) for own in (labels[:-1], labels))
        is_index = plain_name(name) in _INDICES and chosen
        if not is_index and before < after <= MOST_LABELS:
            chosen.append(name)
    return chosen[:4]


def _is_worded(label: str) -> bool:
    meaning = meaning_of(label)
    has_level = says_only(label, "level") or any(word.isalpha() for word in meaning.level)
    return bool(meaning.basis) or meaning.doubt != UNNAMED_DOUBT or has_level


def _combinations(columns: list[Column], samples: Samples, *, merged: bool = False) -> int:
    """How many labels some columns make together. If cells may be `merged`, a blank is the one above it."""
    cells: list[Iterable[Any]] = [samples.cells(column) for column in columns]
    if merged:
        cells = [accumulate(own, lambda above, cell: above if cell is None else cell) for own in cells]
    return len(set(zip(*cells, strict=False))) if columns else 1


def record_columns(vectors: Named, labels: list[Column], samples: Samples) -> list[str]:
    """The columns with one value in all rows of a record, and another in the next, if the labels repeat at all."""
    rows = min((len(samples.cells(label)) for label in labels), default=0)
    kinds = _combinations(labels, samples)
    if not rows > kinds > 1:
        return []
    fitting = [
        name
        for name, column in vectors.items()
        if len(samples.cells(column)) == rows == _combinations([column, *labels], samples)
        and len(samples.distinct(column)) <= min(2 * rows / kinds, rows - 1)
        and (roles_of(name) & {"record", "time"} or meaning_of(name).doubt == UNNAMED_DOUBT)
    ]
    if any(plain_name(name) in KEYS for name in fitting):
        return []  # those need no naming
    return sorted(fitting, key=lambda name: not roles_of(name) & {"record", "time"})
