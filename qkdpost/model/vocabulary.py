"""The field's names for leakage and for a source's settings.

These never decide how counts are read. They only keep a figure that could shorten the key from being passed over.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from qkdpost.config.protocol import BASES, Basis

Level = Literal["signal", "decoy", "vacuum"]

_GREEK = str.maketrans({"µ": " mu ", "μ": " mu ", "ν": " nu ", "ω": " omega ", "λ": " lambda ", "ℓ": " l "})
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])")
_LONGEST_NAME = 200
_LONGEST_PATH = 2**13

_DISCLOSURE = re.compile(r"syndrome|^synd|parit(y|ies)|disclos|revealed|exposed|bitsexchanged|exchangedbits")
_CORRECTION = r"(ec|ecc|ir|errorcorrection|reconciliation|recon|cascade|ldpc|winnow)"
_AMOUNT = r"(l|n|lambda|lam|bits?|bytes?|cost|len|length|size|info|information|sent|exchanged|used|overhead)"
_CORRECTION_COST = re.compile(rf"{_AMOUNT}+{_CORRECTION}{_AMOUNT}*|{_CORRECTION}{_AMOUNT}*|(fec|correction)bits")
_NO_AMOUNT = frozenset("f eff efficiency eps epsilon time ms seconds ok passed failed error errors matrix".split())
_QUALIFIERS = frozenset("x z key total sum measured actual of in".split())

_INTENSITY = frozenset("intensity intensities mu mus mpn nbar photon photons".split())
_PROBABILITY = frozenset("p pk prob probs probability probabilities".split())
_LEVELS: dict[str, Level] = {
    **dict.fromkeys(("signal", "sig", "s"), "signal"),
    **dict.fromkeys(("decoy", "dec", "d", "nu", "weak"), "decoy"),
    **dict.fromkeys(("vacuum", "vac", "omega"), "vacuum"),
}
_AMBIGUOUS_LEVELS = frozenset("u v w high hi mid low lo".split())
"""v is the decoy of (u, v, w), and the vacuum of (s, d, v)."""
_PER_INTENSITY_RATES = frozenset("qber ber gain gains yield yields rate rates q e ex ez qx qz fraction".split())
_FILLERS = frozenset(
    "mean avg average number numbers per pulse k state states level levels alice source set nominal "
    "measured actual cal calibrated est estimated setpoint mon monitored value tx laser param params parameters "
    "config cfg settings".split()
)
_MOST_LABELLED = 40
"""An object for each basis, outcome and intensity."""
_LABEL_KEYS = frozenset("basis intensity state level name label type setting kind".split())
_UNITS = re.compile(r"%|[(\[](a\.u\.|ph(otons?)?\W(per )?pulse)[)\]]")
_CODING = rf"{_CORRECTION}|fec|reconcil\w*|error correction|shannon|sh|decod\w+|polar|bch|turbo"
_EFF = r"(in)?eff(ic(iency|iencies)?)?|effizienz|efficacité"
_FACTOR = rf"{_EFF}|f|factor|ratio|beta|β|eta|η|xi|ξ"
_RUN_TOGETHER_EFFICIENCY = re.compile(rf"\b((f|{_EFF})({_CORRECTION})|({_CODING})(f|{_EFF}))\b")
_OF_OPTICS = re.compile(r"det\w*|spad|apd|snspd|quantum|coupling|optic\w*|channel|sift\w*|dead|mismatch|n|index|area")
_BESIDE_F = _QUALIFIERS | _FILLERS | set("e q qber factor max real achieved rec corr code".split())
_VARIED = re.compile(r"dist(ances?)?|km|range|loss(es)?|att(n|en|enuation|enuator)?|voa|db|spool|settings?|setpoint")
_BESIDE_VARIED = frozenset(
    "channel ch link line path fibre fiber optical total added extra set nominal length len l d b m in of slant".split()
)
_UNSIFTED = re.compile(r"\b(un|pre|before|not|no) ?sift\w*|\braw\b(?! key)")
_SIFTED = re.compile(r"\b((after|post) ?)?sift\w*|\bkept\b|\b(same|matched|matching) bas[ei]s\b|\bbas[ei]s match\w*")
_COUNTERS = {"correct": re.compile(r"\b(correct|right)\b"), "error_rate": re.compile(r"\bq?ber\b|\berror rate\b")}
_COUNTING = frozenset("n num det dets detected detections count counts clicks bits events raw percent pct".split())
_FOLLOWED = re.compile(
    r"\bn?follow(ed|ers?|ing| ?ups?)|\b(in|within|during) (the )?(hold ?off|dead ?time)|"
    r"\b(hold ?off|dead ?time) (click|count|hit|event|veto|drop|discard)|\b(n|num) hold ?off"
)
_CROSS = re.compile(
    r"\bn?cross(ed|es)?\b(?! (talk|section|corr|check))|\b(cross|multi) ?(click|coinc)|"
    r"\bcross(basis|arm|count|total)|\bboth (arms|bases)|\binter ?(basis|arm)"
)
_NO_OUTCOME = frozenset("ns us ms seconds rate prob probability fraction ratio hz".split())
_RUN_TOGETHER = re.compile(r"^(p|mu)(mu|nu|omega|signal|sig|decoy|dec|vacuum|vac)$")


def cased_words_of(name: str) -> list[str]:
    """A name's words in their own case, split at punctuation, capitals and digits. Greek letters are spelt out."""
    return re.findall(r"\d+\.\d+|[^\W_]+", _WORD_BREAK.sub(" ", name[:_LONGEST_NAME].translate(_GREEK)))


