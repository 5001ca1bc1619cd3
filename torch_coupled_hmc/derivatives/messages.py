"""What the user is told when a gradient cannot be given, and the names of the inputs."""

from collections.abc import Iterator

import pyro
import torch
from torch import Tensor, nn

from ..potentials.recipe import Recipe
from ..trees import leaves

NOTHING_TO_DIFFERENTIATE = (
    "The model uses no tensor that requires a gradient, so there is nothing to differentiate. Use "
    "pyro.param or a module's parameters, or call requires_grad_() on an argument."
)
CHANGED_BEFORE_BACKWARD = (
    "A parameter or an argument has changed between differentiable_mean and backward. Call "
    "backward before the optimiser's step."
)
_TO_HOLD_IT_FIXED = "To hold it fixed, call requires_grad_(False) on it."
_USUAL_CUTS = ".detach(), .data, .item(), NumPy or torch.no_grad()"


def unreachable(name: str) -> str:
    return (
        f"The gradient cannot reach {name}, although the model depends on it. It is used only in a "
        f"comparison or an index, or through {_USUAL_CUTS}. Use it in differentiable torch "
        f"functions. {_TO_HOLD_IT_FIXED}"
    )


def partly_cut(name: str) -> str:
    return (
        f"The gradient for {name} would be wrong: finite differences find a slope that autograd "
        f"does not. Remove any {_USUAL_CUTS} on its way through the model. {_TO_HOLD_IT_FIXED}"
    )


def moves_an_edge(name: str, is_in_h: bool) -> str:
    if is_in_h:
        return (
            f"The gradient for {name} would be biased: h or a deterministic site jumps, at a place "
            "that moves with that tensor. Replace the jump by a smooth step, such as a sigmoid. "
            f"{_TO_HOLD_IT_FIXED}"
        )
    return (
        f"The gradient for {name} would be biased: the density jumps or falls to zero, at a place "
        "that moves with that tensor. Make that limit a bound of the latent site's own support, as "
        f"in Uniform(low, high), or replace the jump by a smooth step. {_TO_HOLD_IT_FIXED}"
    )


def not_finite(name: str) -> str:
    return (
        f"The gradient for {name} is not finite at some draws. Look for NaN in masked data, and "
        f"for a root or a logarithm of zero, also under torch.where. {_TO_HOLD_IT_FIXED}"
    )


def lost(site: str, dtype: torch.dtype) -> str:
    remedy = "Pass dtype=torch.float64" if dtype == torch.float32 else "Sample it on a log scale"
    return (
        f"Draws of site {site!r} lie nearer to the edge of its support than {dtype} can store, so "
        f"gradients for the parameters of its distribution may be biased. {remedy}."
    )


def name_of(tensor: Tensor, recipe: Recipe) -> str:
    """Return what a message calls an input."""
    names = (name for name, known in _named_tensors(recipe) if known is tensor)
    return next(names, f"a tensor of shape {tuple(tensor.shape)}")


def _named_tensors(recipe: Recipe) -> Iterator[tuple[str, object]]:
    for name, parameter in pyro.get_param_store().named_parameters():
        yield f"the parameter {name!r}", parameter
    arguments = [(f"argument {number}", each) for number, each in enumerate(recipe.args, 1)]
    arguments += [(f"the argument {name!r}", each) for name, each in recipe.kwargs.items()]
    functions = [("", each) for each in (recipe.model, recipe.potential_fn, recipe.h)]
    for label, argument in arguments + functions:
        for leaf in leaves(argument):
            yield label, leaf
            if isinstance(leaf, nn.Module):
                yield from ((f"the parameter {name!r}", x) for name, x in leaf.named_parameters())
