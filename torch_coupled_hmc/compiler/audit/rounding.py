"""Measure how much of a function's value is rounding error."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

from ...medians import median
from .. import cost
from ..branches import Branch, BranchedFunction
from ..internals import DispatchMode, aten
from .comparison import spread_of, widths_of

# These are never exact. Sums often are, and code may rely on that, so they are nudged only if not.
_INEXACT = (aten.lgamma, aten.log, aten.log1p, aten.exp, aten.xlogy, aten.linalg_cholesky_ex)
_SIGNS_OF_SUMS = {aten.add: (1, 1), aten.sub: (1, -1), aten.rsub: (-1, 1)}
# These counts are arbitrary. The last is for plain calls and for large graphs.
_NUM_ROUNDINGS = 4
_LINE_POINTS = 9
_NUM_POINTS = 16
_FEWEST_POINTS = 3
# Rounding to the nearest float has a standard deviation of 0.14 to 0.29 epsilons of the value.
_LAST_DIGITS_PER_SD = 5
# The median size of a third difference of independent errors is 0.67 * sqrt(20) of their
# standard deviation.
_THIRD_DIFFERENCE_PER_SD = 3
# Arbitrary. Data are perturbed in pieces, or the temporaries would be several times their size.
_PIECE_ELEMENTS = 2**17


def rounding_error(function: BranchedFunction, points: Tensor) -> Tensor:
    """Return about the largest error ``[B]`` that rounding gives the first output in float64.

    This is Monte Carlo arithmetic (Parker 1997). Unlike differences along a line, it also sees a
    value that is smooth and wrong, such as ``lgamma(x + 1) - lgamma(x)`` where ``x + 1`` rounds to
    x. The error is infinite where rounding decides whether there is a value.
    """
    branch = function.sole_branch

    def evaluate(rows: Tensor) -> Tensor:
        if branch is None:
            return function.plain(rows)[0].double()
        return branch.trace.value_in_float64(rows)

    try:
        # Chains seek out lucky roundings, so the value in use may lie far from all the others.
        usual = evaluate(points)
        with _RandomRounding():
            nudged = evaluate(points.repeat(_NUM_ROUNDINGS, 1))
    except RuntimeError:  # no dispatch modes, or an operation that cannot be widened
        return torch.zeros_like(points[:, 0], dtype=torch.float64)
    values = torch.cat([usual, nudged]).view(1 + _NUM_ROUNDINGS, -1)
    errors = (values.amax(0) - values.amin(0)).nan_to_num(torch.inf, torch.inf)
    return errors.where(values.isfinite().any(0), 0)


def error_from_constants(function: BranchedFunction, points: Tensor) -> Tensor:
    """Return about the error ``[B]`` that float32 constants leave in the first output in float64.

    The graph holds such things as the squares of the data, already rounded. Far out, their rounding
    may be all that is left when two large terms cancel.
    """
    branch = function.sole_branch
    none = torch.zeros_like(points[:, 0], dtype=torch.float64)
    if branch is None or not function.is_narrower_than_float64:
        return none
    generator = torch.Generator().manual_seed(0)

    def widen(constant: Tensor) -> Tensor:
        wide = constant.to(torch.float64, memory_format=torch.contiguous_format)
        for piece in wide.view(-1).split(_PIECE_ELEMENTS):
            noise = torch.randn(len(piece), generator=generator, device="cpu").to(piece)
            is_exact = piece.bfloat16() == piece  # as counts and simple fractions are
            piece *= 1 + torch.finfo(constant.dtype).eps * noise.masked_fill(is_exact, 0)
        return wide

    try:
        first, second = (branch.trace.value_in_float64(points, widen) for _ in range(2))
    except RuntimeError:  # as in `rounding_error`
        return none
    return (first - second).abs().nan_to_num(0, 0)


def rounding_sd(function: BranchedFunction, points: Tensor) -> float:
    """Return the standard deviation that rounding gives a scalar first output around `points`."""
    branch = function.branches[0] if function.branches else None
    widths = widths_of(points)
    affordable = cost.rows_for_a_check(function) // (2 * _LINE_POINTS)
    count = min(max(affordable, _FEWEST_POINTS), _NUM_POINTS)
    points = points[:: max(1, len(points) // count)]
    # Steps of the output's own last digit may be wider than any line.
    values = function(points)[0]
    least = float(torch.finfo(values.dtype).eps / _LAST_DIGITS_PER_SD * values.abs().nanmedian())
    if branch is not None and function.is_narrower_than_float64:
        with contextlib.suppress(RuntimeError):
            narrow = function.run(branch, points, compiled=False)[0]
            errors = narrow - branch.trace.value_in_float64(points)
            return max(least, float(spread_of(errors)))
    typical = roughness(function, branch, points, widths)[0].nan_to_num(0, 0).median()
    return max(least, float(typical))


def roughness(
    function: BranchedFunction, branch: Branch | None, points: Tensor, widths: Tensor
) -> list[Tensor]:
    """Return the standard deviation of each entry's rounding error, in `branch` or in plain calls.

    Third differences along a short line cancel all that is smooth (More and Wild 2011, "Estimating
    computational noise"). They need no gradient, which might be what is wrong.
    """
    signs = torch.arange(1, 1 + points.shape[1], device=points.device).square().sin().sign()
    places = torch.arange(_LINE_POINTS, device=points.device) - _LINE_POINTS // 2
    finest = 2 * function.epsilon * points.abs()
    spacings = torch.stack([finest, finest.maximum(function.epsilon**0.25 / 2 * widths)])
    lines = points + places[:, None, None, None] * (spacings * signs.to(points))
    if branch is None:
        outputs = function.plain(lines.flatten(0, 2))
    else:
        outputs = function.run(branch, lines.flatten(0, 2), compiled=False)
    return [
        _sd_along_lines(output.unflatten(0, lines.shape[:3]).double())
        for output in outputs[: len(function.plain.shapes)]
    ]


def _sd_along_lines(values: Tensor) -> Tensor:
    """`values` has the places on a line first, and then the fine and the coarse spacing."""
    jumps = values.diff(3, dim=0).abs().nan_to_num(0, 0, 0)
    # The median overlooks a true step in the function, which only rounding's width excuses.
    sd = jumps[:, 0].amax(0).maximum(median(jumps[:, 1])) / _THIRD_DIFFERENCE_PER_SD
    is_finite = values.isfinite().flatten(0, 1)
    return sd.masked_fill(is_finite.any(0) & ~is_finite.all(0), math.inf)


def _is_exact_sum(
    total: Tensor, signs: tuple[int, int], first: Tensor, second: Tensor, alpha: float = 1
) -> Tensor:
    """Return where each term can be had back from the total, so that no digit was lost."""
    first = signs[0] * first
    second = signs[1] * alpha * second
    return (total - first == second) & (total - second == first)


class _RandomRounding(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(0)

    def dispatch(self, func: Any, args: Any, kwargs: Any) -> Any:
        outcome = func(*args, **kwargs)
        operator = getattr(func, "overloadpacket", None)
        if operator in _SIGNS_OF_SUMS and outcome.is_floating_point():
            is_exact = _is_exact_sum(outcome, _SIGNS_OF_SUMS[operator], *args, **kwargs)
            return outcome.where(is_exact, self._nudged(outcome))
        if operator not in _INEXACT:
            return outcome
        if isinstance(outcome, Tensor):
            return self._nudged(outcome)
        return self._nudged(outcome[0]), *outcome[1:]

    def _nudged(self, value: Tensor) -> Tensor:
        noise = torch.randn(value.shape, generator=self._generator, device="cpu").to(value)
        return noise.mul_(torch.finfo(value.dtype).eps).add_(1).mul_(value)
