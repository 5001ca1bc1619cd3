"""From what the user gave to a checked density on one device, with places to start."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import Transform

from ..randomness import make_generator
from .batching import is_numerical_failure
from .density import Density, FunctionDensity
from .layout import Layout, Point, tensors_of
from .placement import Placement, leading_device, tensors_in, widest_dtype
from .potential import plain_value_and_gradient
from .pyro_model import ModelCall, ModelDensity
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
) -> Target:
    own_tensors = tensors_in(source.model, source.potential_fn, args, kwargs)
    device = requested.device or leading_device(own_tensors)
    drawn = None if init is None else sample_init(init, _NUM_PROBES, Placement(device), seed)
    given = [
        part for point in (initial_params, drawn) if point is not None for part in tensors_of(point)
    ]
    device = device or leading_device(given)
    if device is not None and device.type == "meta":
        raise ValueError(
            "The model, init or initial_params is on device meta, which holds no values. "
            "Build it on cpu or cuda."
        )
    density: Density
    if source.model is not None:
        call = ModelCall(source.model, args, kwargs)
        density = _model_density(source, call, device, requested.dtype, own_tensors + given)
    else:
        if args or kwargs:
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
        density = FunctionDensity(source.potential_fn, layout, source.transforms, device, dtype)
    if density.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Cannot run in {density.dtype}. Pass dtype=torch.float32 or float64.")
    starts = _starts(source, density, init, initial_params)
    return Target(density, starts, _probes(density, starts, make_generator(seed, density.device)))


def _model_density(
    source: Source,
    call: ModelCall,
    device: torch.device | None,
    dtype: torch.dtype | None,
    given: list[Tensor],
) -> ModelDensity:
    """Unless a dtype is requested, use the widest among the latents and the tensors given."""

    def build(dtype: torch.dtype | None) -> ModelDensity:
        placement = Placement(device, dtype)
        nesting = source.max_plate_nesting
        return ModelDensity(call, source.transforms, nesting, placement, source.init_strategy)

    if dtype is not None:
        return build(dtype)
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
    source: Source, density: Density, init: Init | None, initial_params: Point | None
) -> Starts:
    if initial_params is not None:
        centre = flatten_given("initial_params", initial_params, density, batch_dims=0)
    if init is not None:
        return GivenStarts(init, density)
    if initial_params is not None:
        return BoxStarts(centre, shrinks=True)
    assert isinstance(density, ModelDensity)
    if source.init_strategy is not None:
        return StrategyStarts(source.init_strategy, density)
    return BoxStarts(torch.zeros_like(density.example))


def _probes(density: Density, starts: Starts, generator: Generator) -> Tensor:
    """A few distinct points with a finite density, at which to check it and its fast paths."""
    evaluate = functools.partial(plain_value_and_gradient, density)
    try:
        probes, _, _ = finite_starts(starts, _NUM_PROBES, evaluate, generator)
    except NoFiniteStart as failure:
        raise NoFiniteStart(failure.position, _cause(density, failure.position)) from None
    except (RuntimeError, IndexError, KeyError) as error:
        raise ValueError(
            f"{density.name} failed on a {density.dtype} point of shape {density.layout} on "
            f"device {density.device}: {type(error).__name__}: {error}. Check that init or "
            "initial_params has the shape, dtype and device that it expects."
        ) from error
    if (probes == probes[0]).all():  # at one point, a trace that ignores its input would pass
        probes, _, _ = finite_starts(BoxStarts(probes[0], True), _NUM_PROBES, evaluate, generator)
    return probes


def _cause(density: Density, position: Tensor) -> str:
    with density.placement.user_code():
        try:
            density.potential(position)
            return density.explain_non_finite(position)
        except Exception as error:
            if not is_numerical_failure(error):
                raise
            return f"It raised {type(error).__name__}: {error} "
