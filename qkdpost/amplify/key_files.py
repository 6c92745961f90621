"""From a raw-key file to a key file: all outputs appear, or none."""

from contextlib import ExitStack
from pathlib import Path

from qkdpost.amplify.amplification import Amplification
from qkdpost.amplify.bit_files import read_bits
from qkdpost.amplify.bits import Bits, packed
from qkdpost.amplify.toeplitz import OnProgress, check_size
from qkdpost.model import Result
from qkdpost.support.atomic import atomic_path
from qkdpost.support.errors import InputError

_BASIS = "{basis}"


def read_raw_key(path: Path, result: Result, *, at_offset: bool = False) -> Bits:
    """A block's corrected bits: the whole file, or with `at_offset` the block's place in the file of the whole run."""
    check_size(result.sifted_length)
    path = file_of_basis(path, result, whole_run=at_offset)
    return read_bits(path, result.sifted_length, place_in_run(path, result) if at_offset else None)


def file_of_basis(path: Path, result: Result, *, whole_run: bool) -> Path:
    """A path with the result's key basis in the place of {basis}. Two keys must not both come from one run's file."""
    protocol = result.settings.protocol
    if protocol.paired and whole_run and _BASIS not in str(path):
        raise InputError(
            f"{path}: each basis has its own corrected bits. Put {_BASIS} in the name, where the two files have X and "
            "Z, or give a file for each block."
        )
    return Path(str(path).replace(_BASIS, protocol.key))


def place_in_run(path: Path, result: Result) -> int:
    """Where a block's bits start in the file of the whole run, or an InputError if that cannot be told."""
    if not result.sifted_offset_exact or result.gaps or result.skipped:
        raise InputError(
            f"The place of block {result.block} in {path} is ambiguous: records of this block or an earlier one were "
            "missing, skipped or out of order. Give a file with just the bits of the records that its result lists."
        )
    return result.sifted_offset


def write_key(
    hashing: Amplification,
    bits: Bits,
    output: Path,
    seed_file: Path,
    *,
    new_seed: bool,
    on_progress: OnProgress,
    name: str,
) -> None:
    """Hash the bits into `output`, with the seed in `seed_file` or with a new one that is saved there.

    Messages call the bits `name`.
    """
    seed_saved = False
    try:
        with atomic_path(output, replace=False, private=True) as key_draft:
            # The seed takes its name first: a key without its seed could never be matched by the other party.
            with ExitStack() as stack:
                if new_seed:
                    seed_draft = stack.enter_context(atomic_path(seed_file, replace=False))
                    seed = hashing.new_seed()
                    seed_draft.write_bytes(packed(seed))
                else:
                    seed = _read_seed(seed_file, hashing)
                key_draft.write_bytes(packed(hashing.extract(bits, seed, on_progress=on_progress, name=name)))
            seed_saved = new_seed
    except BaseException:
        if seed_saved:
            seed_file.unlink(missing_ok=True)
        raise


def _read_seed(path: Path, hashing: Amplification) -> Bits:
    try:
        return read_bits(path, hashing.seed_length)
    except InputError as error:
        if not path.is_file():
            raise
        raise InputError(
            f"{error} Both parties must use the same result, leakage and length (here {hashing.output_length:,} bits)."
        ) from None
