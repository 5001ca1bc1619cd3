"""Tell glibc's allocator whether to keep freed memory, or to give it back to the system.

Kept memory saves page faults, which take as long as a graph's arithmetic. But small objects come to
lie between the large blocks, and torch's aligned tensors then no longer fit the gaps. A model with
a million rows would so take five times the memory that it uses.
"""

import ctypes
import functools
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .global_state import GLOBAL_STATE_LOCK

# The numbers of two options of `mallopt`, from malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
# Arbitrary. Smaller blocks waste little.
_LARGE_BLOCK = 2**21
# The most that glibc allows, and where its own rule ends up once such a block has been freed.
_LARGEST_KEPT_BLOCK = 2**25

_depth = 0


@contextmanager
def large_blocks_returned() -> Iterator[None]:
    """Give large blocks back within this scope, which is for work that is done only a few times.

    Afterwards they are kept.
    """
    _nest(1)
    try:
        yield
    finally:
        _nest(-1)


def _nest(change: int) -> None:
    global _depth
    set_option = _mallopt()
    if set_option is None:
        return
    with GLOBAL_STATE_LOCK:
        _depth += change
        set_option(_MMAP_THRESHOLD, _LARGE_BLOCK if _depth else _LARGEST_KEPT_BLOCK)
        set_option(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT_BLOCK)


@functools.cache
def _mallopt() -> Any:
    """Return glibc's function, unless there is another C library or the user has tuned this one."""
    is_tuned = "MALLOC_MMAP_THRESHOLD_" in os.environ or "MALLOC_TRIM_THRESHOLD_" in os.environ
    is_tuned |= "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    if is_tuned or platform.system() != "Linux":
        return None
    library = ctypes.CDLL(None)
    return library.mallopt if hasattr(library, "gnu_get_libc_version") else None
