"""Both parties on one machine."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qkdpost.reconcile.parties import Corrector, Responder, as_string
from qkdpost.reconcile.passes import Bits
from qkdpost.support.errors import InputError

_FRAME = 2**22
"""A longer string is corrected in equal parts of at most so many bits, to bound the memory."""


@dataclass(frozen=True)
class Reconciled:
    """The outcome of `reconcile`.

    Example:
        After the example of `reconcile`:

        >>> done.reason is None, done.round_trips < 1000
        (True, True)
    """

    bits: Bits | None = field(repr=False)
    """The receiver's bits, which are now the sender's. None if the correction failed."""
    errors: NDArray[np.bool_] | None = field(repr=False)
    """For each bit, whether it was wrong. None likewise."""
    leaked_bits: int
    """Every parity and hash bit that the sender disclosed, in a failed attempt too."""
    round_trips: int
    """The messages that had an answer."""
    reason: str | None
    """Why it failed."""


def reconcile(
    sender: ArrayLike, receiver: ArrayLike, *, on_progress: Callable[[float], object] | None = None
) -> Reconciled:
    """Correct the receiver's bits, with just the messages that two machines would exchange.

    Those show which bits were wrong, so a length for these bits needs `[security] vacuum_key = false`.

    Args:
        sender: The sender's sifted bits, as zeros and ones.
        receiver: The receiver's.
        on_progress: Called with the fraction done.

    Returns:
        The Reconciled. Strings that differ in over a fifth of their bits give a failure, and no error.

    Raises:
        InputError: The strings are not zeros and ones, or differ in length.

    Example:
        >>> import numpy as np
        >>> from qkdpost.reconcile import reconcile
        >>> bits = np.random.default_rng().integers(0, 2, 100_000)
        >>> done = reconcile(bits, bits ^ (np.arange(len(bits)) % 50 == 0))
        >>> int(done.errors.sum()), done.leaked_bits < 16_000
        (2000, True)
    """
    strings = as_string(sender, np.inf), as_string(receiver, np.inf)
    if (size := len(strings[0])) != len(strings[1]):
        raise InputError(f"The sender has {size:,} bits, and the receiver {len(strings[1]):,}.")
    frames, corrected, leaked, round_trips = max(1, -(-size // _FRAME)), [], 0, 0
    for ours, theirs in zip(*(np.array_split(string, frames) for string in strings), strict=True):
        responder, corrector = Responder(ours), Corrector(theirs)
        message = corrector.ask()
        while (answer := responder.answer(message)) is not None:
            message = corrector.ask(answer)
        leaked, round_trips = leaked + responder.leaked_bits, round_trips + responder.round_trips
        if corrector.reason:
            return Reconciled(None, None, leaked, round_trips, corrector.reason)
        corrected.append(corrector.bits)
        if on_progress:
            on_progress(len(corrected) / frames)
    bits = np.concatenate(corrected)
    return Reconciled(bits, bits != strings[1], leaked, round_trips, None)
