"""Why a block has no key, in terms that a physicist can act on. Nothing here feeds into a length."""

import math
from bisect import bisect_left
from collections.abc import Callable

from qkdpost.config import Security
from qkdpost.core.accountant import Decision
from qkdpost.core.concentration import dot
from qkdpost.core.decoy import Sample
from qkdpost.core.inputs import Counts, Settings, Vector
from qkdpost.core.leakage import entropy, shannon_limit
from qkdpost.core.reasons import Reason
from qkdpost.core.receivers.devices import Devices
from qkdpost.explain.budget import Asymptote, noiseless_singles

Cause = tuple[Reason, str]

_KL_HINT = ' For future runs, bound = "kl" needs fewer counts; it is not peer reviewed.'
_FEWEST_FOR_RATES = 100
"""With fewer detections than this in a basis, its rates say nothing about a longer block."""
LONGEST_FACTOR = 10**6
_FACTORS = [
    round(digits * 10**power, 1)
    for power in range(6)
    for digits in (1.1, 1.3, 1.5, 1.7, 2, 2.3, 2.6, 3, 3.5, 4, 4.5, 5, 5.5, 6, 7, 8, 9, 10)
]
"""Round numbers up to LONGEST_FACTOR, each less than 20% above the one before."""
_WIDE_WEIGHTS = 200
"""Well-chosen settings give single-photon weights that span about 5 to 50."""


def why_no_key(
    security: Security, decision: Decision, limit: Asymptote, gives_key: Callable[[float], bool] | None
) -> Cause:
    """Tell what more counts cannot cure (errors, leakage, multi-photon pulses) from what they can.

    `gives_key` says whether a block so many times as long would, at the same rates.
    """
    key, test, leakage, bounds = decision.key, decision.test, decision.leakage, decision.bounds
    sifted, tested = sum(key.detections), sum(test.detections)
    if sifted == 0:
        return Reason.NO_KEY_DETECTIONS, (
            f"No key-basis detections (and {tested:,} in the test basis). Check the link and [protocol] key_basis."
        )
    if tested == 0:
        return Reason.FEW_TEST_DETECTIONS, (
            f"Too few test detections: 0 for {sifted:,} sifted bits, so nothing bounds the phase error. Check that the "
            "test basis is measured and its counters are read."
        )
    doubtful = sifted >= _FEWEST_FOR_RATES and limit.secret_bits <= leakage
    lasting = doubtful and _lasting_cause(security, key, test, leakage, limit)
    if lasting and not (gives_key and limit.proven > leakage and gives_key(LONGEST_FACTOR)):
        return lasting
    if bounds.phase_error is None:
        return Reason.UNDEFINED_SAMPLING, (
            f"The sampling step of {security.bound} is undefined for {sum(test.errors):,} errors among {tested:,} "
            f'test detections at eps_sec = {bounds.eps_sec:.3g}. The default, bound = "mcdiarmid", has no such gap.'
        )

    singles, costs = max(0.0, bounds.single_photon_bits), leakage + bounds.fixed_costs
    if tested < sifted and singles * (1 - entropy(limit.phase_error)) > costs:
        code = Reason.FEW_TEST_DETECTIONS
        reason = (
            f"Too few test detections: {tested:,} for {sifted:,} sifted bits. They prove "
            f"{max(0.0, bounds.single_photon_test_bits):,.0f} single photons, which leaves a phase error of up to "
            f"{bounds.phase_error:.1%}. Use the test basis more often, or longer blocks."
        )
    else:
        code = Reason.SHORT_BLOCK
        reason = (
            f"Too short a block: {sifted:,} sifted bits and {tested:,} test detections prove {singles:,.0f} "
            f"single-photon bits, with a phase error of up to {bounds.phase_error:.1%}. That leaves "
            f"{max(0.0, bounds.secret_bits):,.0f} secret bits, against {costs:,.0f} for error correction and fixed "
            "costs. Use longer blocks."
        )
    if gives_key and min(sifted, tested) >= _FEWEST_FOR_RATES:
        reason += _outlook(key, test, gives_key)
    if any(max(sample.decoy.single) - min(sample.decoy.single) > _WIDE_WEIGHTS for sample in (key, test)):
        reason += " Intensities that are close together, or rarely sent, need far more counts: see `qkdpost plan`."
    return code, reason + (_KL_HINT if security.bound == "mcdiarmid" else "")


def cause_in_renyi(settings: Settings, *, tolerant: bool) -> Cause:
    """Why renyi gives no key in a block of any length, where exact intensities would under another bound."""
    ranges = ", ".join(f"[{least:g}, {most:g}]" for least, most in settings.key.ranges)
    if tolerant:
        power = f" and a power tolerance of {settings.power_tolerance:.1%}" * bool(settings.power_tolerance)
        return Reason.WIDE_TOLERANCES, (
            f"Too wide tolerances: with intensities in {ranges}{power}, these rates give no key in a block of any "
            "length, although exact intensities would. Calibrate more finely, or let `qkdpost plan` move the "
            "intensities apart."
        )
    return Reason.NO_CERTIFICATE, (
        f"No weights were found that prove key, although the counts suggest some. Either the intensity ranges "
        f"({ranges}) leave too much doubt, which intensity_ranges can narrow, or the solver failed."
    )


