"""The posterior density of a Pyro model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from pyro import poutine
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from ..compiler import is_bad_operand
from ..exceptions import first_line
from ..potentials import edges
from ..potentials.bijections import on_unit_circle
from ..potentials.density import Density
from ..potentials.layout import Layout, Point
from ..potentials.placement import Placement, leading_device, widest_dtype
from ..user_code.failures import is_numerical_failure
from . import diagnosis, enumeration, sites
from .handlers import ReparamSurvey, Substitute, Survey, changing_sites
from .log_probs import check_data, check_is_tensor, log_prob_of
from .supports import Bijections

# The starting points to try before giving up on a model that fails numerically. Arbitrary.
_SURVEY_ATTEMPTS = 100

AnySurvey = TypeVar("AnySurvey", bound=Survey)


class ModelCall(NamedTuple):
    """A Pyro model with the arguments to call it with."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    max_plate_nesting: int = 0

    def trace(self, *handlers: Any) -> Any:
        """Run the model under the handlers, of which the first is innermost. Return the trace."""
        model = self.model
        for handler in handlers:
            model = handler(model)
        return poutine.trace(model).get_trace(*self.args, **self.kwargs)


class ModelDensity(Density):
    """The posterior density of a Pyro model, over one flat unconstrained vector.

    Continuous latents lie in the vector in the order of their names, as in Pyro. Finite discrete
    latents are summed out.

    Attributes:
        given: The model with its arguments, as the user gave them.
        call: The same, converted to the device and dtype of `placement`.
        example: The position at which the model's structure was read.
        plate_nesting: The number of batch axes. Enumeration takes the axes to the left of these.
    """

    name = "The model"

    def __init__(
        self,
        call: ModelCall,
        bijections: Bijections,
        placement: Placement,
        init_strategy: Callable[..., Any] | None = None,
        seed: int = 0,
    ) -> None:
        self.given = call
        self.bijections = bijections
        self.placement = placement
        self.transforms = bijections.transforms
        self.refresh()
        with placement.user_code(seed):
            survey, trace = self.survey(init_strategy)
            self._check_sites(survey, trace)
            latents = survey.unconstrained
            self.layout = Layout.of(latents, sort=True)
            self._choose_device_and_dtypes(latents)
            self._note_kinds_of_sites(survey)
            self.plate_nesting = max(call.max_plate_nesting, sites.batch_rank(trace))
            self.example = self.layout.flatten(latents).to(self.device, self.dtype)
            varying = self.check_enumeration(self.example)
            for site in sites.density_sites(trace):
                if sites.is_data(site) and site["name"] not in varying:
                    check_data(site, has_discrete_latents=bool(self.discrete_names))
            self._reported = _reported_sites(trace, set(latents), varying)

    def _choose_device_and_dtypes(self, latents: dict[str, Tensor]) -> None:
        """Take each from the placement if that gives one, and otherwise from the latents."""
        placement = self.placement
        latents_device = leading_device(latents.values())
        self.device = placement.device or latents_device or torch.device("cpu")
        self.dtype = placement.dtype or widest_dtype(latents.values()) or torch.float32
        self._site_dtypes = {
            name: placement.dtype or value.dtype for name, value in latents.items()
        }

    def _note_kinds_of_sites(self, survey: Survey) -> None:
        self.discrete_names = survey.discrete_names
        self._angle_names = survey.angles
        self.simplex_names = survey.simplexes
        self.centrable_names = survey.centrable
        self.noise_names = survey.noises
        self.narrowed_names = survey.narrowed
        self.imputed_names = survey.imputed
        spans = dict(zip(self.layout.names or (), self.layout.spans))
        self.constrained_spans = [spans[name] for name in survey.constrained]

    def refresh(self) -> None:
        self.call: ModelCall = self.placement.convert(self.given)

    def survey(self, strategy: Callable[..., Any] | None) -> tuple[Survey, poutine.Trace]:
        """Run the model with values from `strategy`, and return the survey and the trace.

        Without a strategy the values are random. A numerical failure, such as that of a
        factorisation, leads to another attempt.
        """
        if strategy is None:
            return self._survey(Survey, lambda site: None)
        survey, trace = self._survey(ReparamSurvey, strategy)
        if not survey.has_met_reparam:
            return survey, trace
        found: Any = trace.nodes
        return self._survey(Survey, lambda site: found[site["name"]]["value"].detach())

    def _survey(
        self, kind: type[AnySurvey], choose: Callable[..., Any]
    ) -> tuple[AnySurvey, poutine.Trace]:
        for _ in range(_SURVEY_ATTEMPTS):
            survey = kind(self.bijections, choose)
            try:
                return survey, self.call.trace(survey)
            except Exception as error:
                if is_numerical_failure(error):
                    failure = error
                elif type(error) in (RuntimeError, ValueError) and survey.whereabouts:
                    raise type(error)(f"The model fails{survey.whereabouts}: {error}") from error
                else:
                    raise
        raise ValueError(
            f"The model failed at all of {_SURVEY_ATTEMPTS} starting points{survey.whereabouts} "
            f"({first_line(failure)}). Check its data, or give a valid point with "
            "init_strategy=init_to_value(...)."
        ) from failure

    def _check_sites(self, survey: Survey, trace: poutine.Trace) -> None:
        """Raise if there is nothing to move, a transform has no site, or data are not tensors."""
        if not survey.unconstrained:
            aside = f", only the discrete {survey.discrete_names}" if survey.discrete_names else ""
            raise sites.NothingToMove(
                f"The model has no continuous latent site{aside}, so HMC has nothing to move. "
                "Add one, or use pyro.infer.infer_discrete for a purely discrete model."
            )
        unknown = set(self.transforms) - set(survey.unconstrained)
        if unknown:
            raise sites.UnsupportedModel(
                f"transforms names {sorted(unknown)}, but the model's continuous latent sites are "
                f"{sorted(survey.unconstrained)}."
            )
        for site in sites.density_sites(trace):
            if sites.is_data(site):
                check_is_tensor(site)

    def check_enumeration(self, position: Tensor) -> set[str]:
        """Raise unless the discrete sites can be summed out at this position.

        Returns:
            The names of the sites whose values depend on a discrete site.
        """
        if not self.discrete_names:
            return set()
        return enumeration.check_enumeration(
            enumerated=self._trace_at(position),
            names=list(self.discrete_names),
            execute=lambda indices: self._trace_at(position, indices),
        )

    def free_sites(self, position: Tensor) -> dict[str, Tensor]:
        """Return the unconstrained value of each site, in the site's own dtype."""
        point: Any = self.layout.unflatten(position)
        return {name: value.to(self._site_dtypes[name]) for name, value in point.items()}

    def _execute(
        self, position: Tensor, indices: dict[str, Tensor] | None = None
    ) -> tuple[Any, Substitute]:
        """Return the model's trace at a position, and the handler that set its latent sites.

        `indices` is as in `Substitute`.
        """
        substitute = Substitute(self.bijections, self.free_sites(position), indices)
        trace = self.run(substitute, position)
        return trace, substitute

    def _trace_at(self, position: Tensor, indices: dict[str, Tensor] | None = None) -> Any:
        trace, _ = self._execute(position, indices)
        return trace

    def run(self, substitute: Substitute, position: Tensor) -> Any:
        """Return the model's trace under `substitute`. `position` serves only to explain a failure.

        It raises if the latent sites are not those that the survey found.
        """
        if self.discrete_names and substitute.enumerates:
            trace = self._enumerate(substitute, position)
        else:
            trace = self.call.trace(substitute)
        if substitute.unused:
            first_unused = next(iter(substitute.unused))
            raise changing_sites(first_unused)
        changed_names = set(substitute.discrete_names) ^ set(self.discrete_names)
        if changed_names:
            raise changing_sites(min(changed_names))
        return trace

    def _enumerate(self, substitute: Substitute, position: Tensor) -> poutine.Trace:
        """Return a trace in which the discrete sites have all their values at once."""
        try:
            return self.call.trace(substitute, EnumMessenger(-1 - self.plate_nesting))
        except Exception as error:
            is_explained = isinstance(error, sites.UnsupportedModel) or is_bad_operand(error)
            if is_explained or is_numerical_failure(error) or not substitute.discrete_names:
                raise
            self._execute(position, indices={})  # raises if enumeration is not to blame
            latest_first = substitute.discrete_names[::-1]
            raise enumeration.failed_with_all_values(latest_first, error) from error

    def potential(self, position: Tensor) -> Tensor:
        trace, substitute = self._execute(position)
        return self.potential_of(trace, substitute)

    def potential_of(self, trace: Any, substitute: Substitute) -> Tensor:
        """Return the potential of a trace that `run` made with this `substitute`."""
        log_joint = self.total(trace, self.log_probs(trace))
        return -sum(substitute.log_jacobians, start=log_joint)

    def log_probs(self, trace: Any) -> dict[str, Tensor]:
        """Return each site's term in the log density, by name."""
        return {site["name"]: log_prob_of(site) for site in sites.density_sites(trace)}

    def total(self, trace: Any, log_probs: Mapping[str, Tensor]) -> Tensor:
        """Return the sum of these terms of the trace's sites, with discrete sites summed out."""
        if not self.discrete_names:
            first, *rest = [log_prob.sum() for log_prob in log_probs.values()]
            return sum(rest, start=first)
        enumerated = enumeration.Enumerated(trace, self.discrete_names, self.plate_nesting)
        terms = [
            enumerated.term(name, log_prob)
            for name, log_prob in log_probs.items()
            if not sites.is_derived(trace.nodes[name])
        ]
        return enumerated.eliminate(terms).total

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        trace, _ = self._execute(position)
        return {name: trace.nodes[name]["value"] for name in self._reported}

    def outline(self, position: Tensor) -> tuple[Tensor, Point, list[str]]:
        trace, substitute = self._execute(position)
        point = {name: trace.nodes[name]["value"] for name in self._reported}
        return self.potential_of(trace, substitute), point, list(trace.nodes)

    def sample(self, position: Tensor) -> Point:
        trace, _ = self._execute(position)
        return self.sample_of(trace, position)

    def with_sample(self, position: Tensor) -> tuple[Tensor, Point]:
        trace, substitute = self._execute(position)
        return self.potential_of(trace, substitute), self.sample_of(trace, position)

    def sample_of(self, trace: Any, position: Tensor) -> Point:
        """Return the trace's point as a kernel hands it to `pyro.infer.MCMC`.

        Sites are constrained here, since Pyro would undo each transform alone, and one site's
        support may depend on another site. Only those with a user's transform are left to Pyro.
        """
        free: Any = self.layout.unflatten(position)
        sample = {}
        for name, free_value in free.items():
            if name in self.transforms:
                sample[name] = free_value
            else:
                sample[name] = trace.nodes[name]["value"]
        return sample

    def from_sample(self, sample: Any) -> Tensor:
        """Return the flat position of a point that `with_sample` gave."""
        constrained = {
            name: transform.inv(sample[name]) for name, transform in self.transforms.items()
        }
        values = sample | constrained
        survey, _ = self._survey(Survey, lambda site: values[site["name"]])
        return super().from_sample(survey.unconstrained)

    def lifted(self, points: Point, batch_dims: int) -> Point:
        """Return the points, with each site that is given as angles put on the unit circle."""
        if isinstance(points, Tensor):
            return points
        shapes = dict(zip(self.layout.names or (), self.layout.shapes))
        on_circle = {}
        for name in self._angle_names:
            angle_shape = shapes[name][:-1]  # the last axis holds two coordinates for each angle
            if name in points and points[name].shape[batch_dims:] == angle_shape:
                on_circle[name] = on_unit_circle(points[name])
        return points | on_circle

    def clamped_sites(self, positions: Tensor) -> list[str]:
        def total_without(left_out: str, point: dict[str, Tensor]) -> float:
            trace = self._trace_at(self.layout.flatten(point))
            log_probs = self.log_probs(trace)
            terms = {name: log_prob.detach().double() for name, log_prob in log_probs.items()}
            terms[left_out] = torch.zeros_like(terms[left_out])
            return float(self.total(trace, terms))

        _, substitute = self._execute(positions[-1])
        return edges.clamped_sites(self.free_sites(positions), substitute.used, total_without)

    def explain_error(self, position: Tensor) -> str:
        substitute = Substitute(self.bijections, self.free_sites(position), indices={})
        try:
            return diagnosis.explain_error(self.call.trace(substitute))
        except Exception as error:
            return f"The model fails{substitute.whereabouts} ({first_line(error)})."

    def explain_non_finite(self, position: Tensor) -> str:
        position = position.detach().requires_grad_()
        trace = self._trace_at(position)
        return diagnosis.explain_non_finite(trace, position, self.plate_nesting)

    def explain_randomness(self, position: Tensor) -> str:
        return diagnosis.explain_randomness(lambda: self._trace_at(position))

    def explain_cut(self, position: Tensor) -> str:
        if self.dtype == torch.float64:
            return ""
        return diagnosis.explain_jitter(lambda: self.potential(position.clone().requires_grad_()))


def _reported_sites(trace: poutine.Trace, latents: set[str], varying: set[str]) -> list[str]:
    """Return the continuous latents, and the derived sites not `varying` with a discrete site."""
    reported = []
    for site in sites.density_sites(trace):
        name = site["name"]
        if name in latents or (sites.is_derived(site) and name not in varying):
            reported.append(name)
    return reported
