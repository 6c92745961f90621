"""Guessing which columns give the leakage. In doubt they are all added up, which can only shorten the key."""

from collections.abc import Mapping

from qkdpost.config import BASES
from qkdpost.inspection.meanings import meaning_of
from qkdpost.inspection.samples import Samples
from qkdpost.model.table import NO_RESULT, Column, plain_name
from qkdpost.model.vocabulary import names_leakage, words_of

_NOT_BITS = frozenset("byte bytes kb mb kbit kbits fraction rate ratio per percent current voltage power".split())
_OURS = {"leakedbits", "xleakedbits", "zleakedbits"}
_SIDE_COSTS = frozenset("sample sampled qber estimation pe test verification verify hash tag crc".split())


def leakage_names(columns: Mapping[str, Column], samples: Samples) -> dict[str, list[str]]:
    """The parts of leaked_bits, and of each basis's own where both bases have some."""
    parts = {name: c for name, c in columns.items() if plain_name(name) in _OURS or _counts_leakage(name, c, samples)}
    own = {basis: {name: c for name, c in parts.items() if meaning_of(name).basis == basis} for basis in BASES}
    if not all(own.values()):
        own = {basis: {n: c for n, c in own[basis].items() if plain_name(n) in _OURS} for basis in BASES}
    shared = {name: column for name, column in parts.items() if not any(name in each for each in own.values())}
    groups = {"leaked_bits": shared} | {f"{basis}.leaked_bits": each for basis, each in own.items()}
    return {ours: _without_repeats(group, samples) for ours, group in groups.items() if group}


def _counts_leakage(name: str, column: Column, samples: Samples) -> bool:
    in_bits = names_leakage(name) and _NOT_BITS.isdisjoint(words_of(name))
    has_bits = in_bits and (samples.total(column) >= 1 or NO_RESULT in samples.cells(column))
    return has_bits and not samples.are_fractions(column)


def is_side_cost(name: str) -> bool:
    """Whether a name is that of bits which are disclosed apart from error correction itself."""
    words = set(words_of(name.rpartition("/")[2]))
    return bool(words & _SIDE_COSTS) and not words & {"ec", "total", "all"}


def _without_repeats(parts: Mapping[str, Column], samples: Samples) -> list[str]:
    for name, column in parts.items():
        if samples.sums_the_others(column, list(parts.values())):
            return [name]
    # A record's one figure may stand in each of its rows, or under our name and the lab's.
    one_name = len({name.rpartition("/")[2] for name in parts}) == 1 or not _OURS.isdisjoint(map(plain_name, parts))
    repeated = one_name and len({tuple(samples.cells(column)) for column in parts.values()}) == 1
    return sorted(parts, key=lambda name: plain_name(name) not in _OURS)[: 1 if repeated else None]
