"""Naming the cause when a run gives nothing to sift."""

from qkdpost.sifting.blunders import Blunder, SiftingError
from qkdpost.sifting.buffer import TagBuffer
from qkdpost.sifting.search import period_of
from qkdpost.sifting.setup import FURTHEST, MOST_RATE_ERROR, Bytes, Integers, Setup

_FEWEST = 100
"""Fewer clicks cannot show pulses for certain."""


def check_bases(setup: Setup, given: bool) -> None:
    if setup.switched and not given:
        raise SiftingError(
            "both bases have the same two channels, so a click does not tell its basis. Give the switch's settings "
            "with --bases FILE: a byte for each pulse, 0 for X and 1 for Z.",
            Blunder.NO_BASES,
        )
    if given and not setup.switched:
        raise SiftingError(
            "--bases is for a receiver with the same two channels in both bases, but [sifting] channels has four.",
            Blunder.NO_BASES,
        )


def check_period(setup: Setup, times: Integers, detectors: Bytes) -> None:
    """Raise if some clicks plainly keep to another period than the config's."""
    period = period_of(times, detectors) if len(times) >= _FEWEST else None
    if period and abs(error := setup.period / period - 1) > MOST_RATE_ERROR:
        off = f", which is {abs(error) * 1e6:,.0f} ppm off" if abs(error) < 0.01 else ""
        raise SiftingError(
            f"the clicks keep to a period of {period:,.7g} ps, but [sifting] period_ps is {setup.period:,.7g}{off}. "
            f"It must be right within {MOST_RATE_ERROR * 1e6:g} ppm. Check that, and the unit of the tags' times.",
            Blunder.WRONG_PERIOD,
        )


def other_pattern(setup: Setup) -> SiftingError:
    causes = "The pattern may be from another run, or its code or the order of the intensities may be another"
    if setup.switched:
        causes += ", or the --bases file may be"
    return SiftingError(
        f"the clicks keep to the period, but fit the pulse pattern at no offset. {causes}. The light must begin with "
        f"pulse 0, and the tags within {FURTHEST:,} pulses of it.",
        Blunder.OTHER_PATTERN,
    )


def nothing_sifted(
    setup: Setup, buffer: TagBuffer, lit: tuple[Integers, Bytes] | None, *, locked: bool, placed: bool
) -> SiftingError:
    """The refusal of a run that has ended without a record. `lit` has clicks that kept to the clock."""
    others = f" Other tags are on the channels {sorted(buffer.other_channels)}." if buffer.others else ""
    sync = setup.sifting.sync
    if not buffer.clicks:
        message = f"none of the {buffer.tags:,} tags is on one of [sifting] channels, {sorted(setup.channels)}.{others}"
        return SiftingError(message, Blunder.NO_CLICKS)
    if placed:
        message = "the tags end within the preamble, or within the pulses that it took to find their place."
        return SiftingError(message, Blunder.NOTHING_LEFT)
    if sync and not locked:
        message = f"the sync channel, {sync.channel}, has {buffer.syncs:,} tags, and they give no clock.{others}"
        return SiftingError(message, Blunder.NO_SYNC)
    if lit:
        check_period(setup, *lit)
        return other_pattern(setup)
    if buffer.clicks < _FEWEST:
        cause = "That is too few to find them by"
    elif sync:
        cause = "They may all be background, or the sync channel may be another sender's"
    else:
        cause = "They may be nearly all background, their jitter may fill the period, or their unit may not be ps"
    return SiftingError(
        f"the {buffer.clicks:,} clicks show no pulses at a period of {setup.period:,.7g} ps. {cause}.{others}",
        Blunder.NO_PULSES,
    )
