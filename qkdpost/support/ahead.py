"""Letting a second core work on the next item."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")


def made_ahead(items: Iterator[_Item]) -> Generator[_Item, None, None]:
    """The same items and errors in the same order, each made while the one before is in use. None may be None.

    Closing the generator waits for the item that is being made.
    """
    item = next(items, None)
    with ThreadPoolExecutor(1) as worker:
        while item is not None:
            coming = worker.submit(next, items, None)
            yield item
            item = coming.result()
