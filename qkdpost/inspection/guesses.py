"""What a lab's names probably mean. Only `inspect` guesses, and it says so."""

import re
from collections import defaultdict
from collections.abc import Sequence

from qkdpost.config.input import NAMES
from qkdpost.model.table import plain_name

_WORDS = {
    "errors": "m e err errs error errors wrong bad incorrect false fehler falsch",
    "correct": "ok correct right good richtig",
    "sent": "sent pulses pulse emitted tx prepared gesendet",
    "basis": "basis bases base bas pol polarisation polarization",
    "intensity": "intensity intensities int mu level state decoy class intensität",
    "detections": "n det dets detected detection detections clicks click sifted hits counts total",
    "record": "record rec interval frame run block step sample",
    "time": "t time timestamp seconds zeit",
    "bit": "bit bits value val outcome result key",
    "alice": "alice a tx sender",
    "bob": "bob b rx receiver",
    "rate": "rate rates qber gain hz cps ratio prob probability",
}
_LEVELS = ("signal sig s mu u high", "decoy dec d nu weak w low", "vacuum vac v omega zero dark")


def _words(name: str) -> list[str]:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[XZ])(?=[A-Z]?[a-z]{2})|(?<=[A-Za-z])(?=\d)", " ", name[:200])
    name = re.sub(r"(?i)(?<![a-z])([nme])([xz])(?![a-z])", r"\1 \2", name)
    return re.findall(r"[^\W_]+", name.replace("µ", "mu").replace("μ", "mu").replace("ν", "nu"))


def _meanings(name: str) -> set[str]:
    words = {word.casefold() for word in _words(name)}
    return {meaning for meaning, spellings in _WORDS.items() if words.intersection(spellings.split())}


def brightness_rank(name: str) -> int:
    """0 for what sounds like the signal, then the decoy and the vacuum. A name that says nothing is in the middle."""
    words = {word.casefold() for word in _words(name)}
    return next((rank for rank, spellings in enumerate(_LEVELS) if words.intersection(spellings.split())), 1)


def guess_names(theirs: Sequence[str]) -> dict[str, str | list[str]]:
    """An [input.names] table for the columns of one group."""
    names = _per_basis(theirs) or _per_row(theirs)
    taken = {name for value in names.values() for name in ([value] if isinstance(value, str) else value)}
    for name in theirs:
        if name not in taken and "leak" in name.casefold():
            names.setdefault("leaked_bits", name)
        elif name not in taken and "time" in _meanings(name):
            names.setdefault("time", name)
    present = {plain_name(name) for name in theirs}
    return {ours: name for ours, name in names.items() if isinstance(name, list) or plain_name(ours) not in present}


def _per_basis(theirs: Sequence[str]) -> dict[str, str | list[str]]:
    groups: dict[str, list[str]] = defaultdict(list)
    for name in theirs:
        words, meanings = _words(name), _meanings(name)
        bases = {word.upper() for word in words} & {"X", "Z"}
        if len(bases) == 1 and "rate" not in meanings:
            counter = next((kind for kind in ("errors", "correct", "sent") if kind in meanings), "detections")
            if "N" in words and name.replace("N", "n") in theirs:  # the papers' N, beside their n
                counter = "sent"
            groups[f"{bases.pop()}.{counter}"].append(name)
    for basis in "XZ":
        if f"{basis}.detections" in groups:
            groups.pop(f"{basis}.correct", None)
    return {
        ours: columns[0] if len(columns) == 1 else sorted(columns, key=brightness_rank)
        for ours in NAMES
        if (columns := groups.get(ours))
    }


def _per_row(theirs: Sequence[str]) -> dict[str, str | list[str]]:
    names: dict[str, str] = {}
    known = {plain_name(ours): ours for ours in NAMES}
    for name in sorted(theirs, key=lambda name: plain_name(name) not in known):
        meanings = _meanings(name)
        if meanings & {"detections", "errors", "sent", "correct"}:  # errors_decoy counts errors, and names no intensity
            meanings -= {"intensity"}
        party = next((party for party in ("alice", "bob") if party in meanings), None)
        if plain_name(name) in known:
            names.setdefault(known[plain_name(name)], name)
        elif party and (what := next((what for what in ("basis", "bit") if what in meanings), None)):
            names.setdefault(f"{party}_{what}", name)
        elif "rate" not in meanings and (ours := next((n for n in _WORDS if n in meanings and n in NAMES), None)):
            names.setdefault(ours, name)
    if "error" in names and "errors" not in names and "detections" in names:
        names.setdefault("count", names.pop("detections"))
    if "errors" in names and not names.keys() & {"detections", "correct"}:
        names.setdefault("error", names.pop("errors"))
    if "detections" in names:
        names.pop("correct", None)
    if not names.keys() & {"errors", "count"}:  # events
        names = {ours: name for ours, name in names.items() if ours not in ("record", "sent", "detections")}
    return dict(names)
