"""Guessing [input.names] where each name says its own basis: a wide table, or an array for each counter."""

import re
from collections import defaultdict

import numpy as np

from qkdpost.config.protocol import BASES, MOST_INTENSITIES, Basis, Protocol
from qkdpost.inspection.meanings import UNNAMED_DOUBT, UNSIFTED_DOUBT, Meaning, meaning_of, sides_of
from qkdpost.inspection.ordering import order_of
from qkdpost.inspection.proposal import Proposal
from qkdpost.inspection.rivals import Candidate, Undecided, most_errors, question_of_detections, refuse_sampled
from qkdpost.inspection.samples import Named, Samples
from qkdpost.intake.layouts.cells import is_vector
from qkdpost.intake.layouts.found import listed
from qkdpost.model.table import Column
from qkdpost.model.vocabulary import words_of

_BASIS_PAIRS = (("time", "phase"), ("data", "monitor"), ("linear", "circular"))
"""Words that name the key basis and the test basis only together."""


def settled_meanings(columns: Named, samples: Samples) -> dict[str, Meaning]:
    """What some columns mean, once their values and each other's names have settled the papers' letters."""
    meanings = {name: meaning_of(name) for name in columns}
    has_small_n = any(m.counter == "detections" and m.doubt <= 1 and not m.capital for m in meanings.values())
    for name, own in meanings.items():
        if own.counter == "detections" and own.capital and own.doubt == 1 and has_small_n:
            meanings[name] = own._replace(counter="sent")
        elif own.counter == "errors" and samples.are_fractions(columns[name]) and (own.doubt == 2 or not own.level):
            meanings[name] = own._replace(counter="error_rate", doubt=own.doubt + 1)
    return meanings


def guess_wide(columns: Named, samples: Samples, protocol: Protocol | None) -> Proposal:
    """A proposal for one group's columns, by their names within it. It has no names unless every counter is found."""
    if (proposal := _guess_named(columns, samples, protocol)).names:
        return proposal
    words = {word for name in columns for word in words_of(name)}
    for key, test in filter(words.issuperset, _BASIS_PAIRS):
        theirs = {_replaced(_replaced(name, key, "Key"), test, "Test"): name for name in columns}
        found = _guess_named({plain: columns[name] for plain, name in theirs.items()}, samples, protocol)
        if found.names and not found.open_names and len(theirs) == len(columns):
            for ours, names in found.names.items():
                found.names[ours] = [theirs[n] for n in names] if isinstance(names, list) else theirs[names]
            return found
    return proposal


def _replaced(name: str, word: str, other: str) -> str:
    """A name with another word for one of its own, unless it says X or Z."""
    has_word = word in words_of(name) and meaning_of(name).basis not in BASES
    return re.sub(word, other, name, flags=re.IGNORECASE) if has_word else name


def _guess_named(columns: Named, samples: Samples, protocol: Protocol | None) -> Proposal:
    columns = {name: column for name, column in columns.items() if meaning_of(name).basis}
    numeric = {name: c for name, c in columns.items() if c.kind != "text" or not np.isnan(samples.numbers(c)).all()}
    proposal = _guess(numeric, samples, protocol)
    if proposal.names or len(numeric) in (len(columns), 0):
        return proposal
    # A count may have been mistyped. The trial will then name its cell.
    worded = {n: c for n, c in columns.items() if n in numeric or _may_be_a_count(n, c, samples)}
    return _guess(worded, samples, protocol)


def _may_be_a_count(name: str, column: Column, samples: Samples) -> bool:
    return meaning_of(name).doubt < UNNAMED_DOUBT and len(samples.distinct(column)) <= 1


