"""The settings that a layout's values call for: its codes, its axes and the unit of its rates."""

import re
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from qkdpost.config.input import PER_BASIS, STATES, UNSIFTED
from qkdpost.config.protocol import BASES, MOST_INTENSITIES, Protocol
from qkdpost.inspection.clicks import Pairs, propose_sides, side_in, state_pairs
from qkdpost.inspection.meanings import meaning_of, sides_of
from qkdpost.inspection.ordering import order_of
from qkdpost.inspection.proposal import ORDER, Proposal
from qkdpost.inspection.rivals import Undecided
from qkdpost.inspection.samples import Samples, spread_along, sums_along
from qkdpost.intake.layouts.cells import is_vector
from qkdpost.intake.layouts.found import Found
from qkdpost.model.table import Column, plain_name
from qkdpost.support.errors import InputError

_ROW = {False: "a record", True: "an intensity"}
_USUAL_LABELS = {"signal", "decoy", "vacuum"}
CLEARLY_MORE = 1.5
"""A basis with this many times the other's detections is taken for the key basis."""


def weighed_codes(found: Found, role: str, samples: Samples) -> Counter[Any]:
    """The values of a column of codes, or of that dimension's scale, each with its detections where rows show them."""
    columns = found.columns.get(role, [])
    for counts in (
        column for name, own in found.columns.items() if "error" in name or name == "count" for column in own
    ):
        columns = [axis.scale for axis in counts.axes if axis.scale and plain_name(axis.name) == role] or columns
    if not columns or not is_vector(columns[0]):
        return Counter()
    weights = [own[0] for name in ("detections", "correct", "count") if (own := found.columns.get(name))]
    if found.layout not in ("long", "pairs") or not is_vector(weights[0]):
        return samples.distinct(columns[0])
    weighed: Counter[Any] = Counter()
    for code, count in zip(samples.cells(columns[0]), np.nan_to_num(samples.numbers(weights[0])), strict=False):
        if code is not None:
            weighed[code] += count
    return weighed


def propose_codes(found: Found, samples: Samples, protocol: Protocol | None, proposal: Proposal) -> None:
    sides = sides_of(protocol)
    key, test = sides["key"], sides["test"]
    bases = weighed_codes(found, "alice_basis" if "alice_basis" in found.columns else "basis", samples)
    if len(bases) == 2 and {str(code).upper() for code in bases} != set(BASES):
        words = {code: "Z" if code == "+" else meaning_of(str(code)).basis for code in bases}
        if {sides.get(word) for word in words.values()} == set(BASES):
            proposal.settings["basis_codes"] = {sides[word]: code for code, word in words.items()}, "guess"
            proposal.names_the_key |= "key" in words.values()
        else:
            why = "the commoner" if found.layout in ("events", "long", "pairs") else "the first"
            (first, _), (second, _) = bases.most_common()
            proposal.settings["basis_codes"] = {key: first, test: second}, f"guess: {why} is taken for the key basis"
    if found.layout == "labelled" and not bases and "axes" in proposal.settings:
        _propose_basis_places(found, key, test, proposal)
    if found.layout == "events":
        _propose_states(found, samples, protocol, proposal)
    if "intensity_codes" not in proposal.settings:
        _propose_levels(found, samples, protocol, proposal)
    rates = [column for role, own in found.columns.items() if role.endswith("error_rate") for column in own]
    if any((samples.numbers(column) > 1).any() for column in rates):
        proposal.settings["error_rate_unit"] = "percent", "guess: some rates are above 1"
    if found.table.decimal is None:
        _propose_decimal(found, proposal)
    _propose_transpose(found, size_of(found, samples, protocol), proposal)


def _propose_basis_places(found: Found, key: str, test: str, proposal: Proposal) -> None:
    """An array that does not say which of its two bases is which."""
    axes, counts = proposal.settings["axes"][0], (found.columns.get("detections") or found.columns["correct"])[0]
    with suppress(InputError, TypeError, ValueError):
        first, second = sums_along(counts, axes.index("basis"))
        codes = {key: int(second > first), test: int(second <= first)}
        if max(first, second) > CLEARLY_MORE * min(first, second):
            proposal.settings["basis_codes"] = codes, "guess: the commoner is taken for the key basis"
        else:
            proposal.choices["basis_codes"] = codes, "nothing says which basis comes first. Give their places:"


