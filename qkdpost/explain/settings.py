"""What a bound says of its settings: refusals, and the warnings that all its results carry."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from qkdpost.core.formulas import FORMULAS
from qkdpost.core.inputs import BoundName, Settings
from qkdpost.core.reasons import Gap, NotCovered
from qkdpost.support.errors import ConfigError

UNREVIEWED = "The renyi bound is qkdpost's own, and its proof is not peer reviewed."
_EXACT_VACUUM = (
    "The weakest intensity is configured as exactly 0. It must be an upper limit: if any light leaks through, the "
    "length is too long. Configure the most that it may be."
)


class UncoveredSettings(ConfigError):
    """A bound was not proved for the settings."""

    def __init__(self, fault: str, remedy: str = "") -> None:
        super().__init__(f"{fault}. {remedy}")
        self.fault = fault


def caveat(bound: BoundName) -> str | None:
    """How a bound falls short of a published proof."""
    if bound == "renyi":
        return UNREVIEWED
    if bound == "kl":
        return "The kl bound is qkdpost's own, and its proof is not peer reviewed."
    if FORMULAS[bound].rigorous:
        return None
    return (
        f"{bound} reproduces a published formula, for comparison. Its sampling step is a Gaussian approximation and "
        "not a bound, so the key may be less secret than eps_sec states."
    )


def standing_warnings(settings: Settings) -> list[str]:
    """What every result under these settings says."""
    bound = settings.terms.bound
    exact_vacuum = bound == "renyi" and (0.0, 0.0) in settings.key.ranges + settings.test.ranges
    return list(filter(None, [caveat(bound), _EXACT_VACUUM * exact_vacuum]))


def no_tolerances(bound: BoundName) -> UncoveredSettings:
    """The refusal of a tolerance, which any bound but renyi could only ignore."""
    return UncoveredSettings(
        f'bound = "{bound}" is proved only for exact intensities',
        'Use bound = "renyi", which allows for intensity_tolerance, intensity_ranges and power_tolerance.',
    )


def kappa_too_large(kappa: float | None, sifted: float) -> str:
    return f"kappa ({kappa:g}) times {sifted:,} sifted bits is not below 1. Lower kappa, or set eps_sec instead."


@contextmanager
def refusing(bound: BoundName, size: int = 0, intensities: Sequence[Sequence[float]] = ()) -> Iterator[None]:
    """Turn the core's NotCovered into a ConfigError, given the number of intensities and those of each basis."""
    try:
        yield
    except NotCovered as error:
        fault, remedy = _gap(error.gap, bound, size, intensities)
        raise UncoveredSettings(f'bound = "{bound}" {fault}', remedy) from None


def _gap(gap: Gap, bound: BoundName, size: int, intensities: Sequence[Sequence[float]]) -> tuple[str, str]:
    if gap == Gap.RECEIVER:
        return "does not cover this [receiver]", "Narrow its tolerances."
    if gap == Gap.KAPPA:
        return "needs a fixed eps_sec, not kappa", "Only `qkdpost plan` takes kappa with it."
    if bound == "renyi":
        return "takes no accounting", "Its own proof covers a length that is computed from the counts."
    if gap == Gap.VARIABLE_LENGTH:
        return 'does not cover accounting = "variable-length"', '"mcdiarmid" and "kl" do.'
    if gap == Gap.NUMBER_OF_INTENSITIES:
        sizes = FORMULAS[bound].sizes
        wanted = f"exactly {sizes[0]}" if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        return f"needs {wanted} intensities, not {size}", '"mcdiarmid" and "kl" take 2 to 10.'
    mu3, mu2, mu1 = sorted(min(intensities, key=lambda means: 2 * max(means) - sum(means)))
    fault = f"needs the largest intensity ({mu1:g}) to exceed the sum of the others ({mu2:g} + {mu3:g})"
    return fault, '"mcdiarmid" and "kl" take any intensities.'
