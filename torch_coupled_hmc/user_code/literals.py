"""Keep the gradient through ``torch.tensor([a, b])``, which torch would silently cut."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..trees import tensors

_CONSTRUCTORS = (torch.tensor, torch.as_tensor)


class DifferentiableLiterals(TorchFunctionMode):
    """Makes `torch.tensor` and `torch.as_tensor` stack the floating-point tensors in their data."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Each call of torch comes here, and so does each look at a tensor's shape.
        if not kwargs and func not in _CONSTRUCTORS:
            return func(*args)
        kwargs = kwargs or {}
        if func in _CONSTRUCTORS and args:
            data = args[0]
            floating = [tensor for tensor in tensors(data) if tensor.is_floating_point()]
            keeps_gradient = func is torch.as_tensor and isinstance(data, Tensor)
            if floating and not keeps_gradient:
                like = floating[0]
                device = kwargs.get("device") or like.device
                dtype = kwargs.get("dtype") or like.dtype
                return _stacked(data, like, is_entry=False).to(device, dtype, copy=True)
        return func(*args, **kwargs)


def _stacked(data: Any, like: Tensor, is_entry: bool) -> Tensor:
    """Return nested lists of numbers and tensors as one tensor, which keeps their gradients.

    As in `torch.tensor`, an entry of a list that has one element counts as a scalar.
    """
    if isinstance(data, list | tuple):
        return torch.stack([_stacked(entry, like, is_entry=True) for entry in data])
    tensor = data if isinstance(data, Tensor) else like.new_tensor(data)
    if is_entry and tensor.numel() == 1:
        return tensor.reshape(())
    return tensor
