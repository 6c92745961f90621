"""Under key_basis = "both", a block's two results are verified together.

Each key's length rests on the other basis's error counts, and those are exact only if that basis was corrected rightly.
So one tag covers the bits of both, and both tickets carry it: each key pays for one tag, and both fail together.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Self

from qkdpost.amplify.amplification import UNVERIFIED_FRAMES, NoKeyError
from qkdpost.config import BASES
from qkdpost.keystore.leakage import BlockLeakage
from qkdpost.keystore.raw import BlockBits, Ranges
from qkdpost.model import Result
from qkdpost.support.errors import InputError, about_block


class Half(NamedTuple):
    """One result, with what the leakage file says of it."""

    result: Result
    leaked_bits: int | None
    discarded: list[tuple[int, int]]

    @classmethod
    def of(cls, result: Result, row: BlockLeakage | None) -> Self:
        row = row or BlockLeakage()
        return cls(result, None if row.leaked_bits is None else int(row.leaked_bits), row.ranges(result.sifted_length))


def with_partners(halves: list[Half]) -> Iterator[tuple[Half, Half | None]]:
    return zip(halves, halves[::-1] if len(halves) > 1 else [None], strict=True)


def as_blocks(results: Iterable[Result], unpaired: dict[int, Result]) -> Iterator[tuple[Result, ...]]:
    """Group results into blocks as they come. One whose partner has not come waits in `unpaired`."""
    for result in results:
        if result.partner is None:
            yield (result,)
        elif other := unpaired.pop(result.partner, None):
            yield (other, result) if other.block < result.block else (result, other)
        else:
            unpaired[result.block] = result


def check_partners(result: Result, partner: Result | None) -> None:
    """Raise an InputError unless these are the two results of one block, or the first stands alone by its settings."""
    if result.partner != (partner and partner.block) or (partner and partner.partner != result.block):
        raise InputError(about_block(result.block, "is not with the result of its other basis."))
    if partner:
        own, other = ([(r.observed[b].detections, r.observed[b].errors) for b in BASES] for r in (result, partner))
        if (
            own != other
            or result.settings.security != partner.settings.security
            or result.assumed_receiver != partner.assumed_receiver
            or partner.sifted_length != sum(partner.observed[partner.settings.protocol.key].detections)
        ):
            raise InputError(
                f"Blocks {result.block} and {partner.block} should have the same counts and settings, but do not."
            )


def check_distinct(raws: Mapping[int, BlockBits]) -> None:
    """Raise an InputError if a block's two bases share raw bits."""
    first, *rest = (set(raw.fingerprints.sought) for raw in raws.values())
    if any(first & marks for marks in rest):
        raise InputError("Its two bases were given the same raw bits. Each has its own.")


def check_test_frames(result: Result, discarded: Ranges) -> None:
    """Raise a NoKeyError if the basis that tests this key has discarded frames."""
    if discarded:
        cause = f"it is tested by the errors of block {result.partner}, which has discarded bits"
        raise NoKeyError(about_block(result.block, f"has no key: {cause}. {UNVERIFIED_FRAMES}"))
