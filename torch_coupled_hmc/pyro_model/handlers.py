"""Effect handlers that decide the values of a model's latent sites."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import IndependentTransform, Transform

from ..potentials.bijections import Angle, is_simplex
from .correlations import correlations_at, holds_correlations
from .families import is_centrable, is_normal
from .sites import Site, UnsupportedModel, check_subsampling, is_imputed
from .supports import (
    Bijections,
    bijection_for,
    holds_proportions,
    onto_real_support,
    proportions_at,
)

# A random unconstrained value is uniform within this distance of 0, as in Pyro's `init_to_uniform`.
_START_RADIUS = 2


class _LatentHandler(Messenger):
    """Passes each latent site to `discrete` or to `continuous`, which subclasses define.

    Attributes:
        narrowed: The sites that are mapped onto their real support.
        whereabouts: A phrase for error messages that says how far the model has run.
        discrete_names: The discrete latent sites seen so far.
    """

    def __init__(self, bijections: Bijections) -> None:
        super().__init__()
        self.transforms = bijections.transforms
        self._maps_real_supports = bijections.maps_real_supports
        self.narrowed: list[str] = []
        self.whereabouts = ""
        self.discrete_names: list[str] = []

    def _pyro_sample(self, msg: Any) -> None:
        self.whereabouts = f" at or after site {msg['name']!r}"
        if site_is_subsample(msg):
            check_subsampling(msg)
        elif isinstance(msg["value"], Real):
            msg["value"] = torch.tensor(float(msg["value"]))
        elif not msg["is_observed"] and msg["value"] is None:
            if getattr(msg["fn"], "has_enumerate_support", False):
                self.discrete_names.append(msg["name"])
                self.discrete(msg)
            else:
                msg["value"] = self.continuous(msg, self._bijection(msg))

    def _bijection(self, site: Site) -> Transform:
        """Return the bijection from the unconstrained space to the site's support.

        It is built at every visit, because a support may depend on other latents.
        """
        if site["name"] in self.transforms:
            site["has_given_transform"] = True  # so its value may lie outside the support
            return self.transforms[site["name"]].inv
        # After a discrete site, the real support may differ from one of its values to the next.
        if self._maps_real_supports and not self.discrete_names:
            bijection = onto_real_support(site)
            if bijection is not None:
                self.narrowed.append(site["name"])
                return bijection
        return bijection_for(site)

    def discrete(self, site: Any) -> None:
        """Handle a discrete latent site. By default, Pyro draws it from its distribution."""

    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        """Return the constrained value for a continuous latent site."""
        raise NotImplementedError


class Survey(_LatentHandler):
    """Finds the latent sites of a model, and notes what kind each one is.

    Args:
        choose: Gives the constrained value of a site, or None to ask for a random value.

    Attributes:
        unconstrained: The unconstrained value of each continuous latent site.
        angles: The sites whose values are angles.
        constrained: The sites whose bijection is not the identity.
        simplexes: The sites whose bijection is stick-breaking.
        centrable: The sites that partial centring may change.
        noises: The other normal sites.
        imputed: The continuous sites that ``obs_mask`` makes.
    """

    def __init__(self, bijections: Bijections, choose: Callable[[Site], Tensor | None]) -> None:
        super().__init__(bijections)
        self.choose = choose
        self.unconstrained: dict[str, Tensor] = {}
        self.angles: list[str] = []
        self.constrained: list[str] = []
        self.simplexes: list[str] = []
        self.centrable: list[str] = []
        self.noises: list[str] = []
        self.imputed: list[str] = []

    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        name = site["name"]
        free = self._free_value(site, bijection)
        if isinstance(bijection, Angle):
            self.angles.append(name)
        if name not in self.transforms:
            if is_simplex(bijection):
                self.simplexes.append(name)
            if is_centrable(site):
                self.centrable.append(name)
            elif is_normal(site):
                self.noises.append(name)
        if is_imputed(site):
            self.imputed.append(name)
        self.unconstrained[name] = free.detach()
        # Gradients show which parameters of later sites depend on a latent.
        value = bijection(free.detach().requires_grad_())
        if value.grad_fn is not None:
            self.constrained.append(name)
        return value

    def _free_value(self, site: Site, bijection: Transform) -> Tensor:
        """Return the chosen value in the unconstrained space, or else a random value there."""
        value = self.choose(site)
        # A chosen value need not be finite: a Cauchy's mean is not.
        if value is not None and bijection.inv(value).isfinite().all():
            return bijection.inv(value)
        example = _example_value(site)
        # Asking for the shape may import SymPy, which takes longer than a small model's pilot.
        is_elementwise = _is_elementwise(bijection)
        free_shape = example.shape if is_elementwise else bijection.inverse_shape(example.shape)
        return example.new_empty(free_shape).uniform_(-_START_RADIUS, _START_RADIUS)


class ReparamSurvey(Survey):
    """A survey whose strategy is also asked for sites that `poutine.reparam` replaces, as in Pyro.

    The reparameteriser turns such a value into those of its own sites. It then keeps the value as
    it was given, so this run does not show what depends on which latent.

    Attributes:
        has_met_reparam: Whether the strategy was asked for any such site.
    """

    def __init__(self, bijections: Bijections, choose: Callable[[Site], Tensor | None]) -> None:
        super().__init__(bijections, self._choose)
        self._strategy = choose
        self._being_replaced: set[str] = set()
        self._derived: Tensor | None = None
        self.has_met_reparam = False

    def _pyro_get_init_messengers(self, msg: Any) -> None:
        msg["value"] = [*(msg["value"] or ()), InitMessenger(self._choose_early)]

    def _choose_early(self, site: Site) -> Tensor | None:
        self.has_met_reparam = True
        self._being_replaced.add(site["name"])
        return self._strategy(site)

    def _pyro_sample(self, msg: Any) -> None:
        self._derived = None
        if self._being_replaced and not (msg["is_observed"] or site_is_subsample(msg)):
            self._derived = msg["value"]
            msg["value"] = None
        self._being_replaced.discard(msg["name"])
        super()._pyro_sample(msg)

    def _choose(self, site: Site) -> Tensor | None:
        return self._strategy(site) if self._derived is None else self._derived


def _is_elementwise(bijection: Transform) -> bool:
    if isinstance(bijection, IndependentTransform):
        return _is_elementwise(bijection.base_transform)
    return bijection.domain.event_dim == bijection.codomain.event_dim == 0


def _example_value(site: Site) -> Tensor:
    """Return a draw from the site's distribution, or zeros of that shape if drawing fails."""
    try:
        return site["fn"](*site["args"], **site["kwargs"])
    except (NotImplementedError, RuntimeError):  # improper, or with parameters out of range here
        return torch.zeros(site["fn"].shape())


