"""The table of bounds. A new one is an entry here, and its name in `inputs.BoundName`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from qkdpost.core import concentration, photons, sampling
from qkdpost.core.decoy import Decoy
from qkdpost.core.inputs import BoundName, Terms
from qkdpost.core.kl import kl
from qkdpost.core.reasons import Gap, NotCovered


@dataclass(frozen=True)
class Formula:
    """One way from counts to secret bits."""

    sizes: range
    """The numbers of intensities that it covers."""
    low: concentration.LowerBound
    sampling: sampling.Sampling
    single_photons: photons.SinglePhotons
    secret_bits: photons.SecretBits
    failure_events: Callable[[int], int]
    """χ, for k intensities."""
    rigorous: bool = False
    """Whether χ is ENTROPY_EVENTS + S for S statistical statements. Only then is v clamped to [0, M], and only
    then does variable-length accounting apply. The others have a Gaussian sampling step, which is no bound."""
    covers: Callable[[Decoy], bool] = lambda decoy: True
    """Whether it holds for these intensities."""


ENTROPY_EVENTS = 9
"""The failure events in the entropy terms of Lim et al.'s Eq. (B4), sampling included."""


def _brightest_exceeds_the_rest(decoy: Decoy) -> bool:
    mu1, mu2, mu3 = decoy.intensities
    return mu1 - mu2 - mu3 > 1e-12


def _own(low: concentration.LowerBound, statements: int) -> Formula:
    def failure_events(size: int) -> int:
        return ENTROPY_EVENTS + statements + (3 if size == 2 else 0)

    return Formula(range(2, 11), low, sampling.exact, photons.single_photons, photons.bits_best, failure_events, True)


def _published(sizes: range, low: concentration.LowerBound, step: sampling.Sampling, events: int) -> Formula:
    return Formula(sizes, low, step, photons.single_photons, photons.bits_separate, lambda size: events)


_CHAU = _published(range(3, 11), concentration.mcdiarmid, sampling.fung, events=9)
_LIM = _published(range(3, 4), concentration.hoeffding, sampling.lim, events=21)
_LIM = replace(_LIM, single_photons=photons.single_photons_lim, covers=_brightest_exceeds_the_rest)
_RUSCA = _published(range(2, 3), concentration.hoeffding, sampling.lim, events=19)

FORMULAS: dict[BoundName, Formula] = {
    "mcdiarmid": _own(concentration.mcdiarmid, statements=4),
    "kl": _own(kl, statements=3),
    "chau2018": replace(_CHAU, secret_bits=photons.bits_chau),
    "chau2018-hoeffding": replace(_CHAU, low=concentration.hoeffding, failure_events=lambda size: 4 * size + 7),
    "lim2014": _LIM,
    "lim2014-chernoff": replace(_LIM, low=concentration.chernoff),
    "rusca2018": replace(_RUSCA, single_photons=photons.single_photons_rusca),
}


def formula_for(terms: Terms, size: int, decoys: Sequence[Decoy] = ()) -> Formula:
    """The chosen bound. Raises NotCovered unless it holds for these terms, so many intensities, and these."""
    formula = FORMULAS[terms.bound]
    if size not in formula.sizes:
        raise NotCovered(Gap.NUMBER_OF_INTENSITIES)
    if terms.variable_length and not formula.rigorous:
        raise NotCovered(Gap.VARIABLE_LENGTH)
    if not all(map(formula.covers, decoys)):
        raise NotCovered(Gap.INTENSITIES)
    return formula
