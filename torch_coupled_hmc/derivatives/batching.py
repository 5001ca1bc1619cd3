"""Evaluate and differentiate a function of one row on many rows, in bounded memory.

`torch.vmap` comes first: it needs no compiling, and one backward pass through a batch sums the
gradients of all its rows. What vmap cannot run is traced, like a model.
"""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..compiler import Limit
from ..exceptions import first_line
from ..potentials.observable import Observable
from ..potentials.placement import Placement
from .inputs import Inputs, Replacing, gradients_of

RowFunction = Callable[[Tensor], Tensor]

LOGGER = logging.getLogger("torch_coupled_hmc.compiler")
# Arbitrary: the numbers that a chunk of rows keeps for its backward pass.
_CHUNK_ELEMENTS = {"cpu": 2**22}
_ACCELERATOR_CHUNK_ELEMENTS = 2**27
# Arbitrary: the rows at which a trace is first checked.
_NUM_PROBES = 5


class Batcher:
    """Runs functions that call one model, whose `inputs` are known.

    Attributes:
        uses_vmap: Whether vmap has not failed on any of them.
    """

    def __init__(self, inputs: Inputs, placement: Placement, limit: Limit) -> None:
        self._inputs = inputs
        self._placement = placement
        self._limit = limit
        self.uses_vmap = True

    def give_up_vmap(self, reason: str) -> None:
        """Trace from now on. `reason` completes "... because"."""
        LOGGER.info("The gradient: not using vmap, because %s.", reason)
        self.uses_vmap = False

    def values(self, function: RowFunction, rows: Tensor) -> Tensor:
        """Return the function's flat value for each row, with no gradient."""
        if self.uses_vmap:
            with self._trying_vmap(), torch.no_grad():
                return torch.cat([_vmapped(function)(chunk) for chunk in self._chunks(rows)])
        observable = self._traced(function, rows)
        return torch.cat([observable(chunk) for chunk in self._chunks(rows)])

    def weighted_gradients(
        self, function: RowFunction, rows: Tensor, weights: Tensor
    ) -> tuple[Tensor, list[Tensor | None]]:
        """Return the values ``[n, q]``, and each input's gradient of their sum under `weights`."""
        if self.uses_vmap:
            with self._trying_vmap():
                return self._gradients_by_vmap(function, rows, weights)
        while True:
            originals = list(self._inputs.tensors)
            values, gradients = self._gradients_by_tracing(function, originals, rows, weights)
            if len(originals) == len(self._inputs.tensors):  # or else a branch took a new one
                return values, gradients

    def with_last_slopes(
        self, function: RowFunction, rows: Tensor, width: int
    ) -> tuple[Tensor, Tensor]:
        """Return a scalar function's values, and its derivatives by the last number of each row.

        `width` is how many more numbers it keeps for a row than the model does. It is for few rows.
        """

        def evaluate(batched: RowFunction, chunk: Tensor) -> Tensor:
            chunk = chunk.clone().requires_grad_()
            values = batched(chunk)
            total = values.sum() + 0 * chunk.sum()  # in case nothing leads back to the chunk
            (slopes,) = torch.autograd.grad(total, chunk)
            return torch.stack([values.detach().to(chunk), slopes[:, -1]], 1)

        if self.uses_vmap:
            with self._placement.user_code(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                with contextlib.suppress(Exception):  # as if the model reads an input's value
                    parts = [evaluate(_vmapped(function), c) for c in self._chunks(rows, width)]
                    values, slopes = torch.cat(parts).unbind(1)
                    return values, slopes
        outputs = rows.new_full((len(rows), 2), torch.nan)
        for row, output in zip(rows, outputs):
            # Each call has the same seed, in case it draws. Inputs that we made up may raise.
            with self._placement.user_code(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                with contextlib.suppress(Exception):
                    output.copy_(evaluate(lambda chunk: function(chunk[0])[None], row[None])[0])
        return outputs[:, 0], outputs[:, 1]

    @contextlib.contextmanager
    def _trying_vmap(self) -> Iterator[None]:
        """Swallow an error, so that the caller goes on to trace. A real error will recur."""
        try:
            with self._placement.user_code(), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # plain calls have shown the model's own
                yield
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            self.give_up_vmap(f"it fails there ({first_line(error)})")

    def _chunks(self, rows: Tensor, width: int = 0) -> Sequence[Tensor]:
        most = _CHUNK_ELEMENTS.get(rows.device.type, _ACCELERATOR_CHUNK_ELEMENTS)
        return rows.split(max(1, most // (self._inputs.elements_per_row + width)))

    def _gradients_by_vmap(
        self, function: RowFunction, rows: Tensor, weights: Tensor
    ) -> tuple[Tensor, list[Tensor | None]]:
        originals = self._inputs.tensors
        stand_ins = [each.detach().requires_grad_() for each in originals]
        totals: list[Tensor | None] = [None] * len(originals)
        all_values = []
        chunks = self._chunks(rows)
        for chunk, its_weights in zip(chunks, weights.split(len(chunks[0]))):
            with Replacing(originals, stand_ins):
                values = _vmapped(function)(chunk)
            weighted = (values * its_weights.to(values)).sum()
            for place, part in enumerate(gradients_of(weighted, originals, stand_ins)):
                total = totals[place]
                if part is not None:
                    totals[place] = _widened(part) if total is None else total + part
            all_values.append(values.detach())
        return torch.cat(all_values), totals

    def _gradients_by_tracing(
        self, function: RowFunction, originals: list[Tensor], rows: Tensor, weights: Tensor
    ) -> tuple[Tensor, list[Tensor | None]]:
        num_outputs = weights.shape[1]
        is_reached = [False] * len(originals)

        @torch.enable_grad()
        def with_gradients(row: Tensor) -> Tensor:
            stand_ins = [each.detach().requires_grad_() for each in originals]
            with Replacing(originals, stand_ins):
                values = function(row[:-num_outputs])
            weighted = (values * row[-num_outputs:]).sum()
            self._inputs.notice(weighted, stand_ins)
            parts = [values]
            for place, part in enumerate(gradients_of(weighted, originals, stand_ins)):
                is_reached[place] |= part is not None
                parts.append(torch.zeros_like(stand_ins[place]) if part is None else part)
            return torch.cat([part.detach().flatten().to(row) for part in parts])

        # Each row's weights have a size of one, so that an audit can compare all rows alike.
        scales = weights.abs().amax(1, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)
        rows = torch.cat([rows, (weights / scales).to(rows)], 1)
        observable = self._traced(with_gradients, rows)
        total = weights.new_zeros(observable.layout.size - num_outputs)
        all_values = []
        chunks = self._chunks(rows, len(total))
        for chunk, its_scales in zip(chunks, scales.split(len(chunks[0]))):
            outputs = observable(chunk)
            all_values.append(outputs[:, :num_outputs].clone())
            total += (its_scales * outputs[:, num_outputs:]).sum(0)
        parts = total.split([each.numel() for each in originals])
        gradients = [
            part.view(each.shape).to(each.device) if reached else None
            for part, each, reached in zip(parts, originals, is_reached)
        ]
        return torch.cat(all_values), gradients

    def _traced(self, function: RowFunction, rows: Tensor) -> Observable:
        probes = rows[:: 1 + len(rows) // _NUM_PROBES]
        observable = Observable(function, probes, self._placement, "The gradient", self._limit)
        observable.batched.chooser.audit_before_use(rows)
        return observable


class _DataByDetach(TorchFunctionMode):
    """Pyro's enumeration reads ``.data``, which vmap forbids."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__self__", None) is Tensor.data and func.__name__ == "__get__":
            return args[0].detach()
        return func(*args, **(kwargs or {}))


def _vmapped(function: RowFunction) -> RowFunction:
    def at_one_row(row: Tensor) -> Tensor:
        with _DataByDetach():
            return function(row)

    return torch.vmap(at_one_row)


def _widened(gradient: Tensor) -> Tensor:
    """Return it in a dtype in which a long sum keeps its digits."""
    return gradient.to_dense().to(torch.promote_types(gradient.dtype, torch.float64))
