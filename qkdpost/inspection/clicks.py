"""Guessing which of a lab's codes are states and detectors of which basis, and which are other outcomes."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import permutations, product
from typing import Any

from qkdpost.config import BASES, Protocol
from qkdpost.inspection.meanings import sides_of
from qkdpost.inspection.proposal import Proposal
from qkdpost.inspection.rivals import Undecided
from qkdpost.intake.layouts.found import listed
from qkdpost.model.vocabulary import detectors_in, outcome_in, words_of

Pairs = Counter[tuple[Any, Any]]
"""Counts by the code of the sent state and that of the outcome."""
ByBasis = dict[str, list[Any]]

Z_STATES = [pair.split(",") for pair in "h,v e,l early,late z0,z1 0z,1z z+,z- 0,1 0,90".split()]
X_STATES = [pair.split(",") for pair in "d,a +,- p,m plus,minus x0,x1 0x,1x x+,x- r,l 45,135 45,-45 +45,-45".split()]
"""The usual names of each basis's two states."""
_NO_CLICK = re.compile(r"none|no ?(clicks?|dets?|detections?)|nothing|lost|undetected|missed|nc")
_SENT = re.compile(r"((n|num|total) ?)?(sent|pulses|emitted|prepared)( sent| pulses)?")
_DECORATION = re.compile(r"^(det(ector)?|spad|apd|snspd|bob|d(?=[_ ]))[_ ]?(?=.)")
_MOST_ERRORS = 0.2
"""A pairing of states into bases is plausible only with fewer errors than this. Wrong ones give a third or more."""


def _spelt(code: Any) -> str:
    return _DECORATION.sub("", str(code).casefold().strip("|<>⟩°").replace("−", "-"))


def state_pairs(codes: Sequence[Any]) -> ByBasis | None:
    """Three or four codes as the states of each basis, if they have the usual names."""
    spelt = {_spelt(code): code for code in codes}
    for z, x in product(Z_STATES, X_STATES):
        if spelt.keys() <= {*z, *x} and len(spelt) == len(codes) >= 3 and len({*z, *x}) == 4:
            return {basis: [spelt[state] for state in own if state in spelt] for basis, own in (("Z", z), ("X", x))}
    return None


def worded_kind(code: Any) -> str | None:
    """The key of [input] detector_codes under which a code belongs, if its words say so."""
    phrase = " ".join(words_of(str(code)))
    if kind := outcome_in(str(code), clicks=True):
        return {"cross_clicks": "cross", "double": "double"}.get(kind)
    return "no_click" if _NO_CLICK.fullmatch(phrase) else "sent" if _SENT.fullmatch(phrase) else None


def single_detectors(codes: Sequence[Any]) -> list[Any]:
    """The codes that are neither words for another outcome, nor made of several others."""
    plain = [code for code in codes if not worded_kind(code)]
    texts = [code for code in plain if isinstance(code, str)]
    return [c for c in plain if c not in texts or len(detectors_in(c, [o for o in texts if o != c])) < 2]


def propose_clicks(pairs: Pairs, protocol: Protocol | None, proposal: Proposal) -> None:
    """Add state_codes and detector_codes to a proposal. Raises Undecided if the codes are not those of BB84."""
    sent = list(dict.fromkeys(state for state, _ in pairs))
    outcomes = list(dict.fromkeys(click for _, click in pairs))
    singles = single_detectors(outcomes)
    used = [state for state in sent if any(pairs[state, click] for click in singles)]
    if len(used) not in (3, 4) or len(sent) > 4 or len(singles) != 4:
        raise Undecided(
            f"it seems to have counts for the states {listed(list(map(str, sent)))} and the detectors "
            f"{listed(list(map(str, singles)))}, and qkdpost takes three or four states and four detectors. Say which "
            "is which in [input] state_codes and detector_codes."
        )
    states, detectors, why = state_pairs(sent), state_pairs(singles), "guess: the states' usual names"
    if not (states and detectors):
        states, detectors, why = _by_counts(pairs, used, singles, protocol, states or {}, detectors or {})
        for codes in states.values():
            codes += [state for state in sent if state not in used][: 2 - len(codes)]
    for basis, codes in states.items():  # a basis's only state is its bit 0, and so is that state's detector
        if len(own := [state for state in codes if state in used]) == 1:
            codes.sort(key=lambda state: state not in own)
            detectors[basis].sort(key=lambda click: -pairs[own[0], click])
            proposal.one_state = basis
    proposal.settings["state_codes"] = states, why
    others = other_codes([code for code in outcomes if code not in singles], detectors)
    if others or detectors != states:
        alone = "guess: a detector's count must be of its clicks alone, without the cross clicks"
        proposal.settings["detector_codes"] = (detectors if detectors != states else {}) | others, alone


