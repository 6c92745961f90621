"""The receiver's checks of a ticket: against itself, and against what the receiver knows on its own."""

from typing import NamedTuple, Self

from qkdpost.amplify.amplification import Amplification, check_result
from qkdpost.amplify.bits import Bits, packed_size, unpacked
from qkdpost.amplify.patterns import check_seed
from qkdpost.amplify.tag import tag_length
from qkdpost.amplify.toeplitz import check_size
from qkdpost.config import BASES
from qkdpost.config.loading import OF_A_LENGTH, differences
from qkdpost.keystore.leakage import BlockLeakage, bits_in
from qkdpost.keystore.messages import Ticket
from qkdpost.keystore.pairs import check_partners, check_test_frames
from qkdpost.model import Result, Settings
from qkdpost.support.errors import InputError


class Terms(NamedTuple):
    """What a sound ticket asks the receiver to do."""

    hashing: Amplification
    tag: Bits
    tag_seed: Bits
    seed: Bits


def refuse_demonstration(result: Result) -> None:
    if result.demonstration:
        raise InputError("Its pulse pattern repeats, so its bits are no secret. A key store takes no demonstration.")


def recheck(ticket: Ticket, accept_low_leakage: bool) -> Terms:
    """Recompute a ticket's result and length, and test its seeds. Raises InputError if it is unsound."""
    result = Result.parse(ticket.result.model_dump_json(), "The ticket's result")
    if (result.block, result.id) != (ticket.block, ticket.id):
        raise InputError("The ticket holds the result of another block.")
    refuse_demonstration(result)
    check_size(result.sifted_length)
    if BlockLeakage(None, ticket.discarded).ranges(result.sifted_length) != ticket.discarded:
        raise InputError("The ticket's discarded ranges overlap or are out of order.")
    other = ticket.partner
    partner = Result.parse(other.result.model_dump_json(), "The ticket's other result") if other else None
    check_partners(result, partner)
    check_test_frames(result, other.discarded if other else [])
    hashing = check_result(
        result,
        leaked_bits=ticket.leaked_bits,
        accept_estimate=ticket.leaked_bits is None,
        accept_low_leakage=accept_low_leakage,
        length=ticket.bits,
        discarded_bits=bits_in(ticket.discarded),
    )
    rows = tag_length(hashing.eps_cor)
    terms = Terms(
        hashing,
        _bits(ticket.tag, rows, "tag"),
        _bits(ticket.tag_seed, hashing.input_length + (partner.sifted_length if partner else 0) + rows - 1, "tag seed"),
        _bits(ticket.seed, hashing.seed_length, "seed"),
    )
    check_seed(terms.tag_seed, "The ticket's tag seed")
    check_seed(terms.seed, "The ticket's seed")
    if ticket.seed[:32] == ticket.tag_seed[:32]:
        raise InputError("The ticket uses one seed for both the tag and the key.")
    return terms


def sound_but_for_low_leakage(ticket: Ticket) -> bool:
    """Whether a ticket that failed `recheck` passes once low leakage is accepted."""
    try:
        recheck(ticket, accept_low_leakage=True)
    except InputError:
        return False
    return True


def _bits(data: bytes, count: int, name: str) -> Bits:
    if len(data) != packed_size(count):
        raise InputError(f"The ticket's {name} has {len(data):,} bytes, but must have {count:,} bits.")
    return unpacked(data, count)


def compare_settings(theirs: Settings, ours: Settings, whose: str) -> None:
    """Raise an InputError that names the first setting in which a ticket differs from `whose`."""
    if ours.protocol.key_basis == "both" and theirs.protocol.paired:
        ours = ours.for_key(theirs.protocol.key)
    elif ours.protocol.two_keys != theirs.protocol.two_keys:
        raise InputError(f'Of the ticket and {whose}, only one has [protocol] key_basis = "both".')
    for name, stated, own in differences(theirs, ours, OF_A_LENGTH):
        raise InputError(f"The ticket has {name} = {stated}, but {whose} has {own}.")


class OwnResult(NamedTuple):
    """What is compared of the receiver's own result for a block. Pulses sent and names of sources may differ."""

    settings: Settings
    counts: tuple[tuple[int, ...], ...]
    outcomes: tuple[dict[str, list[int]], ...]
    offset: int | None
    reported_bits: int
    has_key: bool
    objection: str | None

    @classmethod
    def of(cls, result: Result, settings: Settings) -> Self:
        observed = [result.observed[basis] for basis in BASES]
        return cls(
            settings,
            tuple(tuple(counts) for basis in observed for counts in (basis.detections, basis.errors)),
            tuple(basis.outcomes for basis in observed),
            result.sifted_offset if result.sifted_offset_exact else None,
            result.leakage.reported_bits,
            result.status == "key",
            result.withheld or ("Its pulse pattern repeats." if result.demonstration else None),
        )

    def compare(self, ticket: Ticket) -> None:
        """Raise an InputError that names the first difference from a ticket that has passed `recheck`."""
        compare_settings(ticket.result.settings, self.settings, "your result")
        theirs = self.of(ticket.result, self.settings)
        names = [f"{basis} {name}" for basis in BASES for name in ("detections", "errors")]
        for name, stated, counted in zip(names, theirs.counts, self.counts, strict=True):
            if stated != counted:
                raise InputError(f"The ticket has the {name} {list(stated)}, but your result has {list(counted)}.")
        for basis, their_rows, own_rows in zip(BASES, theirs.outcomes, self.outcomes, strict=True):
            for label, row in own_rows.items():
                # A length is refused without the other outcomes that it needs, but is only longer without `followed`.
                if (their_row := their_rows.get(label)) != row and (their_row or label == "followed"):
                    raise InputError(f"The ticket has the {basis} {label} {their_row}, but your result has {row}.")
        if theirs.offset is not None and self.offset is not None and theirs.offset != self.offset:
            raise InputError(f"The ticket's block starts at bit {theirs.offset:,}, but yours at {self.offset:,}.")
        if self.objection:
            raise InputError(f"Your result withholds its key: {self.objection}")
        compare_leakage(ticket, BlockLeakage(self.reported_bits), "your result")


def compare_leakage(ticket: Ticket, own: BlockLeakage, whose: str) -> None:
    """Raise an InputError if a ticket charges less than `whose` says was leaked, or keeps bits that it discards."""
    charged = ticket.result.leakage.bits if ticket.leaked_bits is None else ticket.leaked_bits
    if charged < (own.leaked_bits or 0):
        raise InputError(f"The ticket charges {charged:,} leaked bits, but {whose} has {own.leaked_bits:,}.")
    if BlockLeakage(None, [*ticket.discarded, *own.discarded]).ranges(ticket.result.sifted_length) != ticket.discarded:
        raise InputError(f"The ticket keeps bits that {whose} discards.")
