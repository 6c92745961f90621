"""Reading a table under a proposal, and amending the proposal by what that shows."""

import math
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qkdpost.config import Config, Protocol
from qkdpost.config.input import SUMMARY_ADVICE, Input
from qkdpost.inspection.proposal import Proposal
from qkdpost.inspection.rising_counts import holds_totals, rising_counts_are
from qkdpost.inspection.serials import Serials
from qkdpost.intake import Memory, read_table
from qkdpost.intake.guards.leftovers import Contradicted, NearMiss
from qkdpost.intake.guards.undeclared_totals import RunningTotals, refuse_running_totals
from qkdpost.model.batch import Batch, Events, Invalid, Item
from qkdpost.model.record import NOT_RATES
from qkdpost.model.table import Array, Table
from qkdpost.support.errors import InputError
from qkdpost.support.logs import quietly

OpenTable = Callable[[Input], AbstractContextManager[Table]]

TRIAL_SECONDS = 5
"""A trial reads on until it has used this much processor time."""
_KEPT_RECORDS = 2**16
_MOST_INVALID = 1000
_MOST_AMENDMENTS = 30
_ANY_EFFICIENCY = {"ec_efficiency": 100}
"""A stated efficiency has no bearing on [input]. `process` holds it against the config."""
_PARTLY_TOTALS = (
    "some rows or columns rise as running totals do, and others do not. If they are totals, correct the file, since "
    "adding them up would inflate the key. Only if each row has its own interval's counts, set:"
)


@dataclass
class Trial:
    """What a proposal gives."""

    totals: Array
    """Shaped (bases, detections and errors, intensities)."""
    records: int = 0
    events: int = 0
    leaked_bits: float | None = 0
    """None unless every record gave its own."""
    whole: bool = True
    """Whether it read to the end."""
    invalid: list[Invalid] = field(default_factory=list)
    stop: InputError | None = None
    first: list[Batch] = field(default_factory=list)
    serials: Serials = field(default_factory=Serials)

    @property
    def fault(self) -> str | None:
        """Why the proposal cannot work, if it cannot."""
        if self.stop:
            return str(self.stop)
        if sum(item.count for item in self.invalid) > self.records + self.events:
            return self.invalid[0].message
        return None if self.records or self.events else "it holds no records"

    def add(self, item: Item) -> None:
        if isinstance(item, Invalid):
            self.invalid.append(item)
        elif isinstance(item, Events):
            cells = np.bincount(item.cells, minlength=self.totals.size + 1)[:-1].reshape(2, -1, 2)
            self.totals += np.stack([cells.sum(axis=2), cells[..., 1]], axis=1)
            self.events, self.leaked_bits = self.events + len(item.cells), None
        elif len(item := self.serials.new_in(item)):
            self.totals += item.side_by_side().sum(axis=0, dtype=np.float64).reshape(self.totals.shape)
            self.first += [item] if self.records < _KEPT_RECORDS else []
            self.records += len(item)
            if self.leaked_bits is None or item.leaked_bits is None or item.leaked_bits.min() < 0:
                self.leaked_bits = None
            else:
                self.leaked_bits += float(item.leaked_bits.sum(dtype=np.float64))


def _run(tables: Sequence[OpenTable], protocol: Protocol, settings: dict[str, Any]) -> Trial:
    trial, deadline = Trial(np.zeros((2, 2, protocol.size))), time.process_time() + TRIAL_SECONDS

    def items(config: Config) -> Iterator[Item]:
        memory = Memory()
        for open_table in tables:
            with open_table(config.input) as table:
                yield from read_table(table, config, memory)

    try:
        with quietly():
            sections = {"protocol": protocol, "security": _ANY_EFFICIENCY, "input": {"cumulative": False} | settings}
            for item in items(Config.parse(sections)):
                trial.add(item)
                if time.process_time() > deadline or len(trial.invalid) > _MOST_INVALID:
                    trial.whole = False
                    break
    except InputError as error:
        trial.stop = error
    return trial


def try_out(
    tables: Sequence[OpenTable], protocol: Protocol, proposal: Proposal, unchecked: Sequence[str] = ()
) -> Trial:
    """Read a run's tables, amending the proposal until nothing more helps. `unchecked` names are ignored meanwhile."""
    for _ in range(_MOST_AMENDMENTS):
        settings = proposal.values(chosen=True)
        trial = _run(tables, protocol, settings | {"ignore": [*settings.get("ignore", ()), *unchecked]})
        amendments = (_near_miss, _unsafe_seq, _running_totals, _wraps, _numbers, _extra_rows)
        if not any(amend(proposal, trial) for amend in amendments):
            break
    return trial


def _complaints(trial: Trial) -> list[str]:
    return [*([str(trial.stop)] if trial.stop else []), *(item.message for item in trial.invalid)]


