"""All of ArviZ's groups, for the draws of a result or of `pyro.infer.MCMC`."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..exceptions import OmissionWarning, first_line
from ..potentials.layout import Layout
from ..potentials.recipe import Recipe
from ..pyro_model.forward.predictive import first_execution
from ..pyro_model.forward.replicating import replicate
from ..pyro_model.sites import plates_by_axis
from ..results.arviz_export import export
from ..results.result import Result, draws_of
from .fitted import Fitted
from .observations import Observations

# Arbitrary: a function is evaluated on about this many numbers at a time, to bound its memory.
_CHUNK_ELEMENTS = 2**20
# Arbitrary: ArviZ's diagnostics need a few draws in each chain, and its loo a thousand in all.
_MIN_DRAWS_IN_A_CHAIN = 8
_MIN_DRAWS = 1000
# The key of the log joint density among the log likelihoods. No site can have it as its name.
_LOG_JOINT = None


def of_result(recipe: Recipe, result: Result, max_bytes: int) -> Any:
    """Return ArviZ's groups for a result, with its draws thinned to about `max_bytes`."""
    fitted = Fitted.of(recipe, result)
    draws = draws_of(result).measure.draws()
    num_chains, length, _ = draws.shape
    coupled_steps = result.meeting_times - result.lag
    statistics = {"meeting_time": coupled_steps[:num_chains, None].expand(num_chains, length)}
    return _export(fitted, draws, statistics, max_bytes, is_uncorrected=True)


def of_chains(recipe: Recipe, mcmc: Any, max_bytes: int) -> Any:
    """Return ArviZ's groups for a `pyro.infer.MCMC`, with draws thinned to about `max_bytes`."""
    samples = mcmc.get_samples(group_by_chain=True)
    layout = Layout.of(samples, batch_dims=2)
    draws = layout.flatten(samples, batch_dims=2)
    fitted = Fitted(recipe, layout, latent_names=list(samples), points=draws.flatten(0, 1))
    latent_names = fitted.same_model.layout.names or ()
    missing = sorted(set(latent_names) - set(samples))
    if missing:
        raise ValueError(
            f"The run has no samples of {missing}. Leave save_params out, and pass its arguments."
        )
    with fitted.placement.user_code():  # to check the shapes of the latents
        first_execution(fitted.same_model.call, fitted.latents(fitted.probes[0]))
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
    """Return every group that the model allows, for draws ``[chains, length, d]``."""
    conditionals = fitted.conditionals()
    observations = Observations(fitted, conditionals)
    num_chains, length, dimension = draws.shape
    num_observed = sum(value.numel() for value in observations.values.values())
    # Each latent number has a log prior, and each observed one a log likelihood and a replicate.
    bytes_per_draw = 2 * (dimension + num_observed) * draws.element_size()
    max_draws = max(_MIN_DRAWS, max_bytes // bytes_per_draw)
    kept = _thinned(num_chains, length, max_draws)
    draws = draws[kept]
    statistics = {name: values[kept] for name, values in statistics.items()}

    def densities(latents: dict[str, Tensor]) -> dict[Any, Tensor]:
        log_joint, log_likelihoods = conditionals.log_densities(latents)
        return {_LOG_JOINT: log_joint, **log_likelihoods}

    def log_priors(latents: dict[str, Tensor]) -> dict[str, Tensor]:
        terms = conditionals.site_terms(latents)
        return {name: term for name, term in terms.items() if name in latent_names}

    latent_names = {name for name, site in conditionals.sites.items() if not site["is_observed"]}
    groups = {"posterior": fitted.layout.unflatten(draws), "sample_stats": statistics}
    with _unless_it_fails("lp and the log_likelihood group"):
        likelihoods = _over_draws(fitted, draws, densities, "The log likelihood")
        statistics["lp"] = likelihoods.pop(_LOG_JOINT)
        groups["log_likelihood"] = likelihoods
        observations.keep_entries_that_count(likelihoods)
    with _unless_it_fails("the log_prior group"):
        groups["log_prior"] = _over_draws(fitted, draws, log_priors, "The log prior")
    with _unless_it_fails("the posterior_predictive group"):
        shapes = observations.drawable_shapes()
        if shapes:
            function = functools.partial(replicate, fitted.same_model.call, conditionals, shapes)
            replicas = _over_draws(fitted, draws, function, "The prediction")
            groups["posterior_predictive"] = observations.in_their_dtypes(replicas)
    groups["observed_data"] = observations.constant_values()
    plates = {name: plates_by_axis(site) for name, site in conditionals.sites.items()}
    return export(groups, plates | observations.plates, is_uncorrected, observations.entries)


@contextlib.contextmanager
def _unless_it_fails(what: str) -> Iterator[None]:
    """Turn an error in making one group into a warning, since the others are still worth having."""
    try:
        yield
    except Exception as error:
        message = f"ArviZ does not get {what}, as the model fails there ({first_line(error)})."
        warnings.warn(message, OmissionWarning, stacklevel=2)


def _over_draws(
    fitted: Fitted, draws: Tensor, function: Callable[[dict[str, Tensor]], Any], name: str
) -> Any:
    """Return the function's values at draws ``[chains, length, d]``, with those two axes first."""
    observable = fitted.observable(function, name)
    points = draws.flatten(0, 1)
    chunk_size = 1 + _CHUNK_ELEMENTS // observable.width
    values = points.new_empty(len(points), observable.layout.size)
    for chunk, chunk_values in zip(points.split(chunk_size), values.split(chunk_size)):
        chunk_values.copy_(observable(chunk, fitted.generator))
    return observable.layout.unflatten(values.unflatten(0, draws.shape[:2]))


def _thinned(num_chains: int, length: int, max_draws: int) -> tuple[slice, slice]:
    """Return the chains and the draws to keep. Chains are dropped only once they are thinned."""
    wanted_stride = math.ceil(num_chains * length / max_draws)
    max_stride = max(1, length // _MIN_DRAWS_IN_A_CHAIN)
    stride = min(wanted_stride, max_stride)
    thinned_length = math.ceil(length / stride)
    max_chains = max(1, max_draws // thinned_length)
    return slice(max_chains), slice(None, None, stride)
