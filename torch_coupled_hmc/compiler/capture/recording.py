"""Record a function of one point as a graph of torch operations, and what that graph assumes."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..graph import Graph
from ..internals import unwatched
from .batchable import BATCHABLE_FORMS
from .draws import generator_states, has_drawn_since
from .graphs import pure_graph_of
from .watching import ExportWatcher, Hazard, OperationWatcher

PointFunction = Callable[[Tensor], tuple[Tensor, ...]]


class Untraceable(Exception):
    """The function has no faithful graph. The message completes "... because it"."""


class Unrepeatable(Untraceable):
    """The function may give other values at its next call."""


ESCAPE_REASON = (
    "takes a latent value out of torch's operations (by float, math, .item, .numpy, .data or "
    "torch.Tensor([...]))"
)


class Recording(NamedTuple):
    """A graph without mutation, returning the outputs, the failures and the reads in turn.

    A failure tells whether the function would have raised. A read is a tensor whose value Python
    looked at: the graph holds only for points that give the same reads.

    Attributes:
        taken: The small tensors that the function took from outside, needed or not.
    """

    graph: Graph
    num_outputs: int
    num_failures: int
    taken: list[Tensor]


def record(function: PointFunction, point: Tensor) -> Recording:
    """Return the recording of ``function(point)``, or raise `Untraceable`."""
    num_outputs = 0
    num_failures = 0
    taken: list[Tensor] = []

    def watched(traced_point: Tensor) -> tuple[Tensor, ...]:
        nonlocal num_outputs, num_failures
        outputs, watcher = _watch(function, traced_point)
        failures, caught_failures = _split_hazards(function, point, watcher.hazards)
        taken.extend(watcher.taken)
        num_outputs = len(outputs)
        num_failures = len(failures)
        # An error that the function catches decides a branch, so it counts as a read.
        return (*outputs, *failures, *caught_failures, *watcher.reads)

    graph = pure_graph_of(watched, [point], BATCHABLE_FORMS)
    return Recording(graph, num_outputs, num_failures, taken)


def _watch(function: PointFunction, point: Tensor) -> tuple[tuple[Tensor, ...], OperationWatcher]:
    """Return the function's outputs, and the watcher that saw the call."""
    states_before = generator_states()
    with unwatched():
        watcher = OperationWatcher(point)
    with ExportWatcher(watcher), watcher:
        outputs = function(point)
    watcher.record_reads()
    with unwatched():
        if has_drawn_since(states_before, lambda: function(point.clone())):
            raise Unrepeatable("draws random numbers from NumPy or Python")
    if watcher.escaped:
        raise Untraceable(ESCAPE_REASON)
    return outputs, watcher


def _split_hazards(
    function: PointFunction, point: Tensor, hazards: list[Hazard]
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the `fails` of the hazards whose errors leave the function, and of those caught."""
    # Hazards with the same call stack are caught alike, so one trial serves them all.
    number_by_stack = {hazard.stack: number for number, hazard in enumerate(hazards)}
    with unwatched():
        is_caught = {
            stack: _survives(function, point, number) for stack, number in number_by_stack.items()
        }
    uncaught = [hazard.fails for hazard in hazards if not is_caught[hazard.stack]]
    caught = [hazard.fails for hazard in hazards if is_caught[hazard.stack]]
    return uncaught, caught


def _survives(function: PointFunction, point: Tensor, hazard_number: int) -> bool:
    """Make one hazard fail, and return whether the function catches the error and goes on."""
    point = point.clone()
    watcher = OperationWatcher(point, hazard_to_fail=hazard_number)
    try:
        with ExportWatcher(watcher), watcher:
            function(point)
    except Exception as error:
        return watcher.forced_error not in (error, error.__cause__)
    return True
