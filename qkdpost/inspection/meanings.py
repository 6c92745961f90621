"""What the words of a lab's name probably say: a basis, a counter and an intensity."""

import re
from functools import lru_cache
from typing import NamedTuple

from qkdpost.config import BASES, Basis, Protocol
from qkdpost.model.vocabulary import cased_words_of, names_leakage, sifting_in, statement_in, words_of


def _table(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


_BASES = _table(
    X="x xx da ad diag diagonal hadamard",
    Z="z zz hv rect rectilinear computational",
    key="key keygen schlüssel clé clave",
    test="test testing check monitor monitoring pe paramest estimation",
    crossed="xz zx y",
)
_COUNTERS = {
    "error_rate": ("qber qbers ber errorrate fehlerrate",),
    "errors": (
        "errors error err errs erroneous wrong bad incorrect false flips flipped mismatch mismatches mismatched "
        "fehler falsch erreurs errores errori",
        "m",
        "e",
    ),
    "correct": ("correct right good ok richtig",),
    "sent": ("sent pulses pulse emitted tx prepared transmitted gesendet",),
    "detections": (
        "sifted sift sifting matched matching gesiebt tamisés",
        "n det dets detected detection detections détections detektionen detecciones",
        "count counts coincidences cnt cts events bits num anzahl cuentas comptes conteggi",
        "clicks click hits received rx klicks",
    ),
}
"""Each counter's words, the surest first. Where a name has words of two, the earlier counter holds: n_err is errors."""
_COUNTER_OF = {
    word: (name, doubt) for name, tiers in _COUNTERS.items() for doubt, t in enumerate(tiers) for word in t.split()
}
UNSIFTED_DOUBT = 3
UNNAMED_DOUBT = 4
_RATES = frozenset("rate rates ratio fraction frac percent pct".split())
_NO_COUNTS = frozenset(
    "gain gains q yield hz khz cps prob probability std sigma uncertainty phase secret secure".split()
)
LEVEL_RANKS = {
    **dict.fromkeys(
        "signal signals signaux señal segnale 信号 信号态 sig sgn s mu u high hi bright strong".split(), (0, 0)
    ),
    **dict.fromkeys("decoy decoys leurre señuelo köder 诱骗 诱骗态 dec dcy d nu mid med medium".split(), (1, 1)),
    **dict.fromkeys("weak w low lo dim v".split(), (1, 2)),
    **dict.fromkeys("vacuum vac vakuum vide vacío vuoto 真空 真空态 omega o zero dark off empty".split(), (2, 2)),
}
"""From the brightest down, the first and the last place that each word can mean."""
_ROLES = _table(
    basis="basis bases base bas",
    intensity="intensity intensities int mu level decoy class intensität intensité intensidad intensità setting",
    state="state states pol polarisation polarization symbol detector channel",
    record="record rec interval frame run block step sample acq acquisition round window",
    time="t ts time timestamp seconds zeit date datetime",
    bit="bit bits value val outcome result key",
    alice="alice a tx sender sent prepared",
    bob="bob b rx receiver measured detected received",
)
_KNOWN = {*_BASES, *_COUNTER_OF, *LEVEL_RANKS}
_PIECES = _KNOWN - {"pe", "ad", "da", "y", "o", "lo", "hi", "ber"}
"""The words that may be run together. The others would split ordinary ones, such as "number"."""
_LONGEST_WORD = 24


class Meaning(NamedTuple):
    basis: str | None
    """X, Z, key or test."""
    counter: str | None
    """None for a name that plainly counts nothing."""
    doubt: int
    """0 for the plainest word for that counter."""
    level: tuple[str, ...]
    """The words and numbers that may name an intensity."""
    rest: tuple[str, ...]
    capital: bool
    """Whether it has the papers' N, which beside an n means pulses."""


def _pieces(word: str, most: int = 4) -> list[str] | None:
    """A word such as nZsig as the fewest known ones."""
    if word.casefold() in _PIECES:
        return [word]
    splits = [
        [word[:cut], *tail]
        for cut in range(1, len(word) if most > 1 else 0)
        if word[:cut].casefold() in _PIECES and (tail := _pieces(word[cut:], most - 1))
    ]
    return min(splits, key=len, default=None)


def _split(word: str) -> list[str]:
    """Its pieces, if each says another thing: "mxs" has three, but "men" and "seen" are words."""
    pieces = (_pieces(word) if len(word) <= _LONGEST_WORD and sifting_in(word) != "before" else None) or [word]
    kinds = [(piece in _BASES, piece in LEVEL_RANKS) for piece in map(str.casefold, pieces)]
    if len(pieces) > 3 and not kinds.count((True, False)) == kinds.count((False, True)) == 1:
        return [word]  # nerrzs has one basis and one level, but "checksum" has not
    long_words = sum(len(piece) > 2 for piece in pieces)
    return pieces if len(set(kinds)) == len(kinds) or long_words else [word]


@lru_cache(maxsize=2**12)
def meaning_of(name: str) -> Meaning:
    cased = [piece for word in cased_words_of(name) for piece in _split(word)]
    words = [word.casefold() for word in cased]
    bases = {_BASES[word] for word in words if word in _BASES}
    bases = bases - {"key", "test"} or bases
    level = [word for word in words if word in LEVEL_RANKS or word[0].isdigit()]
    if len(level) > 1 and "mu" in level:  # mu_decoy and mu2 are not the signal
        level.remove("mu")
    named = [_COUNTER_OF[word] for word in words if word in _COUNTER_OF]
    counter: str | None
    ranked = sorted(named, key=lambda pair: (list(_COUNTERS).index(pair[0]), pair[1]))
    counter, doubt = ranked[0] if ranked else ("detections", UNNAMED_DOUBT)
    if counter == "detections" and (sifting := sifting_in(name)):
        doubt = UNSIFTED_DOUBT if sifting == "before" else 0
    if not _RATES.isdisjoint(words) or "%" in name:
        counter, doubt = ("error_rate", doubt) if counter in ("errors", "error_rate") else (None, 0)
    if not _NO_COUNTS.isdisjoint(words) or names_leakage(name) or re.search(r"(?i)/ ?s(ec)?\b[\])]|per.?s", name):
        counter = None
    if not named and (said := statement_in(name)) and (said.setting == "probabilities" or "mu" not in words):
        counter = None
    rest = [word for word in words if not (word in _KNOWN or word in level)]
    basis = bases.pop() if len(bases) == 1 and "crossed" not in bases else None
    return Meaning(basis, counter, doubt, tuple(level), tuple(rest), "N" in cased)


def sides_of(protocol: Protocol | None) -> dict[str | None, Basis]:
    """The basis that each of a Meaning's stands for."""
    key, test = (protocol.key, protocol.test_basis) if protocol else BASES
    return {"key": key, "test": test, key: key, test: test}


def roles_of(name: str) -> set[str]:
    """What a column of a long table or of events may be, going by its name."""
    return {_ROLES[word] for word in words_of(name) if word in _ROLES}


def says_a_part(name: str) -> bool:
    """Whether a name is that of a basis, of a level or of both, and so of only a part of a record."""
    meaning = meaning_of(name)
    both = meaning.basis and meaning.doubt == UNNAMED_DOUBT and not meaning.rest
    return bool(both) or says_only(name, "level") or says_only(name, "basis")


def says_only(name: str, what: str) -> bool:
    """Whether a name is that of a "basis" or of a "level", and of nothing that is counted."""
    meaning = meaning_of(name)
    if meaning.doubt != UNNAMED_DOUBT or set(meaning.rest) - {"basis", "state", "states", "intensity"}:
        return False
    if what == "basis":
        return meaning.basis is not None and not meaning.level
    return meaning.basis is None and any(word in LEVEL_RANKS for word in words_of(name))
