"""What a plan asks of its source: the extinction, and the harm of an intensity that is a little off."""

import math
from collections.abc import Iterator

from qkdpost.config import Block, Protocol
from qkdpost.config.protocol import overlap
from qkdpost.explain.settings import UncoveredSettings
from qkdpost.model.plan import SHIFT, Sensitivity
from qkdpost.planning.expected import Setup, expected_counts, lengths
from qkdpost.planning.link import Link


def extinction_db(brightest: float, intensity: float) -> float | None:
    """How far an intensity lies below the brightest. No modulator reaches exactly 0."""
    return round(10 * math.log10(brightest / intensity), 2) if intensity else None


def sensitivities(setup: Setup, link: Link, block: Block) -> Iterator[Sensitivity]:
    """For each intensity of a planned protocol. Every length behind them is the real bound's."""
    intensities = setup.protocol.intensities or []
    for j, intensity in enumerate(intensities):
        brighter, dimmer = (_unearned(setup, j, factor, link, block) for factor in (1 + SHIFT, 1 - SHIFT))
        needed = extinction_db(intensities[0], intensity)
        yield Sensitivity(intensity=intensity, extinction_db=needed, if_brighter=brighter, if_dimmer=dimmer)


def _unearned(setup: Setup, j: int, factor: float, link: Link, block: Block) -> int:
    """The bits that are given beyond those that the same counts earn, once intensity j is known to be off."""
    true = setup._replace(protocol=_shifted(setup.protocol, j, factor))
    pulses, record = expected_counts(true, link, block)
    given = sum(lengths(setup, record, pulses))
    if not given or overlap(true.protocol.ranges_of(true.protocol.key)):
        return given
    try:
        return max(0, given - sum(lengths(true, record, pulses)))
    except UncoveredSettings:  # the bound proves nothing at the true intensities
        return given


def _shifted(protocol: Protocol, j: int, factor: float) -> Protocol:
    """With intensity j at exactly its true value. The others keep their tolerances."""
    intensities, stated = list(protocol.intensities or ()), protocol.intensity_tolerance
    tolerances = list(stated) if isinstance(stated, list) else [stated or 0.0] * protocol.size
    intensities[j], tolerances[j] = intensities[j] * factor, 0.0
    return protocol.model_copy(update={"intensities": intensities, "intensity_tolerance": tolerances})
