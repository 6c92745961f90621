"""Telling the C library that large arrays come and go all the time."""

import ctypes
import os
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
"""From glibc's malloc.h."""


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of one slab of a file for the next. Other C libraries are left alone.

    By default it may return each slab to the kernel, which then has to clear every page again. That takes longer than
    reading the file.
    """
    with suppress(AttributeError, ValueError, OSError):
        if os.confstr("CS_GNU_LIBC_VERSION"):
            for option, value in ((_M_TRIM_THRESHOLD, 2**27), (_M_MMAP_THRESHOLD, 2**24), (_M_ARENA_MAX, 1)):
                ctypes.CDLL(None).mallopt(option, value)
