"""Tell whether a function draws from the global generators of Python or NumPy.

No graph shows such draws. A change of the generators' states does, but another thread may have made
it: a Dask worker's heartbeat draws twice a second.
"""

import functools
import random
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class States(NamedTuple):
    python: object
    numpy: object


def generator_states() -> States:
    numpy_state: Any = np.random.get_state()
    words = numpy_state[1]
    position_and_cache = numpy_state[2:]
    return States(random.getstate(), (words.tobytes(), position_and_cache))


def has_drawn_since(before: States, call: Callable[[], object]) -> bool:
    """Return whether `call`, which has just run, drew. If in doubt, it is called again."""
    after = generator_states()
    if after.python != before.python and _draws_from_python(call):
        return True
    return after.numpy != before.numpy and _draws_from_numpy(call)


def _draws_from_python(call: Callable[[], object]) -> bool:
    """Watch for the generator's built-in methods. A profile function sees only its own thread."""
    if sys.getprofile() is not None:  # a profiler's, which could not be put back
        return True
    generator = random.random.__self__  # type: ignore[attr-defined]
    has_drawn = False

    def watch(frame: object, event: str, function: object) -> None:
        nonlocal has_drawn
        if event == "c_call" and getattr(function, "__self__", None) is generator:
            has_drawn = True

    sys.setprofile(watch)
    try:
        call()
    finally:
        sys.setprofile(None)
    return has_drawn


def _draws_from_numpy(call: Callable[[], object]) -> bool:
    """Lend NumPy a generator whose lock, which each draw takes, notes the thread."""
    numpy_random: Any = np.random  # whose stubs leave these functions out
    own = numpy_random.get_bit_generator()
    lent = _lent_generator()
    numpy_random.set_bit_generator(lent)
    lent.lock.threads.clear()
    try:
        call()
        return threading.get_ident() in lent.lock.threads
    finally:
        numpy_random.set_bit_generator(own)


class _NotingLock:
    def __init__(self) -> None:
        self.threads: set[int] = set()
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self.threads.add(threading.get_ident())
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()


@functools.cache
def _lent_generator() -> Any:
    """It is never freed, as another thread may still be drawing from it when it is taken back."""

    class MT19937(np.random.MT19937):  # `get_state` and `set_state` go by this name
        lock: Any = _NotingLock()

    return MT19937()
