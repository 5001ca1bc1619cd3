"""All of ArviZ's groups, for the draws of a result or of `pyro.infer.MCMC`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..potentials.conditionals import Conditionals
from ..potentials.layout import Layout
from ..potentials.pyro_sites import is_data, plates_by_axis
from ..potentials.recipe import Recipe
from ..results.arviz_export import export
from ..results.result import Result, draws_of
from .fitted import Fitted

_CHUNK_ELEMENTS = 2**20
# ArviZ's diagnostics need a few draws in each chain, and its loo a thousand in all.
_FEWEST_IN_A_CHAIN, _FEWEST = 8, 1000


def of_result(recipe: Recipe, result: Result, max_bytes: int) -> Any:
    fitted, measure = Fitted.of(recipe, result), draws_of(result)[0]
    draws = measure.draws()
    waits = (result.meeting_times - result.lag)[: len(draws), None].expand(draws.shape[:2])
    return _export(fitted, draws, {"meeting_time": waits}, max_bytes, is_uncorrected=True)


def of_chains(recipe: Recipe, mcmc: Any, max_bytes: int) -> Any:
    samples = mcmc.get_samples(group_by_chain=True)
    layout = Layout.of(samples, batch_dims=2)
    draws = layout.flatten(samples, batch_dims=2)
    fitted = Fitted(recipe, layout, [*samples], draws.flatten(0, 1))
    if missing := sorted(set(fitted.same_model().layout.names or ()) - set(samples)):
        raise ValueError(
            f"The run has no samples of {missing}. Leave save_params out, and pass its arguments."
        )
    is_divergent = torch.zeros_like(draws[..., 0], dtype=torch.bool)
    # The public method also computes effective sizes, in memory that is quadratic in the draws.
    for chain, diagnostics in enumerate(mcmc._diagnostics):  # noqa: SLF001
        is_divergent[chain, diagnostics["divergences"]] = True
    return _export(fitted, draws, {"diverging": is_divergent}, max_bytes, is_uncorrected=False)


def _export(
    fitted: Fitted,
    draws: Tensor,
    statistics: dict[str, Tensor],
    max_bytes: int,
    is_uncorrected: bool,
) -> Any:
    model = fitted.same_model()
    forward = fitted.forward(replicates=True)  # which checks the latents' shapes
    with fitted.placement.user_code():
        conditionals = Conditionals(model)
    data = {
        name: site["value"].detach() for name, site in conditionals.sites.items() if is_data(site)
    }
    size = draws.shape[2] + 2 * sum(value.numel() for value in data.values())
    kept = _thinned(
        len(draws), draws.shape[1], max(_FEWEST, max_bytes // (size * draws.element_size()))
    )
    draws, statistics = draws[kept], {name: values[kept] for name, values in statistics.items()}

    def over_draws(function: Callable[[Tensor], Any], name: str) -> Any:
        observable = fitted.observable(function, name)
        points = draws.flatten(0, 1)
        values = points.new_empty(len(points), observable.layout.size)
        for part, out in zip(
            *(x.split(1 + _CHUNK_ELEMENTS // observable.width) for x in (points, values))
        ):
            out.copy_(observable(part, fitted.generator))
        return observable.layout.unflatten(values.unflatten(0, draws.shape[:2]))

    def densities(point: Tensor) -> dict[Any, Tensor]:
        named = fitted.named(point)
        return {None: conditionals.log_joint(named), **conditionals.log_likelihoods(named)}

    likelihoods = over_draws(densities, "The log likelihood")
    groups = {
        "posterior": fitted.named(draws),
        "sample_stats": {"lp": likelihoods.pop(None), **statistics},
    }
    if data:
        replicas = over_draws(forward.draws, "The prediction")
        groups["posterior_predictive"] = {
            name: replicas[name].to(data[name].dtype) for name in data
        }
        groups |= {"log_likelihood": likelihoods, "observed_data": data}
    plates = {name: plates_by_axis(site) for name, site in conditionals.sites.items()}
    return export(groups, plates, is_uncorrected)


def _thinned(num_chains: int, length: int, most: int) -> tuple[slice, slice]:
    """Fewer draws of each chain, and only then fewer chains."""
    stride = min(math.ceil(num_chains * length / most), max(1, length // _FEWEST_IN_A_CHAIN))
    return slice(max(1, most // math.ceil(length / stride))), slice(None, None, stride)