def _near_miss(proposal: Proposal, trial: Trial) -> bool:
    cause = trial.stop
    if not isinstance(cause, NearMiss) or cause.theirs in proposal.values(chosen=True).get("ignore", ()):
        return False
    if cause.ours not in ("leaked_bits", "count") and not isinstance(cause, Contradicted):
        proposal.ignore(cause.theirs, "guess: these only sound like names of ours")
        return True
    names = [*proposal.choices.get("ignore", ([], ""))[0], cause.theirs]
    question = (
        f"{', '.join(names)} may be {cause.ours}, but not as a whole number for each record. Only if it is "
        "not that, or if you give it to `amplify --leaked-bits`, set:"
    )
    if cause.ours == "count":
        question = (
            f"each row is read as one detection. If {cause.theirs} says how many it stands for, add those up for each "
            "basis and intensity first. Only if it does not, set:"
        )
    if isinstance(cause, Contradicted):
        question = f"{cause.theirs} contradicts {cause.ours}. Correct the names, or only if they are right, set:"
    proposal.choices["ignore"] = names, question
    return True


def _unsafe_seq(proposal: Proposal, trial: Trial) -> bool:
    """A number that wraps, or starts again in each file, does not tell records apart."""
    if (theirs := proposal.names.get("seq")) is None:
        return False
    blames = re.compile(rf"\bseq\b|(^|[ /]){re.escape(str(theirs))}(: | has [\d,]+\.)")
    if trial.serials.distinct and not any(blames.search(text) for text in _complaints(trial)):
        return False
    del proposal.names["seq"]
    return True


def _running_totals(proposal: Proposal, trial: Trial) -> bool:
    if "cumulative" in proposal.values(chosen=True) or not trial.first:
        return False
    sources = _detections_by_source(trial.first)
    try:
        list(refuse_running_totals(iter(trial.first), live=False))
    except RunningTotals:
        pass
    else:
        if not any(holds_totals(basis) for own in sources for basis in np.hsplit(own, 2)):
            return False
        proposal.choices["cumulative"] = False, _PARTLY_TOTALS
        proposal.unenforced.add("cumulative")
        return True
    verdicts = {rising_counts_are(own) for own in sources if len(own) > 1}
    inexact = (
        proposal.values(chosen=True).get("expected_counts") or trial.first[0].counters["X"].error_slack is not None
    )
    if verdicts == {"totals"} and not inexact:
        proposal.settings["cumulative"] = True, "guess: the counts rise from row to row, as running totals do"
        proposal.settings.pop("skip_summaries", None)
    elif verdicts == {"intervals"}:
        proposal.settings["cumulative"] = False, "guess: the counts rise, but in each basis also fall as totals cannot"
    else:
        proposal.choices["cumulative"] = (
            False,
            "the counts rise from row to row. Set true if they are running totals, which would otherwise inflate the "
            "key. If only some rows or columns are, correct the file. If each row has its own interval's counts, as on "
            "a satellite's pass, set:",
        )
    return True


def _detections_by_source(batches: Sequence[Batch]) -> list[Array]:
    """For each source, a row with the detections of both bases for each record."""
    parts: dict[str | None, list[Array]] = defaultdict(list)
    for batch in batches:
        detections = np.hstack([own.detections for own in batch.counters.values()])
        for source, rows in batch.by_source():
            parts[source].append(detections[rows])
    return [np.vstack(own) for own in parts.values()]


def _wraps(proposal: Proposal, trial: Trial) -> bool:
    fall = re.search(r"decreases from ([\d,]+).*give \[input\] counter_bits", str(trial.stop))
    if not fall or "counter_bits" in proposal.settings:
        return False
    bits = 8 * math.ceil(int(fall[1].replace(",", "")).bit_length() / 8)
    proposal.settings["counter_bits"] = bits, "guess: a total falls, as one of this width does when it wraps"
    return True


def _numbers(proposal: Proposal, trial: Trial) -> bool:
    made = proposal.values(chosen=True)
    if (number := re.search(r"\d([.,])\d+' may mean .*\[input\] decimal", str(trial.stop))) and "decimal" not in made:
        other = "." if number[1] == "," else ","
        proposal.choices["decimal"] = other, f'if "{number[1]}" separates thousands in the counts, set:'
    elif trial.fault and NOT_RATES in trial.fault and "expected_counts" not in made and not made.get("cumulative"):
        question = "the counts are not whole. Rates give no key. If they are a simulator's expected counts, set:"
        proposal.choices["expected_counts"] = True, question
    else:
        return False
    return True


def _extra_rows(proposal: Proposal, trial: Trial) -> bool:
    """Pass over summaries, and give up an optional name that does not fit the records."""
    sums = sum(SUMMARY_ADVICE in complaint for complaint in _complaints(trial))
    if sums and "skip_summaries" not in proposal.settings:
        why = (
            "1 row sums up the others, and is left out" if sums == 1 else f"{sums} rows sum up others, and are left out"
        )
        proposal.settings["skip_summaries"] = True, f"guess: {why}"
        return True
    fault = trial.fault or ""
    misfit = re.search(r"rows but (.*) has [\d,]+\. If the file is still", fault)
    for ours, theirs in list(proposal.names.items()):
        named = misfit is not None and any(misfit[1].endswith(n.lstrip("/")) for n in np.ravel(theirs).tolist())
        if (ours.endswith("sent") and ("pulses sent" in fault or named)) or (
            ours.endswith(("time", "leaked_bits")) and named
        ):
            del proposal.names[ours]
            return True
    name = misfit[1].rpartition("/")[2] if misfit else ""
    if name.casefold() in ("time", "seq", "source") and name not in proposal.values().get("ignore", ()):
        proposal.ignore(name, "guess: it is no record's own")
        return True
    return False
