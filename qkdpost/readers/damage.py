"""Another library's errors as refusals of the file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qkdpost.support.errors import InputError


@contextmanager
def refusing(complaint: Callable[[Exception], str], *errors: type[Exception]) -> Iterator[None]:
    """Raise an InputError in the place of some errors. Our own refusals pass as they are."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(complaint(error)) from error
