"""Saved results, from a result file or a journal alike."""

import os
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from qkdpost.model import Result
from qkdpost.model.results import Results
from qkdpost.saved.files import iter_results
from qkdpost.saved.journal import is_journal, stored_results
from qkdpost.support.errors import InputError

_OPENING = re.compile(rb"\x89HDF|[\xef\xbb\xbf\xfe\xff\s\[]*(\{|format,)")


def read_results(path: str | os.PathLike[str]) -> Results:
    """Read saved results. Their lengths are not recomputed.

    Args:
        path: A file from `--output`, saved `--json` output, or a service's journal.

    Returns:
        Its Results, in the order saved.

    Raises:
        InputError: The file is unreadable, or holds anything else. The message names the place.
        StreamError: The journal is damaged.

    Example:
        After the example of `secure_length`:

        >>> from pathlib import Path
        >>> from qkdpost import read_results
        >>> _ = Path("results.jsonl").write_text(result.model_dump_json())
        >>> read_results("results.jsonl") == [result]
        True
    """
    return Results(saved_results(Path(path)))


def saved_results(path: Path, after: int = -1) -> Iterator[Result]:
    """The results of the blocks after `after`, one at a time."""
    if is_journal(path):
        yield from stored_results(path, after)
        return
    try:
        yield from (result for result in iter_results(path) if result.block > after)
    except InputError:
        # A parser quotes what it could not read, and a file given here by mistake may be a key.
        if path.is_file() and not _opens_like_results(path):
            raise InputError(
                f"{path}: is neither a result file nor a journal. `qkdpost process --output FILE` writes results."
            ) from None
        raise


def _opens_like_results(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(_OPENING.match(file.read(4096).replace(b"\0", b"")))
    except OSError:
        return True  # the reader's own message names the cause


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
            raise InputError(f"{path}: holds different results for block {result.block}. Give each run its own file.")
        found = result
    if found is None:
        raise InputError(f"{path}: holds no result" + ("." if block is None else f" for block {block}."))
    return found
