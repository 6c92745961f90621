"""qkdpost amplify"""

import json
import logging
import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from qkdpost.cli.options import AcceptEstimate, AcceptLow, flag, option, output_option
from qkdpost.support.atomic import refuse_overwriting
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)


def amplify(
    result_file: Annotated[Path, option("FILE", "A result file, or a journal.", "--result")],
    key: Annotated[Path, option("RAW", "The input: corrected bits, packed or in a .npy file.")],
    output: Annotated[Path, output_option("The final key: a new file.")],
    seed: Annotated[Path | None, option("FILE", "Use the seed that the other party drew.")] = None,
    new_seed: Annotated[Path | None, option("FILE", "Draw a seed, and save it for the other party.")] = None,
    block: Annotated[int | None, option("N", "Which block, when there are several.", min=0)] = None,
    at_offset: Annotated[bool, flag("--at-offset", "RAW holds the whole run: start at the sifted_offset.")] = False,
    leaked_bits: Annotated[int | None, option("N", "All bits that error correction disclosed about the block.")] = None,
    accept_estimate: AcceptEstimate = False,
    accept_low_leakage: AcceptLow = False,
    length: Annotated[int | None, option("BITS", "Make a key shorter than the secure length.")] = None,
    as_json: Annotated[bool, flag("--json", "Print the hash's parameters as JSON.")] = False,
) -> None:
    """Hash one block's corrected bits into the final key.

    One party gives --new-seed, and the other --seed. `qkdpost keys` also checks that both hold the same bits, and
    handles many blocks.
    """
    from qkdpost.amplify import check_result
    from qkdpost.amplify.key_files import read_raw_key, write_key
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.output.terminal import say
    from qkdpost.saved import one_result

    seed_file = _seed_file(result_file, key, output, seed, new_seed)
    result = one_result(result_file, block)
    hashing = check_result(
        result,
        leaked_bits=leaked_bits,
        accept_estimate=accept_estimate,
        accept_low_leakage=accept_low_leakage,
        length=length,
    )
    for warning in hashing.warnings:
        log.warning("%s", warning)
    if result.partner is not None:
        log.warning(
            "This key is tested by the errors of block %d. Use it only once both sides have verified that block's "
            "corrected bits too, as `qkdpost keys` does.",
            result.partner,
        )
    bits = read_raw_key(key, result, at_offset=at_offset)
    with ProgressBar() as bar:
        write_key(
            hashing,
            bits,
            output,
            seed_file,
            new_seed=new_seed is not None,
            on_progress=lambda fraction: bar.update("hashing", fraction),
            name=f"{key}: block {result.block}",
        )
    if as_json:
        print(json.dumps(asdict(hashing)))
    else:
        say(f"Block {hashing.block}: {hashing.output_length:,} bits of key in {output}.")
        say(
            f"From {hashing.input_length:,} corrected bits with {hashing.leaked_bits:,} leaked "
            f"({hashing.family} hashing, eps_sec = {hashing.eps_sec:.3g})."
        )
    if new_seed:
        log.info("Send %s (%s bits) over the authenticated channel.", new_seed, f"{hashing.seed_length:,}")


def _seed_file(result: Path, key: Path, output: Path, seed: Path | None, new_seed: Path | None) -> Path:
    """The one seed file, after checking that no file plays two parts."""
    seed_file = seed or new_seed
    if seed_file is None or (seed and new_seed):
        raise InputError("Give one of --new-seed FILE, to draw a seed, and --seed FILE, to use the other party's.")
    for target in filter(None, (output, new_seed)):
        refuse_overwriting(target, [result, key, seed])
    for name, other in (("--output", output), ("--key", key)):
        if os.path.realpath(seed_file) == os.path.realpath(other):
            raise InputError(f"{seed_file}: is both the seed and {name}. The seed is public: give it its own file.")
    if new_seed and os.path.lexists(new_seed):
        raise InputError(f"{new_seed}: already exists. Pass it with --seed to use it, or give --new-seed another name.")
    return seed_file
