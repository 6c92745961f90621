"""Finding the group, and the columns in it, that our names stand for."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from fnmatch import fnmatchcase
from itertools import chain

from qkdpost.config.fields import TIMES, in_each_basis
from qkdpost.config.input import DIMENSIONS, NAMES, PER_RECORD, PLACEHOLDER, SPREAD, STATES, UNSIFTED, WINDOW, Input
from qkdpost.intake.guards.leftovers import note_leftovers
from qkdpost.intake.layouts.found import KEYS, LAYOUTS, Found, listed
from qkdpost.intake.layouts.singles import name_totals
from qkdpost.intake.layouts.spread import Part, codes_in, columns_saying, parts_of, pattern_of
from qkdpost.model.table import NO_RESULT, RECALCULATE, Column, Table, Where, plain_name
from qkdpost.model.vocabulary import bears_on_length
from qkdpost.support.errors import InputError, shown
from qkdpost.support.text import natural_key
from qkdpost.support.validation import nearest

_STANDS_IN = {
    prefix + one: prefix + other
    for prefix in (*in_each_basis(""), "")
    for one, other in (("detections", "correct"), ("errors", "error_rate"))
}
SEE_INSPECT = "`qkdpost inspect` lists what the file holds, and proposes an [input] section."
_PASS_IT = " If you have such a section, give its config."


def _matches(scope: Where, pattern: list[str]) -> bool:
    return len(scope) == len(pattern) and all(map(fnmatchcase, scope, pattern))


def _may_share(first: str, second: str) -> bool:
    """Whether one column can stand for two of our names."""
    return {first, second} <= {*in_each_basis("sent")} or (first in KEYS and second in ("seq", *TIMES))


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
        if PLACEHOLDER.search(name):
            return self._matching(scope, name)
        scope = () if name.startswith("/") else scope
        matches = self.within[scope].get(plain_name(name), [])
        exact = [column for column in matches if "/".join(column.path[len(scope) :]) == name.removeprefix("/")]
        return exact or matches

    def _matching(self, scope: Where, template: str) -> list[Column]:
        """The columns that a name with placeholders stands for, less those that another of our names has."""
        pattern, within = pattern_of(template, self._settings), self.within[scope]
        matches = [c for c in chain(*within.values()) if codes_in("/".join(c.path[len(scope) :]), pattern)]
        if not matches or not PLACEHOLDER.fullmatch(template):
            return matches
        others = [name for name in self._settings.their_names if not PLACEHOLDER.search(name)]
        others += [*PER_RECORD, *WINDOW, *DIMENSIONS, *UNSIFTED, "record"]
        taken = {column for name in others for column in self._lookup(scope, name)}
        return [column for column in matches if column not in taken]

    def _parts(self, scope: Where, ours: str, columns: list[Column]) -> list[Part]:
        return parts_of(ours, (("/".join(column.path[len(scope) :]), column) for column in columns), self._settings)

    def _unsaid(self, scope: Where, present: dict[str, list[list[Column]]]) -> list[str]:
        """Of the intensity, the sent state and the detector, those that nothing gives for a count."""
        (part,) = self._parts(scope, "count", present["count"][0][:1])
        return [name for name in DIMENSIONS if name not in part.named | part.axes and not columns_saying(name, present)]

    def _theirs(self, ours: str) -> list[str]:
        names = self._settings.names.get(ours, ours)
        return [names] if isinstance(names, str) else names

    def _present(self, scope: Where) -> dict[str, list[list[Column]]]:
        mapped, present = self._settings.names, {}
        taken = {column for ours in mapped for name in self._theirs(ours) for column in self._lookup(scope, name)}
        for ours in NAMES:
            matches = [self._lookup(scope, name) for name in self._theirs(ours)]
            replaced = _STANDS_IN.get(ours) in mapped or ours == "duration"
            if all(matches) and (ours in mapped or not (replaced or taken.intersection(matches[0]))):
                present[ours] = matches
        # A column that is called start or end unasked may be the run's own, or anything else.
        unasked = [ours for ours in TIMES[1:] if ours in present and ours not in mapped]
        rows = {math.prod(present[ours][0][0].shape) for ours in unasked}
        alone = len(present.keys() & WINDOW) < 2
        if alone or len(rows) > 1 or (rows == {1} and not self._table.textual):
            present = {ours: matches for ours, matches in present.items() if ours not in unasked}
        return present

    def columns_for(self, scope: Where, ours: str) -> list[Column]:
        """The columns that stand for one of our names in a scope, whatever the layout."""
        return [matches[0] for matches in self._present(scope).get(ours, [])]

    def fits(self, scope: Where) -> Found | None:
        present = self._present(scope)
        for layout, needed, optional in LAYOUTS:
            if not present.keys() >= set(needed):
                continue
            if layout == "labelled" and not self._has_basis_axis(present[needed[1]][0][0]):
                continue
            if layout == "pairs" and self._unsaid(scope, present):
                continue
            columns: dict[str, list[Column]] = {}
            for ours in (*needed, *optional):
                if layout == "pairs" and ours in present and PLACEHOLDER.search(self._theirs(ours)[0]):
                    columns[ours] = present[ours][0]
                    continue
                for matches in present.get(ours, ()):
                    rivals = matches if ours in self._settings.names else self.within[scope][plain_name(ours)]
                    if len(rivals) > 1:
                        raise InputError(
                            f"{listed([column.name for column in rivals])} could each be {ours}. "
                            "Rename one, or give its exact name in [input.names]."
                        )
                    columns[ours] = [*columns.get(ours, []), rivals[0]]
            found = Found(layout, scope, columns)
            if layout == "pairs":
                found.parts = {ours: self._parts(scope, ours, columns[ours]) for ours in SPREAD if ours in columns}
            holders = {self._table.holder(column) for ours in needed for column in columns[ours]}
            found.table = holders.pop() if len(holders) == 1 else self._table
            return found
        return None

    def _has_basis_axis(self, column: Column) -> bool:
        basis = plain_name(self._theirs("basis")[0])
        named = "basis" in (self._settings.axes or ())
        return named or len(column.shape) > 2 or any(plain_name(axis.name) == basis for axis in column.axes)

    def candidates(self) -> list[Where]:
        path = self._settings.path
        if path is None or (self._table.textual and len(self.within) == 1):
            return list(self.within)
        wanted = "/".join(part for part in path.split("/") if part)
        scopes = [scope for scope in self.within if "/".join(scope) == wanted]
        if plain_name(wanted):
            scopes = scopes or [scope for scope in self.within if plain_name("".join(scope)) == plain_name(wanted)]
        if not scopes and "*" in path:
            scopes = [scope for scope in self.within if _matches(scope, wanted.split("/"))]
            scopes.sort(key=lambda scope: [natural_key(part) for part in scope])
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

    def choose(self) -> list[Found]:
        """The layout that fits, with nothing that matters left out of it: once, or in each group to be joined."""
        scopes = self.candidates()
        fitting = [found for scope in scopes if (found := self.fits(scope))]
        if not fitting:
            raise self._no_fit(max(scopes, key=lambda scope: len(self._present(scope))))
        if "*" in (self._settings.path or ""):
            for scope in sorted({*scopes} - {found.scope for found in fitting}):
                raise InputError(f"the group {'/'.join(scope)} matches [input] path, but {self._no_fit(scope)}")
        elif len({found.columns[next(iter(found.columns))][0] for found in fitting}) > 1:
            groups = ["/".join(found.scope) or "/" for found in fitting]
            raise InputError(
                f"several groups hold counts: {listed(groups)}. Choose one with [input] path, "
                'or join them into one run with a pattern such as path = "acq_*".'
            )
        else:
            fitting = fitting[-1:]
        for found in fitting:
            self._complete(found)
            name_totals(found)
        note_leftovers(self._table, fitting, self._unused(fitting), self._settings)
        for column in (column for found in fitting for column in found.unused if self._table.textual):
            if bears_on_length(column.name) and not column.problem and NO_RESULT in column.whole().ravel().tolist():
                raise InputError(f"{column.name}, on which the length may depend: {RECALCULATE}")
        return fitting

    def _unused(self, fitting: list[Found]) -> list[Column]:
        used = {column for found in fitting for columns in found.columns.values() for column in columns}
        attributes = [column for column in self._table.attributes if not self._settings.ignores(column.name)]
        return [column for column in dict.fromkeys(chain(*self.within[()].values(), attributes)) if column not in used]

    def _missing(self, scope: Where, names: Collection[str]) -> Iterator[InputError]:
        for ours in names:
            for name in self._theirs(ours):
                if not self._lookup(scope, name):
                    there = ["/".join(c.path[len(scope) :]) for cs in self.within[scope].values() for c in cs]
                    hint = f"Did you mean {shown(match)}?" if (match := nearest(name, there[:2000])) else SEE_INSPECT
                    if self._lookup((), name):
                        hint = f'It stands outside {"/".join(scope)}, which holds the counts, so write "/{name}".'
                    missing = f"[input.names] gives {shown(name)} for {ours}, but the file has no such name."
                    yield InputError(f"{missing} {hint}")

    def _no_fit(self, scope: Where) -> InputError:
        self._refuse_unreadable(lambda column: not column.shape and column.path[: len(scope)] == scope)
        if error := next(self._missing(scope, self._settings.names), None):
            return error
        present = self._present(scope)
        if "count" in present and (present.keys() & STATES or self._settings.state_codes):
            return InputError(
                f"nothing gives the {' or the '.join(self._unsaid(scope, present))} of the counts in "
                f"{present['count'][0][0].name}. Give that as a column in [input.names], as a placeholder in count, or "
                f"in [input] axes, which must name every axis. {SEE_INSPECT}"
            )
        needs = [needed for layout, needed, _ in LAYOUTS if layout not in ("labelled", "pairs")]
        needed = max(needs, key=lambda names: len(present.keys() & names))
        if not present.keys() & needed:
            return InputError(f"no counts were found under names that qkdpost knows. {SEE_INSPECT}{_PASS_IT}")
        missing = [name for name in needed if name not in present]
        return InputError(
            f"it has {', '.join(name for name in needed if name in present)} but not {', '.join(missing)}. "
            f"Give the file's own names in [input.names]. {SEE_INSPECT}"
        )

    def _complete(self, found: Found) -> None:
        """Take in a source that is given further up, and make sure of every name in [input.names]."""
        for depth in reversed(range(len(found.scope))) if found.layout != "events" else ():
            for column in self._lookup(found.scope[:depth], "source"):
                if len(column.path) == depth + 1 and column.shape in ((), (1,)):
                    found.columns.setdefault("source", [column])
        unused = [ours for ours in self._settings.names if ours not in found.roles]
        for error in self._missing(found.scope, unused):
            raise error
        if unused := [ours for ours in unused if ours not in ("time", "record", *WINDOW)]:
            raise InputError(f"[input.names] gives {unused[0]}, which the {found.layout} layout has no use for")
        owners: dict[Column, str] = {}
        for ours, columns in found.columns.items():
            for column in columns:
                column.check()
                if ours != "source" and found.table not in (self._table, self._table.holder(column)):
                    raise InputError(f"{column.name} is in another table than the counts, so it cannot be {ours}")
                if column in owners and not _may_share(owners[column], ours):
                    raise InputError(f"[input.names] gives {shown(column.name)} twice, for {owners[column]} and {ours}")
                owners[column] = ours
