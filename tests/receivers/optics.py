"""Threshold detectors behind linear optics, worked out without any of the product's code. Key is X here, and test Z."""

import math
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

KEY, TEST = 0, 1
STATES = np.array([[[1, 0], [0, 1]], [[1, 1], [1, -1]] / np.sqrt(2)])
"""By basis and bit."""
PROJECTORS = np.einsum("abi,abj->abij", STATES, STATES)
PROTOCOL = {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.3, 0.1], "sender_key_probability": 0.8}
ACTIVE = {"choice": "active", "key_share": 0.8, "efficiencies": [0.78, 0.74], "dark_counts": [1e-6, 2e-6]}
PASSIVE = {
    "choice": "passive",
    "key_share": 0.8,
    "efficiencies": {"X": [0.78, 0.74], "Z": [0.8, 0.7]},
    "dark_counts": {"X": [1e-6, 2e-6], "Z": [1.5e-6, 1e-6]},
}
TOLERANCES = {"efficiency_tolerance": 0.02, "dark_count_tolerance": 0.3}


class Optics(NamedTuple):
    """One true receiver. The arrays are by basis and bit."""

    passive: bool
    share: float
    efficiencies: np.ndarray
    dark: np.ndarray
    doubles: tuple = (0.5, 0.5)
    """How often a double click within one arm is read as 0, and as 1."""

    @classmethod
    def of(cls, receiver, place=lambda: 0.0):
        """A receiver within a [receiver]. `place` gives each figure's place in its tolerance, from −1 to 1."""

        def spread(detectors, tolerance):
            return np.array([[value * (1 + tolerance * place()) for value in pair] for _, pair in detectors])

        share = receiver.key_share + receiver.key_share_tolerance * place()
        efficiencies = spread(receiver.efficiencies, receiver.efficiency_tolerance)
        return cls(receiver.passive, share, efficiencies, spread(receiver.dark_counts, receiver.dark_count_tolerance))

    def catches(self, basis, bit):
        """The operator for one photon being absorbed by one detector."""
        arm = (self.share, 1 - self.share)[basis] if self.passive else 1
        return arm * self.efficiencies[basis, bit] * PROJECTORS[basis, bit]

    def outcomes(self, missed):
        """The chance of each basis and bit, and of a cross click.

        `missed` gives the chance, or its operator, that some detectors catch no photon.
        """

        def silent(detectors):
            return math.prod(1 - self.dark[one] for one in detectors) * missed(detectors)

        arms, read = [[(basis, 0), (basis, 1)] for basis in (KEY, TEST)], {}
        for basis, arm in enumerate(arms):
            other, chosen = (arms[1 - basis], 1) if self.passive else ([], (self.share, 1 - self.share)[basis])
            alone = [silent([arm[1 - bit], *other]) - silent(arm + other) for bit in (0, 1)]
            double = silent(other) - silent(arm + other) - sum(alone)
            read |= {(basis, bit): chosen * (alone[bit] + self.doubles[bit] * double) for bit in (0, 1)}
        cross = silent([]) - silent(arms[KEY]) - silent(arms[TEST]) + silent(arms[KEY] + arms[TEST])
        return read, cross * self.passive

    def _caught(self, detectors, state):
        return sum(np.trace(self.catches(*one) @ state) for one in detectors)

    def of_laser(self, state, photons):
        """For a pulse of so many photons on average, each with this density matrix."""
        return self.outcomes(lambda detectors: math.exp(-photons * self._caught(detectors, state)))

    def of_photons(self, state, photons):
        """For exactly so many."""
        return self.outcomes(lambda detectors: (1 - self._caught(detectors, state)) ** photons)


def operators(optics, modes):
    """The measurement operators on some photons. Each meets the efficiencies of its own mode, which is an Optics."""

    def missed(detectors):
        each = [np.eye(2) - sum((mode.catches(*one) for one in detectors), np.zeros((2, 2))) for mode in modes]
        return reduce(np.kron, each, np.eye(1))

    return optics.outcomes(missed)


def noisy(basis, bit, misalignment):
    """A state that is flipped so often in either basis."""
    return (1 - 2 * misalignment) * PROJECTORS[basis, bit] + misalignment * np.eye(2)


def block_of(protocol, respond, sifted, rng=None):
    """A record with about so many key detections. `respond(basis, setting, bit)` gives the chances of the outcomes."""
    record, three = {}, protocol.states == 3
    for basis, name in enumerate("XZ"):
        bits = (0,) if three and basis == TEST else (0, 1)
        chosen = (protocol.sender_key_probability, 1 - protocol.sender_key_probability)[basis]
        cells = np.zeros((6, protocol.size))
        for (j, p), bit in product(enumerate(protocol.probabilities_of(name)), bits):
            read, cross = respond(basis, j, bit)
            chances = [read[basis, bit], read[basis, 1 - bit], cross, read[TEST, 0], read[TEST, 1], 1]
            cells[:, j] += chosen * p / len(bits) * np.maximum(chances, 0)
        record[name] = cells
    pulses = sifted / record["X"][:2].sum()
    for name, cells in record.items():
        right, wrong, cross, plus, minus, sent = (rng.poisson if rng else np.rint)(pulses * cells).astype(int).tolist()
        detections = np.add(right, wrong).tolist()
        record[name] = {"sent": sent, "detections": detections, "errors": wrong, "cross_clicks": cross}
        record[name] |= {"plus_clicks": plus, "minus_clicks": minus} if three and name == "X" else {}
    if not any(record["X"]["cross_clicks"]) and not np.any(respond(KEY, 0, 0)[1]):
        del record["X"]["cross_clicks"], record["Z"]["cross_clicks"]
    return record, pulses


def honest(config, sifted=1e7, *, loss_db=20, misalignment=0.01, optics=None, intensities=None, rng=None):
    """A record of an honest link. `loss_db` may be several, which take turns."""
    optics = optics or Optics.of(config.receiver)
    intensities = intensities or [config.protocol.intensities_of(name) for name in "XZ"]

    def respond(basis, setting, bit):
        state, means = noisy(basis, bit, misalignment), intensities[basis][setting] / 10 ** (np.ravel(loss_db) / 10)
        return mixed([(1 / len(means), optics.of_laser(state, mean)) for mean in means])

    return block_of(config.protocol, respond, sifted, rng)[0]


def mixed(parts):
    """The outcomes of several things that may happen, each given after its chance."""
    read = {cell: sum(chance * part[0][cell] for chance, part in parts) for cell in parts[0][1][0]}
    return read, sum(chance * part[1] for chance, part in parts)
