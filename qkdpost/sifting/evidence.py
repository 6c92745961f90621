"""What a click says about the pulse that caused it. Only public symbols enter.

Bright pulses click more often than faint ones, and a detector seldom clicks for the other bit of its own basis.
"""

from itertools import permutations

import numpy as np

from qkdpost.config import BASES
from qkdpost.sifting.blunders import Blunder, SiftingError
from qkdpost.sifting.setup import Floats, Integers, Setup, state_name

_ERROR_RATE = 0.04
_ORDERS = np.array(list(permutations(range(4))))
_OTHER_WIRING = 20.0
"""The nats by which other channels must beat the configured ones."""


def log_odds(setup: Setup, sent: Integers, background: float, *, by_state: bool = True) -> Floats:
    """For each state read and each symbol: the log of how much likelier that symbol is, given such a click.

    `sent` counts the symbols of the pattern. Each row's odds then have the mean 1 on a pattern that has nothing to do
    with the clicks, so a sum of x nats comes about there with a chance of at most e^−x. `background` is the share of
    clicks that no pulse caused. Without `by_state`, only the intensity counts.
    """
    codes = np.arange(setup.codes)
    means = np.array([setup.protocol.intensities_of(basis) for basis in BASES])[codes >> 1 & 1, codes >> 2]
    difference = np.arange(4)[:, None] ^ codes & 3
    agreement = np.choose(difference, [2 - 2 * _ERROR_RATE, 2 * _ERROR_RATE, 1, 1]) if by_state else np.ones((4, 1))
    table = np.zeros((4, setup.no_pulse + 1))
    # First come the symbols with a bit, and then those without.
    light = np.hstack([means * agreement, np.tile(means, (4, 1))])
    if sent[:-1].any():
        mean = np.maximum(light @ sent[:-1] / sent[:-1].sum(), 1e-12)
        table[:, :-1] = np.log((1 - background) * light / mean[:, None] + background)
    return table


def refuse_other_wiring(setup: Setup, seen: Integers, sent: Integers) -> None:
    """Raise if the clicks fit the published pulses far better with the channels in another order.

    `seen` counts the clicks by the state that the config says they read, and by their pulse's symbol.
    """
    fits = seen @ log_odds(setup, sent, 0.1).T
    totals = fits[range(4), _ORDERS].sum(axis=1)
    # Where the public data cannot tell two orders apart, the one nearer to the config is named.
    winner = (totals - 3 * (np.arange(4) != _ORDERS).sum(axis=1)).argmax()
    if totals[winner] - totals[0] < _OTHER_WIRING:
        return
    best = _ORDERS[winner].tolist()
    channels = (*setup.sifting.channels.X, *setup.sifting.channels.Z)
    moved = [state for state, own in enumerate(best) if state != own]
    wired = [channels[best.index(state)] for state in range(4)]
    advice = f"Set [sifting] channels = {{ X = {wired[:2]}, Z = {wired[2:]} }}, or check the pulses' code."
    if all(best[state] == state ^ 1 for state in moved):
        names = " and ".join(BASES[state >> 1] for state in moved[::2])
        raise SiftingError(
            f"the bits of {names} are inverted: each reads as the other. {advice}", Blunder.INVERTED_BASIS
        )
    findings = ", ".join(f"{channels[state]} reads {state_name(best[state])}" for state in moved)
    if setup.switched:
        advice = "Check that the --bases file has 0 for X and 1 for Z, and check [sifting] channels."
    raise SiftingError(f"channels are swapped: {findings}. {advice}", Blunder.SWAPPED_CHANNELS)
