"""Choosing one block among saved results."""

from itertools import islice
from pathlib import Path

from qkdpost.model import Result
from qkdpost.saved import saved_results
from qkdpost.saved.journal import is_journal
from qkdpost.support.errors import InputError


def one_result(path: Path, block: int | None) -> Result:
    """The result of that block, or with None the only result."""
    found = None
    results = saved_results(path, -1 if block is None else block - 1)
    for result in islice(results, 2) if is_journal(path) else results:  # a journal is in order, with no repeats
        if block is not None and result.block != block:
            continue
        if found and block is None and found.block != result.block:
            raise InputError(f"{path}: holds several blocks. Choose one with --block N.")
        if found and found != result:
            raise InputError(
                f"{path}: holds different results for block {result.block}. Keep each run in its own file."
            )
        found = result
    if found is None:
        raise InputError(f"{path}: holds no result" + ("." if block is None else f" for block {block}."))
    return found
