"""What a block's records show beyond their totals, in words."""

from qkdpost.config import Protocol
from qkdpost.config.input import SUMMARY_ADVICE
from qkdpost.core.reasons import Finding, Reason
from qkdpost.explain.by_bit import other_states
from qkdpost.model.batch import Remark
from qkdpost.support.errors import Cause, Kind

_SAY_WHICH = "Under [input], set cumulative = true if they are, or false if each record has its own interval's."
_MADE_UP = "If a model gave the counts, set [input] expected_counts = true."
_COMPLETE = "If each block's figures do cover all its bits, set [input] leakage_is_complete = true."
_STEADY_BASES = (
    "Every bound needs steady basis probabilities, so process each setting's records apart. A biased beam splitter or "
    "unequal dark counts look the same when the loss changes, and are outside the proofs too."
)

IN_DOUBT = (
    "The records may be running totals or sliding windows, and adding those up would inflate the key. A few more "
    "records will tell. If each has its own interval's counts, [input] cumulative = false makes the wait rarer."
)

REFUSALS = {
    Reason.OVERLAPPING_INTERVALS: Cause(
        "its interval overlaps that of an earlier record of its source, so some detections would count twice. Keep "
        "windows that do not overlap. If the clock starts again, as with each file, give each start its own source, "
        "or list the two fields in [input] ignore.",
        Kind.OVERLAP,
    ),
    Reason.COPIED_RECORDS: Cause(
        "it has exactly the counts of an earlier record, which chance does not explain, so they would count twice. "
        f"Remove the copy. {_MADE_UP}",
        Kind.COPY,
    ),
    Reason.SUMMED_RECORDS: Cause(
        f"it is the sum of the rows above, so it would count them again. {SUMMARY_ADVICE}", Kind.SUMMARY
    ),
}
"""Why one record is refused."""

_SENTENCES = {
    Reason.OVERLAPPING_INTERVALS: "The intervals of some records overlap, so some detections would count twice.",
    Reason.COPIED_RECORDS: (
        "A stretch of records has exactly the counts of earlier ones, which chance does not explain, so they would "
        f"count twice. Remove the copy. {_MADE_UP}"
    ),
    Reason.SUMMED_RECORDS: (
        "One record is the sum of other records of the run, so they would count twice. Delete that sum, or leave its "
        "file out of the run."
    ),
    Reason.NO_SHOT_NOISE: (
        "The counts look like running totals, sliding windows or averages: they lack a shot noise of their own. Adding "
        "those up would inflate the key. For totals, set [input] cumulative = true. Otherwise give each "
        f"detection in one record alone. {_MADE_UP}"
    ),
    Reason.RUNNING_TOTALS: (f"The counts look like running totals, whose sum would inflate the key. {_SAY_WHICH}"),
    Reason.TOTALS_NOT_FROM_ZERO: (
        "The running totals do not start from zero, so the first of them may hold detections that another run has "
        "counted. If an earlier file holds those, process the two together. If nothing has counted them, set [input] "
        "first_totals_are_new = true."
    ),
    Reason.ZERO_LEAKAGE: (
        "leaked_bits is 0 in {0:,} of the records, though correcting their {1:,} errors discloses about {2:,.0f} bits "
        "or more. Leave leaked_bits out where it is not known, and it is estimated. " + _COMPLETE
    ),
    Reason.LATE_LEAKAGE: (
        "leaked_bits is 0 in the last {0:,} of the records, though correcting their {1:,} errors discloses about "
        "{2:,.0f} bits or more. If that is reported only in the next block, end blocks where frames end. " + _COMPLETE
    ),
    Reason.LEAKAGE_OF_ONE_INTENSITY: (
        "leaked_bits stands in the rows of one intensity alone. Key comes from every intensity, so it must count what "
        "was disclosed about them all. " + _COMPLETE
    ),
    Reason.OTHER_SENDER_ODDS: (
        "The key basis has {0:.4g} of the pulses sent, which contradicts [protocol] sender_key_probability = {1:.4g}. "
        "Correct that, or if sent counts something else, list it in [input] ignore."
    ),
    Reason.INCOMPLETE_FOLLOWED: (
        "Only some of the run's records have the key basis's followed, so the charge for the hold-off is unknown. "
        "Give it in every record, as 0 where no detection was followed."
    ),
    Reason.FOLLOWED_IN_TEST_BASIS: (
        "The records have followed for the test basis and not for the key basis, whose bits a hold-off discloses. "
        "Check [protocol] key_basis, and give followed for each basis that gives key."
    ),
    Reason.INCOMPLETE_CROSS_CLICKS: (
        "Only some of the records have cross clicks, or they do not all give them in one form. Give them in every "
        "record, as 0 where there were none."
    ),
    Reason.CORRECTION_FAILED: (
        "Error correction gave up, because far too many of the two ends' key bits differ. The key basis's errors shown "
        "here are only its estimate. Check the alignment, the wiring of the detectors and the background light."
    ),
    Reason.HIDDEN_ERRORS: (
        "The key basis's share of the detections changes within this block, and hides errors: the test error rate is "
        "{0:.2%} overall, but {1:.2%} where the key bits came from. " + _STEADY_BASES
    ),
    Reason.UNTESTED_BITS: (
        "{0:.0%} of the key bits come from stretches of this block that have no test detections at all. "
        + _STEADY_BASES
    ),
}

_REMARKS: dict[str, str | None] = dict.fromkeys(Remark) | {
    Remark.EXPECTED_COUNTS: (
        "These are expected counts, rounded after summing, and not a measurement. The length is a forecast, not a key."
    ),
    Remark.ROUNDED_RATES: (
        "Errors were worked out from error rates, taken as rounded to their last digit. Where that allows several "
        "counts, these are the ones that give the least key."
    ),
    Remark.OUT_OF_ORDER: (
        "The numbers of the input's records, groups or files skip one or go back, so from there on sifted_offset does "
        "not locate the raw bits."
    ),
    Remark.TOO_FEW_TO_TELL: (
        "The counts rose as running totals would, but the records are too few to tell, and were added up. " + _SAY_WHICH
    ),
    Remark.REPEATED_PATTERN: (
        "The sender's pattern repeats, so these bits are no secret. The length is a demonstration, and no key store "
        "takes it."
    ),
    Remark.UNPAID_HOLD_OFF: (
        'These records were sifted with dead_time = "ignored". A hold-off in software leaks key bits, and nothing was '
        'paid for that, so the proof does not cover this length. Sift again with dead_time = "charged".'
    ),
}


def sentence(finding: Finding, protocol: Protocol) -> str:
    """A fault or a doubt in the records of a block, whose key is that of `protocol`."""
    if finding.reason in (Reason.ONE_STATE, Reason.FOURTH_STATE):
        return other_states(finding, protocol)
    if finding.reason != Reason.OTHER_PROBABILITIES:
        return _SENTENCES[finding.reason].format(*finding.figures)
    basis = protocol.key if finding.role == "key" else protocol.test_basis
    wanted = protocol.probabilities_of(basis)
    shares, configured = (", ".join(f"{p:.4g}" for p in ps) for ps in (finding.figures, wanted))
    return (
        f"The pulses sent in {basis} are shared as {shares}, which contradicts the configured probabilities "
        f"{configured}. The length is wrong if those are. Correct them, or if sent counts something else, list it in "
        "[input] ignore."
    )


def remark(code: str) -> str | None:
    """The warning for a Remark, if it needs one. A journal of format 2 has stored the sentences themselves."""
    return _REMARKS.get(code, code)