def _guess(columns: Named, samples: Samples, protocol: Protocol | None) -> Proposal:
    proposal = Proposal()
    sides, meanings = sides_of(protocol), settled_meanings(columns, samples)
    kinds: dict[Basis, dict[str, dict[str, Meaning]]] = {basis: defaultdict(dict) for basis in BASES}
    for name, meaning in meanings.items():
        if meaning.counter:
            kinds[sides[meaning.basis]][meaning.counter][name] = meaning
    for basis in BASES:
        families = {counter: _families(said, columns, samples, protocol) for counter, said in kinds[basis].items()}
        own = {counter: found for counter, found in families.items() if found}
        if "correct" in own and "errors" in own and own.get("detections", own["correct"])[0].doubt[0] >= UNSIFTED_DOUBT:
            own.pop("detections", None)  # clicks may be unsifted, but right and wrong ones cannot be
        first = next((counter for counter in ("detections", "correct") if counter in own), None)
        second = next((counter for counter in ("errors", "error_rate") if counter in own), None)
        if first is None or second is None:
            return Proposal()
        levels: list[tuple[str, ...]] = []
        for counter in (first, second, *(["sent"] if "sent" in own else [])):
            ours, (best, *rivals) = f"{basis}.{counter}", own[counter]
            if rivals and rivals[0].doubt == best.doubt and counter != "sent":
                raise Undecided(f"{listed([best.names[0], rivals[0].names[0]])} could each be {ours}")
            if counter == "errors":
                best = most_errors(own[counter], own[first][0].total)
                rivals = [family for family in own[counter] if family is not best]
            elif counter == "detections":
                errors = own["errors"][0].total if "errors" in own else 0
                if question := question_of_detections(own[counter], errors):
                    proposal.open_names[ours] = question
            if counter == second:
                refuse_sampled(best.names[0], own[first][0].names[0])
            names, remarks = best.names, []
            if len(names) > 1 and sorted(levels) == sorted(map(_level, names)):
                names = sorted(names, key=lambda name: levels.index(_level(name)))
            elif len(names) > 1:
                counts = None if counter == "error_rate" else [samples.total(columns[name]) for name in names]
                order = order_of(names, counts, protocol, basis)
                names = [names[place] for place in order.places]
                levels = levels or list(map(_level, names))
                remarks += [] if order.settled else ["which the counts do not confirm"]
            if counter == "detections" and best.doubt[0] >= UNSIFTED_DOUBT:
                remarks.append("right only if these are sifted")
            elif rivals and counter != "sent":
                remarks.append(f"and not {listed([rivals[0].names[0]])}")
            proposal.names[ours], proposal.remarks[ours] = names if len(names) > 1 else names[0], ", ".join(remarks)
            proposal.names_the_key |= meanings[names[0]].basis in ("key", "test")
    sizes = {len(names) for names in proposal.names.values() if isinstance(names, list)}
    return proposal if len(sizes) < 2 else Proposal()


def _level(name: str) -> tuple[str, ...]:
    return meaning_of(name).level or meaning_of(name).rest


def _families(
    meanings: dict[str, Meaning], columns: Named, samples: Samples, protocol: Protocol | None
) -> list[Candidate]:
    """The complete families among the names of one counter, the likeliest first. A total belongs to none."""
    sizes = [protocol.size] if protocol else range(2, MOST_INTENSITIES + 1)
    alike: dict[tuple[int, tuple[str, ...]], list[str]] = defaultdict(list)
    loose: dict[int, list[str]] = defaultdict(list)
    arrays = []

    def candidate(names: list[str], doubt: int, extra_words: int) -> Candidate:
        return Candidate(names, sum(samples.total(columns[name]) for name in names), (doubt, extra_words))

    for name, meaning in meanings.items():
        column = columns[name]
        across = [n for axis, n in enumerate(column.shape) if axis != column.row_axis]
        if is_vector(column) and meaning.level:
            alike[meaning.doubt, meaning.rest].append(name)
        if is_vector(column):
            loose[meaning.doubt].append(name)
        if len(column.shape) <= 2 and any(size in sizes for size in across):
            arrays.append(candidate([name], meaning.doubt, len(meaning.rest) + len(meaning.level)))

    def less_totals(names: list[str]) -> list[str]:
        if len(names) > MOST_INTENSITIES + 1 or (protocol and len(names) == protocol.size):
            return names
        among = [columns[name] for name in names]
        return [name for name in names if not samples.sums_the_others(columns[name], among)]

    def complete(names: list[str]) -> bool:
        return len(names) in sizes and len(set(map(_level, names))) == len(names) and all(map(_level, names))

    found = [candidate(n, d, len(rest)) for (d, rest), names in alike.items() if complete(n := less_totals(names))]
    found += [family for family in arrays if not any(family.names[0] in other.names for other in found)]
    # Words that are new to us, such as A, B and C, may still tell the intensities apart.
    named = {doubt: less_totals(names) for doubt, names in loose.items() if doubt < UNNAMED_DOUBT}
    # Beside each interval's own counts, their running totals say nothing new.
    found = [
        family
        for family in found
        if not any(samples.accumulates(columns[family.names[0]], columns[name]) for f in found for name in f.names)
    ]
    found = found or [candidate(names, doubt, 0) for doubt, names in named.items() if complete(names)]
    return sorted(found, key=lambda family: (family.doubt, family.names))
