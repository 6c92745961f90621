"""Guessing the names of cross clicks and followed detections, beside counts that have been recognised."""

from qkdpost.config import BASES, Protocol
from qkdpost.inspection.meanings import meaning_of, sides_of
from qkdpost.inspection.proposal import Proposal
from qkdpost.inspection.samples import Named
from qkdpost.intake.layouts.found import Found
from qkdpost.model.vocabulary import outcome_in


def outcome_names(
    columns: Named, found: Found, protocol: Protocol | None, proposal: Proposal
) -> dict[str, str | list[str]]:
    """Our names for those of some columns that the layout does not read, where only one reading is plain."""
    used = {column for own in found.columns.values() for column in own}
    has = {role.rpartition(".")[2] for role in found.columns}
    groups: dict[str, list[str]] = {}
    for name, column in columns.items():
        if column not in used and not column.problem and (label := outcome_in(name)) and label not in has:
            basis = sides_of(protocol).get(meaning_of(name).basis) if found.layout == "native" else None
            groups.setdefault(f"{basis}.{label}" if basis in BASES else label, []).append(name)
    names: dict[str, str | list[str]] = {}
    for ours, theirs in groups.items():
        errors = proposal.names.get(f"{ours[:2]}errors") or proposal.names.get(f"{ours[:2]}error_rate")
        levels = [meaning_of(name).level for name in errors] if isinstance(errors, list) else []
        own = {meaning_of(name).level: name for name in theirs}
        if len(theirs) == 1:
            names[ours] = theirs[0]
        elif len(own) == len(theirs) and sorted(own) == sorted(levels):
            names[ours] = [own[level] for level in levels]
        elif len(own) == len(theirs) and all(own) and found.layout == "native" and "." not in ours:
            names[ours] = theirs  # one for each intensity, which are added up
    return names