@lru_cache(maxsize=2**12)
def words_of(name: str) -> tuple[str, ...]:
    return tuple(word.casefold() for word in cased_words_of(name))


@lru_cache(maxsize=2**12)
def names_leakage(name: str) -> bool:
    """Whether a name, or a path with slashes, may stand for what error correction disclosed."""
    if "leak" in "".join(words_of(name)):
        return True
    words = " ".join(words_of(name)).replace("error correction", "ec").split()
    phrase = "".join(word for word in words if word not in _QUALIFIERS and word not in _LEVELS and not word.isdigit())
    if _CORRECTION_COST.fullmatch(phrase) or (_DISCLOSURE.search(phrase) and _NO_AMOUNT.isdisjoint(words)):
        return True
    return "/" in name and names_leakage(name[:_LONGEST_NAME].partition("/")[2])


@lru_cache(maxsize=2**12)
def names_efficiency(name: str) -> Literal["surely", "perhaps"] | None:
    """Whether a name is that of the leakage over the Shannon limit.

    f_EC and "Shannon eff." surely are. A bare f or "efficiency" is only if its values suit that.
    """
    words, last = words_of(name), words_of(name.rpartition("/")[2])
    phrase = " ".join(words)
    is_counted = not {"frames", "failures", "rate"}.isdisjoint(last) and not re.search(_EFF, phrase)
    if is_counted or any(map(_OF_OPTICS.fullmatch, last)):
        return None
    if _RUN_TOGETHER_EFFICIENCY.search(phrase) or all(
        re.search(rf"\b({part})\b", phrase) for part in (_CODING, _FACTOR)
    ):
        return "surely"
    parts = ("".join(w for w in words_of(part) if w not in _BESIDE_F and not w.isdigit()) for part in name.split("/"))
    is_bare = re.search(rf"\b({_EFF})\b", phrase) or not {"f", "fe", "feff"}.isdisjoint(parts)
    return "perhaps" if is_bare and not any(map(_OF_OPTICS.fullmatch, words)) else None


@lru_cache(maxsize=2**12)
def names_link_setting(name: str) -> bool:
    """Whether a name is that of what an experiment varies from run to run, such as the distance or the attenuation."""
    words = [word for word in words_of(name) if not word.isdigit()]
    own = [word for word in words if word not in _BESIDE_VARIED]
    if own and all(map(_VARIED.fullmatch, own)):
        return True
    if not own and {"fibre", "fiber", "link", "channel"} & set(words) and {"length", "len"} & set(words):
        return True
    return "/" in name and names_link_setting(name[:_LONGEST_NAME].partition("/")[2])


def bears_on_length(name: str) -> bool:
    """Whether a figure of this name could shorten the key, and so must not be passed over unseen."""
    return bool(statement_in(name) or names_leakage(name) or names_efficiency(name))


@lru_cache(maxsize=2**12)
def outcome_in(name: str, *, clicks: bool = False) -> str | None:
    """followed or cross_clicks, if a name may count one of those. With `clicks`, it is known to stand among detectors,
    and may also be double."""
    words = words_of(name)
    phrase = " ".join(words)
    if _NO_OUTCOME.isdisjoint(words):
        if _FOLLOWED.search(phrase):
            return "followed"
        if _CROSS.search(phrase) or (clicks and re.search(r"\b(multi\w*|coinc\w*|both|triples?)\b", phrase)):
            return "cross_clicks"
    return "double" if clicks and re.search(r"\b(doubles?|double ?clicks?|dbl|dc)\b", phrase) else None


def detectors_in(name: str, detectors: Sequence[str]) -> list[str]:
    """The detectors that a name such as H+D or HD is made of, or none if it has anything else."""
    rest, found = name.strip().casefold(), []
    while rest:
        starts = [code for code in detectors if code not in found and rest.startswith(code.casefold())]
        if not starts:
            return []
        found.append(max(starts, key=len))
        rest = re.sub(r"^\s*(and|[+&,|_])?\s*(?=.)", "", rest[len(found[-1].casefold()) :])
    return found


def restates_leakage(used: Sequence[float], others: Sequence[float], rows: int = 1) -> bool:
    """Whether the totals of some other names, over so many rows, only give the used ones again.

    They may repeat one or the sum, in bits or bytes, or be its parts. One that is at most 1 a row is a share.
    """
    total = sum(used)
    news = [bits for bits in others if bits > rows and bits not in (*used, total) and abs(8 * bits - total) > 8 * rows]
    return not news or sum(news) == total


