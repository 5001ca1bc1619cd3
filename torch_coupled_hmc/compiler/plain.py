"""A user's function, called one point at a time: the slowest path, and the judge of the others."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from torch import Tensor

from ..global_state import collection_paused
from .capture.hazards import is_bad_operand
from .capture.recording import PointFunction
from .live import NOTHING_LIVE, LiveData

UNAFFECTED = "The answer is not affected."


class PlainFunction(NamedTuple):
    """Maps points ``[B, d]`` to a tensor ``[B, *shape]`` for each of `shapes`.

    Attributes:
        name: What messages call it.
        scope: From a seed to the conditions under which `function` is called.
        is_failure: Whether an error means only that the point has no value. Its rows are NaN.
        role: The key under which a limit on its fast paths is stored, if one can be.
        is_potential: Whether the outputs are a negative log density and its gradient.
        loop_caveat: What a warning says of the answer, if there is no faster path than this one.
        variant: What the log adds to its name, to tell it from other forms of the same function.
        live: The data that its fast paths must be able to take new values of.
    """

    name: str
    function: PointFunction
    shapes: list[tuple[int, ...]]
    scope: Callable[[int], AbstractContextManager[object]]
    is_failure: Callable[[Exception], bool]
    role: str = ""
    is_potential: bool = False
    loop_caveat: str = UNAFFECTED
    variant: str = ""
    live: LiveData = NOTHING_LIVE

    def __call__(
        self, points: Tensor, seed: int = 0, is_strict: bool = False
    ) -> tuple[Tensor, ...]:
        """Return the outputs. A wild point may index past a table; `is_strict` lets that raise."""
        outputs = self.blank(points)
        with self.scope(seed):
            for row in points.isfinite().all(1).nonzero().flatten().tolist():
                try:
                    with collection_paused():
                        values = self.function(points[row].clone())
                except Exception as error:
                    if not (self.is_failure(error) or (is_bad_operand(error) and not is_strict)):
                        raise
                else:
                    for output, value in zip(outputs, values):
                        output[row] = value
        return outputs

    def blank(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return outputs for these points that are NaN throughout."""
        return tuple(points.new_full((len(points), *shape), math.nan) for shape in self.shapes)

    def forgiving(self) -> "PlainFunction":
        """Return the same function, with NaN wherever it raises, for points that we made up."""
        return self._replace(is_failure=lambda _: True)

    def consequence_of(self, path: str) -> str:
        """Return what a warning says of the answer when the function runs on `path`."""
        return self.loop_caveat if path == "loop" else UNAFFECTED
