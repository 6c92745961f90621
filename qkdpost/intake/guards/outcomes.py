"""Names that no layout reads, and that may be counts of a real receiver. Without those, the key may be too long."""

from qkdpost.config import Config
from qkdpost.config.input import DIMENSIONS, PLACEHOLDER
from qkdpost.intake.guards.leftovers import NearMiss
from qkdpost.intake.layouts.found import Found
from qkdpost.intake.layouts.spread import codes_in, pattern_of
from qkdpost.model.vocabulary import detectors_in, outcome_in

_CODES = {"intensity": "intensity_codes", "alice_state": "state_codes", "bob_state": "detector_codes"}


def note_unread_outcomes(found: Found, config: Config) -> None:
    """Raise a NearMiss if the length needs such a column. Without [receiver] it does not, and there is a warning."""
    if found.layout == "pairs":
        _refuse_unlisted_codes(found, config)
    for column in found.unused:
        name = found.name_of(column)
        if (ours := outcome_in(name)) is None:
            continue
        remedy = "If so, give it in [input.names]"
        if config.receiver:
            raise NearMiss.of(name, ours, f"may be meant as {ours}. {remedy}. If not, or if it is counted already,")
        found.table.note(
            f"{name} may be meant as {ours}, which an ideal receiver does not have. {remedy}, and describe the "
            "receiver in [receiver]. If not, list it in [input] ignore."
        )


def _refuse_unlisted_codes(found: Found, config: Config) -> None:
    """A column that is named like the counts, but for one code, would lose its clicks."""
    settings = config.input
    template = str(settings.names.get("count", "count"))
    patterns = {free: pattern_of(template, settings, free) for free in DIMENSIONS if f"{{{free}}}" in template}
    bare = PLACEHOLDER.fullmatch(template) is not None  # it then matches every name
    detectors = [str(code) for basis in ("X", "Z") for code in settings.detectors_of(basis)]
    for name in map(found.name_of, found.unused):
        for free, pattern in patterns.items() if not bare else ():
            if codes := codes_in(name, pattern):
                complaint = f"is named like the counts, but {codes[free]!r} is none of [input] {_CODES[free]}."
                raise NearMiss.of(name, _CODES[free], f"{complaint} Add it there. If it counts no clicks,")
        if len(detectors_in(name, detectors)) > 1 or outcome_in(name, clicks=True) in ("cross_clicks", "double"):
            complaint = "may count clicks of several detectors, and is none of [input] detector_codes."
            raise NearMiss.of(name, "detector_codes", f"{complaint} Add it there, named like the counts. If not,")
