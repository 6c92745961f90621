"""The tolerances that a plan must allow for."""

from typing import Any, NamedTuple

from qkdpost.config import BASES, PartialConfig, Protocol
from qkdpost.config.protocol import FAINT_SHARE
from qkdpost.support.errors import ConfigError


class Tolerances(NamedTuple):
    """Relative ones, since a plan moves the intensities."""

    intensity: float | list[float] | None
    """For all intensities, or for each from the brightest down."""
    power: float | None

    @classmethod
    def of(cls, config: PartialConfig, size: int) -> "Tolerances":
        """[plan]'s, or else [protocol]'s, for a plan with `size` intensities."""
        limits, protocol = config.plan, config.protocol
        intensity, power = (limits.intensity_tolerance, limits.power_tolerance) if limits else (None, None)
        if isinstance(intensity, list) and len(intensity) != size:
            raise ConfigError(f"[plan] has tolerances for {len(intensity)} intensities, so it cannot plan for {size}.")
        if protocol and protocol.states_tolerance:
            own = _relative(protocol)
            if intensity is None:
                intensity = own if len(own) == size and len(set(own)) > 1 else max(own)
            power = protocol.power_tolerance if power is None else power
        stated = any(intensity) if isinstance(intensity, list) else intensity
        return cls(intensity if stated else None, power or None)

    def as_settings(self) -> dict[str, Any]:
        """Under their names in [protocol]."""
        return {"intensity_tolerance": self.intensity, "power_tolerance": self.power}


def _relative(protocol: Protocol) -> list[float]:
    """From the brightest down, the wider side of each range in either basis, over its intensity.

    A faint intensity's range starts at 0 in any plan, which is no relative error. It takes its neighbour's.
    """
    by_basis = []
    for basis in BASES:
        pairs = sorted(zip(protocol.intensities_of(basis), protocol.ranges_of(basis), strict=True), reverse=True)
        errors: list[float] = []
        for mu, (least, most) in pairs:
            faint = least == 0 and mu < FAINT_SHARE * pairs[0][0]
            errors.append(errors[-1] if faint else min(round(max(most - mu, mu - least) / mu, 6), 0.99))
        by_basis.append(errors)
    return list(map(max, *by_basis))