def sifting_in(name: str) -> Literal["before", "after"] | None:
    """Whether a name says that it counts before sifting or after it."""
    phrase = " ".join(words_of(name))
    if _SIFTED.search(_UNSIFTED.sub("", phrase)):
        return "after"
    return "before" if _UNSIFTED.search(phrase) else None


class Counted(NamedTuple):
    counter: str
    """sifted, correct or error_rate; or for any other name, nothing."""
    of: frozenset[str]
    """Its other words, which say the basis and the intensity."""


@lru_cache(maxsize=2**12)
def counter_in(name: str, *, any_name: bool = False) -> Counted | None:
    """What a name counts, if that can be held against the detections whose other words are the same."""
    phrase, counter = " ".join(words_of(name)), "sifted" if sifting_in(name) == "after" else ""
    for kind, pattern in _COUNTERS.items():
        phrase, found = pattern.subn("", phrase)
        counter = kind if found else counter
    others = frozenset(_SIFTED.sub("", _UNSIFTED.sub("", phrase)).split()) - _COUNTING
    return Counted(counter, others) if counter or any_name else None


class Statement(NamedTuple):
    """What a name says of the source."""

    setting: Literal["intensities", "probabilities"]
    basis: Basis | None = None
    level: Level | None = None
    number: int | None = None
    """As in mu2."""
    single: bool = False
    """Whether the name is that of one intensity, and not of a list of them."""
    mean: float | None = None
    """The intensity that a probability is of, as in p_0.48."""


@lru_cache(maxsize=2**12)
def statement_in(name: str) -> Statement | None:
    """The setting that a name such as mu2, p_decoy or source/intensities states, if it states one."""
    words: list[str] = []
    # The groups above count for as long as they too are about the source.
    for part in reversed(_UNITS.sub("", name[:_LONGEST_PATH]).split("/")):
        own = [piece for word in words_of(part) for piece in _RUN_TOGETHER.sub(r"\1 \2", word).split()]
        if not all(map(_is_about_source, own)):
            if not _PER_INTENSITY_RATES.isdisjoint(own) and not set(words) & (_INTENSITY - {"mu"}):
                return None  # qber/mu is the signal's QBER
            break
        words += own
    present = set(words)
    levels = {_LEVELS[word] for word in present & _LEVELS.keys()}
    number = next((int(word) for word in words if word.isdecimal()), None)
    basis = next((basis for basis in BASES if basis.casefold() in present), None)
    mean = next((float(word) for word in words if "." in word), None)
    single = bool(levels or mean is not None or number is not None or present & _AMBIGUOUS_LEVELS)
    single &= len(levels) < 2  # "intensities (signal, decoy, vacuum)" is a list
    level = levels.pop() if len(levels) == 1 and number is None else None
    if present & _PROBABILITY:
        if "mu" in present and not single:
            level, single = "signal", True
        # pZ is the probability of a basis, and p_d that of a dark count.
        if (basis and not single and present <= {"p", "prob", "probability", "x", "z"}) or present == {"p", "d"}:
            return None
        return Statement("probabilities", basis, level if mean is None else None, number, single, mean)
    if mean is not None:
        return None
    if present & (_INTENSITY - {"photon", "photons"}) or present & {"nu", "omega"} or {"mean", "photon"} <= present:
        return Statement("intensities", basis, level, number, single)
    return None


def _is_about_source(word: str) -> bool:
    known = (_INTENSITY, _PROBABILITY, _LEVELS, _AMBIGUOUS_LEVELS, _FILLERS, ("x", "z"))
    return re.fullmatch(r"\d(\.\d+)?", word) is not None or any(word in words for words in known)


def by_label(value: Any) -> dict[str, Any] | None:
    """A list of objects that each name their own basis or intensity, under labels such as "Z signal"; or None."""
    if not isinstance(value, list) or not 0 < len(value) <= _MOST_LABELLED or set(map(type, value)) != {dict}:
        return None
    labelled = {_label_of(item): item for item in value}
    return labelled if len(labelled) == len(value) and "" not in labelled else None


def _label_of(item: Mapping[str, Any]) -> str:
    texts = [text.strip() for key, text in item.items() if isinstance(text, str) and key.casefold() in _LABEL_KEYS]
    means = [f"{value:g}" for key, value in item.items() if key.casefold() in _INTENSITY and _is_mean(value)]
    return " ".join(texts if any(text.upper() not in BASES for text in texts) else texts + means)


def _is_mean(value: Any) -> bool:
    return isinstance(value, int | float) and 0 <= value <= 10


def fields_of(data: Mapping[Any, Any], above: str = "", depth: int = 16) -> Iterator[tuple[str, Any]]:
    """Each value of a nested mapping, with its path as names joined by slashes."""
    for key, value in data.items():
        if isinstance(value, Mapping) and depth:
            yield from fields_of(value, f"{above}{key}/", depth - 1)
        else:
            yield f"{above}{key}", value
