"""Guessing [input] for a table that has a count for each sent state and detector."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import Protocol
from qkdpost.config.input import DIMENSIONS, PLACEHOLDER, STATES
from qkdpost.config.protocol import MOST_INTENSITIES
from qkdpost.inspection.clicks import (
    X_STATES,
    Z_STATES,
    Pairs,
    propose_clicks,
    propose_sides,
    side_in,
    single_detectors,
    state_pairs,
    worded_kind,
)
from qkdpost.inspection.codes import propose_order
from qkdpost.inspection.meanings import UNNAMED_DOUBT, meaning_of, roles_of, says_only
from qkdpost.inspection.proposal import Proposal
from qkdpost.inspection.rivals import Undecided
from qkdpost.inspection.row_names import record_columns
from qkdpost.inspection.samples import Named, Samples, first_counts, spread_along
from qkdpost.intake.layouts.cells import is_vector
from qkdpost.model.table import Column, plain_name
from qkdpost.model.vocabulary import outcome_in, statement_in, words_of

_TOKEN = re.compile(r"(\d+\.\d+|[^\s_/:()\[\]]+)")
_STATE = "|".join(sorted({re.escape(s) for pair in Z_STATES + X_STATES for s in pair}, key=len, reverse=True))
_TWO_STATES = re.compile(rf"({_STATE})(->|→|>|-|to|)({_STATE})", re.IGNORECASE)
_NUMBERED_DETECTOR = re.compile(r"(det(ector)?|d|ch(annel)?|spad|apd|snspd)\d", re.IGNORECASE)
_ONE_WORD = re.compile(f"{_STATE}|{_NUMBERED_DETECTOR.pattern}", re.IGNORECASE)
_DETECTOR_WORDS = frozenset("detector det channel ch click outcome".split())
_MOST_OUTCOMES = 20
_MOST_NAMES = 1000


class _Family(NamedTuple):
    """Columns whose names differ only in some codes."""

    template: str
    members: dict[str, dict[str, str]]
    """Each column's name, with its codes by dimension."""


def guess_pairs(columns: Named, samples: Samples, protocol: Protocol | None) -> Proposal:
    """A proposal, which has no names if the table is of another kind. May raise Undecided."""
    proposal = Proposal()
    if len(columns) > _MOST_NAMES:
        return proposal
    vectors = {name: column for name, column in columns.items() if is_vector(column) and column.shape}
    matrices = {name: column for name, column in columns.items() if any(_matrix_axes(column, 0))}
    if matrices and (of_matrices := _of_matrices(matrices, columns, samples, protocol)).names:
        return of_matrices
    coded = _coded_columns(vectors, samples)
    said = {name for name in DIMENSIONS if name in coded or name.replace("state", "bit") in coded}
    counts = {name: column for name, column in vectors.items() if name not in coded.values()}
    counts = {name: column for name, column in counts.items() if not np.isnan(samples.numbers(column)).all()}
    lacking = [name for name in DIMENSIONS if name not in said]
    family = _family(list(counts), lacking) if lacking else _count_column(counts, samples)
    if family is None:
        return proposal
    proposal.names = {**coded, "count": family.template}
    pairs: Pairs = Counter()
    levels: Counter[Any] = Counter()
    for name, codes in family.members.items():
        rows = {role: samples.cells(vectors[theirs]) for role, theirs in coded.items()}
        for row, count in enumerate(np.nan_to_num(samples.numbers(columns[name])).tolist()):
            own = {role: cells[row] for role, cells in rows.items() if row < len(cells)} | codes
            sides = side_in(own, "alice"), side_in(own, "bob")
            if None not in sides and own.get("intensity") is not None:
                pairs[sides] += count
                levels[own["intensity"]] += count * (not worded_kind(sides[1]))
    propose_sides(pairs, {*coded, *lacking}, protocol, proposal)
    if "intensity" in lacking:
        propose_order(levels, protocol, proposal)
    free = {name: column for name, column in counts.items() if name not in family.members}
    if said >= {"intensity", "alice_state"}:
        for name in free:
            if worded_kind(name) == "sent":
                proposal.names.setdefault("sent", name)
    if coded:
        others = {name: c for name, c in vectors.items() if name not in (*proposal.names.values(), *family.members)}
        labels = [vectors[name] for name in coded.values()]
        for name in record_columns(others, labels, samples)[:1]:
            proposal.names["time" if "time" in roles_of(name) else "record"] = name
    return proposal


