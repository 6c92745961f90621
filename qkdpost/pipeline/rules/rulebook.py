"""The three rules together: what they find in a batch, and what they remember of it once it counts."""

import sqlite3
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.core.reasons import Reason
from qkdpost.model.batch import Batch, Counters, Integers, Remark
from qkdpost.pipeline.ledger_tables import load_state, store_state
from qkdpost.pipeline.rules import growth, intervals, noise
from qkdpost.pipeline.rules.copies import CopyState, Flags, find_copies
from qkdpost.pipeline.rules.marks import Marks, linear_hashes
from qkdpost.pipeline.rules.sample import OPENING, TABLE_OPENING, Sample, brightest_first, cells_of, rarity, sample_of
from qkdpost.pipeline.rules.sums import SumState, find_sums, passed_over

_VERDICTS: tuple[Reason | bool, ...] = (False, True, Reason.RUNNING_TOTALS, Reason.NO_SHOT_NOISE)
_IN_DOUBT, _TOTALS, _NO_NOISE = 1, 2, 3
_TABLE_ENDS = 4
_NOISE_OPENING, _NOISE_ROWS = 2048, 64
"""Rule 3 needs no more of a sampled batch's head and windows than this, since what it looks for goes on and on."""
_SHORT_SOURCE = 3
"""A new source carries on the test of the one before it, if that had no more records than this."""


class Change(NamedTuple):
    """From a row of a batch on: the reason that a source's records get no key, or else whether they are in doubt."""

    row: int
    source: str
    verdict: Reason | bool


@dataclass(frozen=True)
class RunState:
    """What the rules know of the whole run. As JSON, it is part of the journal's format."""

    records: int = 0
    table: str | None = None
    """Where the latest records came from."""
    source: str | None = None
    """The source of the latest record that rule 3 saw."""
    sampled: bool = False
    """Whether any records went uncompared."""
    end: int | None = None
    table_ends: list[int] = field(default_factory=list)
    """The digests of the end of the latest batch, and of the latest tables before its own."""
    latest_sizes: list[float] = field(default_factory=list)
    """The latest record's detections in each basis."""
    copies: CopyState = field(default_factory=CopyState)
    sums: SumState = field(default_factory=SumState)


@dataclass(frozen=True)
class SourceState:
    """What rule 3 knows of one source. As JSON, it is part of the journal's format."""

    records: int = 0
    verdict: int = 0
    """Its place in _VERDICTS."""
    shot_noise: noise.NoiseState = field(default_factory=noise.NoiseState)
    rise: growth.GrowthState = field(default_factory=growth.GrowthState)

    @classmethod
    def of(cls, data: dict[str, Any]) -> "SourceState":
        parts: dict[str, Any] = {
            "shot_noise": noise.NoiseState(**data["shot_noise"]),
            "rise": growth.GrowthState(**data["rise"]),
        }
        return cls(**data | parts)


@dataclass
class Ruling:
    """What the rules find in a batch."""

    refused: tuple[Reason, Flags] | None = None
    """Records that must not count. Without them, the batch may be offered again. Nothing else is then filled in."""
    faults: dict[int, Reason] = field(default_factory=dict)
    """Records that count, since it is too late to refuse them, and that cost their blocks the key."""
    changes: list[Change] = field(default_factory=list)
    """In order. Each source that is not clear has one at row 0."""
    run: RunState = field(default_factory=RunState)
    sources: dict[str, SourceState] = field(default_factory=dict)
    marks: list[np.ndarray] = field(default_factory=list)
    spans: list[intervals.Row] = field(default_factory=list)


