"""Reading a table under a proposal, and amending the proposal by what that shows."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qkdpost.config import Config, Protocol
from qkdpost.config.fields import TIMES, label_of
from qkdpost.config.input import WINDOW, Input
from qkdpost.config.receiver import Receiver
from qkdpost.core.reasons import Finding, Reason
from qkdpost.explain.records import sentence
from qkdpost.inspection.proposal import Proposal
from qkdpost.inspection.totals import are_plain_totals
from qkdpost.intake import Memory, read_table
from qkdpost.intake.guards.leftovers import Contradicted, NearMiss
from qkdpost.model.batch import ABSENT, Batch, Invalid, Item, Remark
from qkdpost.model.table import Array, Table
from qkdpost.pipeline.accumulator import Accumulator
from qkdpost.pipeline.ledger import Admitted
from qkdpost.pipeline.tally import Tally
from qkdpost.runs.feeding import feed
from qkdpost.support.errors import Cause, InputError, Kind, cause_of
from qkdpost.support.logs import quietly

OpenTable = Callable[[Input], AbstractContextManager[Table]]

TRIAL_SECONDS = 5
"""A trial reads on until it has used this much processor time."""
_OF_RECEIVERS = ("cross_clicks", "followed", "intensity_codes", "state_codes", "detector_codes")
_KEPT_RECORDS = 2**16
_MOST_INVALID = 1000
_MOST_AMENDMENTS = 30
_ANY_EFFICIENCY = {"ec_efficiency": 100}
"""A stated efficiency has no bearing on [input]. `process` holds it against the config."""
_ANY_RECEIVER = Receiver.model_validate({"choice": "passive", "efficiencies": 1, "dark_counts": 0})
"""Under it, every outcome is read, and a name that may be one is never passed over."""
_MAY_BE_TOTALS = (
    "the counts rise from row to row, and are too few or too smooth to tell. Set true if they are running totals, "
    "which would otherwise inflate the key. If each row has its own interval's counts, as on a satellite's pass, set:"
)
_MADE_UP = (
    "the records repeat, or lack the shot noise of a measurement. If they are copies, sliding windows or averages, or "
    "if they are running totals in part or newest first, correct the file. Only if a model gave the counts, set:"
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
    breach: Reason | None = None
    """How the records that counted break one of the three rules."""
    remarks: Sequence[str] = ()
    tally: Tally | None = None
    """The sums of the records that counted, with their further outcomes."""

    @property
    def fault(self) -> Cause | None:
        """Why the proposal cannot work, if it cannot."""
        if self.stop:
            return cause_of(self.stop)
        if sum(item.count for item in self.invalid) > self.records + self.events:
            return cause_of(self.invalid[0].message)
        return None if self.records or self.events else Cause("it holds no records")

    def causes(self, kind: Kind) -> list[Cause]:
        """The complaints of one kind."""
        complaints = map(cause_of, [self.stop, *(item.message for item in self.invalid)])
        return [cause for cause in complaints if cause.kind == kind]

    def add(self, admitted: Admitted) -> None:
        batch = admitted.batch
        self.totals += batch.side_by_side().sum(axis=0, dtype=np.float64).reshape(self.totals.shape)
        self.first += [batch] if self.records < _KEPT_RECORDS else []
        if batch.extent is None:
            self.records += len(batch)
        else:
            self.events += int(batch.extent.sum())
        if self.leaked_bits is None or batch.leaked_bits is None or batch.leaked_bits.min() == ABSENT:
            self.leaked_bits = None
        else:
            self.leaked_bits += float(batch.leaked_bits.sum(dtype=np.float64))


def _run(tables: Sequence[OpenTable], protocol: Protocol, settings: dict[str, Any]) -> Trial:
    trial, deadline = Trial(np.zeros((2, 2, protocol.size))), time.process_time() + TRIAL_SECONDS

    def items(config: Config) -> Iterator[Item]:
        memory = Memory()
        for open_table in tables:
            with open_table(config.input) as table:
                yield from read_table(table, config, memory)

    counted = protocol.without_tolerances().model_copy(update={"states": 4})
    sections = {"protocol": counted, "security": _ANY_EFFICIENCY, "block": {"whole_run": True}}
    try:
        with quietly():
            # The settings that a file states are held against the tolerances, which the default bound does not take.
            config = Config.parse(sections | {"input": settings})
            counting = Accumulator(config, None, None, watch=True)
            counting.on_counted = trial.add
            try:
                for item in items(config.model_copy(update={"protocol": protocol, "receiver": _ANY_RECEIVER})):
                    for _ in feed(counting, item, trial.invalid.append):
                        if time.process_time() > deadline or len(trial.invalid) > _MOST_INVALID:
                            break
                    if time.process_time() > deadline or len(trial.invalid) > _MOST_INVALID:
                        trial.whole = False
                        break
            finally:
                counting.end_doubts()
                trial.breach, trial.remarks = counting.fault and counting.fault[0], counting.block.remarks
                trial.tally = counting.block.tally
    except InputError as error:
        trial.stop = error
    return trial


def try_out(
    tables: Sequence[OpenTable], protocol: Protocol, proposal: Proposal, unchecked: Sequence[str] = ()
) -> Trial:
    """Read a run's tables, amending the proposal until nothing more helps. `unchecked` names are ignored meanwhile."""

    def attempt(*left_out: str) -> Trial:
        settings = proposal.values(chosen=True)
        names = {ours: theirs for ours, theirs in settings["names"].items() if ours not in left_out}
        return _run(tables, protocol, settings | {"names": names, "ignore": [*settings.get("ignore", ()), *unchecked]})

    for _ in range(_MOST_AMENDMENTS):
        if not _amend(proposal, trial := attempt(), attempt):
            break
    if trial.breach and not trial.stop:
        trial.stop = InputError(sentence(Finding(trial.breach), protocol))
    return trial


