"""One branch of a function, as a graph over a batch of any size."""

import copy
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..allocator import large_blocks_returned
from ..global_state import collection_paused
from .capture.recording import ESCAPE_REASON, PointFunction, Untraceable, record
from .inductor.compiling import TensorProgram
from .internals import is_view
from .live import NOTHING_LIVE, LiveData
from .passes.counting import most_elements_alive, num_matrix_terms
from .passes.folding import fold
from .passes.listing import Listing
from .passes.vectorising import vectorise
from .scratch import scratch_bytes
from .widening import Widen, widened_function

Outcome = TypeVar("Outcome")

# Rows are taken in chunks whose intermediates stay near the processor's cache, or fit on a GPU.
_CHUNK_ELEMENTS = {"cpu": 2**19}
_ACCELERATOR_CHUNK_ELEMENTS = 2**26
_MIN_CHUNK_ROWS = 32
_MAX_CHUNK_ELEMENTS = 2**26
# On a CPU, more rows only save reading a matrix of data again. So one intermediate of a chunk may
# have this many elements, or else this fraction of that matrix's. Both are arbitrary.
_MODEST_CHUNK_ELEMENTS = 2**20
_FRACTION_OF_THE_DATA = 0.25
# Arbitrary. With narrower results, making a second graph takes longer than it saves.
_WORTH_PRUNING = 2**15


