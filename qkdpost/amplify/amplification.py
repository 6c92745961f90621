"""The hash that a result permits, once it is verified and its leakage is settled."""

import math
from dataclasses import dataclass

from numpy.typing import ArrayLike

from qkdpost.amplify.bits import Bits, as_bits, random_bits
from qkdpost.amplify.patterns import check_seed, check_sifted, stated_bias
from qkdpost.amplify.toeplitz import OnProgress, check_size, toeplitz_hash
from qkdpost.amplify.verification import verify
from qkdpost.config.security import HashFamily
from qkdpost.core.leakage import SLIGHT_BITS, is_far_below, least_leakage, shannon_limit
from qkdpost.explain.comparison import explained
from qkdpost.model.recheck import decide_again
from qkdpost.model.record import MAX_COUNT, checked_count
from qkdpost.model.result import Observed, Result, Unreported, hashing_of
from qkdpost.support.errors import Cause, InputError, Kind, about_block

UNVERIFIED_FRAMES = (
    "Nothing verifies the errors of discarded frames. Disclose such a frame instead: count its errors in the records, "
    "and its bits as leaked."
)


class NoKeyError(InputError):
    """The result is sound, and with this leakage it gives no key."""


class UnknownLeakageError(InputError):
    """The result's leakage is an estimate, and no real figure was given."""


@dataclass(frozen=True)
class Amplification:
    """One block's hash, as `check_result` gives it. It holds no key material.

    Attributes:
        block: The block's number.
        id: The id of its result.
        family: "toeplitz" or "modified-toeplitz".
        input_length: How many corrected bits go in.
        output_length: How many bits of key come out.
        seed_length: How many bits the seed has.
        leaked_bits: The leakage that was charged.
        leakage_measured: False if that is an estimate.
        eps_sec: The most probability that the key is not secret.
        eps_cor: The most probability that the two parties' keys differ unnoticed.
        warnings: What may weaken the key.
        stated_bias: By how much the receiver's unequal detectors may move the share of ones from one half.

    Example:
        After the example of `check_result`:

        >>> import numpy as np
        >>> bits = np.random.default_rng().integers(0, 2, hashing.input_length)  # stands for the corrected bits
        >>> key = hashing.extract(bits, hashing.new_seed())
        >>> len(key) == hashing.output_length
        True
    """

    block: int
    id: str
    family: HashFamily
    input_length: int
    output_length: int
    seed_length: int
    leaked_bits: int
    leakage_measured: bool
    eps_sec: float
    eps_cor: float
    warnings: tuple[str, ...]
    stated_bias: float = 0.0

    def new_seed(self) -> Bits:
        """Draw a seed, every bit of it from the operating system. Do so once the corrected bits are final.

        Returns:
            An array of `seed_length` zeros and ones.

        Raises:
            InputError: The block has over 2^30 bits.
        """
        check_size(self.input_length)
        return random_bits(self.seed_length)

    def extract(
        self, bits: ArrayLike, seed: ArrayLike, *, on_progress: OnProgress | None = None, name: str = "The raw key"
    ) -> Bits:
        """Hash the block into its final key.

        Args:
            bits: The block's corrected bits, as zeros and ones.
            seed: The seed that both parties hold.
            on_progress: Called with the fraction done.
            name: What an error calls the bits.

        Returns:
            An array of `output_length` zeros and ones.

        Raises:
            InputError: The bits or the seed have the wrong length, or are plainly not random.
        """
        bits, seed = as_bits(bits, "bits"), as_bits(seed, "seed")
        if len(bits) != self.input_length:
            raise InputError(f"{name} has {len(bits):,} bits, but block {self.block} has {self.input_length:,}.")
        check_size(len(bits))
        check_seed(seed)
        check_sifted(bits, name, self.stated_bias)
        return toeplitz_hash(bits, seed, self.output_length, self.family, on_progress=on_progress)


