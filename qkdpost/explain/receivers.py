"""How a block's counts contradict its receiver, be that a stated one or the ideal one, in words."""

import math

from qkdpost.config import Protocol
from qkdpost.config.receiver import ONE_TEST_DETECTOR
from qkdpost.core.inputs import Counts, Settings
from qkdpost.core.reasons import Finding, Reason
from qkdpost.core.receivers.checks import Clicks, unbalanced
from qkdpost.core.renyi.source import source_of

_CHECK_SETTINGS = (
    "Check sender_key_probability, and key_share and the efficiencies under [receiver], with their tolerances."
)
_FEWER_CROSS = "A coincidence window may be too narrow, or some may have been dropped or counted as detections."
_SENTENCES = {
    Reason.NO_CROSS_CLICKS: (
        "A passive receiver needs cross_clicks in both bases of every record: the pulses on which both arms clicked, "
        "for each intensity or as one total. They are the only sign of bright resent pulses."
    ),
    Reason.FEW_CROSS_CLICKS: (
        f"There are {{0:,.0f}} cross clicks, where the two arms' gains imply about {{1:,.0f}} or more. {_FEWER_CROSS} "
        "Without sent, those gains are worked out from [receiver] dark_counts, which must then not be too high."
    ),
    Reason.UNCHECKED_CROSS_CLICKS: (
        "There are no cross clicks at all, and nothing shows whether there should be. Give the records sent, or "
        "[receiver] dark_counts above 0."
    ),
    Reason.FEW_CROSS_CLICKS_OF_ONE_BASIS: (
        "The pulses sent in {basis} have {0:,.0f} cross clicks, where the two arms' gains imply about {1:,.0f} or "
        "more. Count each under the basis in which its pulse was sent, or give one total."
    ),
    Reason.UNEXPLAINED_CROSS_CLICKS: (
        "No photon-number distribution explains the cross clicks of {basis} ({listed}). Their columns may not be in "
        "the order of [protocol] intensities. If only their total is known, give that one number."
    ),
    Reason.CROSS_CLICKS_WITHOUT_SPLITTER: (
        "There are {0:,.0f} cross clicks, which an active receiver cannot have. If a beam splitter chooses the basis, "
        'set [receiver] choice = "passive". A double click within one basis is a detection with a random bit.'
    ),
    Reason.OTHER_BASIS_ODDS: (
        "Light caused {0:.4g} times as many detections in the key basis as in the test basis, and the settings allow "
        f"{{1:.4g}} to {{2:.4g}}. {_CHECK_SETTINGS}"
    ),
    Reason.NO_MISMATCHED_CLICKS: (
        "With three states, every record needs plus_clicks and minus_clicks in the key basis, {basis}: its pulses that "
        f"were detected in the test basis, by outcome. {ONE_TEST_DETECTOR}"
    ),
    Reason.OTHER_MISMATCHED_CLICKS: (
        "The pulses sent in {basis} have {0:.4g} times as many detections as plus_clicks and minus_clicks together, "
        "and the settings allow {1:.4g} to {2:.4g}. Check both counters, and [receiver] key_share and efficiencies."
    ),
    Reason.FEW_PLUS_CLICKS: (
        "There are {0:.4g} plus_clicks for each right test detection, and there must be at least {1:.4g}, since half "
        "of the key basis's photons pass for the test state. plus_clicks and minus_clicks may be swapped, or "
        "sender_key_probability too high."
    ),
    Reason.UNEXPLAINED_MISMATCHED_CLICKS: (
        "No photon-number distribution explains the plus_clicks or minus_clicks of {basis} ({listed}). Their columns "
        "may not be in the order of [protocol] intensities."
    ),
}
_ADD_SECTION = "This length assumes an ideal receiver, and may be too long. Add a [receiver] section"
_ROUNDED = 1.02
"""Gains within this factor pass as equal, since a lab states its basis probabilities to two digits or so."""


def contradiction(finding: Finding, protocol: Protocol) -> str:
    """One of the core's findings on the counts of a stated receiver."""
    basis = protocol.key if finding.role == "key" else protocol.test_basis
    cells = zip(finding.figures, protocol.intensities_of(basis), strict=False)
    listed = ", ".join(f"{count:,} at μ = {mu:g}" for count, mu in cells)
    return _SENTENCES[finding.reason].format(*finding.figures, basis=basis, listed=listed)


def signs_of_a_real_receiver(settings: Settings, counts: Counts, protocol: Protocol) -> list[str]:
    """Warnings for a block without [receiver], whose counts an ideal receiver and four states would not give."""
    more, warnings = counts.further, []
    if ratio := _unequal_gains(settings, counts, protocol):
        unstated = (
            " If it is ideal, and only chooses its basis with other odds than the sender does, set [protocol] "
            "receiver_key_probability instead."
        )
        warnings.append(
            f"The key basis's gain is about {ratio:.2g} times the test basis's, and an ideal receiver's are equal. "
            f"{_ADD_SECTION}.{'' if protocol.receiver_key_probability else unstated}"
        )
    if any(more.key_cross or ()) or any(more.test_cross or ()) or more.cross_total:
        warnings.append(
            f'The records have cross clicks, so the receiver is passive. {_ADD_SECTION}, with choice = "passive".'
        )
    if more.followed is not None and settings.terms.bound != "renyi":
        warnings.append(
            f'The charge for followed detections is proved only for bound = "renyi". {settings.terms.bound} subtracts '
            "it too, but its proof does not cover a hold-off."
        )
    return warnings


def _unequal_gains(settings: Settings, counts: Counts, protocol: Protocol) -> float | None:
    """The ratio of the two bases' gains, if it differs from 1 beyond chance.

    A receiver whose odds are not stated may choose as the sender does, or evenly.
    """
    sent = counts.further.sent
    if not (sender := sent[0] / sum(sent) if sent and all(sent) else protocol.sender_key_probability):
        return None
    source = source_of(settings.key, settings.test, settings.power_tolerance, False)
    stated, nothing, found = protocol.receiver_key_probability, [0] * source.size, []
    for share in [stated] if stated else [sender, 0.5]:
        key, test = (
            Clicks(own[0], nothing, basis, (chance, chance * _ROUNDED), (1.0, 1.0))
            for own, basis, chance in (
                (counts.key, source.key, sender * share),
                (counts.test, source.test, (1 - sender) * (1 - share)),
            )
        )
        if not (figures := unbalanced(key, test, settings.power_tolerance)):
            return None
        found.append(figures[0] / math.sqrt(figures[1] * figures[2]))
    return found[0]