class Trace:
    """Maps points ``[B, d]`` to the function's outputs, all NaN where it would have raised.

    If the function branches on the point, a last output marks the rows that take this branch.

    Attributes:
        epsilon: The machine epsilon of the narrowest dtype in the graph.
        num_operations, num_plain_operations: In the graph after folding, and in a plain call.
        elements_per_row: The numbers that all operations write for one row.
        terms_per_row: The products that its matrix operations sum for one row.
        widest: The most numbers that one operation writes for one row.
        bytes_per_row: The most memory that one row's values take at one time, in float64.
        usual_rows: The most rows that should be evaluated at once, if there is memory for them.
        row_graph: The graph of one point, which lanes compile.
    """

    @collection_paused()
    def __init__(
        self, function: PointFunction, point: Tensor, live: LiveData = NOTHING_LIVE
    ) -> None:
        recording = record(function, point)
        live.recognise(recording.taken)
        folded = with_python_warnings(lambda: fold(recording.graph, point, live))

        self._num_outputs = recording.num_outputs
        first_read = recording.num_outputs + recording.num_failures
        varying = [i for i, output in enumerate(folded.outputs) if not output.is_constant]
        self._failures = [i for i in varying if self._num_outputs <= i < first_read]
        self._reads = {i: folded.outputs[i].value for i in varying if i >= first_read}
        if any(read.is_floating_point() or read.is_complex() for read in self._reads.values()):
            raise Untraceable(ESCAPE_REASON)

        values = [node.value for node in folded.inputs + folded.calls]
        values = [value for value in values if isinstance(value, Tensor)]
        self.epsilon = max(torch.finfo(v.dtype).eps for v in values if v.is_floating_point())
        self.num_operations = len(values)
        self.num_plain_operations = len(recording.graph.nodes) + 2  # with the point and the result
        self.elements_per_row = sum(v.numel() for v in values if not is_view(v))
        self.terms_per_row = num_matrix_terms(folded)
        self.widest = max(v.numel() for v in values)
        self.bytes_per_row = torch.float64.itemsize * most_elements_alive(folded)
        largest_datum = max((node.value.numel() for node in folded.constants), default=0)
        self.usual_rows = _usual_rows(self.widest, largest_datum, point.device)

        self._listing = Listing(with_python_warnings(lambda: vectorise(folded)))
        self._graph = self._listing.function()
        self.row_graph = folded

    @functools.cached_property
    def program(self) -> TensorProgram:
        """What Inductor compiles."""
        output_kinds = self._num_outputs, tuple(self._failures), tuple(self._reads)
        constants = [node.value for node in self.row_graph.constants]
        return TensorProgram(
            self.evaluate,
            source=(Listing(self.row_graph).key, self._listing.text, output_kinds),
            data=[*constants, *self._reads.values()],
        )

    @property
    def chunk_rows(self) -> int:
        """The most rows that should be evaluated at once."""
        return max(1, min(self.usual_rows, scratch_bytes() // self.bytes_per_row))

    @property
    def is_conditional(self) -> bool:
        """Whether it holds only for the points that take its branch."""
        return bool(self._reads)

    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        return self.in_chunks(self.evaluate, points)

    def evaluate(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return the outputs of the uncompiled graph, run on all rows at once."""
        return self.outputs_from(self._graph(points))

    def in_chunks(
        self, evaluate: Callable[[Tensor], tuple[Tensor, ...]], points: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the outputs of `evaluate`, which gets contiguous chunks of the points."""
        return _in_chunks(evaluate, points, self.chunk_rows)

    def outputs_from(self, values: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Return the outputs, given the graph's own, which go on with its failures and reads."""
        outputs = values[: self._num_outputs]
        if self._failures:
            failed = torch.stack([values[index] for index in self._failures]).any(0)
            outputs = tuple(
                output.masked_fill(failed.view(-1, *[1] * (output.ndim - 1)), math.nan)
                for output in outputs
            )
        if not self._reads:
            return outputs
        strays = [_any_in_row(values[i] != expected) for i, expected in self._reads.items()]
        return (*outputs, ~torch.stack(strays).any(0))

    @large_blocks_returned()
    def in_float64(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return the outputs of the same graph in float64."""
        return self._widened(self._listing, points, Tensor.double)

    @large_blocks_returned()
    def value_in_float64(self, points: Tensor, widen: Widen = Tensor.double) -> Tensor:
        """Return the first output, with `widen` applied to each float32 constant and point."""
        return self._widened(self._listing_for_value, points, widen)[0]

    @functools.cached_property
    def _listing_for_value(self) -> Listing:
        """One that repeats the first output in place of the others, if that saves much work."""
        if self.widest < _WORTH_PRUNING:
            return self._listing
        graph = copy.copy(self.row_graph)
        graph.outputs = graph.outputs[:1] * self._num_outputs + graph.outputs[self._num_outputs :]
        graph.drop_dead_nodes()
        return Listing(with_python_warnings(lambda: vectorise(graph)))

    def _widened(self, listing: Listing, points: Tensor, widen: Widen) -> tuple[Tensor, ...]:
        if points.dtype is torch.float32:
            points = widen(points)
        graph = widened_function(listing, widen)
        # Half as many rows take the memory of a chunk in float32.
        most = max(1, self.chunk_rows // 2)
        return _in_chunks(lambda chunk: self.outputs_from(graph(chunk)), points.double(), most)


def with_python_warnings(work: Callable[[], Outcome]) -> Outcome:
    """Return ``work()``, with torch's warnings sent to Python, where they can be filtered.

    Operators print their warnings from C++, unless a method of a tensor is running.
    """
    outcomes = []

    def run(element: float) -> float:
        outcomes.append(work())
        return element

    torch.zeros(1, device="cpu").apply_(run)
    return outcomes[0]


def _in_chunks(
    evaluate: Callable[[Tensor], tuple[Tensor, ...]], points: Tensor, most: int
) -> tuple[Tensor, ...]:
    if len(points) <= most:
        return evaluate(points.contiguous())
    chunks = points.tensor_split(math.ceil(len(points) / most))
    outputs = [evaluate(chunk.contiguous()) for chunk in chunks]
    return tuple(torch.cat(parts) for parts in zip(*outputs))


def _any_in_row(flags: Tensor) -> Tensor:
    return flags.flatten(1).any(1) if flags.ndim > 1 else flags


def _usual_rows(widest: int, largest_datum: int, device: torch.device) -> int:
    preferred = _CHUNK_ELEMENTS.get(device.type, _ACCELERATOR_CHUNK_ELEMENTS) // widest
    most_elements = _MAX_CHUNK_ELEMENTS
    if device.type == "cpu":
        allowed = max(_MODEST_CHUNK_ELEMENTS, int(_FRACTION_OF_THE_DATA * largest_datum))
        most_elements = min(most_elements, allowed)
    return max(1, min(max(preferred, _MIN_CHUNK_ROWS), most_elements // widest))
