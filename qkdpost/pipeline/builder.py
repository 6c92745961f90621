"""From a block's totals to its Result."""

import math
from functools import lru_cache
from typing import Any

from qkdpost.config import BASES, Basis, Block, Config
from qkdpost.config.fields import BY_BIT
from qkdpost.core.reasons import Finding, Reason
from qkdpost.explain import records as words
from qkdpost.explain.advice import Advisor
from qkdpost.explain.judge import Judge
from qkdpost.model.batch import Remark
from qkdpost.model.result import RESULT_FORMAT, Result, Settings, hashing_of, result_id
from qkdpost.pipeline.block import OpenBlock
from qkdpost.pipeline.by_bit import detector_warnings, state_doubts
from qkdpost.pipeline.coverage import MOST_GAPS
from qkdpost.pipeline.doubts import doubts
from qkdpost.pipeline.judging import arguments, at_worst, error_ranges
from qkdpost.pipeline.tally import Tally


class ResultBuilder:
    """Builds the results of one set of settings."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.judge = Judge(settings.protocol, settings.security, settings.receiver)
        self._advisor = Advisor(settings.protocol, settings.security)
        self._canonical = settings.canonical()
        self._key = settings.protocol.key

    @staticmethod
    def of(config: Config, basis: Basis | None = None) -> "ResultBuilder":
        """For one key: by default a block's first."""
        settings = Settings.of(config)
        if config.protocol.key_basis == "both":
            settings = settings.for_key(basis or BASES[0])
        return _builder(settings.model_dump_json())

    def observed(self, tally: Tally) -> dict[Basis, dict[str, Any]]:
        """Each basis's counts with its gains Q and error rates E."""
        key_share, pulses = self.settings.receiver_share, tally.pulses
        observed = {}
        for basis in BASES:
            detections, errors, sent = tally.detections[basis], tally.errors[basis], tally.sent[basis]
            gain = None
            if sent and (key_share or pulses):
                if key_share:
                    share = key_share if basis == self._key else 1 - key_share
                else:
                    share = sum(sent) / (pulses or 1)
                gain = [n / (s * share) if s else None for n, s in zip(detections, sent, strict=True)]
            rates = [m / n if n else None for m, n in zip(errors, detections, strict=True)]
            counts = {"sent": sent, "detections": detections, "errors": errors}
            outcomes = {label: row for label, row in tally.outcomes.get(basis, {}).items() if label not in BY_BIT}
            observed[basis] = counts | {"gain": gain, "error_rate": rates, "outcomes": outcomes}
        return observed

    def build(self, block: OpenBlock, config: Config) -> Result:
        tally, security = at_worst(block.tally, self.judge), self.settings.security
        key, _, reported_bits, unreported, _ = counts = arguments(tally, self.judge)
        protocol = self.settings.protocol
        found = [(Finding(block.withheld), False)] if block.withheld else []
        found += doubts(block, counts, protocol, config)
        found += state_doubts(block.tally, protocol, config)
        fault = next((finding for finding, allowed in found if not allowed), None)
        withheld, code = (words.sentence(fault, protocol), fault.reason) if fault else (None, Reason.WITHHELD)
        warnings = [words.sentence(finding, protocol) for finding, _ in found if finding is not fault]
        warnings += [*self._warnings(block, config.block), *filter(None, map(words.remark, block.remarks))]
        warnings += detector_warnings(block.tally, protocol, config)
        verdict = self._advisor.advised(self.judge.assess(*counts, withheld=withheld, withheld_code=code), counts)
        sifted, length, pulses = round(sum(key[0])), verdict.length, tally.pulses
        seconds = tally.duration if block.continuous else 0.0
        second = self.settings.protocol.paired and self._key == BASES[1]
        data = {
            "format": RESULT_FORMAT,
            "block": block.number + second,
            "status": verdict.status,
            "reason": verdict.reason,
            "reason_code": verdict.reason_code,
            "warnings": verdict.warnings + warnings,
            "advice": verdict.advice,
            "secure_length": length,
            "sifted_length": sifted,
            "eps_sec": verdict.eps_sec,
            "eps_cor": security.eps_cor,
            "assumed_receiver": self.settings.assumed_receiver,
            "observed": self.observed(tally),
            "error_ranges": error_ranges(block.tally),
            "estimates": verdict.estimates,
            "leakage": {
                "bits": math.ceil(verdict.leakage),
                "measured": unreported is None,
                "reported_bits": reported_bits,
                "unreported": unreported and {"detections": unreported[0], "errors": unreported[1]},
            },
            "privacy_amplification": hashing_of(security.hash_family, sifted, length) if length else None,
            "budget": verdict.budget,
            "rates": {
                "per_pulse": length / pulses if pulses else None,
                "per_second": length / seconds if seconds > 1e-12 else None,
            },
            "time": tally.period and {"first": tally.period[0], "last": tally.period[1]},
            "records": block.spans("records"),
            "gaps": block.spans("gaps"),
            "skipped": block.skipped,
            "sifted_offset": block.second_offset if second else block.sifted_offset,
            "sifted_offset_exact": block.unbroken,
            "withheld": withheld,
            "demonstration": Remark.REPEATED_PATTERN in block.remarks,
            "certificate": verdict.certificate,
            "settings": self.settings,
        }
        data["id"] = result_id(self._canonical, data)
        return Result.model_validate(data)

    def _warnings(self, block: OpenBlock, rule: Block) -> list[str]:
        warnings = []
        caveat = "The bound holds only if an adversary could not choose which."
        if missing := sum(coverage.missing for coverage in block.coverage.values()):
            warnings.append(f"Records are missing from this block: {missing:,}, listed in gaps. {caveat}")
        if any(coverage.merged for coverage in block.coverage.values()):
            warnings.append(f"Past the first {MOST_GAPS:,} gaps, the spans in gaps and records are merged and overlap.")
        if block.skipped:
            warnings.append(f"Invalid records were skipped in this block: {block.skipped:,}. {caveat}")
        if self.settings.security.accounting == "variable-length" and rule.sifted_bits:
            warnings.append(
                "The proof of variable-length accounting fixes the number of pulses, but blocks here close on "
                "sifted_bits. Use [block] pulses."
            )
        return warnings


@lru_cache(maxsize=32)
def _builder(settings: str) -> ResultBuilder:
    return ResultBuilder(Settings.model_validate_json(settings))