def check_result(
    result: Result,
    *,
    leaked_bits: int | None = None,
    accept_estimate: bool = False,
    accept_low_leakage: bool = False,
    length: int | None = None,
    discarded_bits: int = 0,
) -> Amplification:
    """Verify a result, settle its leakage, and give the hash that it permits.

    Args:
        result: The block's Result.
        leaked_bits: All that error correction disclosed about the block. It replaces the result's figure.
        accept_estimate: Go ahead although the leakage is only an estimate.
        accept_low_leakage: Allow a leakage below the Shannon limit.
        length: Ask for a key shorter than the secure length.
        discarded_bits: How many of the block's bits both parties set to zero. Each counts as leaked.

    Returns:
        The Amplification.

    Raises:
        InputError: The result was edited or gives no key, its leakage is only an estimate or is too low, or an
            argument does not fit it. The message says which.

    Example:
        After the example of `secure_length`:

        >>> from qkdpost.amplify import check_result
        >>> hashing = check_result(result, leaked_bits=71_000)
        >>> result.secure_length - hashing.output_length
        1000
    """
    if leaked_bits is not None and accept_estimate:
        raise InputError("Give the real leakage (--leaked-bits) or accept the estimate (--accept-estimate), not both.")
    decision = original = verify(result)
    discarded_bits = _count(discarded_bits, "discarded_bits")
    if discarded_bits and result.settings.protocol.size == 2:
        cause = "with two intensities its length rests on exact error counts"
        raise NoKeyError(about_block(result.block, f"has no key: {cause}. {UNVERIFIED_FRAMES}"))
    if leaked_bits is not None and result.error_ranges:
        raise InputError(
            f"The errors of block {result.block} come from rounded rates, and were taken at their worst for its own "
            "leakage. Give its records leaked_bits, and process them again."
        )
    allowed = accept_low_leakage or result.settings.security.allow_low_leakage
    charged = None
    if leaked_bits is not None:
        leaked_bits = _count(leaked_bits, "leaked_bits")
        _check_leakage(result, leaked_bits, discarded_bits, allowed)
        charged = leaked_bits + discarded_bits
    elif discarded_bits and original.status != "inconsistent":
        charged = math.ceil(original.leakage) + discarded_bits
    if charged is not None:
        decision = decide_again(result, charged, allow_low_leakage=allowed)
    verdict = explained(result, decision, charged)  # only for its sentences
    if decision.status == "inconsistent":
        raise NoKeyError(about_block(result.block, f"has no key: {verdict.reason}"))

    # Where this qkdpost is more generous than the one that wrote the result, the difference is given up.
    secure = decision.length - max(0, original.length - result.secure_length)
    measured = result.leakage.measured or leaked_bits is not None
    if secure <= 0:
        reason = (charged is None and result.reason) or verdict.reason or "The leakage leaves none."
        hint = "" if measured else " Its leakage is an estimate: the real figure (--leaked-bits) may leave some."
        raise NoKeyError(about_block(result.block, f"has no key: {reason}{hint}"))
    if not measured and not accept_estimate:
        raise UnknownLeakageError(
            f"The leakage of block {result.block} ({result.leakage.bits:,} bits) is only an estimate. Give the bits "
            "that error correction disclosed with --leaked-bits, or rely on the estimate with --accept-estimate."
        )
    length = secure if length is None else _count(length, "length")
    if not 0 < length <= secure:
        raise InputError(f"The length must be from 1 to {secure:,} bits for block {result.block}, not {length:,}.")

    outdated = verdict.warnings if charged is None else explained(result, original).warnings
    warnings = [*verdict.warnings, *(warning for warning in result.warnings if warning not in outdated)]
    if not measured:
        warnings.append("The leakage is an estimate. If error correction disclosed more, the key is too long.")
    if original.length != result.secure_length:
        lower = f"The result states {result.secure_length:,} secure bits and this qkdpost computes {original.length:,}"
        lower += "; the lower counts."
        advice = f"Both parties must use one length: pass --length {length} on the other side."
        warnings.append(Cause(f"{lower} {advice}", Kind.OTHER_LENGTH, lower))
    return Amplification(
        block=result.block,
        id=result.id,
        **hashing_of(result.settings.security.hash_family, result.sifted_length, length),
        leaked_bits=math.ceil(decision.leakage),
        leakage_measured=measured,
        eps_sec=decision.bounds.eps_sec,
        eps_cor=result.eps_cor,
        warnings=tuple(warnings),
        stated_bias=stated_bias(result.settings),
    )


def _count(value: int, name: str) -> int:
    try:
        return checked_count(value, MAX_COUNT)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _check_leakage(result: Result, leaked_bits: int, discarded_bits: int, accept_low: bool) -> None:
    reported, rest = result.leakage.reported_bits, result.leakage.unreported
    if leaked_bits < reported:
        raise InputError(
            f"A leakage of {leaked_bits:,} bits is below the {reported:,} that the records of block {result.block} "
            "already reported. Give the total for the block."
        )
    counts: Observed | Unreported | None = rest
    kept = 1.0
    if discarded_bits:  # they would hide a low figure from the bound's own check, so make it here, for the bits kept
        counts, reported = result.observed[result.settings.protocol.key], 0
        kept = max(0, 1 - discarded_bits / max(result.sifted_length, 1))
    detections, errors = (counts.detections, counts.errors) if counts else ([], [])
    least = kept * shannon_limit(sum(detections), sum(errors))
    far = is_far_below(leaked_bits - reported, least)
    below = result.format > 1 and leaked_bits - reported < kept * least_leakage(detections, errors) - SLIGHT_BITS
    if (far or below) and not accept_low:
        raise InputError(
            f"A leakage of {leaked_bits:,} bits is {'far ' * far}below the Shannon limit: correcting block "
            f"{result.block} takes about {reported + least:,.0f} or more. Give the total for the block, in bits. "
            "If the figure is right, as when the syndrome was encrypted, add --accept-low-leakage."
        )
