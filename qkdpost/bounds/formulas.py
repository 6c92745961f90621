"""The table of bounds. A new one is an entry here, and its name in `config.security.BoundName`."""

from collections.abc import Callable
from dataclasses import dataclass

from qkdpost.bounds import concentration, photons, sampling
from qkdpost.bounds.decoy import Decoy
from qkdpost.bounds.kl import kl
from qkdpost.config.security import BoundName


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
    then does variable-length accounting apply."""
    warning: str | None = None
    objection: Callable[[Decoy], str | None] = lambda decoy: None
    """Why it does not cover these intensities, if it does not."""


ENTROPY_EVENTS = 9
"""The failure events in the entropy terms of Lim et al.'s Eq. (B4), sampling included."""


def _approximate(name: str) -> str:
    return (
        f"{name} reproduces a published formula, for comparison. Its sampling step is a Gaussian approximation and "
        "not a bound, so the key may be less secret than eps_sec states."
    )


def _lim_objection(decoy: Decoy) -> str | None:
    mu1, mu2, mu3 = decoy.intensities
    if mu1 - mu2 - mu3 > 1e-12:
        return None
    return f"needs the largest intensity ({mu1:g}) to exceed the sum of the others ({mu2:g} + {mu3:g})"


def _own(low: concentration.LowerBound, statements: int, warning: str | None = None) -> Formula:
    def failure_events(size: int) -> int:
        return ENTROPY_EVENTS + statements + (3 if size == 2 else 0)

    return Formula(
        range(2, 11), low, sampling.exact, photons.single_photons, photons.bits_best, failure_events, True, warning
    )


def _lim(name: str, low: concentration.LowerBound) -> Formula:
    return Formula(
        range(3, 4),
        low,
        sampling.lim,
        photons.single_photons_lim,
        photons.bits_separate,
        lambda size: 21,
        warning=_approximate(name),
        objection=_lim_objection,
    )


FORMULAS: dict[BoundName, Formula] = {
    "mcdiarmid": _own(concentration.mcdiarmid, statements=4),
    "kl": _own(kl, statements=3, warning="The kl bound is qkdpost's own, and its proof is not peer reviewed."),
    "chau2018": Formula(
        range(3, 11),
        concentration.mcdiarmid,
        sampling.fung,
        photons.single_photons,
        photons.bits_chau,
        lambda size: 9,
        warning=_approximate("chau2018"),
    ),
    "chau2018-hoeffding": Formula(
        range(3, 11),
        concentration.hoeffding,
        sampling.fung,
        photons.single_photons,
        photons.bits_separate,
        lambda size: 4 * size + 7,
        warning=_approximate("chau2018-hoeffding"),
    ),
    "lim2014": _lim("lim2014", concentration.hoeffding),
    "lim2014-chernoff": _lim("lim2014-chernoff", concentration.chernoff),
    "rusca2018": Formula(
        range(2, 3),
        concentration.hoeffding,
        sampling.lim,
        photons.single_photons_rusca,
        photons.bits_separate,
        lambda size: 19,
        warning=_approximate("rusca2018"),
    ),
}
