"""Attach the loss and the posterior mean to autograd.

Let U be the potential, and let ' be the derivative by an input at a fixed unconstrained point.

    (minus the log evidence)' = E[U']                       (Fisher's identity)
    E[h]'                     = E[h'] - Cov(h, U')

Both are sums over a result's signed measure, with weights that are constants.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..potentials.recipe import Recipe
from ..results.result import Result, contents_of
from .posterior import Posterior
from .schedule import CheckSchedule

Gradients = Sequence[Tensor | None]


class _Attached(torch.autograd.Function):
    """A value that was computed elsewhere, with a function from its gradient to the inputs'."""

    @staticmethod
    def forward(
        ctx: Any, value: Tensor, pull_back: Callable[[Tensor], Gradients], *inputs: Tensor
    ) -> Tensor:
        ctx.pull_back = pull_back
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.pull_back(gradient)


def differentiable_loss(recipe: Recipe, result: Result, schedule: CheckSchedule) -> Tensor:
    """Return the mean potential, with the gradient of minus the log evidence."""
    posterior = Posterior(recipe, result, with_h=False)
    weights = posterior.weights[:, None]
    potentials, gradients = posterior.weighted_gradients(weights)
    posterior.check_inputs(gradients, schedule)
    loss = (weights * potentials).sum().to(potentials.dtype)

    def pull_back(factor: Tensor) -> Gradients:
        return [None if part is None else factor.to(part) * part for part in gradients]

    return _Attached.apply(loss, pull_back, *posterior.given_inputs)


def differentiable_mean(recipe: Recipe, result: Result, schedule: CheckSchedule) -> Any:
    """Return the result's mean. Each backward pass through it evaluates the model again."""
    posterior = Posterior(recipe, result, with_h=True)
    # This pass finds any input that only a rare branch takes, before autograd is told of them all.
    projection = posterior.random_projection()
    _, gradients = posterior.weighted_gradients(_weights_for(posterior, projection), projection)
    posterior.check_inputs(gradients, schedule, projection)
    num_inputs = len(gradients)

    def pull_back(direction: Tensor) -> Gradients:
        posterior.check_is_unchanged()
        _, gradients = posterior.weighted_gradients(_weights_for(posterior, direction), direction)
        return gradients[:num_inputs]

    layout = contents_of(result).layout
    mean = _Attached.apply(layout.flatten(result.mean), pull_back, *posterior.given_inputs)
    return layout.unflatten(mean)


def _weights_for(posterior: Posterior, direction: Tensor) -> Tensor:
    """Return the weights ``[n, 2]`` of U' and of g', where g is h along the direction.

    The product of two means over the same pairs would be biased. So each pair's g is centred on
    the mean of all the other pairs.
    """
    weights = posterior.weights
    values = posterior.h_along(direction)
    values = values - values[0]
    count = posterior.num_pairs
    shares = weights.new_zeros(count).index_add_(0, posterior.pairs, weights * values)
    means_of_others = (shares.sum() - shares) * count / (count - 1)
    return torch.stack([-weights * (values - means_of_others[posterior.pairs]), weights], 1)
