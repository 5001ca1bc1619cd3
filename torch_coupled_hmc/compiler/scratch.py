"""The limit on the memory that evaluating a batch takes, besides its points and its outputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Arbitrary. It holds outside a run, as when a result is analysed.
_LIMIT = ContextVar("scratch_bytes", default=2**29)


def scratch_bytes() -> int:
    """Return the limit. Fewer threads or rows at a time keep to it, but one is always allowed."""
    return _LIMIT.get()


@contextmanager
def scratch_limited_to(num_bytes: int) -> Iterator[None]:
    """Set the limit within this block, and in this thread."""
    token = _LIMIT.set(num_bytes)
    try:
        yield
    finally:
        _LIMIT.reset(token)
