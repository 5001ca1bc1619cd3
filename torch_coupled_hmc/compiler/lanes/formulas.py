"""Operations that have no kernel, in terms of those that do. torch's decompositions do the rest."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..identities import log_sigmoid, sigmoid, small_exponential
from ..internals import aten
from .assembly import Unsupported


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else torch.maximum(x, _like(x, min))
    return x if max is None else torch.minimum(x, _like(x, max))


def _like(x: Tensor, value: Any) -> Tensor:
    return (
        value
        if isinstance(value, Tensor)
        else torch.full((), value, dtype=torch.result_type(x, value))
    )


def _power(x: Tensor, exponent: float) -> Tensor:
    if exponent < 0 and exponent in (-0.5, -1, -2, -3):
        return 1 / _power(x, -exponent)
    if exponent in (1, 2, 3, 4):
        return x if exponent == 1 else x * _power(x, exponent - 1)
    return x.sqrt() if exponent == 0.5 else x ** _like(x, exponent)


def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    top = x.amax(dim, keepdim=True)
    top = top.masked_fill(top.abs() == torch.inf, 0)
    total = (x - top).exp().sum(dim, keepdim=keepdim)
    return total.log() + top.reshape(total.shape)


def _logaddexp(x: Tensor, y: Tensor) -> Tensor:
    return torch.maximum(x, y) + small_exponential((x - y).masked_fill(x == y, 0)).log1p()


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim=keepdim, dtype=dtype)
    return total / (x.numel() // total.numel())


def _places(x: Tensor, dim: int) -> Tensor:
    return torch.arange(x.shape[dim]).view(-1, *[1] * (x.ndim - 1 - dim % x.ndim))


def _where_indexed(like: Tensor, dim: int, index: Tensor, chosen: Any, others: Any) -> Tensor:
    if index.shape != like.narrow(dim, 0, 1).shape:
        raise Unsupported("an index depends on the point, and is not one for each row")
    return torch.where(index == _places(like, dim), chosen, others)


def _max(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    top = x.amax(dim, keepdim=True)
    first = _places(x, dim).where(x == top, x.shape[dim]).amin(dim, keepdim)
    return top.reshape(first.shape), first


def _min(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    top, first = _max(-x, dim, keepdim)
    return -top, first


def _cholesky_solve(right: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    half = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def _cholesky_inverse(factor: Tensor, upper: bool = False) -> Tensor:
    return _cholesky_solve(torch.eye(factor.shape[-1], dtype=factor.dtype), factor, upper)


def _cumprod(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    return torch.stack([*itertools.accumulate(x.unbind(dim), torch.mul)], dim)


def _prod(x: Tensor, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    return functools.reduce(torch.mul, x.flatten().unbind() if dim is None else x.unbind(dim))


def _axes(dim: Any) -> Any:
    return [] if dim is None else dim


FORMULAS: dict[Any, Callable[..., Any]] = {
    aten._is_all_true: torch.all,
    aten._is_any_true: torch.any,
    aten.all: lambda x, dim=None, keepdim=False: (x == 0).sum(_axes(dim), keepdim) == 0,
    aten.amin: lambda x, dim=(), keepdim=False: -(-(x + 0.0)).amax(dim, keepdim),
    aten.any: lambda x, dim=None, keepdim=False: (x != 0).sum(_axes(dim), keepdim) != 0,
    aten.atan: lambda x: torch.atan2(x, _like(x, 1.0)),
    aten.ceil: lambda x: -(-x).floor(),
    aten.cholesky_inverse: _cholesky_inverse,
    aten.cholesky_solve: _cholesky_solve,
    aten.clamp: _clamp,
    aten.clamp_max: lambda x, max: _clamp(x, None, max),
    aten.clamp_min: _clamp,
    aten.copy: lambda x, source, non_blocking=False: source.to(x.dtype).expand(x.shape),
    aten.cumprod: _cumprod,
    aten.dot: lambda x, y: (x * y).sum(),
    aten.ge: lambda x, y: _like(x, y) <= x,
    aten.gt: lambda x, y: _like(x, y) < x,
    aten.isinf: lambda x: x.abs() == torch.inf,
    aten.isnan: lambda x: x != x,
    aten.log_sigmoid_forward: lambda x: (log_sigmoid(x), x),
    aten.logaddexp: _logaddexp,
    aten.logical_and: lambda x, y: (x != 0) * (y != 0),
    aten.logical_not: lambda x: x == 0,
    aten.logical_or: lambda x, y: (x != 0) + (y != 0),
    aten.logical_xor: lambda x, y: (x != 0) != (y != 0),
    aten.logsumexp: _logsumexp,
    aten.masked_fill: lambda x, mask, value: torch.where(mask, _like(x, value), x),
    aten.max.default: lambda x: x.amax(),
    aten.max.dim: _max,
    aten.mean: _mean,
    aten.min.default: lambda x: x.amin(),
    aten.min.dim: _min,
    aten.mv: lambda matrix, vector: matrix.mm(vector[:, None])[:, 0],
    aten.pow.Tensor_Scalar: _power,
    aten.prod: _prod,
    aten.reciprocal: lambda x: _like(x, 1.0) / x,
    aten.rsqrt: lambda x: 1 / x.sqrt(),
    aten.rsub: lambda x, y, alpha=1: torch.sub(_like(x, y), x, alpha=alpha),
    aten.sigmoid: sigmoid,
    aten.sign: lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    aten.sgn: torch.sign,
    # In one rounding, as torch has it, which shows where y is near 1.
    aten.tanh_backward: lambda gradient, y: gradient * _like(y, 1.0).addcmul(y, y, value=-1),
}
# For booleans only.
BITWISE: dict[Any, Callable[..., Any]] = {
    aten.bitwise_and: torch.logical_and,
    aten.bitwise_not: torch.logical_not,
    aten.bitwise_or: torch.logical_or,
    aten.bitwise_xor: torch.logical_xor,
}
# For an index that depends on the point, as that of a maximum does.
BY_COMPARISON: dict[Any, Callable[..., Any]] = {
    aten.gather.default: lambda x, dim, index, **_: _where_indexed(x, dim, index, x, 0).sum(dim),
    aten.scatter.src: lambda x, dim, index, source: _where_indexed(x, dim, index, source, x),
    aten.scatter.value: lambda x, dim, index, value: _where_indexed(x, dim, index, value, x),
    aten.scatter_add.default: lambda x, dim, index, source: (
        x + _where_indexed(x, dim, index, source, 0)
    ),
}
