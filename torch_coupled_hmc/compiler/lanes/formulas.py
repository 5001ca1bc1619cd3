"""Operations that have no kernel, in terms of those that do. torch's decompositions do the rest.

A formula is ordinary torch code that takes the arguments of the operator it stands for. It is
recorded, and its operations are lowered in turn, so it may use operations that have formulas of
their own. It must not branch on a tensor's values. Its result is reshaped to the operator's, so it
may ignore `keepdim`.

Common operations are here even if torch has a decomposition, as its first use imports Dynamo, which
takes over a second.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..identities import log_sigmoid, sigmoid, small_exponential
from ..internals import aten
from .assembly import Unsupported

# Powers that are taken by products, a square root or a division, and not by the `pow` kernel.
# Where the lists end is arbitrary.
_POWERS_BY_PRODUCT = (2, 3, 4)
_POWERS_BY_DIVISION = (-0.5, -1, -2, -3)


def _like(x: Tensor, value: Any) -> Tensor:
    """Return `value` as a tensor. A number gets the dtype that arithmetic with `x` would have."""
    if isinstance(value, Tensor):
        return value
    return torch.full((), value, dtype=torch.result_type(x, value))


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    if min is not None:
        x = torch.maximum(x, _like(x, min))
    if max is not None:
        x = torch.minimum(x, _like(x, max))
    return x


def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    if not x.is_floating_point():
        return x
    largest = torch.finfo(x.dtype).max
    finite = x.masked_fill(x != x, 0 if nan is None else nan)
    finite = finite.masked_fill(x == torch.inf, largest if posinf is None else posinf)
    return finite.masked_fill(x == -torch.inf, -largest if neginf is None else neginf)


def _power(x: Tensor, exponent: float) -> Tensor:
    if exponent == 1:
        return x
    if exponent == 0.5:
        return x.sqrt()
    if exponent in _POWERS_BY_PRODUCT:
        return x * _power(x, exponent - 1)
    if exponent in _POWERS_BY_DIVISION:
        return 1 / _power(x, -exponent)
    return x ** _like(x, exponent)


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    scaled = x * beta
    return torch.where(scaled > threshold, x, scaled.exp().log1p() / beta)


def _softplus_backward(gradient: Tensor, x: Tensor, beta: float, threshold: float) -> Tensor:
    scaled = x * beta
    return torch.where(scaled > threshold, gradient, gradient * sigmoid(scaled))


def _xlogy(x: Tensor, y: Tensor) -> Tensor:
    return (x * y.log()).masked_fill((x == 0) & ~y.isnan(), 0)


def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    shift = x.amax(dim, keepdim=True)
    shift = shift.masked_fill(shift.abs() == torch.inf, 0)  # since inf - inf is NaN
    total = (x - shift).exp().sum(dim, keepdim=keepdim)
    return total.log() + shift.reshape(total.shape)


def _logaddexp(x: Tensor, y: Tensor) -> Tensor:
    larger = torch.maximum(x, y)
    difference = (x - y).masked_fill(x == y, 0)  # since inf - inf is NaN
    return larger + small_exponential(difference).log1p()


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim=keepdim, dtype=dtype)
    num_terms = x.numel() // total.numel()
    return total / num_terms


def _positions(x: Tensor, dim: int) -> Tensor:
    """Return 0, 1, 2 and so on along `dim`, in a shape that broadcasts with `x`."""
    num_later_dims = x.ndim - 1 - dim % x.ndim
    shape = [-1] + [1] * num_later_dims
    return torch.arange(x.shape[dim]).view(shape)


def _max(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    """Return the maxima along `dim`, and the first position of each."""
    largest = x.amax(dim, keepdim=True)
    candidates = _positions(x, dim).where(x == largest, x.shape[dim])
    position = candidates.amin(dim, keepdim)
    return largest.reshape(position.shape), position


def _min(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    negated_smallest, position = _max(-x, dim, keepdim)
    return -negated_smallest, position


def _amin(x: Tensor, dim: Any = (), keepdim: bool = False) -> Tensor:
    negated = -(x + 0.0)  # the sum makes floats of booleans, which cannot be negated
    return -negated.amax(dim, keepdim)


def _all(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    num_false = (x == 0).sum(_axes(dim), keepdim)
    return num_false == 0


def _any(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    num_true = (x != 0).sum(_axes(dim), keepdim)
    return num_true != 0


def _cholesky_solve(right: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    half = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def _cholesky_inverse(factor: Tensor, upper: bool = False) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype)
    return _cholesky_solve(identity, factor, upper)


def _cumprod(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    products = itertools.accumulate(x.unbind(dim), torch.mul)
    return torch.stack(list(products), dim)


def _prod(x: Tensor, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    factors = x.flatten().unbind() if dim is None else x.unbind(dim)
    return functools.reduce(torch.mul, factors)


def _axes(dim: Any) -> Any:
    """Return `dim` as `sum` takes it, where an empty list means all axes."""
    return [] if dim is None else dim


def _is_indexed(op: Any, x: Tensor, dim: int, index: Tensor) -> Tensor:
    """Return a mask of the elements of `x` that `index` picks, one in each line along `dim`."""
    if index.shape != x.narrow(dim, 0, 1).shape:
        raise Unsupported(
            f"the index of {op} depends on the point, and does not pick exactly one element "
            f"from each line along dimension {dim}"
        )
    return index == _positions(x, dim)


def _gather(x: Tensor, dim: int, index: Tensor, sparse_grad: bool = False) -> Tensor:
    return torch.where(_is_indexed(aten.gather, x, dim, index), x, 0).sum(dim)


def _scatter(x: Tensor, dim: int, index: Tensor, source: Any) -> Tensor:
    return torch.where(_is_indexed(aten.scatter, x, dim, index), source, x)


def _scatter_add(x: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    return x + torch.where(_is_indexed(aten.scatter_add, x, dim, index), source, 0)


# A key is either one overload, such as `aten.max.dim`, or an operator with all its overloads.
FORMULAS: dict[Any, Callable[..., Any]] = {
    aten._is_all_true: torch.all,
    aten._is_any_true: torch.any,
    aten.all: _all,
    aten.amin: _amin,
    aten.any: _any,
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
    aten.nan_to_num: _nan_to_num,
    aten.pow.Tensor_Scalar: _power,
    aten.prod: _prod,
    aten.reciprocal: lambda x: _like(x, 1.0) / x,
    aten.rsqrt: lambda x: 1 / x.sqrt(),
    aten.rsub: lambda x, y, alpha=1: torch.sub(_like(x, y), x, alpha=alpha),
    aten.sigmoid: sigmoid,
    aten.sigmoid_backward: lambda gradient, y: gradient * (y * (1 - y)),
    aten.sign: lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    aten.sgn: torch.sign,
    aten.softplus: _softplus,
    aten.softplus_backward: _softplus_backward,
    # 1 - y * y is rounded only once, as in torch. The difference shows where y is near 1.
    aten.tanh_backward: lambda gradient, y: gradient * _like(y, 1.0).addcmul(y, y, value=-1),
    aten.xlogy.Tensor: _xlogy,
}
# These apply only to booleans.
BITWISE: dict[Any, Callable[..., Any]] = {
    aten.bitwise_and: torch.logical_and,
    aten.bitwise_not: torch.logical_not,
    aten.bitwise_or: torch.logical_or,
    aten.bitwise_xor: torch.logical_xor,
}
# These apply where the index depends on the point, as that of a maximum does.
BY_COMPARISON: dict[Any, Callable[..., Any]] = {
    aten.gather.default: _gather,
    aten.scatter.src: _scatter,
    aten.scatter.value: _scatter,
    aten.scatter_add.default: _scatter_add,
}
