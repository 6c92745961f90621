"""A block's seeds, tag and keys, which the sender makes before it takes the store's lock."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from qkdpost.amplify.amplification import Amplification
from qkdpost.amplify.bits import packed, random_bits
from qkdpost.amplify.tag import tag_length, verification_tag
from qkdpost.amplify.toeplitz import OnProgress, toeplitz_hash
from qkdpost.keystore.entries import KeyEntry
from qkdpost.keystore.messages import Keyless, Partner, Ticket
from qkdpost.keystore.pairs import Half, with_partners
from qkdpost.keystore.raw import BlockBits, tagged_bits


class Draft(NamedTuple):
    """One key, and all of its ticket but its place among the others."""

    half: Half
    other: Half | None
    hashing: Amplification
    tag: bytes
    tag_seed: bytes
    seed: bytes
    key: bytes
    spent: list[int]
    """The fingerprints of the bits that it uses up."""

    def ticket(self, sender: str, last: KeyEntry | None, keyless: Keyless) -> Ticket:
        half, other = self.half, self.other
        return Ticket(
            sender=sender,
            block=half.result.block,
            id=half.result.id,
            serial=last.serial + 1 if last else 0,
            previous_block=last.block if last else None,
            bits=self.hashing.output_length,
            leaked_bits=half.leaked_bits,
            discarded=half.discarded,
            keyless=keyless,
            result=half.result,
            partner=Partner(result=other.result, discarded=other.discarded) if other else None,
            tag=self.tag,
            tag_seed=self.tag_seed,
            seed=self.seed,
        )


def draft_tickets(
    halves: list[Half],
    hashings: Mapping[int, Amplification],
    raws: Mapping[int, BlockBits],
    progress: Callable[[int], OnProgress],
) -> list[Draft]:
    """A draft for each of a block's results that has a hash, all under one fresh tag."""
    covered = tagged_bits(raws)
    tag_seed = random_bits(len(covered) + tag_length(min(hashing.eps_cor for hashing in hashings.values())) - 1)
    tag, drafts = verification_tag(covered, tag_seed), []
    for half, other in with_partners(halves):
        if hashing := hashings.get(block := half.result.block):
            seed = hashing.new_seed()
            key = toeplitz_hash(
                raws[block].bits, seed, hashing.output_length, hashing.family, on_progress=progress(block)
            )
            # A basis without key has been tagged all the same, so its bits are spent too.
            spent = [
                n for own, raw in raws.items() if own == block or own not in hashings for n in raw.fingerprints.stored
            ]
            drafts.append(Draft(half, other, hashing, packed(tag), packed(tag_seed), packed(seed), packed(key), spent))
    return drafts
