"""Letting a second core work on the next item."""

from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

_Item = TypeVar("_Item")
_FEW = 1
"""So many are made in the caller's thread, since most inputs have no more."""


def made_ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """The same items and errors in the same order, each made while the one before is in use. None may be None."""
    yield from islice(items, _FEW)
    if (item := next(items, None)) is None:
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as worker:
        while item is not None:
            coming = worker.submit(next, items, None)
            yield item
            item = coming.result()
