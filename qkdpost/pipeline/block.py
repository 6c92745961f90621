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
    """Whether all earlier blocks were whole and in order."""
    skipped: int = 0
    coverage: dict[str, Coverage] = field(default_factory=dict)
    """By source, with "" for the unnamed one, in order of first arrival."""
    latest_source: str | None = None
    interleaved: bool = False
    """One acquisition may follow another, but when they take turns their raw bits have no one order."""

    withheld: str | None = None
    """Why it must give no key, whatever its counts are."""

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "OpenBlock":
        """The inverse of `json.dumps(block, default=vars)`."""
        coverage = {source: Coverage(**fields) for source, fields in data["coverage"].items()}
        parts: dict[str, Any] = {"tally": Tally(**data["tally"]), "coverage": coverage}
        return cls(**data | parts)

    @property
    def unbroken(self) -> bool:
        """Whether every record up to now is there, in order."""
        whole = self.offset_exact and not self.skipped and not self.interleaved
        return whole and all(coverage.unbroken for coverage in self.coverage.values())

    def spans(self, kind: Literal["records", "gaps"]) -> list[dict[str, Any]]:
        return [
            {"source": source or None, "first": first, "last": last}
            for source, coverage in self.coverage.items()
            for first, last in getattr(coverage, kind)
        ]