def _coded_columns(vectors: Named, samples: Samples) -> dict[str, str]:
    """The columns that say each row's intensity, sent state and detector, by our names."""
    codes = {name: list(samples.distinct(column)) for name, column in vectors.items()}
    codes = {name: own for name, own in codes.items() if 2 <= len(own) <= _MOST_OUTCOMES}
    found: dict[str, str] = {}
    for party in ("alice", "bob"):
        binary = [name for name in codes if party in roles_of(name) and len(single_detectors(codes[name])) == 2]
        own = {f"{party}_{part}": name for part in ("basis", "bit") for name in binary[::-1] if part in roles_of(name)}
        found |= own if len({*own.values()}) == 2 else {}

    def side(name: str) -> int:
        """Below 0 for a name that sounds like the sender's, and above 0 for the receiver's."""
        detector = not _DETECTOR_WORDS.isdisjoint(words_of(name))
        return (detector or "bob" in roles_of(name)) - ("alice" in roles_of(name))

    def holds_states(name: str) -> bool:
        singles, called = single_detectors(codes[name]), side(name) or "state" in roles_of(name)
        levels = all(isinstance(code, str) and says_only(code, "level") for code in singles)
        if len(singles) not in (3, 4) or (levels and side(name) <= 0):  # detectors D1 and D2 sound like decoys
            return False
        if any(isinstance(code, str) for code in singles):
            return bool(called or state_pairs(singles))
        # Small counts look like numbers for states, so the name must say nothing else.
        plain = all(roles_of(word) or word in _DETECTOR_WORDS for word in words_of(name))
        return bool(called) and plain and all(code in (*range(9), 45, -45, 90, 135) for code in singles)

    states = sorted(filter(holds_states, codes), key=lambda name: (side(name), len(codes[name])))
    lacking = [role for role in STATES if role.replace("state", "bit") not in found]
    if states and len(states) < len(lacking):
        lacking = [STATES[side(states[0]) > 0]]
    found |= {role: states[-STATES.index(role)] for role in lacking if states}
    free = [name for name in codes if name not in found.values() and len(codes[name]) <= 2 * MOST_INTENSITIES]
    worded = [name for name in free if all(isinstance(c, str) and says_only(c, "level") for c in codes[name])]
    called = [name for name in free if "intensity" in roles_of(name) and meaning_of(name).doubt == UNNAMED_DOUBT]
    called = [name for name in called if len(words_of(name)) < 3 and not state_pairs(words_of(name))]
    for name in sorted([*worded, *called], key=lambda name: plain_name(name) != "intensity")[:1]:
        found["intensity"] = name
    return found


def _count_column(columns: Named, samples: Samples) -> _Family | None:
    """The column of counts in a long table. Events have none."""
    meanings = {name: meaning_of(name) for name in columns}
    named = [name for name, own in meanings.items() if own.counter == "detections" and own.doubt < UNNAMED_DOUBT]
    named = [name for name in named if not outcome_in(name) and np.nanmax(samples.numbers(columns[name])) > 1]
    named = [name for name in named if (np.diff(samples.numbers(columns[name])) < 0).any()]  # or it numbers the rows
    return _Family(named[0], {named[0]: {}}) if len(named) == 1 else None


def _pieces(name: str) -> list[str]:
    """A name's words at the odd places, and what stands between them at the even ones. HV is two words."""
    pieces = []
    for place, piece in enumerate(_TOKEN.split(name.strip())):
        pair = _TWO_STATES.fullmatch(piece) if place % 2 and not piece.isdigit() else None
        pieces += list(pair.groups()) if pair and not _ONE_WORD.fullmatch(piece) else [piece]
    return pieces


