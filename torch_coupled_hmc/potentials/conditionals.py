"""What a model says of its data and its discrete sites, given its continuous latents.

A posterior probability is the gradient of the summed-out density with respect to a term that is
added for that value, which serves plates and Markov chains alike.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from . import pyro_sites as sites
from .pyro_handlers import Substitute
from .pyro_model import ModelDensity
from .pyro_sites import Site

# Each of these costs a sum over all discrete sites.
_MAX_SITES_LEFT_OUT = 8


class _Constrained(Substitute):
    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        return self.unused.pop(site["name"]).clone()


class Conditionals:
    """Its methods take the constrained values of the latents, and run as users' code."""

    def __init__(self, model: ModelDensity) -> None:
        self._model = model
        plain = model.run(
            Substitute(model.transforms, model.free_sites(model.example), {}), model.example
        )
        self.sites: dict[str, Site] = {site["name"]: site for site in sites.density_sites(plain)}

    def marginals(self, point: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """``[*site shape, K]`` for each discrete site."""
        trace, names = self._trace(point), self._model.discrete_names
        log_probs = self._log_probs(trace)
        shapes = {name: _batch_shape(self.sites[name]) for name in names}
        full = {x: torch.broadcast_shapes(_batch_shape(trace.nodes[x]), shapes[x]) for x in names}
        weights = self._weights(trace, log_probs, full)
        return {name: weights[name].reshape(-1, *shapes[name]).movedim(0, -1) for name in names}

    def log_joint(self, point: Mapping[str, Tensor]) -> Tensor:
        trace = self._trace(point)
        return self._model.total(trace, self._model.log_probs(trace))

    def log_likelihoods(self, point: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Of each observation; where discrete sites join them, given all the others."""
        trace, names = self._trace(point), [x for x in self.sites if sites.is_data(self.sites[x])]
        rank, log_probs = self._model.plate_nesting, self._log_probs(trace)
        joined = [name for name in names if log_probs[name].shape[: -rank or None].numel() > 1]
        found = {
            name: sites.pointwise_log_prob(trace.nodes[name])
            for name in names
            if name not in joined
        }
        alone = [
            x for x in joined if self._has_own_labels(x) and len(joined) <= _MAX_SITES_LEFT_OUT
        ]
        shapes = {name: log_probs[name].shape for name in joined if name not in alone}
        weights = self._weights(trace, log_probs, shapes) if shapes else {}
        for name in joined:
            log_prob = log_probs[name]
            if name in alone:  # a posterior weight may underflow, but one without the site does not
                without = log_probs | {name: torch.zeros_like(log_prob)}
                terms = self._weights(trace, without, {name: log_prob.shape})[name].log() + log_prob
                sign = 1
            else:
                terms = (weights[name].log() - log_prob).where(weights[name] > 0, -torch.inf)
                sign = -1
            total = sign * terms.logsumexp([*range(log_prob.ndim - rank)])
            found[name] = total.reshape(
                total.shape[total.ndim - len(_batch_shape(self.sites[name])) :]
            )
        return {name: found[name] for name in names}

    def _has_own_labels(self, name: str) -> bool:
        plates = {*self.sites[name]["cond_indep_stack"]}
        others = ({*self.sites[other]["cond_indep_stack"]} for other in self._model.discrete_names)
        return bool(plates) and all(plates <= each for each in others)

    def _trace(self, point: Mapping[str, Tensor]) -> Any:
        values = {name: point[name] for name in self._model.layout.names or ()}
        return self._model.run(_Constrained(self._model.transforms, values), self._model.example)

    def _log_probs(self, trace: Any) -> dict[str, Tensor]:
        return {name: part.double() for name, part in self._model.log_probs(trace).items()}

    def _weights(
        self, trace: Any, log_probs: dict[str, Tensor], shapes: Mapping[str, Any]
    ) -> dict[str, Tensor]:
        """The posterior probability of each entry of these sites' terms."""
        with torch.enable_grad():
            tilts = {
                x: log_probs[x].new_zeros(shape).requires_grad_() for x, shape in shapes.items()
            }
            tilted = log_probs | {name: log_probs[name] + tilt for name, tilt in tilts.items()}
            total = self._model.total(trace, tilted)
            return dict(zip(tilts, torch.autograd.grad(total, [*tilts.values()])))


def _batch_shape(site: Site) -> torch.Size:
    shape = site["value"].shape
    return shape[: len(shape) - len(site["fn"].event_shape)]
