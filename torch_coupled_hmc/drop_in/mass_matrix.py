"""An inverse mass matrix that is a tensor, and also Pyro's dict from site names to blocks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..potentials.layout import Layout

Names = tuple[str, ...]


class InverseMassMatrix(Tensor):
    """A tensor of which ``matrix["a", "b"]`` is the block for the sites a and b.

    As in Pyro, that is the diagonal alone unless the sites lie in one of the dense blocks.
    Any operation on it gives a plain tensor.
    """

    _sites: dict[str, range]
    _dense_blocks: list[Names]

    @classmethod
    def of(
        cls, matrix: Tensor, layout: Layout, dense_blocks: Sequence[Names]
    ) -> "InverseMassMatrix":
        """Return a view of `matrix` that can be indexed by the layout's names."""
        named = matrix.as_subclass(cls)
        spans_by_name = dict(zip(layout.names or (), layout.spans))
        vars(named).update(_sites=spans_by_name, _dense_blocks=list(dense_blocks))
        return named

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return Tensor.__torch_function__(func, (Tensor,), args, kwargs)

    def __getitem__(self, key: Any) -> Tensor:
        names = (key,) if isinstance(key, str) else key
        is_by_name = isinstance(names, tuple) and len(names) > 0 and isinstance(names[0], str)
        if not is_by_name:
            return super().__getitem__(key)
        if not self._sites.keys() >= set(names):
            raise KeyError(f"{key!r} does not name latent sites, which are {[*self._sites]}.")
        coordinates = [index for name in names for index in self._sites[name]]
        rows = torch.tensor(coordinates, device=self.device)
        if not any(set(block) >= set(names) for block in self._dense_blocks):
            return (self if self.ndim == 1 else self.diagonal())[rows]
        return self[rows].diag() if self.ndim == 1 else self[rows][:, rows]

    def __contains__(self, key: Any) -> bool:
        if isinstance(key, tuple):
            return self._sites.keys() >= set(key)
        return super().__contains__(key)

    def keys(self) -> list[Names]:
        """Return the dense blocks, and then one for all other sites, as Pyro has them."""
        dense = {name for block in self._dense_blocks for name in block}
        others = tuple(name for name in self._sites if name not in dense)
        return [*self._dense_blocks, others] if others else [*self._dense_blocks]

    def values(self) -> list[Tensor]:  # type: ignore[override]
        return [self[key] for key in self.keys()]

    def items(self) -> list[tuple[Names, Tensor]]:
        return list(zip(self.keys(), self.values()))

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        twin = self.clone().as_subclass(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle the matrix as a plain tensor, which `torch.load` accepts."""
        return self.as_subclass(Tensor).__reduce_ex__(protocol)