def _family(names: Sequence[str], dimensions: list[str]) -> _Family | None:
    """The names that have a word for each of some dimensions, in every combination, and are otherwise alike."""
    alike: dict[tuple[str, ...], dict[str, list[str]]] = defaultdict(dict)
    for name in names:
        pieces = _pieces(name)
        alike[tuple(pieces[::2])][name] = pieces[1::2]
    for between, words in sorted(alike.items(), key=lambda pair: -len(pair[1])):
        for places in product(range(len(between) - 1), repeat=len(dimensions)):
            roles = dict(zip(dimensions, places, strict=True))
            if len(set(places)) < len(places) or roles.get("alice_state", -1) > roles.get("bob_state", math.inf):
                continue
            templates: dict[str, dict[str, dict[str, str]]] = defaultdict(dict)
            for name, own in words.items():
                slots = [next((f"{{{r}}}" for r in roles if roles[r] == n), word) for n, word in enumerate(own)]
                template = "".join(gap + word for gap, word in zip(between, [*slots, ""], strict=True))
                templates[template][name] = {role: own[place] for role, place in roles.items()}
            for template, members in templates.items():
                if family := _completed(_Family(template, members), names):
                    return family
    return None


def _completed(family: _Family, names: Sequence[str]) -> _Family | None:
    """The family with its cross clicks and the like, and less any strangers. None if its codes are not plausible."""
    first = next(iter(family.members.values()))
    codes = {role: list(dict.fromkeys(own[role] for own in family.members.values())) for role in first}
    for role, own in codes.items():
        if role == "intensity":
            levels = [code for code in own if says_only(code, "level") or re.fullmatch(r"(mu|μ)?[\d.]+", code)]
            codes[role] = levels if 2 <= len(levels) <= MOST_INTENSITIES else []
            continue
        usual = [code for code in own if re.fullmatch(_STATE, code, re.IGNORECASE)]
        numbered = [code for code in own if _NUMBERED_DETECTOR.fullmatch(code)] * (role == "bob_state")
        if role == "bob_state" and _NUMBERED_DETECTOR.search(re.sub(r"[\s_]*\{bob_state\}", "0", family.template)):
            numbered = numbered or [code for code in own if code.isdigit()]
        named = state_pairs(usual) and len(usual) >= (4 if role == "bob_state" else 3)
        codes[role] = usual if named else numbered if len(numbered) == 4 else []
    if not all(codes.values()):
        return None
    pieces = PLACEHOLDER.split(family.template)
    for place, piece in enumerate(pieces):
        known = ".+" if piece == "bob_state" else "|".join(map(re.escape, codes.get(piece, ())))
        pieces[place] = f"(?P<{piece}>{known})" if place % 2 else re.escape(piece)
    members = {name: match.groupdict() for name in names if (match := re.fullmatch("".join(pieces), name.strip()))}
    if detectors := codes.get("bob_state"):
        members = {
            name: own
            for name, own in members.items()
            if own["bob_state"] in detectors or single_detectors([*detectors, own["bob_state"]]) == detectors
        }
    # Names with both sides may leave out the half of the pairs whose bases differ.
    least = math.prod(map(len, codes.values())) // (2 if codes.keys() >= {*STATES} else 1)
    return _Family(family.template, members) if len(members) >= least else None


