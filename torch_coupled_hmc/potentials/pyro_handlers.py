"""Effect handlers that decide the values of a model's latent sites."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints

from .pyro_sites import Site, UnsupportedModel, bounds_of, check_subsampling


class _LatentHandler(Messenger):
    def __init__(self, transforms: Mapping[str, Transform]) -> None:
        super().__init__()
        self.transforms = transforms

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            check_subsampling(msg)
        elif isinstance(msg["value"], Real):
            msg["value"] = torch.tensor(float(msg["value"]))
        elif not msg["is_observed"] and msg["value"] is None:
            if getattr(msg["fn"], "has_enumerate_support", False):
                self.discrete(msg)
            else:
                msg["value"] = self.continuous(msg, self._bijection(msg))

    def _bijection(self, site: Site) -> Transform:
        """Built at every visit, because a support may depend on other latents."""
        if site["name"] in self.transforms:
            return self.transforms[site["name"]].inv
        support = _without_mixtures(site["fn"].support)
        try:
            return biject_to(support)
        except NotImplementedError:
            if getattr(support, "is_discrete", False):
                problem = "is discrete with no finite support to sum over. Bound it (Categorical)"
            else:
                problem = f"has a support, {support}, with no bijection. Pass one in transforms"
            raise UnsupportedModel(
                f"Latent site {site['name']!r} {problem}, or rewrite the model without it."
            ) from None

    def discrete(self, site: Any) -> None:
        raise NotImplementedError

    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        raise NotImplementedError


def _without_mixtures(support: Any) -> Any:
    """A mixture has its components' support, if they share one, but torch gives it no bijection."""
    if isinstance(support, constraints.independent):
        base = _without_mixtures(support.base_constraint)
        if base is not support.base_constraint:
            return constraints.independent(base, support.reinterpreted_batch_ndims)
    elif isinstance(support, constraints.MixtureSameFamilyConstraint) and not bounds_of(support):
        return _without_mixtures(support.base_constraint)
    return support


class Survey(_LatentHandler):
    """Finds the latent sites. `choose` gives a constrained value, or None for a random one."""

    def __init__(
        self, transforms: Mapping[str, Transform], choose: Callable[[Site], Tensor | None]
    ) -> None:
        super().__init__(transforms)
        self.choose = choose
        self.unconstrained: dict[str, Tensor] = {}
        self.discrete_names: list[str] = []

    def discrete(self, site: Any) -> None:
        self.discrete_names.append(site["name"])

    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        value = self.choose(site)
        if value is None or not bijection.inv(value).isfinite().all():  # such as a Cauchy's mean
            example = _example_value(site)
            free = example.new_empty(bijection.inverse_shape(example.shape)).uniform_(-2, 2)
        else:
            free = bijection.inv(value)
        self.unconstrained[site["name"]] = free.detach()
        return bijection(free.detach().requires_grad_())


def _example_value(site: Site) -> Tensor:
    try:
        return site["fn"](*site["args"], **site["kwargs"])
    except (NotImplementedError, RuntimeError):  # improper, or with parameters out of range here
        return torch.zeros(site["fn"].shape())


class Substitute(_LatentHandler):
    """Sets continuous sites from unconstrained values, and has discrete ones enumerated."""

    def __init__(self, transforms: Mapping[str, Transform], free: dict[str, Tensor]) -> None:
        super().__init__(transforms)
        self.unused = dict(free)
        self.log_jacobians: list[Tensor] = []

    def discrete(self, site: Any) -> None:
        site["infer"] = site["infer"] | {"enumerate": "parallel", "expand": False}

    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        if site["name"] not in self.unused:
            raise changing_sites(site["name"])
        free = self.unused.pop(site["name"])
        value = bijection(free)
        if value.ndim > free.ndim + bijection.codomain.event_dim - bijection.domain.event_dim:
            raise UnsupportedModel(
                f"The support of site {site['name']!r} depends on a discrete latent. Sample it on "
                "a fixed support, and rescale it in the model."
            )
        self.log_jacobians.append(bijection.log_abs_det_jacobian(free, value).sum())
        # The copy lets the model write to the value, and cannot be found in a transform's cache.
        return value.clone()


def changing_sites(name: str) -> UnsupportedModel:
    return UnsupportedModel(
        f"Latent site {name!r} appears in some executions of the model but not in others. "
        "Sample it outside the branch, and use it inside."
    )
