"""Blocks before they are judged: the open one, and closed ones that wait while their records are in doubt."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Basis, Config, Protocol
from qkdpost.core.reasons import Reason
from qkdpost.model.batch import ABSENT, Remark
from qkdpost.pipeline.basis_odds import BasisOdds
from qkdpost.pipeline.coverage import Coverage
from qkdpost.pipeline.ledger import Admitted
from qkdpost.pipeline.tally import Tally

PATIENCE = 256
"""A doubt that stands so many records after its block closed is settled, as at the end of the input."""


def first_seq(config: Config, lossy: bool) -> int:
    """Labs count from 0 or from 1. But where the first message may be lost unseen, only 0 is surely the first."""
    return int(not lossy) if config.input.first_seq is None else config.input.first_seq


@dataclass
class OpenBlock:
    """All that is known of a block before it is judged. As JSON, it is part of the journal's format."""

    tally: Tally
    number: int = 0
    """That of its first result. If both bases give key, the second has the next."""
    sifted_offset: int = 0
    second_offset: int = 0
    """The sifted_offset of the second result."""
    offset_exact: bool = True
    """Whether the run was seen from its start, with one source, and all earlier blocks were whole and in order."""
    skipped: int = 0
    coverage: dict[str, Coverage] = field(default_factory=dict)
    """By source, with "" for the unnamed one, in order of first arrival."""
    latest_source: str | None = None
    latest_time: float | None = None
    clock_set_back: bool = False
    """Whether time ran backwards among its own records."""
    remarks: list[str] = field(default_factory=list)
    """The codes of the remarks that came with its records."""
    doubted: list[str] = field(default_factory=list)
    """Its sources whose records may be running totals or sliding windows."""
    withheld: Reason | None = None
    """Why it must give no key, whatever its counts are."""
    odds: BasisOdds = field(default_factory=BasisOdds)
    held_off: list[Basis] = field(default_factory=list)
    """The bases for which an earlier block had `followed`. A hold-off does not end because its count goes missing."""

    @classmethod
    def from_data(cls, data: dict[str, Any], key_basis: Basis) -> "OpenBlock":
        """The inverse of `json.dumps(block, default=vars)`."""
        coverage = {source: Coverage(**fields) for source, fields in data["coverage"].items()}
        parts: dict[str, Any] = {"tally": Tally.from_data(data["tally"], key_basis), "coverage": coverage}
        parts["odds"] = BasisOdds(**{name: sums for name, sums in data.get("odds", {}).items() if name != "rows"})
        if withheld := data.get("withheld"):  # journal format 2 has a sentence here, always about running totals
            parts["withheld"] = Reason(withheld) if withheld in tuple(Reason) else Reason.RUNNING_TOTALS
        if data.pop("interleaved", False) or len(coverage) > 1:  # journal format 1 let one source follow another
            parts["offset_exact"] = False
        return cls(**data | parts)

    @property
    def _whole(self) -> bool:
        return not self.skipped and all(coverage.unbroken for coverage in self.coverage.values())

    @property
    def continuous(self) -> bool:
        """Whether its own records are one stretch of time, whole and in order."""
        return self._whole and len(self.coverage) <= 1 and not self.clock_set_back

    @property
    def unbroken(self) -> bool:
        """Whether every record from the start of the run up to now is there, in order."""
        return self.offset_exact and self._whole

    def has_hold_off(self, basis: Basis) -> bool:
        """Whether any record of the run so far had this basis's `followed`."""
        tally = self.tally
        return (
            basis in self.held_off
            or "followed" in tally.outcomes.get(basis, ())
            or f"{basis}.followed" in tally.incomplete
        )

    def settle(self, source: str | None = None, *, withheld: Reason | None = None) -> None:
        """End the doubt about one source, or about all. If there was any, `withheld` takes the key."""
        left = [name for name in self.doubted if source is not None and name != source]
        if left != self.doubted:
            self.withheld = self.withheld or withheld
            self.doubted = [] if self.withheld else left

    def withhold(self, reason: Reason) -> None:
        """Give no key, for the first reason that was found. No doubt is then worth waiting for."""
        self.withheld, self.doubted = self.withheld or reason, []

    def see_verdict(self, source: str, verdict: Reason | bool) -> None:
        """Take in that it holds records of a source which must get no key, is in doubt, or is clear."""
        if isinstance(verdict, Reason):
            self.withhold(verdict)
        elif verdict and not self.withheld and source not in self.doubted:
            self.doubted.append(source)

    def add_remarks(self, remarks: Iterable[Remark]) -> None:
        for remark in remarks:
            self.offset_exact &= remark != Remark.OUT_OF_ORDER
            self.remarks += [remark] * (remark not in self.remarks)

    def cover(self, admitted: Admitted, rows: slice, lowest: int) -> int:
        """Enter which records these are, and return how many numbers they pass over.

        A run is seen from its start if its first record's number is at most `lowest`.
        """
        batch = admitted.batch
        first, last, before = admitted.first[rows], admitted.last[rows], admitted.highest_before[rows]
        if admitted.consecutive:
            first, last, before = first[:1], last[-1:], before[:1]
        index = np.zeros(1, int) if batch.source_index is None else batch.source_index[rows]
        mixed, opening = bool((index != index[0]).any()), batch.sources[index[0]]
        if not self.number and not self.coverage:
            self.offset_exact &= bool(first[0] <= lowest)
        elif opening != self.latest_source:
            self.offset_exact = False  # the raw bits of one source need not follow those of another
        self.offset_exact &= not mixed
        self.latest_source = batch.sources[index[-1]]
        if batch.time is not None:
            self._follow_clock(batch.time[rows], batch.seq is not None and bool(batch.seq[rows].min() != ABSENT))
        groups: Iterable[tuple[str | None, Any]] = batch[rows].by_source() if mixed else [(opening, ...)]
        return sum(
            self.coverage.setdefault(source or "", Coverage()).add(first[own], last[own], before[own])
            for source, own in groups
        )

    def _follow_clock(self, times: NDArray[np.float64], numbered: bool) -> None:
        """Where seq vouches for the order, a clock that is set back spoils only the rate."""
        if len(times := times[~np.isnan(times)]):
            at_start = self.latest_time is not None and bool(times[0] < self.latest_time)
            within = bool((times[1:] < times[:-1]).any()) or (at_start and bool(self.coverage))
            self.clock_set_back |= within
            self.offset_exact &= numbered or not (at_start or within)
            self.latest_time = float(times[-1])

    def following(self, protocol: Protocol) -> "OpenBlock":
        """The empty block after this one."""
        bases = protocol.key_bases
        return OpenBlock(
            Tally.empty(protocol.size),
            number=self.number + len(bases),
            sifted_offset=self.sifted_offset + self.tally.sifted(bases[:1]),
            second_offset=self.second_offset + self.tally.sifted(bases[1:]),
            offset_exact=self.unbroken,
            latest_source=self.latest_source,
            latest_time=self.latest_time,
            held_off=[basis for basis in BASES if self.has_hold_off(basis)],
        )

    def spans(self, kind: Literal["records", "gaps"]) -> list[dict[str, Any]]:
        return [
            {"source": source or None, "first": first, "last": last}
            for source, coverage in self.coverage.items()
            for first, last in getattr(coverage, kind)
        ]


@dataclass
class _Held:
    block: OpenBlock
    waited: int = 0


class HeldBlocks:
    """Closed blocks in order. Each leaves once it and all before it are out of doubt."""

    def __init__(self, data: Iterable[dict[str, Any]] = (), key_basis: Basis = BASES[0]) -> None:
        self.queue = deque(_Held(OpenBlock.from_data(held["block"], key_basis), held["waited"]) for held in data)
        """As JSON, it is part of the journal's format."""

    def __len__(self) -> int:
        return len(self.queue)

    def __iter__(self) -> Iterator[OpenBlock]:
        return (held.block for held in self.queue)

    def add(self, block: OpenBlock) -> None:
        self.queue.append(_Held(block))

    def wait(self, records: int) -> list[OpenBlock]:
        """Let some more records go by. Returns the blocks that have waited long enough."""
        for held in self.queue:
            held.waited += records
        return [held.block for held in self.queue if held.waited > PATIENCE]

    def release(self) -> Iterator[OpenBlock]:
        while self.queue and not self.queue[0].block.doubted:
            yield self.queue.popleft().block
