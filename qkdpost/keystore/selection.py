"""Naming some of a store's keys, so that both sides mean the same ones.

Every run numbers its blocks from 0, so in a store that has served several, a number may stand for several keys. An
exact name adds the start of the result's id, as in 1@ca5f377b. A range of exact names follows the order of the tickets.
"""

import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from qkdpost.keystore.entries import KeyEntry, named_blocks
from qkdpost.support.errors import InputError, shown

Blocks = Container[int] | str
"""Block numbers, or a list as the command line takes it."""

_NAME = r"(\d{1,18})(?:@([0-9a-f]{4,64}))?"
_ITEM = re.compile(rf"\s*{_NAME}(?:-{_NAME})?\s*")
_ID_DIGITS = 8
_LISTED = 6


class Selection(NamedTuple):
    """Some keys, in the order of their tickets."""

    entries: list[KeyEntry]
    exact: list[KeyEntry]
    """Those among them that were given by exact names."""


def exact_name(entry: KeyEntry) -> str:
    """What names this key and no other, on both sides."""
    return f"{entry.block}@{entry.id[:_ID_DIGITS]}"


def selected(entries: Sequence[KeyEntry], blocks: Blocks) -> Selection:
    """The keys that `blocks` names among all of a store's. Raises InputError if it could mean others too."""
    exact: list[KeyEntry] = []
    if isinstance(blocks, str):
        numbers, exact = _parsed(blocks, entries)
        numbered = [entry for entry in entries if any(entry.block in part for part in numbers)]
    else:
        numbered = [entry for entry in entries if entry.block in blocks]
    for block, keys in Counter(entry.block for entry in numbered).items():
        if keys > 1:
            rivals = [f"{exact_name(entry)} ({entry.status})" for entry in numbered if entry.block == block]
            raise InputError(
                f"Block {block} is ambiguous: the store has served several runs, and has {', '.join(rivals[:_LISTED])}"
                f"{' and more' * (len(rivals) > _LISTED)}. Nothing was changed. Give exact names like those, which "
                "are the block and the start of the id that `qkdpost keys list` shows."
            )
    ids = {entry.id for entry in numbered + exact}
    return Selection([entry for entry in entries if entry.id in ids], exact)


def _parsed(text: str, entries: Sequence[KeyEntry]) -> tuple[list[range], list[KeyEntry]]:
    """A list's ranges of numbers, and the keys that it gives by exact names."""
    numbers, exact = [], []
    for item in text.split(","):
        match = _ITEM.fullmatch(item)
        first, first_id, last, last_id = match.groups() if match else ("1", None, "0", None)
        if first_id and (last_id or not last):
            exact += _between(
                _named(entries, first, first_id), _named(entries, last or first, last_id or first_id), entries
            )
        elif first_id or last_id or not (part := range(int(first), int(last or first) + 1)):
            raise InputError(f"{shown(text)} is not a list of blocks, such as 7, 0-4,6 or 0@ca5f377b-4@91ab33c0.")
        else:
            numbers.append(part)
    return numbers, exact


def _named(entries: Sequence[KeyEntry], block: str, start_of_id: str) -> KeyEntry:
    found = [entry for entry in entries if entry.block == int(block) and entry.id.startswith(start_of_id)]
    if len(found) != 1:
        fault = "is ambiguous: give more of its id" if found else "is not in this store"
        raise InputError(f"The key {block}@{start_of_id} {fault}. Nothing was changed.")
    return found[0]


def _between(first: KeyEntry, last: KeyEntry, entries: Sequence[KeyEntry]) -> list[KeyEntry]:
    """All the tickets from one to another. If one of them is missing here, the two sides would mean different keys."""
    found = [entry for entry in entries if entry.sender == first.sender and first.serial <= entry.serial <= last.serial]
    names = f"{exact_name(first)}-{exact_name(last)}"
    if last not in found:
        raise InputError(f"{names} does not follow the order of the tickets. Nothing was changed.")
    if len(found) != last.serial - first.serial + 1:
        raise InputError(f"This store has not had all the tickets of {names} yet. Nothing was changed.")
    return found


def list_of(chosen: Sequence[KeyEntry], entries: Iterable[KeyEntry]) -> str:
    """The list that selects exactly some keys of a store: by their numbers, if none of those is ambiguous."""
    keys = Counter(entry.block for entry in entries)
    if all(keys[entry.block] == 1 for entry in chosen):
        return named_blocks(entry.block for entry in chosen).partition(" ")[2].replace(" ", "")
    # Along consecutive tickets, a ticket's serial less its place in the list stays the same.
    stretches = groupby(enumerate(chosen), lambda pair: (pair[1].sender, pair[1].serial - pair[0]))
    names = ([exact_name(entry) for _, entry in stretch] for _, stretch in stretches)
    return ",".join(own[0] if len(own) == 1 else f"{own[0]}-{own[-1]}" for own in names)
