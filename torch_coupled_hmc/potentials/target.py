"""From what the user gave to a checked density on one device, with places to start."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import Transform

from ..exceptions import first_line
from ..randomness import make_generator
from .density import Density, FunctionDensity
from .failures import is_numerical_failure
from .layout import Layout, Point, tensors_of
from .placement import (
    Placement,
    accelerator_used_by,
    check_usable,
    leading_device,
    tensors_in,
    widest_dtype,
)
from .pyro_handlers import Survey
from .pyro_model import ModelCall, ModelDensity
from .pyro_sites import UnsupportedModel, density_sites
from .starts import (
    BoxStarts,
    GivenStarts,
    Init,
    NoFiniteStart,
    Starts,
    StrategyStarts,
    finite_starts,
    flatten_given,
    sample_init,
)

_NUM_PROBES = 7


@dataclass(frozen=True)
class Source:
    """The kernel's arguments that describe the target. One of the first two is set."""

    model: Callable[..., Any] | None
    potential_fn: Callable[[Any], Tensor] | None
    transforms: Mapping[str, Transform]
    max_plate_nesting: int | None
    init_strategy: Callable[..., Any] | None


class Target(NamedTuple):
    density: Density
    starts: Starts
    probes: Tensor


def prepare_target(
    source: Source,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    *,
    init: Init | None,
    initial_params: Point | None,
    requested: Placement,
    seed: int,
    is_one_chain: bool,
) -> Target:
    own_tensors = tensors_in(source.model, source.potential_fn, args, kwargs)
    device = requested.device or leading_device(own_tensors)
    unplaced = replace(requested, device=device, dtype=None)
    drawn = None if init is None else sample_init(init, _NUM_PROBES, unplaced, seed)
    given = [
        part for point in (initial_params, drawn) if point is not None for part in tensors_of(point)
    ]
    device = device or leading_device(given)
    check_usable(device)
    density: Density
    if source.model is not None:
        call = ModelCall(source.model, args, kwargs)
        placement = replace(requested, device=device)
        # Only a single chain starts from the survey's point, which must then differ between chains.
        survey_seed = seed if is_one_chain and source.init_strategy else 0
        density = _placed_density(source, call, placement, own_tensors + given, survey_seed)
    else:
        if (args or kwargs) and not is_one_chain:  # Pyro's kernels ignore them
            raise TypeError(
                "Arguments to run go to a model, but this kernel has a potential_fn, which takes "
                "only the point. Bind its data with functools.partial."
            )
        if initial_params is not None:
            layout = Layout.of(initial_params, sort=True)
        elif drawn is not None:
            layout = Layout.of(drawn, batch_dims=1, sort=True)
        else:
            raise ValueError(
                "A potential_fn does not tell the shape of its point. Pass initial_params (one "
                "point) or, to UnbiasedMCMC, init (a distribution)."
            )
        assert source.potential_fn is not None and device is not None
        dtype = requested.dtype or widest_dtype(own_tensors + given) or torch.get_default_dtype()
        placement = replace(requested, device=device, dtype=dtype)
        density = FunctionDensity(source.potential_fn, layout, source.transforms, placement)
    if density.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Cannot run in {density.dtype}. Pass dtype=torch.float32 or float64.")
    starts = _starts(source, density, init, initial_params, is_one_chain)
    probes = _probes(density, starts, make_generator(seed, density.device))
    if isinstance(density, ModelDensity):
        with density.placement.user_code():
            density.check_enumeration(probes[0])
    return Target(density, starts, probes)


def _placed_density(
    source: Source, call: ModelCall, placement: Placement, given: list[Tensor], seed: int
) -> ModelDensity:
    """With no device to go by, follow the data that the model closes over."""

    def site_values() -> list[Tensor]:
        trace = call.trace(Survey(source.transforms, lambda site: None))
        return [site["value"] for site in density_sites(trace)]

    if placement.device is None and (device := accelerator_used_by(site_values)):
        check_usable(device)
        with contextlib.suppress(RuntimeError):  # it may keep other tensors on the CPU on purpose
            density = _model_density(source, call, replace(placement, device=device), given, seed)
            density.plain(density.example[None])
            return density
    return _model_density(source, call, placement, given, seed)


def _model_density(
    source: Source, call: ModelCall, placement: Placement, given: list[Tensor], seed: int
) -> ModelDensity:
    """Unless a dtype is requested, use the widest among the latents and the tensors given."""

    def build(dtype: torch.dtype | None) -> ModelDensity:
        options = source.max_plate_nesting, replace(placement, dtype=dtype), source.init_strategy
        return ModelDensity(call, source.transforms, *options, seed)

    if placement.dtype is not None:
        return build(placement.dtype)
    try:
        as_written = build(None)
    except RuntimeError:  # as when float64 data multiplies a latent with a float32 prior
        return build(widest_dtype([*given, torch.zeros(())]))
    widest = widest_dtype([*given, as_written.example])
    try:
        return as_written if widest == as_written.dtype else build(widest)
    except RuntimeError:  # it holds narrower tensors out of our reach
        return as_written


def _starts(
    source: Source,
    density: Density,
    init: Init | None,
    initial_params: Point | None,
    is_one_chain: bool,
) -> Starts:
    if initial_params is not None:
        centre = flatten_given("initial_params", initial_params, density, batch_dims=0)
    if init is not None:
        return GivenStarts(init, density)
    if initial_params is not None:
        return BoxStarts(centre, shrinks=True)
    assert isinstance(density, ModelDensity)
    if source.init_strategy is not None:
        suffices = is_one_chain and all(
            x.isfinite().all() for x in density.plain(density.example[None])
        )
        return StrategyStarts(source.init_strategy, density, is_settled=suffices)
    return BoxStarts(torch.zeros_like(density.example))


def _probes(density: Density, starts: Starts, generator: Generator) -> Tensor:
    """A few distinct points with a finite density, at which to check it and its fast paths."""
    evaluate = functools.partial(_evaluate, density)
    try:
        probes, _, _ = finite_starts(starts, _NUM_PROBES, evaluate, generator)
    except NoFiniteStart as failure:
        raise NoFiniteStart(failure.position, _cause(density, failure.position)) from None
    if (probes == probes[0]).all():  # at one point, a trace that ignores its input would pass
        probes, _, _ = finite_starts(BoxStarts(probes[0], True), _NUM_PROBES, evaluate, generator)
    return probes


def _evaluate(density: Density, positions: Tensor) -> tuple[Tensor, ...]:
    rows = []
    for position in positions:
        try:
            rows.append(density.plain(position[None], is_strict=True))
        except UnsupportedModel:
            raise
        except Exception as error:
            with density.placement.user_code():
                cause = density.explain_error(position)
            if cause:
                raise ValueError(cause) from error
            if not isinstance(error, RuntimeError | IndexError | KeyError):
                raise
            is_shape_given = isinstance(density, FunctionDensity)
            advice = " Check that init or initial_params is what it expects." * is_shape_given
            raise ValueError(
                f"{density.name} failed on a {density.dtype} point of shape {density.layout} on "
                f"device {density.device} ({first_line(error)}).{advice}"
            ) from error
    return tuple(map(torch.cat, zip(*rows)))


def _cause(density: Density, position: Tensor) -> str:
    with density.placement.user_code():
        try:
            density.potential(position)
            return density.explain_non_finite(position)
        except Exception as error:
            if not is_numerical_failure(error):
                raise
            return f"{density.explain_error(position) or f'It raised {first_line(error)}.'} "