def _amend(proposal: Proposal, trial: Trial, attempt: Callable[..., Trial]) -> bool:
    """Make the first amendment that a trial calls for, and say whether there was one."""
    made, fault = proposal.values(chosen=True), cause_of(trial.fault)
    repeats = fault.kind == Kind.COPY or trial.breach in (Reason.NO_SHOT_NOISE, Reason.COPIED_RECORDS)
    if several := trial.causes(Kind.SEVERAL_RUNS):
        proposal.choices["one_run"] = True, f"{several[-1].detail}:"
    elif _near_miss(proposal, trial) or _unsafe_seq(proposal, trial, attempt) or _running_totals(proposal, trial):
        return True
    elif (falls := trial.causes(Kind.FALLING_TOTAL)) and "counter_bits" not in made:
        bits = 8 * math.ceil(falls[0].detail.bit_length() / 8)
        proposal.settings["counter_bits"] = bits, "guess: a total falls, as one of this width does when it wraps"
    elif (unclear := trial.causes(Kind.AMBIGUOUS_MARK)) and "decimal" not in made:
        mark = unclear[0].detail
        question = f'if "{mark}" separates thousands in the counts, set:'
        proposal.choices["decimal"] = "." if mark == "," else ",", question
    elif fault.kind == Kind.NOT_WHOLE and "expected_counts" not in made and not made.get("cumulative"):
        question = "the counts are not whole. Rates give no key. If they are a simulator's expected counts, set:"
        proposal.choices["expected_counts"] = True, question
    elif proposal.by_pairs and trial.causes(Kind.MISSING_ROW) and "missing_rows" not in made:
        # Counts by state and detector are often made by grouping events, which gives no row for a count of 0.
        question = "some rows are missing. Only if those are the ones that count 0, set:"
        proposal.choices["missing_rows"] = "zero", question
    elif _extra_rows(proposal, trial):
        return True
    elif repeats and "expected_counts" not in made:
        proposal.choices["expected_counts"] = True, _MADE_UP
    else:
        return False
    return True


def _unsafe_seq(proposal: Proposal, trial: Trial, attempt: Callable[..., Trial]) -> bool:
    """A number that wraps, starts again in each file or is no count does not tell records apart."""
    if "seq" not in proposal.names or not (trial.stop or trial.invalid):
        return False
    harm, harm_without = ((bool(each.stop), len(each.invalid)) for each in (trial, attempt("seq")))
    if trial.causes(Kind.SEQ_CLASH) or harm_without < harm:
        del proposal.names["seq"]
    return "seq" not in proposal.names


def _near_miss(proposal: Proposal, trial: Trial) -> bool:
    cause = trial.stop
    if not isinstance(cause, NearMiss) or cause.theirs in proposal.values(chosen=True).get("ignore", ()):
        return False
    if cause.ours not in ("leaked_bits", "count", *_OF_RECEIVERS) and not isinstance(cause, Contradicted):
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
    if cause.ours in _OF_RECEIVERS:
        question = f"{cause.theirs} may belong in {cause.ours}, and the length may need it. Only if it does not, set:"
    if isinstance(cause, Contradicted):
        question = f"{cause.theirs} contradicts {cause.ours}. Correct the names, or only if they are right, set:"
    proposal.choices["ignore"] = names, question
    return True


def _running_totals(proposal: Proposal, trial: Trial) -> bool:
    made, like_totals = proposal.values(chosen=True), trial.breach in (Reason.NO_SHOT_NOISE, Reason.RUNNING_TOTALS)
    if "cumulative" in made or not trial.records or not (like_totals or Remark.TOO_FEW_TO_TELL in trial.remarks):
        return False
    if like_totals and Remark.ROUNDED_RATES not in trial.remarks and are_plain_totals(trial.first):
        proposal.settings["cumulative"] = True, "guess: the counts rise from row to row, as running totals do"
        proposal.settings.pop("skip_summaries", None)
    elif trial.breach != Reason.NO_SHOT_NOISE:
        proposal.choices["cumulative"] = False, _MAY_BE_TOTALS
        proposal.unenforced |= set() if like_totals else {"cumulative"}
    return "cumulative" in proposal.values(chosen=True)


def _extra_rows(proposal: Proposal, trial: Trial) -> bool:
    """Pass over summaries, and give up an optional name that does not fit the records."""
    if (sums := len(trial.causes(Kind.SUMMARY))) and "skip_summaries" not in proposal.settings:
        why = "1 row sums up the others, and is" if sums == 1 else f"{sums} rows sum up others, and are"
        proposal.settings["skip_summaries"] = True, f"guess: {why} left out"
        return True
    fault = cause_of(trial.fault)
    role, name = fault.detail if fault.kind == Kind.UNEQUAL_ROWS else ("", "")
    for ours in proposal.names:
        misfit = ours == role and label_of(ours) in ("sent", "leaked_bits", *TIMES, *WINDOW)
        if misfit or (label_of(ours) == "sent" and fault.kind == Kind.MORE_THAN_SENT):
            del proposal.names[ours]
            return True
    name = name.rpartition("/")[2]
    if role in ("seq", "source", *TIMES) and name not in proposal.values().get("ignore", ()):
        proposal.ignore(name, "guess: it is no record's own")
        return True
    return False
