"""Keep compiled code from starting its threads once for every row."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any


@contextmanager
def threads_split_rows() -> Iterator[None]:
    """Within this, Inductor shares out a loop over rows among threads, and none inside it.

    It counts a loop shorter than one vector as no steps. The rows around such a loop then look too
    few, so it shares out each row's sum, which is many times slower. No option prevents that.
    """
    from torch._inductor.codegen import cpp

    nest_type: Any = getattr(cpp, "LoopNest", None)
    choose = getattr(nest_type, "max_parallel_depth", None)
    if choose is None:  # a torch that chooses otherwise
        yield
        return

    def choose_rows(nest: Any) -> Any:
        depth = choose(nest)
        if depth.start_depth and not nest.loops[0].size.is_number:
            return replace(depth, start_depth=0, parallel_depth=depth.start_depth)
        return depth

    nest_type.max_parallel_depth = choose_rows
    try:
        yield
    finally:
        nest_type.max_parallel_depth = choose
