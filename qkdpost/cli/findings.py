"""What `inspect` and `init --from` say of a proposal: its totals, and whether physics allows them."""

import sys
from collections.abc import Iterator

from qkdpost.config import BASES, Protocol, Security
from qkdpost.config.protocol import other_basis
from qkdpost.core.inputs import Counts
from qkdpost.explain.findings import other_key_basis, sentence
from qkdpost.explain.judge import Judge
from qkdpost.inspection.config_text import key_basis_of
from qkdpost.inspection.survey import Survey
from qkdpost.inspection.trial import Trial
from qkdpost.output.terminal import aligned, say
from qkdpost.output.text import counted, printable
from qkdpost.pipeline.by_bit import has_one_state
from qkdpost.support.text import escaped

_HOPELESS_QBER = 0.25
"""What measuring and resending every pulse gives. A working link that shows more has been misread."""


def show_survey(
    name: str,
    found: Survey,
    advice: str = "`qkdpost init --from` writes this into a config.",
    *,
    has_receiver: bool = False,
) -> None:
    """Print what `name` holds, and the proposal."""
    say(f"{name}: {found.container}\n")
    if found.columns:
        rows = [[printable(" ".join(text.split())) for text in row] for row in found.columns]
        print(aligned([["name", "shape", "type", "first values"], *rows], left=4))
    if found.unlisted:
        say(f"… and {found.unlisted:,} more")
    print()
    show_findings(found, has_receiver=has_receiver)
    if "# guess" in (section := found.section()):
        say(f"Check each guess: a wrong one changes the length. {advice}")
    show_toml(section)


def show_findings(found: Survey, *, has_receiver: bool = False) -> None:
    say(f"Layout: {found.layout or 'none recognised'}.")
    for note in found.notes:
        say(note)
    if found.trial is None:
        return
    trial, protocol = found.trial, found.protocol
    if protocol and found.stated.intensities:
        protocol = protocol.model_copy(update={"key_basis": key_basis_of(found)[0] or BASES[0]})
    read = counted(trial.events, "event") if trial.events else counted(trial.records, "record")
    chosen = ", with each choice made as shown" if found.proposal and found.proposal.choices else ""
    if found.proposal and found.proposal.open_names:
        chosen = ", with each choice made as it first comes"
    say(f"\nThe totals of {'' if trial.whole else 'the first '}{read}{chosen}:")
    print(aligned(_totals(trial, protocol, found.stated.intensities), left=2), end="\n\n")
    for complaint in _contradictions(trial, protocol):
        say(f"Warning: a guess or a setting may be wrong. {complaint}")
    for sign in _signs_of_the_devices(found, has_receiver):
        say(sign)


def _signs_of_the_devices(found: Survey, has_receiver: bool) -> Iterator[str]:
    """What the data show that the config must state."""
    tally = found.trial.tally if found.trial else None
    if tally is None:
        return
    own = [outcomes.get(label, []) for outcomes in tally.outcomes.values() for label in ("cross_clicks", "cross_total")]
    if any(own) and not has_receiver:
        yield (
            f"It counts cross clicks ({sum(map(sum, own)):,}), so the receiver is passive. Only a [receiver] section "
            "gives a length that holds for it. docs/receivers.md says what to measure."
        )
    if found.proposal and "double" in found.proposal.values().get("detector_codes", ()) and not has_receiver:
        yield "It counts double clicks, which may be dropped only under a passive [receiver]."
    for basis in BASES:
        if has_one_state(tally, basis) and not (found.protocol and found.protocol.states == 3):
            yield (
                f"Only one state of {basis} was sent. For a sender with three states, set [protocol] states = 3 and "
                f'key_basis = "{other_basis(basis)}"{"" if has_receiver else ", and fill in the [receiver] section"}.'
            )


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
        return [f"{errors / detections:.0%} of detections are errors. Rates may be percentages, or columns swapped."]
    if protocol is None:
        return []
    tallies = {basis: (list(map(int, n)), list(map(int, m))) for basis, (n, m) in zip(BASES, trial.totals, strict=True)}
    security, complaints = Security(bound="renyi" if protocol.states_tolerance else "mcdiarmid"), []
    # These checks of the decoy counts hold for any states and any receiver, so they need neither.
    for own in map(protocol.model_copy(update={"states": 4}).for_key, protocol.key_bases):
        key, test = tallies[own.key], tallies[own.test_basis]
        counts = (
            Counts(key, test, 0, key) if trial.leaked_bits is None else Counts(key, test, int(trial.leaked_bits), None)
        )
        decision = Judge(own, security).accountant.decide(counts)
        if decision.status == "inconsistent" and decision.reason:
            complaints.append(sentence(decision.reason, decision, own, counts.reported_bits))
        complaints += filter(None, [other_key_basis(sum(key[0]), sum(test[0]), own)])
    return list(dict.fromkeys(complaints))
