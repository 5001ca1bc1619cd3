"""The batched potential that the dynamics call."""

import copy
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .batching import BatchedFunction, evaluate_rows
from .compiling import TensorFunction
from .density import Density
from .fusing import Examples, Fused, Fuser

# A rough cost model, in seconds. It reads no clock, so that one seed gives one result.
_COMPILATION_COST = 18.0
_COMPILATION_COST_PER_OPERATION = 0.04
_SAVING_PER_OPERATION = 4e-6
_SAVING_PER_ELEMENT = 0.4e-9
_LEAPFROG_OPERATIONS = 12


def plain_value_and_gradient(density: Density, points: Tensor, seed: int = 0) -> tuple[Tensor, ...]:
    with density.placement.user_code(seed):
        return evaluate_rows(density.value_and_gradient, points, [(), (density.layout.size,)])


class Potential:
    """Maps positions ``[B, d]`` to potentials ``[B]`` and gradients ``[B, d]``, and counts them.

    Args:
        probes: A few points at which the density is finite.
        jit_compile: Whether to compile; None leaves it to `expect`.
    """

    def __init__(self, density: Density, probes: Tensor, jit_compile: bool | None) -> None:
        _check_deterministic(density, probes)
        _check_differentiable(density, probes)
        shapes = [(), (density.layout.size,)]
        self.batched = BatchedFunction(
            density.value_and_gradient, shapes, probes, density.placement, density.name
        )
        self._jit_compile, self._dimension = jit_compile, density.layout.size
        self._forgone_saving = 0.0
        self._fuser = Fuser(self.batched)
        self.num_gradients = 0
        if jit_compile:
            self.batched.compile()

    @property
    def path(self) -> str:
        """``"compiled"``, ``"traced"`` or ``"loop"``."""
        return self.batched.path

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        self.num_gradients += len(positions)
        value, gradient = self.batched(positions)
        return value, gradient

    def fuse(self, step: TensorFunction, option: Hashable, examples: Examples) -> Fused | None:
        """A `Fuser` that counts gradients, for a `step` that evaluates the potential once."""
        fused = self._fuser(step, option, examples)
        if fused is None:
            return None

        def counted(*tensors: Tensor) -> Sequence[Tensor]:
            self.num_gradients += tensors[0].shape[0]
            return fused.call(*tensors)

        return fused._replace(call=counted)

    def with_new_count(self) -> "Potential":
        twin = copy.copy(self)
        twin.num_gradients = 0
        return twin

    def expect(self, num_calls: float, num_rows: int, fuses: bool = False) -> None:
        """Announce work, and compile once all the work announced would have repaid it.

        With `fuses`, the leapfrog update around each call would be compiled too.
        """
        if self._jit_compile is None and self.batched.traces:
            trace = self.batched.traces[0]
            operations = trace.num_operations + fuses * _LEAPFROG_OPERATIONS
            elements = trace.elements_per_row + fuses * _LEAPFROG_OPERATIONS * self._dimension / 2
            self._forgone_saving += num_calls * (
                operations * _SAVING_PER_OPERATION + elements * num_rows * _SAVING_PER_ELEMENT
            )
            cost = _COMPILATION_COST + trace.num_operations * _COMPILATION_COST_PER_OPERATION
            if self._forgone_saving > cost:
                self.batched.compile()


def _check_deterministic(density: Density, probes: Tensor) -> None:
    first, _ = plain_value_and_gradient(density, probes, seed=1)
    second, _ = plain_value_and_gradient(density, probes, seed=2)
    # Parallel sums may round differently from one call to the next.
    tolerance = 16 * torch.finfo(probes.dtype).eps
    differs = ~torch.isclose(first, second, rtol=tolerance, atol=tolerance)
    if differs.any():
        with density.placement.user_code():
            cause = density.explain_randomness(probes[differs][0])
        raise ValueError(
            f"{density.name} is random: two evaluations at one point gave {first[differs][0]:.9g} "
            f"and {second[differs][0]:.9g}. {cause}Remove subsampling, dropout (call .eval()), "
            "other random draws, and writes to the data."
        )


def _check_differentiable(density: Density, probes: Tensor) -> None:
    with density.placement.user_code():
        for probe in probes:
            position = probe.clone().requires_grad_()
            value = density.potential(position)
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value, position, allow_unused=True)
                if gradient is not None:
                    return
    raise ValueError(
        f"{density.name} has no gradient with respect to the point. Compute it with torch "
        "functions, without .detach(), .item(), NumPy or torch.no_grad()."
    )
