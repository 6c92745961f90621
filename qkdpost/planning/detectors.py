"""A real receiver, detector by detector: the chance that each one clicks, and what its clicks are read as.

A laser pulse has a Poisson number of photons, and linear optics leaves an independent Poisson number at each detector.
So the detectors click independently of one another, and these formulas are exact at any brightness.

The first two axes of every array here are the arm (key, then test) and the bit (0, then 1). Any further axes are those
of `photons`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qkdpost.core.inputs import Array, Receiver

KEY, TEST = 0, 1


class Readings(NamedTuple):
    """The chances of what one pulse is recorded as. They exclude one another."""

    bits: Array
    """A detection, by arm and bit."""
    cross: Array
    """A click in both arms."""

    @property
    def any_click(self) -> Array:
        return np.asarray(self.bits.sum(axis=(0, 1)) + self.cross)


def polarisation(arm: int, bit: int, misaligned: float) -> Array:
    """How each arm would divide the light of a state that is sent in one arm's basis. The other arm halves it."""
    shares = np.full((2, 2), 0.5)
    shares[arm, bit], shares[arm, 1 - bit] = 1 - misaligned, misaligned
    return shares


def click_chances(receiver: Receiver, photons: Array) -> Array:
    """The chance that each detector clicks, from light or in the dark. If active, once the switch has chosen its arm.

    `photons` is the mean number that the best detector would register in each place, if that arm had all the light:
    the intensity, times the transmittance, times `polarisation`. The receiver's tolerances play no part.
    """
    efficiencies = np.array([receiver.key.efficiencies, receiver.test.efficiencies])
    dark = _aligned([receiver.key.dark_counts, receiver.test.dark_counts], photons)
    reach = efficiencies / efficiencies.max() * (_shares(receiver)[:, None] if receiver.passive else 1.0)
    return np.asarray(dark - (1 - dark) * np.expm1(-_aligned(reach, photons) * photons))


def with_afterpulses(receiver: Receiver, clicks: Array, usual: Array, p_ap: float) -> Array:
    """Add the clicks that earlier ones leave behind. `usual` is the mean of `clicks` over all that is sent.

    An afterpulse comes in the same detector at some later pulse, and so does not depend on that pulse's light.
    """
    if not receiver.passive:  # both bases use the same two detectors
        usual = (_aligned(_shares(receiver), usual) * usual).sum(axis=0)
    return clicks + (1 - clicks) * p_ap * usual


def readings(receiver: Receiver, clicks: Array) -> Readings:
    """A double click within one arm gets a random bit. A click in both arms is never a detection."""
    bits = clicks * (1 - clicks[:, ::-1] / 2)
    if not receiver.passive:
        return Readings(_aligned(_shares(receiver), bits) * bits, np.zeros(clicks.shape[2:]))
    fires = bits.sum(axis=1)
    silent = (1 - clicks).prod(axis=1)
    return Readings(bits * silent[::-1, None], fires[KEY] * fires[TEST])


def _shares(receiver: Receiver) -> Array:
    return np.array([receiver.key_share, 1 - receiver.key_share])


def _aligned(values: ArrayLike, like: Array) -> Array:
    """With axes added at the end, so that its own meet the first ones of `like`."""
    values = np.asarray(values, float)
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