class Rulebook:
    """It lives in the ledger's database. With `lasting`, that is a journal, and a later process goes on from it."""

    def __init__(self, database: sqlite3.Connection, config: Config, *, lasting: bool, test_noise: bool) -> None:
        self._database, self._order, self._lasting = database, brightest_first(config), lasting
        self._test_noise, self._made_up = test_noise, config.input.expected_counts
        self._run: RunState | None = None
        self._marks = Marks(None)

    def _loaded(self) -> RunState:
        """The tables are read on first use, since a journal of an older format gains them only after it is opened."""
        if self._run is None:
            data = load_state(self._database, "rules", None)
            parts = data and {"copies": CopyState(**data["copies"]), "sums": SumState(**data["sums"])}
            self._run = RunState(**data | parts) if data else RunState()
            self._marks = Marks(self._database if self._lasting else None)
        return self._run

    @property
    def records(self) -> int:
        """How many have counted."""
        return self._loaded().records

    def state_of(self, source: str | None) -> SourceState | None:
        data = load_state(self._database, "noise", source)
        return SourceState.of(data) if data else None

    def likeness(self, source: str) -> float:
        """How much a source in doubt looks like running totals. A doubt that it passed on is settled by the latest."""
        state = self.state_of(source) or SourceState()
        latest = self.state_of(self._loaded().source) if state.records <= _SHORT_SOURCE else None
        return max(state.rise.likeness, latest.rise.likeness if latest else 0.0)

    def has_fallen(self, source: str) -> bool:
        """Whether a source's counters have fallen, as those of running totals do not, and it is clear."""
        state = self.state_of(source)
        return state is not None and state.rise.has_fallen and not state.verdict

    def doubt(self, source: str, latest: list[list[int]]) -> None:
        """Take over a doubt from an older journal, with the source's last record if it kept one, as `side_by_side`."""
        cells = [0] * 4 * len(self._order[BASES[0]])
        for row in latest:
            parts = zip(BASES, np.array(row).reshape(2, 2, 1, -1), strict=True)
            cells = cells_of(Batch({basis: Counters(*own) for basis, own in parts}), self._order).ravel().tolist()
        rise = growth.GrowthState(cells, rises=1, likeness=growth.SURE)
        store_state(self._database, "noise", source, SourceState(_SHORT_SOURCE + 1, _IN_DOUBT, rise=rise))

    def check(self, batch: Batch, total: Callable[[], Batch], *, live: bool, may_refuse: bool) -> Ruling:
        """Apply the rules to records that are new to the ledger. `total` gives their sum. Nothing changes."""
        run, table = self._loaded(), f"{batch.origin}\n{batch.sources[0]}"
        ruling = Ruling(run=replace(run, records=run.records + len(batch), table=table))

        def refuses(reason: Reason, rows: Integers, *, in_time: bool) -> bool:
            if len(rows) and may_refuse and in_time:
                ruling.refused = reason, np.isin(np.arange(len(batch)), rows)
            ruling.faults = dict.fromkeys(rows.tolist(), reason) | ruling.faults
            return ruling.refused is not None

        overlapping, ruling.spans = intervals.find_overlaps(batch, self._database)
        if refuses(Reason.OVERLAPPING_INTERVALS, np.flatnonzero(overlapping), in_time=True):
            return ruling
        if self._made_up or Remark.EXPECTED_COUNTS in batch.remarks:
            return ruling

        opens = table != run.table
        ends = [*run.table_ends, run.end][-_TABLE_ENDS:] if opens and run.end is not None else run.table_ends
        first = len(batch) if live else max(OPENING - run.records, TABLE_OPENING * opens)
        rows, head, cells, end = sample_of(batch, self._order, first, ends)
        sampled, copies, sums = run.sampled or len(rows) < len(batch), run.copies, run.sums
        linear, rarities = linear_hashes(cells), rarity(cells, run.latest_sizes)
        sizes, latest_sizes = cells.sum(axis=(1, 2, 3), dtype=float), cells[-1].sum(axis=(1, 2), dtype=float).tolist()
        if (telling := sizes > 1).any():
            found = find_copies(linear[telling], rarities[telling], self._marks, copies)
            # Where some records went uncompared, leaving out those that match would leave the rest of the copy.
            in_time = not (found.partial or sampled) and self._marks.whole
            if refuses(Reason.COPIED_RECORDS, rows[telling][found.rows], in_time=in_time):
                return ruling
            copies = found.state
            ruling.marks.append(found.marks)
        if head:
            summed = find_sums(linear[:head], sizes[:head], rarities[:head], self._marks, sums, opens)
            if refuses(Reason.SUMMED_RECORDS, np.flatnonzero(summed.rows), in_time=True):
                return ruling
            refuses(Reason.SUMMED_RECORDS, np.flatnonzero(summed.too_late), in_time=False)
            sums = summed.state
            ruling.marks.append(summed.marks)
        if head < len(batch):
            running = (run.sums.running + int(linear_hashes(cells_of(total(), self._order))[0])) % 2**64
            completes, sums = passed_over(sums, running)
            refuses(Reason.SUMMED_RECORDS, np.full(int(completes), len(batch) - 1), in_time=False)
            ruling.marks.append(np.array([running], np.uint64))
        ruling.run = RunState(ruling.run.records, table, run.source, sampled, end, ends, latest_sizes, copies, sums)
        if self._test_noise:
            tested = np.flatnonzero(sizes if head == len(batch) else sizes[: min(head, _NOISE_OPENING) + _NOISE_ROWS])
            self._check_noise(batch, Sample(rows[tested], head, cells[tested]), ruling)
        return ruling

    def _check_noise(self, batch: Batch, sample: Sample, ruling: Ruling) -> None:
        pulses = np.zeros((len(sample.rows), len(BASES)))
        for place, basis in enumerate(BASES):
            if (sent := batch.counters[basis].sent) is not None:
                pulses[:, place] = np.maximum(sent[sample.rows].sum(axis=1, dtype=float), 0)
        index = None if batch.source_index is None else batch.source_index[sample.rows]
        for source, own in batch.by_source():
            name = source or ""
            places = slice(None) if batch.source_index is None else index == batch.source_index[own[0]]
            state, rows = self.state_of(name) or self._new_source(ruling), sample.rows[places]
            if state.verdict:
                ruling.changes.append(Change(0, name, _VERDICTS[state.verdict]))
            if not len(rows):
                continue
            evidence, shot_noise = noise.evidence_of(cells := sample.cells[places], state.shot_noise)
            verdicts, rise = np.where(evidence >= noise.SURE, _NO_NOISE, evidence >= noise.SUSPECT), state.rise
            if batch.holds == "unknown":
                gained = np.maximum(evidence - noise.HEAD_START, 0)
                doubtful, plain, rise = growth.growth_of(cells, pulses[places], gained, rise)
                verdicts = np.maximum(verdicts, np.where(plain, _TOTALS, doubtful))
            for place in np.flatnonzero(np.diff(verdicts, prepend=state.verdict)).tolist():
                ruling.changes.append(Change(int(rows[place]), name, _VERDICTS[verdicts[place]]))
            ruling.sources[name] = SourceState(state.records + len(rows), int(verdicts[-1]), shot_noise, rise)
            ruling.run = replace(ruling.run, source=name)
        ruling.changes.sort(key=lambda change: change.row)

    def _new_source(self, ruling: Ruling) -> SourceState:
        """Totals that each come under a new source are still totals."""
        name = ruling.run.source
        before = None if name is None else ruling.sources.get(name) or self.state_of(name)
        if before is None or before.records > _SHORT_SOURCE:
            return SourceState()
        return replace(before, records=0) if before.records == 1 else SourceState(shot_noise=before.shot_noise)

    def enter(self, ruling: Ruling) -> None:
        """Remember a batch that counts."""
        self._run = ruling.run
        intervals.enter(self._database, ruling.spans)
        if ruling.marks:
            self._marks.add(np.concatenate(ruling.marks))
        for name, state in ruling.sources.items():
            store_state(self._database, "noise", name, state)
        if self._lasting:
            store_state(self._database, "rules", None, ruling.run)
