"""What `inspect` and `init --from` say of a proposal: its totals, and whether physics allows them."""

import sys
from typing import Any

from qkdpost.config import BASES, Config, Protocol
from qkdpost.inspection.config_text import key_basis_of
from qkdpost.inspection.proposal import escaped
from qkdpost.inspection.survey import Survey
from qkdpost.inspection.trial import Trial
from qkdpost.output.terminal import aligned, say
from qkdpost.output.text import counted
from qkdpost.pipeline import secure_length
from qkdpost.support.errors import InputError

_HOPELESS_QBER = 0.25
"""What measuring and resending every pulse gives. A working link that shows more has been misread."""


def show_findings(found: Survey) -> None:
    say(f"Layout: {found.layout or 'none recognised'}.")
    for note in found.notes:
        say(note)
    if found.trial is None:
        return
    trial, protocol = found.trial, found.protocol
    if protocol and found.stated.intensities:
        protocol = protocol.model_copy(update={"key_basis": key_basis_of(found)[0] or "X"})
    read = counted(trial.events, "event") if trial.events else counted(trial.records, "record")
    chosen = ", with each choice made as shown" if found.proposal and found.proposal.choices else ""
    if found.proposal and found.proposal.open_names:
        chosen = ", with each choice made as it first comes"
    say(f"\nThe totals of {'' if trial.whole else 'the first '}{read}{chosen}:")
    print(aligned(_totals(trial, protocol, found.stated.intensities), left=2), end="\n\n")
    for complaint in _contradictions(trial, protocol):
        say(f"Warning: a guess or a setting may be wrong. {complaint}")


def show_toml(text: str) -> None:
    # A pipe's encoding need not be that of the config to which it is added, and ASCII suits them all.
    print(f"\n{escaped(text, sys.stdout.encoding if sys.stdout.isatty() else 'ascii')}")


def _totals(trial: Trial, protocol: Protocol | None, stated: list[float] | None) -> list[list[str]]:
    rows = [["basis", "intensity", "detections", "errors", "QBER"]]
    for basis, (detections, errors) in zip(BASES, trial.totals, strict=True):
        means = protocol.intensities_of(basis) if protocol else stated
        for place, (n, m) in enumerate(zip(detections, errors, strict=True)):
            name = f"{basis} ({'key' if basis in protocol.key_bases else 'test'})" if protocol else basis
            level = f"{means[place]:g}" if means else f"no. {place + 1}"
            rows.append([name, level, f"{n:,.0f}", f"{m:,.0f}", f"{m / n:.2%}" if n else "-"])
    return rows


def _contradictions(trial: Trial, protocol: Protocol | None) -> list[str]:
    """What the consistency check says of the totals. No length is shown, since the bound is to be chosen blind."""
    detections, errors = trial.totals.sum(axis=(0, 2))
    if errors > _HOPELESS_QBER * detections:
        return [
            f"{errors / detections:.0%} of the detections are errors. Rates may be percentages, or columns swapped."
        ]
    if protocol is None:
        return []
    record: dict[str, Any] = {
        basis: {"detections": list(map(int, n)), "errors": list(map(int, m))}
        for basis, (n, m) in zip(BASES, trial.totals, strict=True)
    }
    if trial.leaked_bits is not None:
        record["leaked_bits"] = int(trial.leaked_bits)
    try:
        bound = "renyi" if protocol.states_tolerance else "mcdiarmid"
        config = Config.parse({"protocol": protocol, "security": {"bound": bound}})
        results = [secure_length(record, config, basis) for basis in protocol.key_bases]
    except InputError as error:
        return [str(error)]
    complaints = [result.reason for result in results if result.status == "inconsistent" and result.reason]
    complaints += [text for result in results for text in result.warnings if "key_basis" in text or "dead" in text]
    return list(dict.fromkeys(complaints))
