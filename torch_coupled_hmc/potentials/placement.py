"""The device and the dtype of a run, and how users' tensors get there."""

import copy
import functools
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..trees import leaves, map_leaves, tensors
from ..user_code.scope import user_scope


def tensors_in(*trees: object) -> list[Tensor]:
    """Return the tensors in nested containers, and in the modules among them."""
    found: list[Tensor] = []
    for leaf in leaves(trees):
        if isinstance(leaf, nn.Module):
            found += [*leaf.parameters(), *leaf.buffers()]
        elif isinstance(leaf, Tensor):
            found.append(leaf)
    return found


def widest_dtype(given: Iterable[Tensor]) -> torch.dtype | None:
    """Return the widest floating-point dtype among the tensors, or None if they have none."""
    dtypes = [tensor.dtype for tensor in given if tensor.is_floating_point()]
    return functools.reduce(torch.promote_types, dtypes) if dtypes else None


def leading_device(given: Iterable[Tensor]) -> torch.device | None:
    """Return the device of the tensors, or None if there are no tensors.

    An accelerator wins, because scalars often stay on the CPU beside it.
    """
    devices = [tensor.device for tensor in given]
    for device in devices:
        if device.type != "cpu":
            return device
    return devices[0] if devices else None


def accelerator_used_by(code: Callable[[], object]) -> torch.device | None:
    """Run `code`, and return the accelerator of the tensors that it uses or returns, or None.

    This finds the data of closures. If the code raises, the tensors that it used so far count.
    """
    used: list[Tensor] = []

    class Watcher(TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            used.extend(tensors((args, kwargs)))
            return func(*args, **(kwargs or {}))

    with Placement().user_code(), Watcher(), suppress(Exception):
        used.extend(tensors(code()))
    return next((tensor.device for tensor in used if tensor.device.type != "cpu"), None)


def check_usable(device: torch.device | None) -> None:
    """Raise `ValueError` if no run is possible on this device."""
    if device is None:
        return
    if device.type == "meta":
        raise ValueError(
            "The model, init or initial_params is on device meta, which holds no values. "
            "Build it on cpu or cuda."
        )
    if device.type == "mps":
        raise ValueError(
            "Device mps has no float64, in which estimates are summed. Pass device='cpu', and move "
            "there any tensor that the model closes over."
        )


@dataclass(frozen=True)
class Placement:
    """A device and a dtype. None leaves that of users' code and tensors as it is.

    Attributes:
        parameters: In a worker, the state of the caller's parameter store.
    """

    device: torch.device | None = None
    dtype: torch.dtype | None = None
    parameters: Any = field(default=None, compare=False)

    @classmethod
    def requested(cls, device: torch.device | str | None, dtype: torch.dtype | None) -> "Placement":
        """Return the placement that a user's keywords ask for, or raise `ValueError`."""
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, but is {dtype!r}.")
        if device is None:
            return cls(None, dtype)
        if str(device).startswith("mps"):
            check_usable(torch.device("mps"))
        try:
            # This also gives "cuda" its index, as tensors report it.
            return cls(torch.empty(0, device=device).device, dtype)
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:
            raise ValueError(
                f"device {device!r} cannot be used ({error}). Pass device='cpu', or install a "
                "build of torch for that device."
            ) from None

    def convert(self, tree: Any) -> Any:
        """Return nested containers with their tensors and modules moved. The originals stay."""
        if all(self._convert(tensor) is tensor for tensor in tensors_in(tree)):
            return tree
        return map_leaves(self._convert, tree)

    def _convert(self, leaf: Any) -> Any:
        if isinstance(leaf, nn.Module):
            return copy.deepcopy(leaf).to(device=self.device, dtype=self.dtype)
        if isinstance(leaf, Tensor):
            dtype = self.dtype if leaf.is_floating_point() else None
            return leaf.to(device=self.device, dtype=dtype)
        return leaf

    def user_code(self, seed: int = 0) -> AbstractContextManager[None]:
        """Return the scope in which users' code is called on this device and in this dtype."""
        return user_scope(self.device, self.dtype, self.parameters, seed)


class PlacedFunction:
    """A user's function, called as a converted copy if it is a module that lies elsewhere."""

    def __init__(self, given: Callable[[Any], Any], placement: Placement) -> None:
        self.given = given
        self._placement = placement
        self.refresh()

    def refresh(self) -> None:
        """Copy it again, if it had to be converted."""
        self.converted = self._placement.convert(self.given)

    def __call__(self, point: Any) -> Any:
        return self.converted(point)
