"""qkdpost reconcile"""

import json
import logging
from functools import partial
from pathlib import Path
from typing import Annotated

from qkdpost.cli.options import flag, option, output_option
from qkdpost.support.atomic import atomic_path, refuse_overwriting
from qkdpost.support.errors import InputError, QkdpostError

log = logging.getLogger(__name__)


def reconcile(
    sender: Annotated[Path, option("FILE", "The sender's sifted bits, packed or in a .npy file.")],
    receiver: Annotated[Path, option("FILE", "The receiver's.")],
    output: Annotated[Path, output_option("The receiver's corrected bits, packed: a new file.")],
    bits: Annotated[
        int | None, option("N", "How many bits a packed file holds, if not all of its bytes.", min=0)
    ] = None,
    as_json: Annotated[bool, flag("--json", "Print the figures as JSON.")] = False,
) -> None:
    """Correct the errors between two strings on one machine, and count what that discloses.

    If it fails, it writes nothing and exits with status 1. `qkdpost link` does the same between two machines.
    """
    from qkdpost.amplify.bit_files import read_whole
    from qkdpost.amplify.bits import packed
    from qkdpost.core.leakage import shannon_limit
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.output.terminal import say
    from qkdpost.reconcile import reconcile as corrected

    refuse_overwriting(output, [sender, receiver])
    ours, theirs = read_whole(sender, bits), read_whole(receiver, bits)
    if len(ours) != len(theirs):
        raise InputError(
            f"{sender} holds {len(ours):,} bits and {receiver} {len(theirs):,}. Give the same sifted bits."
        )
    with atomic_path(output, replace=False, private=True) as draft:
        with ProgressBar() as bar:
            done = corrected(ours, theirs, on_progress=partial(bar.update, "correcting"))
        errors = None if done.errors is None else int(done.errors.sum())
        limit = shannon_limit(len(ours), errors or 0)
        figures = {
            "bits": len(ours),
            "errors": errors,
            "leaked_bits": done.leaked_bits,
            "round_trips": done.round_trips,
        }
        if done.bits is None:
            if as_json:
                print(json.dumps(figures | {"efficiency": None, "status": "failed", "reason": done.reason}))
            raise QkdpostError(
                f"The correction failed: {done.reason}. It disclosed {done.leaked_bits:,} bits, which count against "
                "any further attempt. Check that both files are of the same run, with the same bits in the same order."
            )
        draft.write_bytes(packed(done.bits))
    efficiency = done.leaked_bits / limit if limit else None
    if as_json:
        print(json.dumps(figures | {"efficiency": efficiency, "status": "agreed", "reason": None}))
    else:
        say(f"Corrected {errors:,} of {len(ours):,} bits into {output}, in {done.round_trips:,} round trips.")
        say(
            f"That disclosed {done.leaked_bits:,} bits"
            + (f": {efficiency:.3f} times the Shannon limit." if limit else ".")
        )
    log.info("Interactive correction shows which bits were wrong, so their length needs [security] vacuum_key = false.")
