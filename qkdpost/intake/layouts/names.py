"""Finding the group, and the columns in it, that our names stand for."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, product

from qkdpost.config.input import NAMES, PER_RECORD, UNSIFTED, Input
from qkdpost.intake.guards.stated_settings import StatedSettings
from qkdpost.model.table import Column, Table, Where, plain_name
from qkdpost.model.vocabulary import names_leakage, statement_in
from qkdpost.support.errors import InputError
from qkdpost.support.validation import nearest, shown

_LONG_EXTRAS = ("sent", "record", *PER_RECORD)
LAYOUTS: list[tuple[str, tuple[str, ...], tuple[str, ...]]] = [
    *(
        ("native", (f"X.{x}", "X.errors", f"Z.{z}", "Z.errors"), ("X.sent", "Z.sent", "intensity", *PER_RECORD))
        for x, z in product(("detections", "correct"), repeat=2)
    ),
    *(("labelled", (n, "errors"), ("sent", "basis", "intensity", *PER_RECORD)) for n in ("detections", "correct")),
    *(("long", ("basis", "intensity", n, "errors"), _LONG_EXTRAS) for n in ("detections", "correct")),
    ("long", ("basis", "intensity", "error", "count"), _LONG_EXTRAS),
    ("events", ("basis", "intensity", "error"), ()),
    ("events", (*UNSIFTED, "intensity"), ()),
]
"""Each with the names that it needs and those that it may have. The first that fits is taken."""

_SEE_INSPECT = "`qkdpost inspect` lists what the file holds, and proposes an [input] section."


@lru_cache(maxsize=2**12)
def resemblance(name: str, ours: tuple[str, ...] = (*PER_RECORD, "X.sent", "Z.sent", "sent")) -> str | None:
    """The one of our names that a name may be meant for."""
    plain = plain_name(re.sub(r"\s*[\[(].*", "", name[:100]))
    if "leaked_bits" in ours and names_leakage(name):
        return "leaked_bits"
    spellings = {plain_name(our): our for our in ours}
    return spellings.get(nearest(plain, spellings, cutoff=0.75) or "")


def refuse_late_field(settings: Input, name: str) -> None:
    """A field that the first rows lacked has no column, so it would be dropped unseen."""
    if not settings.ignores(name) and (resemblance(name) or statement_in(name)):
        raise InputError(f"{shown(name)} is not in the first lines. Write it in every line, or null.")


def listed(names: Collection[str], most: int = 8) -> str:
    return ", ".join(shown(name) for name in list(names)[:most]) + (", …" if len(names) > most else "")


@dataclass
class Found:
    """A layout, and the columns of each of its names."""

    layout: str
    scope: Where
    columns: dict[str, list[Column]]
    unused: list[Column] = field(default_factory=list)
    """The columns and attributes near them that the layout does not read."""
    stated: StatedSettings = field(init=False)
    """Gives the rows, with the settings that they state checked. `recognise` sets it."""


class Scopes:
    """A file's columns by their plain names, as seen from each group above them."""

    def __init__(self, table: Table, settings: Input) -> None:
        self._table, self._settings = table, settings
        ignored = {plain_name(name) for name in settings.ignore}
        self.within: dict[Where, dict[str, list[Column]]] = defaultdict(lambda: defaultdict(list))
        self.within[()] = defaultdict(list)
        for column in table.columns:
            parts = [plain_name(part) for part in column.path]
            tails = ["".join(parts[depth:]) for depth in range(len(parts))]
            if ignored.isdisjoint(tails):
                for depth, tail in enumerate(tails):
                    self.within[column.path[:depth]][tail].append(column)

    def _lookup(self, scope: Where, name: str) -> list[Column]:
        """The columns of that name: just the one that is spelt exactly so, if there is one."""
        scope = () if name.startswith("/") else scope
        matches = self.within[scope].get(plain_name(name), [])
        exact = [column for column in matches if "/".join(column.path[len(scope) :]) == name.removeprefix("/")]
        return exact or matches

    def _theirs(self, ours: str) -> list[str]:
        names = self._settings.names.get(ours, ours)
        return [names] if isinstance(names, str) else names

    def _present(self, scope: Where) -> dict[str, list[list[Column]]]:
        mapped, present = self._settings.names, {}
        taken = {column for ours in mapped for name in self._theirs(ours) for column in self._lookup(scope, name)}
        for ours in NAMES:
            matches = [self._lookup(scope, name) for name in self._theirs(ours)]
            replaced = ours.endswith("detections") and ours.replace("detections", "correct") in mapped
            if all(matches) and (ours in mapped or not (replaced or taken.intersection(matches[0]))):
                present[ours] = matches
        return present

    def fits(self, scope: Where) -> Found | None:
        present = self._present(scope)
        for layout, needed, optional in LAYOUTS:
            if not present.keys() >= set(needed):
                continue
            if layout == "labelled" and not self._has_basis_axis(present["errors"][0][0]):
                continue
            columns: dict[str, list[Column]] = {}
            for ours in (*needed, *optional):
                for matches in present.get(ours, ()):
                    if len(matches := self._rivals(scope, ours, matches)) > 1:
                        raise InputError(
                            f"{listed([column.name for column in matches])} could each be {ours}. "
                            "Rename one, or give its exact name in [input.names]."
                        )
                    columns[ours] = [*columns.get(ours, []), matches[0]]
            return Found(layout, scope, columns)
        return None

    def _has_basis_axis(self, column: Column) -> bool:
        basis = plain_name(self._theirs("basis")[0])
        return len(column.shape) > 2 or any(plain_name(axis.name) == basis for axis in column.axes)

    def _rivals(self, scope: Where, ours: str, matches: list[Column]) -> list[Column]:
        return matches if ours in self._settings.names else self.within[scope][plain_name(ours)]

    def candidates(self) -> list[Where]:
        path = self._settings.path
        if path is None or (self._table.textual and len(self.within) == 1):
            return list(self.within)
        wanted = "/".join(part for part in path.split("/") if part)
        scopes = [scope for scope in self.within if "/".join(scope) == wanted]
        scopes = scopes or [scope for scope in self.within if plain_name("".join(scope)) == plain_name(wanted)]
        if not scopes:
            self._refuse_unreadable(lambda column: f"{wanted}/".startswith(f"{column.name}/"))
            groups = ["/".join(scope) for scope in self.within if scope]
            hint = f"It has {listed(groups)}." if groups else "It has no groups, so leave path out."
            raise InputError(f"[input] path is {shown(path)}, but the file has no such group or table. {hint}")
        return scopes

    def _refuse_unreadable(self, matters: Callable[[Column], bool]) -> None:
        for column in self._table.columns:
            if matters(column):
                column.check()

    def choose(self) -> Found:
        """The one layout that fits, with nothing that matters left out of it."""
        scopes = self.candidates()
        fitting = [found for scope in scopes if (found := self.fits(scope))]
        if len({found.columns[next(iter(found.columns))][0] for found in fitting}) > 1:
            groups = ["/".join(found.scope) or "/" for found in fitting]
            raise InputError(
                f"several groups hold counts: {listed(groups)}. Choose one with [input] path. "
                "Groups are not joined into one run."
            )
        if not fitting:
            raise self._no_fit(max(scopes, key=lambda scope: len(self._present(scope))))
        found = fitting[-1]
        self._complete(found)
        self._refuse_leftovers(found)
        return found

    def _missing(self, scope: Where, names: Collection[str]) -> Iterator[InputError]:
        for ours in names:
            for name in self._theirs(ours):
                if not self._lookup(scope, name):
                    there = ["/".join(c.path[len(scope) :]) for cs in self.within[scope].values() for c in cs]
                    hint = f"Did you mean {shown(match)}?" if (match := nearest(name, there[:2000])) else _SEE_INSPECT
                    yield InputError(
                        f"[input.names] gives {shown(name)} for {ours}, but the file has no such name. {hint}"
                    )

    def _no_fit(self, scope: Where) -> InputError:
        self._refuse_unreadable(lambda column: not column.shape and column.path[: len(scope)] == scope)
        if error := next(self._missing(scope, self._settings.names), None):
            return error
        present = self._present(scope)
        _, needed, _ = max(
            (row for row in LAYOUTS if row[0] != "labelled"), key=lambda row: len(present.keys() & row[1])
        )
        if not present.keys() & needed:
            return InputError(f"no counts were found under names that qkdpost knows. {_SEE_INSPECT}")
        missing = [name for name in needed if name not in present]
        return InputError(
            f"it has {', '.join(name for name in needed if name in present)} but not {', '.join(missing)}. "
            f"Give the file's own names in [input.names]. {_SEE_INSPECT}"
        )

    def _complete(self, found: Found) -> None:
        """Take in a source that is given further up, and make sure of every name in [input.names]."""
        for depth in reversed(range(len(found.scope))) if found.layout != "events" else ():
            for column in self._lookup(found.scope[:depth], "source"):
                if len(column.path) == depth + 1 and column.shape in ((), (1,)):
                    found.columns.setdefault("source", [column])
        dimensions = ("record", "basis", "intensity") if found.layout == "labelled" else ()
        unused = [ours for ours in self._settings.names if ours not in found.columns and ours not in dimensions]
        for error in self._missing(found.scope, unused):
            raise error
        if unused := [ours for ours in unused if ours not in ("time", "record")]:
            raise InputError(f"[input.names] gives {unused[0]}, which the {found.layout} layout has no use for")
        owners: dict[Column, str] = {}
        for ours, columns in found.columns.items():
            for column in columns:
                column.check()
                if (
                    column in owners
                    and not {ours, owners[column]} <= {"X.sent", "Z.sent"}
                    and (ours not in ("seq", "time") or owners[column] not in ("record", "seq"))
                ):
                    raise InputError(f"[input.names] gives {shown(column.name)} twice, for {owners[column]} and {ours}")
                owners[column] = ours

    def _refuse_leftovers(self, found: Found) -> None:
        """A misspelt optional name must not be dropped: without leaked_bits, the key may be too long."""
        used = {column for columns in found.columns.values() for column in columns}
        optional = next(row[2] for row in LAYOUTS if row[0] == found.layout) or ("count", "leaked_bits")
        wanted = [name for name in optional if name not in found.columns and name not in ("basis", "intensity")]
        scope, leftovers = found.scope, []
        attributes = [column for column in self._table.attributes if not self._settings.ignores(column.name)]
        for column in dict.fromkeys(chain(*self.within[()].values(), attributes)):
            inside = column.path[: len(scope)] == scope
            # With a path, other groups may be other runs, with leakage of their own.
            near = inside or self._settings.path is None or scope[: len(column.path) - 1] == column.path[:-1]
            if column in used or not near:
                continue
            found.unused.append(column)
            inside = inside and column not in attributes
            name = "/".join(column.path[len(scope) :]) if inside else f"/{column.name}"
            ours = resemblance(name, tuple(our for our in wanted if inside or our == "leaked_bits"))
            if inside and "count" in wanted and plain_name(name) in ("n", "detections", "clicks"):
                ours = "count"
            if ours:
                remedy = f'If so, add "{ours}" = "{name}" to [input.names]. If not,'
                if ours == "leaked_bits" and found.layout == "events":
                    remedy = "Events cannot carry that: pass it to `amplify --leaked-bits`, and"
                raise InputError(f'{shown(name)} may be meant as {ours}. {remedy} set [input] ignore = ["{name}"].')
            if (
                inside
                and not statement_in(name)
                and not re.fullmatch(r"index|column1|record|unnamed0", plain_name(name))
            ):
                leftovers.append(name)
        if leftovers:
            self._table.note(f"not using {listed(leftovers)}.", logging.INFO)
