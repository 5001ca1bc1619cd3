"""Call users' code with our defaults, guards for validation, and private generators."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyro
import torch
from torch.distributions import Distribution

from ..allocator import large_blocks_returned
from ..global_state import GLOBAL_STATE_LOCK, private_generators
from .guarding import guarded_distributions
from .literals import DifferentiableLiterals
from .shapes import quick_broadcast_shapes


@contextmanager
def user_scope(
    device: torch.device | None, dtype: torch.dtype | None, parameters: Any, seed: int
) -> Iterator[None]:
    """Change torch's and Pyro's global state until the block ends.

    An argument that is None leaves its part of the state as it is.

    Args:
        device: The default device.
        dtype: The default dtype.
        parameters: A state of Pyro's parameter store.
        seed: The seed of the private random generators.
    """
    with GLOBAL_STATE_LOCK, ExitStack() as stack:
        stack.enter_context(large_blocks_returned())
        stack.enter_context(private_generators(seed, device))
        stack.enter_context(_without_validation())
        stack.enter_context(guarded_distributions())
        stack.enter_context(quick_broadcast_shapes())
        stack.enter_context(pyro.poutine.block())
        if parameters is not None:
            stack.enter_context(pyro.get_param_store().scope(parameters))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if device not in (None, torch.get_default_device()):
            stack.enter_context(torch.device(str(device)))
        stack.enter_context(DifferentiableLiterals())
        if dtype is not None:
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(dtype)
        yield


@contextmanager
def _without_validation() -> Iterator[None]:
    """Turn validation off in torch and in Pyro until the block ends."""
    previous_setting = Distribution._validate_args
    try:
        with pyro.validation_enabled(False):
            # None is as good as False, and lets us tell where a user wrote validate_args=False.
            Distribution._validate_args = None  # type: ignore[assignment]
            yield
    finally:
        Distribution._validate_args = previous_setting