def _propose_decimal(found: Found, proposal: Proposal) -> None:
    """12,345 beside 678 is a count with its thousands marked. Rates would all have decimals."""
    counts = [c for role, own in found.columns.items() if role.endswith(("detections", "errors", "count")) for c in own]
    texts = [str(value).strip() for c in counts if c.kind == "text" and not c.written for value in c.whole().flat]
    marks = {match[1] for text in texts if (match := re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", text))}
    if len(marks) == 1 and any(re.fullmatch(r"[1-9]\d{0,2}", text) for text in texts):
        mark = marks.pop()
        proposal.settings["decimal"] = "." if mark == "," else ",", f'guess: "{mark}" separates thousands'


def _propose_states(found: Found, samples: Samples, protocol: Protocol | None, proposal: Proposal) -> None:
    """The codes of events, whichever of their columns have states."""
    cells = {role: samples.cells(own[0]) for role, own in found.columns.items() if role in (*STATES, *UNSIFTED)}
    rows = Counter(zip(*cells.values(), strict=False))
    pairs: Pairs = Counter()
    for codes, count in rows.items():
        row = dict(zip(cells, codes, strict=True))
        if None not in (sides := (side_in(row, "alice"), side_in(row, "bob"))):
            pairs[sides] += count
    try:
        propose_sides(pairs, cells.keys(), protocol, proposal)
    except Undecided:  # the trial will name the row that has a code too many
        if "alice_state" in cells and (named := state_pairs(list(dict.fromkeys(state for state, _ in pairs)))):
            proposal.settings["state_codes"] = named, "guess: the states' usual names"


def stated_as_codes(found: Found, samples: Samples) -> list[float]:
    """The intensities, if the layout's codes for them are mean photon numbers."""
    levels = list(weighed_codes(found, "intensity", samples))
    means = [level for level in levels if not isinstance(level, str)]
    return means if len(means) == len(levels) and any(mean % 1 for mean in means) else []


def _propose_levels(found: Found, samples: Samples, protocol: Protocol | None, proposal: Proposal) -> None:
    levels = weighed_codes(found, "intensity", samples)
    if not levels or len(levels) != size_of(found, samples, protocol) or stated_as_codes(found, samples):
        return
    spelt = {str(code).casefold() for code in levels}
    labels = {label.casefold() for label in protocol.labels_of(BASES[0]) or []} if protocol else _USUAL_LABELS
    if spelt == labels or (protocol is None and spelt == labels - {"vacuum"}):
        return
    in_rows = found.layout in ("long", "events") or (found.parts and not found.parts["count"][0].axes)
    propose_order(levels, protocol, proposal, weighed=bool(in_rows))


def propose_order(levels: Counter[Any], protocol: Protocol | None, proposal: Proposal, *, weighed: bool = True) -> None:
    """Add intensity_codes to a proposal, unless they are the places in the protocol."""
    codes, counts = list(levels), list(levels.values()) if weighed else None
    if protocol is None or protocol.size == len(codes):
        order = order_of(list(map(str, codes)), counts, protocol, sides_of(protocol)["key"])
        if (codes := [codes[place] for place in order.places]) != list(range(len(codes))):
            doubt = "" if order.settled else ", which the counts do not confirm"
            proposal.settings["intensity_codes"] = codes, f"guess, {ORDER}{doubt}"


def size_of(found: Found, samples: Samples, protocol: Protocol | None) -> int:
    """The number of intensities, as the protocol or else the counts show it."""
    if protocol:
        return protocol.size
    if parts := found.parts.get("count"):
        if "intensity" in parts[0].axes:
            return parts[0].column.shape[parts[0].axes["intensity"]]
        named = {part.named["intensity"] for part in parts if "intensity" in part.named}
        return len(named or weighed_codes(found, "intensity", samples))
    first, *others = next(own for role, own in found.columns.items() if "error" in role or role == "intensity")
    if others:
        return 1 + len(others)
    coded = len(weighed_codes(found, "intensity", samples))
    if found.layout in ("long", "events") or len(first.shape) < (2 if found.layout == "labelled" else 1):
        return coded
    sizes = [size for axis, size in enumerate(first.shape) if 2 <= size <= MOST_INTENSITIES and axis != first.row_axis]
    return coded if coded in sizes else 3 if 3 in sizes else min(sizes, default=0)


def _propose_transpose(found: Found, size: int, proposal: Proposal) -> None:
    for column in (column for role in PER_BASIS for column in found.columns.get(role, [])):
        if column.shape == (size, size) and not (column.axes or column.row_axis is not None):
            across = spread_along(column, 0) > spread_along(column, 1)
            if across or not column.as_written:
                proposal.settings["transpose"] = across, f"guess: each row is {_ROW[across]}"
            return


def axes_of(column: Column, protocol: Protocol | None) -> list[str] | None:
    """The dimensions of an array that names none, where its shape shows them."""
    size = protocol.size if protocol else 3
    if any(axis.name for axis in column.axes) or len(column.shape) not in (2, 3) or size == 2:
        return None
    names = ["basis" if length == 2 else "intensity" if length == size else "record" for length in column.shape]
    if names.count("intensity") == 2 and "basis" in names:  # k records
        names[min(np.flatnonzero(np.array(column.shape) == size), key=partial(spread_along, column))] = "record"
    elif len(names) == 3 and names[0] == "basis" and "record" not in names:
        names[0] = "record"  # two records, which nearly always come first
    return names if len(set(names)) == len(names) and {"basis", "intensity"} <= set(names) else None
