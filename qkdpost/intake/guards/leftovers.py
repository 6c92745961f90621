"""Names that no layout reads. None that matters may be dropped: without leaked_bits, the key may be too long."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Self

from qkdpost.config.fields import OUTCOMES, in_each_basis, label_of
from qkdpost.config.input import DIMENSIONS, OWN_LEAKAGE, PER_RECORD, UNSIFTED, WINDOW, Input
from qkdpost.intake.guards.rivals import adds_no_leakage, contradictions
from qkdpost.intake.layouts.cells import cell
from qkdpost.intake.layouts.found import LAYOUTS, Found, listed
from qkdpost.model.table import Column, Table, plain_name
from qkdpost.model.vocabulary import bears_on_length, names_leakage, outcome_in, statement_in
from qkdpost.support.errors import InputError, shown
from qkdpost.support.validation import nearest

_ROW_NUMBERS = re.compile(r"index|column1|unnamed0")


class NearMiss(InputError):
    """A name that no layout reads may be meant as one of ours."""

    def __init__(self, message: str, theirs: str = "", ours: str = "") -> None:
        super().__init__(message)
        self.theirs, self.ours = theirs, ours

    @classmethod
    def of(cls, theirs: str, ours: str, complaint: str) -> Self:
        """The complaint comes after the name, and leads up to the advice to ignore that."""
        return cls(f'{shown(theirs)} {complaint} set [input] ignore = ["{theirs}"].', theirs, ours)


class Contradicted(NearMiss):
    """An unused column's values show that another may be the wrong one."""


@lru_cache(maxsize=2**12)
def resemblance(name: str, ours: tuple[str, ...] = (*PER_RECORD, *in_each_basis("sent"), "sent")) -> str | None:
    """The one of our names that a name may be meant for."""
    plain = plain_name(re.sub(r"\s*[\[(].*", "", name[:100]))
    if "leaked_bits" in ours and names_leakage(name):
        return "leaked_bits"
    spellings = {plain_name(our): our for our in ours}
    return spellings.get(nearest(plain, spellings, cutoff=0.75) or "")


def refuse_late_field(settings: Input, name: str) -> None:
    """A field that the first rows lacked has no column, so it would be dropped unseen."""
    matters = resemblance(name) or bears_on_length(name) or name.rpartition("/")[2] in OUTCOMES or outcome_in(name)
    if matters and not settings.ignores(name):
        raise InputError(f"{shown(name)} is not in the first lines. Write it in every line, or null.")


def note_leftovers(table: Table, parts: Sequence[Found], unused: Sequence[Column], settings: Input) -> None:
    """Give each part its unused columns, and the first also those near them all. Raises NearMiss if one may matter."""
    first, attributes = parts[0], set(table.attributes)
    by_scope = {found.scope: (found, _lacking(found)) for found in parts}
    outside_wanted = ("leaked_bits",) * any("leaked_bits" in wanted for _, wanted in by_scope.values())
    leftovers: dict[str, None] = {}
    for column in unused:
        owner, wanted = by_scope.get(column.path[: len(first.scope)], (None, outside_wanted))
        # With a path, other groups may be other runs, with leakage and settings of their own.
        if not (owner or settings.path is None or first.scope[: len(column.path) - 1] == column.path[:-1]):
            continue
        (owner or first).unused.append(column)
        inside = owner is not None and column not in attributes
        name = (owner or first).name_of(column)
        ours = resemblance(name, wanted if inside else tuple(our for our in wanted if our == "leaked_bits"))
        if inside and "count" in wanted and plain_name(name) in ("n", "detections", "clicks"):
            ours = "count"
        if ours and not (column.path[-1].count("/") and _is_blank(column, all)):  # an empty cell of a labelled row
            if ours == "leaked_bits" and (first.layout == "events" or column in attributes):
                raise leakage_of_no_record(name)
            remedy = f'If so, add "{ours}" = "{name}" to [input.names]. If not,'
            raise NearMiss.of(name, ours, f"may be meant as {ours}. {remedy}")
        if inside and not statement_in(name) and not _ROW_NUMBERS.fullmatch(plain_name(name)):
            leftovers[name] = None
    for found in parts:
        _refuse_rivals(found, attributes)
    if leftovers:
        first.table.note(f"not using {listed(leftovers)}.", logging.INFO)


def leakage_of_no_record(name: str) -> NearMiss:
    remedy = "It belongs to no record: pass it to `amplify --leaked-bits`, and"
    return NearMiss.of(name, "leaked_bits", f"may be meant as leaked_bits. {remedy}")


def _refuse_rivals(found: Found, attributes: set[Column]) -> None:
    for column, ours, complaint in contradictions(found):
        remedy = f"Correct [input.names], or if {ours} is right,"
        raise Contradicted.of(found.name_of(column), ours, f"{complaint} {remedy}")
    unused = [column for column in found.unused if column not in attributes and column.kind != "attribute"]
    leaks = [column for column in unused if names_leakage(found.name_of(column))]
    if leaks and found.leakage and not adds_no_leakage(found, leaks):
        remedy = "If so, give leaked_bits a list of all its parts in [input.names]. If it is counted already,"
        raise NearMiss.of(found.name_of(leaks[0]), "leaked_bits", f"may be more leakage. {remedy}")


def _lacking(found: Found) -> tuple[str, ...]:
    """The optional names that a layout has no column for, and leaked_bits also if some of its first cells are blank."""
    optional = next(row[2] for row in LAYOUTS if row[0] == found.layout)
    optional = ("count", "leaked_bits") if found.layout == "events" else optional
    has = found.columns.keys() | {"basis", *DIMENSIONS, *UNSIFTED, *OWN_LEAKAGE}
    if found.columns.keys() >= set(OWN_LEAKAGE):
        has.add("leaked_bits")
    if found.layout == "pairs" and "intensity" not in found.columns:  # its rows are not those of the pulses sent
        has.add("sent")
    leakage = found.columns.get("leaked_bits", ())
    if (
        found.table.textual
        and found.layout not in ("long", "pairs")
        and any(_is_blank(column, any) for column in leakage)
    ):
        has.discard("leaked_bits")
    return tuple(name for name in optional if name not in has and label_of(name) not in (*WINDOW, *OUTCOMES))


def _is_blank(column: Column, how_many: Callable[[Iterable[bool]], bool]) -> bool:
    if column.problem or (values := column.whole()).dtype.kind != "O":
        return False
    return how_many(cell(value) is None for value in values.flat)
