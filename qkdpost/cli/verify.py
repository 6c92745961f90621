"""qkdpost verify"""

import json
from pathlib import Path
from typing import Annotated

from qkdpost.cli.options import Json, argument, flag, option

_SOLVERS_DIFFER, _SOLVERS_DIFFER_BITS = 0.01, 10
"""The share of a length, and the bits, by which an honest solver on another machine may do better."""


def verify(
    results: Annotated[Path, argument("RESULTS", "A result file or a service's journal.")],
    block: Annotated[int | None, option("N", "Check only this block.", min=0)] = None,
    solve: Annotated[bool, flag("--solve", "For renyi, find each block's weights afresh, and trust none.")] = False,
    as_json: Json = False,
) -> None:
    """Recheck the lengths of saved results from their own counts and settings.

    It exits with status 2 if any result does not hold.
    """
    from qkdpost.amplify.verification import verify as recomputed
    from qkdpost.explain.comparison import solved_again
    from qkdpost.output.epsilons import EpsilonTotal
    from qkdpost.output.terminal import say
    from qkdpost.output.text import counted
    from qkdpost.saved import one_result, saved_results
    from qkdpost.support.errors import InputError

    epsilons, seen = EpsilonTotal(), set()
    failed = secure = estimated = 0
    for result in saved_results(results) if block is None else [one_result(results, block)]:
        length = problem = None
        try:
            length = min(recomputed(result).length, result.secure_length)
            if solve and length and result.certificate:
                length = min(length, solved_again(result))
                if length < (1 - _SOLVERS_DIFFER) * result.secure_length - _SOLVERS_DIFFER_BITS:
                    raise InputError(
                        f"Block {result.block} states {result.secure_length:,} bits, but this machine's weights prove "
                        f"{length:,}. Its own may have been fitted to its counts. Process the records again."
                    )
        except InputError as error:
            length, problem = None, str(error)
        if not problem and result.id in seen:
            length, problem = None, f"Block {result.block} appears twice, and its key counts only once."
        if length is None:
            failed += 1
        else:
            seen.add(result.id)
            epsilons.add(result)
            secure += length
            estimated += bool(length) and not result.leakage.measured
        if as_json:
            line = {"block": result.block, "id": result.id, "bound": result.settings.security.bound}
            print(json.dumps(line | {"verified": not problem, "secure_length": length, "problem": problem}), flush=True)
        elif problem:
            say(problem)
        elif length != result.secure_length:
            say(f"Block {result.block} states {result.secure_length:,} bits, and {length:,} here. The lower counts.")
    blocks = counted(epsilons.blocks + failed, "result")
    if failed:
        raise InputError(f"{results}: {failed:,} of {blocks} did not hold.")
    if not epsilons.blocks:
        raise InputError(f"{results}: holds no result.")
    if not as_json:
        say(f"Verified {blocks}: their counts and settings give {secure:,} secure bits.")
        say(str(epsilons))
        if estimated:
            say(f"Leakage is estimated in {counted(estimated, 'block')} with key, so the real key may be shorter.")