def cause_in_receiver(devices: Devices, counts: Counts, *, tolerant: bool) -> Cause:
    """Why a stated receiver gives no key in a block of any length, where an ideal one would."""
    known, more = devices.calibration, counts.further
    costs = [f"its detectors' efficiencies leave {known.trusted:.0%} of its measurements trusted"]
    if crossed := more.cross_total or sum(more.key_cross or ()) + sum(more.test_cross or ()):
        costs.append(f"it has {crossed / sum(counts.key[0]):.2g} cross clicks for each sifted bit")
    if known.dark and not known.test_dark[0]:
        costs.append("its test detectors may have no dark counts, so that nothing limits the share of the others'")
    costs += ["the sender has three states"] * devices.three_states + ["the intensities have tolerances"] * tolerant
    return Reason.IMPERFECT_RECEIVER, (
        "Too imperfect a receiver: these rates give no key in a block of any length, although an ideal one would: "
        f"{', and '.join(costs)}. `qkdpost plan` says what each imperfection costs."
    )


def cause_in_dead_time(counts: Counts, decision: Decision) -> Cause:
    """For a block that would have key but for that charge."""
    followed, sifted = counts.further.followed or 0, sum(counts.key[0])
    return Reason.DEAD_TIME, (
        f"The hold-off costs all the key: {followed:,} of {sifted:,} sifted bits were followed by a click within it, "
        f"which discloses {decision.dead_time:,.0f} bits. Lower the click rate, shorten the hold-off if the detectors "
        "allow it, or let the hardware disable all detectors together."
    )


def _lasting_cause(security: Security, key: Sample, test: Sample, leakage: float, limit: Asymptote) -> Cause | None:
    """The cause, if an endless block would give no key even at the kindest rates that these counts allow."""
    sifted, tested = sum(key.detections), sum(test.detections)
    key_errors, test_errors = sum(key.errors), sum(test.errors)
    best = _at_best(key, test)
    if best.single_photon_bits < sifted / 8 and sifted * (1 - entropy(min(0.5, test_errors / tested))) > 2 * leakage:
        return Reason.FEW_SINGLE_PHOTONS, (
            f"Too few single photons: the decoy counts attribute only {limit.single_photon_bits:,.0f} of {sifted:,} "
            "sifted bits to them. The intensities may be too high, or differ from the configured ones; a "
            "photon-number-splitting attack looks the same."
        )
    available = best.secret_bits
    if available > leakage:
        return None
    usual = min(security.ec_efficiency, 1.5) * shannon_limit(sifted, key_errors)
    if leakage > 1.01 * usual and available > usual:
        return Reason.MUCH_LEAKAGE, (
            f"Too much leakage: error correction takes {leakage:,.0f} bits, and at most {available:,.0f} of the "
            f"{sifted:,} sifted bits are secret. An error rate of {key_errors / sifted:.2%} needs about {usual:,.0f}."
        )
    reason = (
        f"Too many errors: {key_errors / sifted:.2%} in the key basis ({key_errors:,} of {sifted:,}) and "
        f"{test_errors / tested:.2%} in the test basis ({test_errors:,} of {tested:,}). Even without finite-size "
        f"effects at most {available:,.0f} bits would be secret, and error correction takes {leakage:,.0f}. A longer "
        "block will not help at these rates."
    )
    if test_errors > 0.6 * tested:
        reason += " Over half are wrong: the bit values, or the error and correct counts, may be swapped."
    elif limit.vacuum_bits - _three_sigmas(key.decoy.vacuum, key.detections) > key_errors:  # half of those are errors
        reason += " Dark counts or background light cause most of the errors."
    return Reason.MANY_ERRORS, reason


def _three_sigmas(weights: Vector, counts: Vector) -> float:
    """Three standard deviations of c·n."""
    return 3 * math.hypot(*(weight * math.sqrt(count + 1) for weight, count in zip(weights, counts, strict=True)))


def _at_best(key: Sample, test: Sample) -> Asymptote:
    def photons(sample: Sample) -> tuple[float, float]:
        decoy, counts, total = sample.decoy, sample.detections, sum(sample.detections)
        singles = min(total, noiseless_singles(sample) + _three_sigmas(decoy.single, counts))
        return min(total, max(0.0, dot(decoy.vacuum, counts) + _three_sigmas(decoy.vacuum, counts))), singles

    (vacuum, singles), (test_vacuum, test_singles) = photons(key), photons(test)
    weights, errors = test.decoy.single_errors, sum(test.errors)
    by_decoys = min(errors, dot(weights, test.errors) - _three_sigmas(weights, test.errors)) / test_singles
    # A small sample cannot single out single photons, but they err about as often as all pulses that held light.
    by_total = (errors - 3 * math.sqrt(errors) - test_vacuum / 2) / sum(test.detections)
    return Asymptote(min(vacuum, sum(key.detections) - singles), singles, min(max(by_decoys, by_total, 0.0), 0.5))


def _outlook(key: Sample, test: Sample, gives_key: Callable[[float], bool]) -> str:
    """The least factor by which scaling all counts gives key."""
    first = 0
    for last in map(_FACTORS.index, (3, 30, 1000, LONGEST_FACTOR)):
        if gives_key(_FACTORS[last]):
            factor = _FACTORS[bisect_left(_FACTORS, True, first, last, key=gives_key)]
            sifted = factor * sum(key.detections)
            return f" At these rates, a block {factor:,.7g} times as long ({sifted:,.0f} sifted bits) would give key."
        first = last + 1
    return (
        f" That may not be enough: at exactly these rates, with {sum(key.errors) / sum(key.detections):.2%} errors in "
        f"the key basis and {sum(test.errors) / sum(test.detections):.2%} in the test basis, a block a million times "
        "as long would give no key either."
    )