class Substitute(_LatentHandler):
    """Sets continuous sites from unconstrained values, and has discrete ones enumerated.

    Args:
        free: The unconstrained value of each continuous latent site.
        indices: If this is given, each discrete site gets one random value and is not enumerated.
            The value's index into the site's support is noted here.

    Attributes:
        unused: The entries of `free` whose sites the model has not reached.
        log_jacobians: The scalar terms that the change of coordinates adds to the log density.
        used: The bijection of each site that was reached, or None for a site of proportions.
    """

    def __init__(
        self,
        bijections: Bijections,
        free: dict[str, Tensor],
        indices: dict[str, Tensor] | None = None,
    ) -> None:
        super().__init__(bijections)
        self.unused = dict(free)
        self._indices = indices
        self.log_jacobians: list[Tensor] = []
        self.used: dict[str, Transform | None] = {}

    @property
    def enumerates(self) -> bool:
        """Whether the discrete sites get all their values at once."""
        return self._indices is None

    def discrete(self, site: Any) -> None:
        if self._indices is None:
            use_all_values(site)
        else:
            pick_at_random(site, self._indices)

    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        name = site["name"]
        if name not in self.unused:
            raise changing_sites(name)
        free = self.unused.pop(name)
        has_given_transform = name in self.transforms
        if not has_given_transform and holds_proportions(site):
            value, log_jacobian, log_density = proportions_at(site, free)
            site["core_log_prob"] = log_density
            self.log_jacobians.append(log_jacobian.sum())
            self.used[name] = None
            return value.clone()
        self.used[name] = bijection
        value = bijection(free)
        expected_rank = free.ndim + bijection.codomain.event_dim - bijection.domain.event_dim
        if value.ndim > expected_rank:
            raise UnsupportedModel(
                f"The support of site {name!r} depends on a discrete latent. Sample it on "
                "a fixed support, and rescale it in the model."
            )
        if not has_given_transform and holds_correlations(site):
            log_jacobian, log_density = correlations_at(site, free)
            site["core_log_prob"] = log_density
        else:
            log_jacobian = bijection.log_abs_det_jacobian(free, value)
        self.log_jacobians.append(log_jacobian.sum())
        # The copy lets the model write to the value, and cannot be found in a transform's cache.
        return value.clone()


def values_in_support(distribution: Any) -> Tensor:
    """Return the K values of a discrete distribution, with shape ``[K, *event shape]``."""
    return distribution.enumerate_support(expand=False).reshape(-1, *distribution.event_shape)


def use_all_values(site: Site) -> None:
    """Ask Pyro's `EnumMessenger` to enumerate the site."""
    site["infer"] = site["infer"] | {"enumerate": "parallel", "expand": False}


def pick_at_random(site: Site, indices: dict[str, Tensor]) -> None:
    """Give a discrete site a random value, and note its index into the support in `indices`."""
    support = values_in_support(site["fn"])
    index = torch.randint(len(support), site["fn"].batch_shape, device=support.device)
    site["value"] = support[index]
    indices[site["name"]] = index


def changing_sites(name: str) -> UnsupportedModel:
    """Return the error for a latent site that only some executions of the model have."""
    return UnsupportedModel(
        f"Latent site {name!r} appears in some executions of the model but not in others. "
        "Sample it outside the branch, and use it inside."
    )
