"""A block before it is judged."""

from dataclasses import dataclass, field
from typing import Any, Literal

from qkdpost.pipeline.coverage import Coverage
from qkdpost.pipeline.tally import Tally


@dataclass
class OpenBlock:
    """All that is known of a block before it is judged. As JSON, it is part of the journal's format."""

    tally: Tally
    number: int = 0
    sifted_offset: int = 0
    offset_exact: bool = True
    """Whether the run was seen from its start, and all earlier blocks were whole and in order."""
    skipped: int = 0
    coverage: dict[str, Coverage] = field(default_factory=dict)
    """By source, with "" for the unnamed one, in order of first arrival."""
    latest_source: str | None = None
    latest_time: float | None = None
    shuffled: bool = False
    """Whether its own records may not be in the order of their raw bits: the source changed, or time ran backwards."""
    remarks: list[str] = field(default_factory=list)
    """Warnings that came with its records."""
    doubted: list[str] = field(default_factory=list)
    """Its sources whose records may be running totals."""
    withheld: str | None = None
    """Why it must give no key, whatever its counts are."""

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "OpenBlock":
        """The inverse of `json.dumps(block, default=vars)`."""
        coverage = {source: Coverage(**fields) for source, fields in data["coverage"].items()}
        parts: dict[str, Any] = {"tally": Tally(**data["tally"]), "coverage": coverage}
        if "interleaved" in data:  # journal format 1
            parts["shuffled"] = data.pop("interleaved") or len(coverage) > 1
        return cls(**data | parts)

    @property
    def continuous(self) -> bool:
        """Whether its own records are one stretch, whole and in order."""
        return not (self.skipped or self.shuffled) and all(coverage.unbroken for coverage in self.coverage.values())

    @property
    def unbroken(self) -> bool:
        """Whether every record from the start of the run up to now is there, in order."""
        return self.offset_exact and self.continuous

    def spans(self, kind: Literal["records", "gaps"]) -> list[dict[str, Any]]:
        return [
            {"source": source or None, "first": first, "last": last}
            for source, coverage in self.coverage.items()
            for first, last in getattr(coverage, kind)
        ]