def _matrix_axes(column: Column, size: int) -> Iterator[list[str]]:
    """What the dimensions of an array of counts by state and detector may be, the likeliest first.

    `size` is the number of intensities, or 0 if it is not known.
    """
    shape = column.shape
    if column.problem or not re.match("u?int|float|enum", column.kind) or 0 in shape or not 2 <= len(shape) <= 4:
        return
    if any(axis.name for axis in column.axes):
        names = [_dimension_called(axis.name) for axis in column.axes]
        if {*STATES} <= {*names} and len({*names}) == len(names):
            yield names
        return
    meaning = meaning_of(column.name)
    dimensions = STATES if meaning.level else DIMENSIONS
    lengths = {"intensity": [size] if size else range(2, 5), "alice_state": (3, 4), "bob_state": (4,)}
    if meaning.basis or not 0 <= len(shape) - len(dimensions) <= 1:
        return
    for order in permutations(["record"] * (len(shape) - len(dimensions)) + [*dimensions]):
        fits = all(length in lengths.get(name, [length]) for name, length in zip(order, shape, strict=True))
        if fits and (column.row_axis is None or "record" not in order or order[column.row_axis] == "record"):
            yield list(order)


def _dimension_called(name: str) -> str:
    roles, words = roles_of(name), set(words_of(name))
    if "bob" in roles or words & _DETECTOR_WORDS:
        return "bob_state"
    return "alice_state" if roles & {"alice", "state"} else "intensity" if "intensity" in roles else "record"


def _of_matrices(matrices: Named, columns: Named, samples: Samples, protocol: Protocol | None) -> Proposal:
    """An array of counts for each intensity, or one for all. Its axes are those under which it has few errors."""
    (name, *others) = matrices
    family = _family(list(matrices), ["intensity"]) if others else _Family(name, {name: {}})
    if family is None:
        return Proposal()
    first, doubt = matrices[next(iter(family.members))], None
    orders = [
        axes for axes in _matrix_axes(first, protocol.size if protocol else 0) if ("intensity" in axes) != bool(others)
    ]
    spreads = [spread_along(first, axis) for axis in range(len(first.shape))] if orders else []

    def seem_swapped(axes: list[str]) -> bool:
        return {"record", "intensity"} <= {*axes} and spreads[axes.index("record")] > spreads[axes.index("intensity")]

    for axes in sorted(orders, key=seem_swapped):
        try:
            return _with_axes(family, axes, columns, samples, protocol)
        except Undecided as error:
            doubt = doubt or error
    if doubt:
        raise doubt
    return Proposal()


def _with_axes(
    family: _Family, axes: list[str], columns: Named, samples: Samples, protocol: Protocol | None
) -> Proposal:
    proposal, first = Proposal(), columns[next(iter(family.members))]
    codes: dict[str, list[Any]] = {}
    for place, role in enumerate(axes):
        scale = first.axes[place].scale if first.axes else None
        if first.axes and first.axes[place].name and role != "record":
            proposal.names[role] = first.axes[place].name
        for name, column in columns.items() if scale is None and role != "record" else ():
            if is_vector(column) and math.prod(column.shape) == first.shape[place] and _lists(role, name, column):
                proposal.names[role], scale = name, column
        codes[role] = samples.cells(scale) if scale else list(range(first.shape[place]))
    if not any(axis.name for axis in first.axes):
        proposal.settings["axes"] = axes, "guess, from the array's shape: check which axis is the sender's"
    pairs: Pairs = Counter()
    levels: Counter[Any] = Counter()
    for name, own in family.members.items():
        if len(columns[name].shape) != len(axes):
            raise Undecided(f"{name} holds no counts")
        values = np.moveaxis(first_counts(columns[name]), [axes.index(side) for side in STATES], [0, 1])
        for state, row in zip(codes["alice_state"], values, strict=False):
            for click, counts in zip(codes["bob_state"], row, strict=False):
                pairs[state, click] += int(counts.sum())
        levels[own.get("intensity")] += int(values.sum())
    propose_clicks(pairs, protocol, proposal)
    if "intensity" not in axes:
        propose_order(levels, protocol, proposal)
    proposal.names["count"] = family.template
    return proposal


def _lists(role: str, name: str, column: Column) -> bool:
    """Whether a list beside an array may say what the places along one of its axes stand for."""
    if role == "intensity":
        return bool((said := statement_in(name)) and said.setting == "intensities")
    return column.kind == "text" and _dimension_called(name.removesuffix("s")) == role