def side_in(row: Mapping[str, Any], party: str) -> Any:
    """One party's code in a row: its state, a word such as "cross", or its basis and bit as one code such as Z0."""
    if f"{party}_state" in row:
        return row[f"{party}_state"]
    basis, bit = row.get(f"{party}_basis", row.get("basis")), row.get(f"{party}_bit")
    words = [code for code in (basis, bit) if isinstance(code, str) and worded_kind(code)]
    return words[0] if words else None if basis is None else f"{basis}{bit or 0}"


def propose_sides(pairs: Pairs, roles: Collection[str], protocol: Protocol | None, proposal: Proposal) -> None:
    """As `propose_clicks`, for pairs from `side_in`. A party that has a basis and a bit needs no codes for them."""
    if "alice_state" in roles or "bob_state" in roles:
        propose_clicks(pairs, protocol, proposal)
    if "alice_state" not in roles:
        states, _ = proposal.settings.pop("state_codes", ({}, ""))
        if states:
            detectors, why = proposal.settings.get("detector_codes", ({}, "guess"))
            proposal.settings["detector_codes"] = states | detectors, why
    if "bob_state" not in roles:
        proposal.settings.pop("detector_codes", None)
        if others := other_codes([click for click in dict.fromkeys(c for _, c in pairs) if worded_kind(click)], {}):
            proposal.settings["detector_codes"] = others, "guess"


def other_codes(codes: Sequence[Any], detectors: ByBasis) -> ByBasis:
    """Codes that are not one detector's, by their key in [input] detector_codes."""
    arms = {str(code): basis for basis, own in detectors.items() for code in own}
    kinds: ByBasis = {}
    for code in codes:
        both_arms = len({arms[part] for part in detectors_in(str(code), list(arms))}) > 1
        kinds.setdefault(worded_kind(code) or ("cross" if both_arms else "double"), []).append(code)
    return kinds


def _by_counts(
    pairs: Pairs, sent: list[Any], singles: list[Any], protocol: Protocol | None, states: ByBasis, detectors: ByBasis
) -> tuple[ByBasis, ByBasis, str]:
    """The pairing with the fewest errors. Where one side has the usual names, those say which basis is which."""
    key, test = (sides_of(protocol)[side] for side in ("key", "test"))

    def orders(codes: list[Any], named: ByBasis) -> list[tuple[Any, ...]]:
        if not named:
            return list(permutations([*codes, None][:4]))
        return [tuple(code for basis in (key, test) for code in [*named[basis], None][:2])]

    def rank(order: tuple[tuple[Any, ...], tuple[Any, ...]]) -> tuple[Any, ...]:
        own, clicks = order
        rows = [(pairs[state, clicks[n]], pairs[state, clicks[n ^ 1]]) for n, state in enumerate(own) if state in sent]
        errors = max(wrong / (right + wrong) if right else 1 for right, wrong in rows)
        key_bits = sum(pairs[state, click] for state in own[:2] for click in clicks[:2])
        return errors, None in own[:2], own[0] is None or own[2] is None, -key_bits

    best = min(product(orders(sent, states), orders(singles, detectors)), key=rank)
    if rank(best)[0] > _MOST_ERRORS:
        raise Undecided(
            "no pairing of its states and detectors into two bases has few errors. Say which is which in [input] "
            "state_codes and detector_codes."
        )
    paired = ({key: own[:2], test: own[2:]} for own in best)
    found: list[ByBasis] = [
        {basis: [code for code in own[basis] if code is not None] for basis in BASES[::-1]} for own in paired
    ]
    why = "guess: a basis's states are seldom taken for each other"
    return found[0], found[1], why + ("" if states or detectors else ", and the commoner pair makes the key")
