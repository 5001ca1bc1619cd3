"""The posterior density of a Pyro model."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions import Transform

from . import pyro_sites as sites
from .batching import is_numerical_failure
from .density import Density
from .layout import Layout
from .placement import Placement, leading_device, widest_dtype
from .pyro_handlers import Substitute, Survey, changing_sites

_SURVEY_ATTEMPTS = 100


class ModelCall(NamedTuple):
    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def trace(self, *handlers: Any) -> Any:
        model = self.model
        for handler in handlers:
            model = handler(model)
        return poutine.trace(model).get_trace(*self.args, **self.kwargs)


class ModelDensity(Density):
    """Continuous latents lie in the flat vector in the order of their names, as in Pyro.

    Finite discrete latents are summed out.
    """

    name = "The model"

    def __init__(
        self,
        call: ModelCall,
        transforms: Mapping[str, Transform],
        max_plate_nesting: int | None,
        placement: Placement,
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        self.call: ModelCall = placement.convert(call)
        self.transforms = transforms
        self.placement = placement
        with placement.user_code():
            survey, trace = self.survey(init_strategy)
            latents = survey.unconstrained
            self._check(survey, trace)
            self.layout = Layout.of(latents, sort=True)
            self.device = (
                placement.device or leading_device(latents.values()) or torch.device("cpu")
            )
            self.dtype = placement.dtype or widest_dtype(latents.values()) or torch.float32
            self._site_dtypes = {name: placement.dtype or v.dtype for name, v in latents.items()}
            self._enumerates = bool(survey.discrete_names)
            self._plate_nesting = max(max_plate_nesting or 0, _plate_nesting(trace))
            self.example = self.layout.flatten(latents).to(self.device, self.dtype)
            self._reported = self._reported_sites(trace, set(latents))

    def survey(self, strategy: Callable[..., Any] | None) -> tuple[Survey, poutine.Trace]:
        """Run the model with values from `strategy`, trying again if a factorisation fails."""
        for _ in range(_SURVEY_ATTEMPTS):
            survey = Survey(self.transforms, strategy or (lambda site: None))
            try:
                return survey, self.call.trace(survey)
            except Exception as error:
                if not is_numerical_failure(error):
                    raise
                failure = error
        raise ValueError(
            f"The model failed at all of {_SURVEY_ATTEMPTS} starting points. Check its data, or "
            f"give a valid point with init_strategy=init_to_value(...). The last error: {failure}"
        ) from failure

    def _check(self, survey: Survey, trace: poutine.Trace) -> None:
        if not survey.unconstrained:
            found = f", only the discrete {survey.discrete_names}" if survey.discrete_names else ""
            raise sites.UnsupportedModel(
                f"The model has no continuous latent site{found}, so HMC has nothing to move. "
                "Add one, or use pyro.infer.infer_discrete for a purely discrete model."
            )
        unknown = set(self.transforms) - set(survey.unconstrained)
        if unknown:
            raise sites.UnsupportedModel(
                f"transforms names {sorted(unknown)}, but the model's continuous latent sites are "
                f"{sorted(survey.unconstrained)}."
            )
        for site in filter(sites.is_data, sites.density_sites(trace)):
            sites.check_data(site, bool(survey.discrete_names))

    def _reported_sites(self, surveyed: poutine.Trace, latents: set[str]) -> list[str]:
        """Latent and derived sites, but for those that take a value for each discrete state."""
        enumerated, _ = self._execute(self.example)
        return [
            site["name"]
            for site in sites.density_sites(surveyed)
            if (site["name"] in latents or sites.is_derived(site))
            and site["name"] in enumerated
            and enumerated.nodes[site["name"]]["value"].shape == site["value"].shape
        ]

    def _execute(self, position: Tensor) -> tuple[Any, list[Tensor]]:
        point: Any = self.layout.unflatten(position)
        free = {name: value.to(self._site_dtypes[name]) for name, value in point.items()}
        substitute = Substitute(self.transforms, free)
        enumeration = [EnumMessenger(-1 - self._plate_nesting)] if self._enumerates else []
        trace = self.call.trace(substitute, *enumeration)
        if substitute.unused:
            raise changing_sites(next(iter(substitute.unused)))
        return trace, substitute.log_jacobians

    def potential(self, position: Tensor) -> Tensor:
        trace, terms = self._execute(position)
        trace = prune_subsample_sites(trace)
        for site in sites.density_sites(trace):
            site["log_prob"] = site["unscaled_log_prob"] = _log_prob(site)
        if self._enumerates:
            terms.append(TraceEinsumEvaluator(trace, True, self._plate_nesting).log_prob(trace))
        else:
            terms += [site["log_prob"].sum() for site in sites.density_sites(trace)]
        return -sum(terms[1:], terms[0])

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        trace, _ = self._execute(position)
        return {name: trace.nodes[name]["value"] for name in self._reported}

    def to_sample(self, position: Tensor) -> dict[str, Tensor]:
        """Constrained here: Pyro would undo each transform alone, and supports may be linked."""
        trace, _ = self._execute(position)
        free: Any = self.layout.unflatten(position)
        return {
            name: value if name in self.transforms else trace.nodes[name]["value"]
            for name, value in free.items()
        }

    def from_sample(self, sample: Any) -> Tensor:
        values = sample | {name: to.inv(sample[name]) for name, to in self.transforms.items()}
        survey, _ = self.survey(lambda site: values[site["name"]])
        return super().from_sample(survey.unconstrained)

    def explain_non_finite(self, position: Tensor) -> str:
        position = position.detach().requires_grad_()
        for site in sites.density_sites(self._execute(position)[0]):
            total = _log_prob(site).sum()
            if total.isnan() or (total.isinf() and not self._enumerates):
                return (
                    f"The log density of site {site['name']!r} is {total.item()}: look for NaN in "
                    "its inputs, invalid parameters or data outside its support. "
                )
            if total.requires_grad:
                (gradient,) = torch.autograd.grad(
                    total, position, retain_graph=True, materialize_grads=True
                )
                if not gradient.isfinite().all():
                    return (
                        f"The gradient of site {site['name']!r} is not finite. NaN data does this "
                        "even under a mask: fill it with nan_to_num. "
                    )
        return ""

    def explain_randomness(self, position: Tensor) -> str:
        first = self._execute(position)[0]
        for _ in range(8):
            second = self._execute(position)[0]
            for site in sites.density_sites(first):
                other = second.nodes.get(site["name"])
                if other is None or _log_prob(site).sum() != _log_prob(other).sum():
                    plates = [frame.name for frame in site["cond_indep_stack"]]
                    where = f" in plates {plates}" if plates else ""
                    return f"The density of site {site['name']!r}{where} changes. "
        return ""


def _log_prob(site: sites.Site) -> Tensor:
    log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    if sites.is_data(site) and sites.tensor_bounds(site):
        # Without validation, Pareto and its like give a finite density beyond their bounds.
        log_prob = torch.where(sites.outside_support(site), -math.inf, log_prob)
    if sites.is_imputed(site):
        # Its masked entries feed nothing and would drift for ever; their own law holds them.
        return torch.where(site["mask"], site["scale"] * log_prob, log_prob)
    return scale_and_mask(log_prob, site["scale"], site["mask"])


def _plate_nesting(trace: poutine.Trace) -> int:
    frames = [frame for site in sites.density_sites(trace) for frame in site["cond_indep_stack"]]
    return max((-frame.dim for frame in frames if frame.vectorized), default=0)
