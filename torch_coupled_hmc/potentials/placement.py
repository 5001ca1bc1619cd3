"""Where a run lives, and the conditions under which users' code is called."""

import copy
import functools
import random
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.utils._pytree import tree_leaves, tree_map

from .literals import DifferentiableLiterals

# Pyro's handler stack, torch's defaults, its tracer and the global generators are process-wide.
GLOBAL_STATE_LOCK = threading.RLock()


def tensors_in(*trees: object) -> list[Tensor]:
    """The tensors in nested containers and in the modules among them."""
    found: list[Tensor] = []
    for leaf in tree_leaves(trees):
        if isinstance(leaf, nn.Module):
            found += [*leaf.parameters(), *leaf.buffers()]
        elif isinstance(leaf, Tensor):
            found.append(leaf)
    return found


def widest_dtype(tensors: Iterable[Tensor]) -> torch.dtype | None:
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return functools.reduce(torch.promote_types, dtypes) if dtypes else None


def leading_device(tensors: Iterable[Tensor]) -> torch.device | None:
    """An accelerator if any tensor is on one: scalars often stay on the CPU beside it."""
    return min((tensor.device for tensor in tensors), key=lambda d: d.type == "cpu", default=None)


@dataclass(frozen=True)
class Placement:
    """A device and a dtype. None leaves that of users' code and tensors as it is."""

    device: torch.device | None = None
    dtype: torch.dtype | None = None

    @classmethod
    def requested(cls, device: torch.device | str | None, dtype: torch.dtype | None) -> "Placement":
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, but is {dtype!r}.")
        if device is None:
            return cls(None, dtype)
        try:
            # This also gives "cuda" its index, as tensors report it.
            return cls(torch.empty(0, device=device).device, dtype)
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:
            raise ValueError(
                f"device {device!r} cannot be used ({error}). Pass device='cpu', or install a "
                "build of torch for that device."
            ) from None

    def convert(self, tree: Any) -> Any:
        """Move the tensors and modules in nested containers, leaving the originals alone."""
        if all(self._convert(tensor) is tensor for tensor in tensors_in(tree)):
            return tree
        return tree_map(self._convert, tree)

    def _convert(self, leaf: Any) -> Any:
        if isinstance(leaf, nn.Module):
            return copy.deepcopy(leaf).to(device=self.device, dtype=self.dtype)
        if isinstance(leaf, Tensor):
            dtype = self.dtype if leaf.is_floating_point() else None
            return leaf.to(device=self.device, dtype=dtype)
        return leaf

    @contextmanager
    def user_code(self, seed: int = 0) -> Iterator[None]:
        """Call users' code with our defaults, no validation and private global generators."""
        with GLOBAL_STATE_LOCK, ExitStack() as stack:
            stack.enter_context(_private_generators(seed, self.device))
            stack.enter_context(_without_validation())
            stack.enter_context(pyro.poutine.block())
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.enable_grad())
            if self.device not in (None, torch.get_default_device()):
                stack.enter_context(torch.device(str(self.device)))
            stack.enter_context(DifferentiableLiterals())
            if self.dtype is not None:
                stack.callback(torch.set_default_dtype, torch.get_default_dtype())
                torch.set_default_dtype(self.dtype)
            yield


@contextmanager
def _without_validation() -> Iterator[None]:
    before = Distribution._validate_args
    try:
        with pyro.validation_enabled(False):
            # None is as good as False, and lets us tell where a user wrote validate_args=False.
            Distribution._validate_args = None  # type: ignore[assignment]
            yield
    finally:
        Distribution._validate_args = before


@contextmanager
def _private_generators(seed: int, device: torch.device | None) -> Iterator[None]:
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        generators.append(torch.cuda.default_generators[device.index])
    with ExitStack() as stack:
        for generator in generators:
            stack.callback(generator.set_state, generator.get_state())
            generator.manual_seed(seed)
        stack.callback(random.setstate, random.getstate())
        random.seed(seed)
        stack.callback(np.random.set_state, np.random.get_state())
        np.random.seed([seed % 2**32, seed >> 32])
        yield
