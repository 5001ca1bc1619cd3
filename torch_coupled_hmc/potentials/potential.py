"""The batched potential that the dynamics call."""

import copy
import warnings

import torch
from torch import Tensor

from ..compiler import (
    NOTHING_LIVE,
    BatchedFunction,
    Limit,
    LiveData,
    error_from_constants,
    rounding_error,
)
from ..exceptions import SlowPathWarning
from .cut_gradients import MAX_MENDED, find_cuts, mended
from .density import Density

# Arbitrary. How often a function that draws random numbers is asked again, in case they seldom
# matter.
_REPEATS_IF_RANDOM = 40
# Arbitrary, in epsilons. Parallel sums may round differently from one call to the next.
_REPEATABILITY = 16
# Chains seek out the worst rounding errors, and a measurement from four roundings may fall short.
_ROUNDING_MARGIN = 10
# Measured, in nats, on Kalman filters: where errors in float64 were a million nats, a few roundings
# could differ by as little as 0.7. Terms have cancelled to their last digit, and no margin is safe.
_LARGEST_MEASURABLE_ERROR = 0.1
_USUAL_CUTS = (
    "Look for .detach(), .data, .item(), NumPy, torch.Tensor([...]) or torch.no_grad() on the way "
    "to the density."
)


class Potential:
    """Maps positions ``[B, d]`` to potentials ``[B]`` and gradients ``[B, d]``, and counts them.

    Args:
        probes: A few points at which the density is finite.
        limit, is_eager: As `BatchedFunction` takes them.
        live: As in `PlainFunction`.

    Attributes:
        flaw: What is wrong with the gradient and cannot be mended, as a sentence, or "".
        mended_columns: The coordinates whose gradient comes from finite differences.
    """

    def __init__(
        self,
        density: Density,
        probes: Tensor,
        limit: Limit,
        is_eager: bool,
        live: LiveData = NOTHING_LIVE,
    ) -> None:
        # These plain calls serve three checks, since each can take as long as a pilot's stage.
        values, gradients = density.plain(probes)
        _check_deterministic(density, probes, values)
        if not gradients.nan_to_num().any():
            _check_differentiable(density, probes)
        self.density = density
        plain = density.plain._replace(live=live)
        self.batched = BatchedFunction(
            plain, probes, limit, is_eager=is_eager, at_probes=(values, gradients)
        )
        if self.batched.chooser.seems_random:
            repeated = probes.repeat(_REPEATS_IF_RANDOM, 1)
            _check_deterministic(density, repeated, _plain_values(density, repeated, seed=2))
        self.flaw = ""
        self.mended_columns: list[int] = []
        self._attend_to_cuts()
        self.num_gradients = 0
        self.batched.chooser.compile_if_eager()

    @property
    def path(self) -> str:
        """How the potential is evaluated, such as ``"loop"`` or ``"compiled"``."""
        return self.batched.path

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        self.num_gradients += len(positions)
        if self.mended_columns:
            return mended(self.batched, positions, self.mended_columns)
        value, gradient = self.batched(positions)
        return value, gradient

    def in_float64(self, positions: Tensor) -> Tensor:
        """Return the potentials alone, free of the rounding of a narrower dtype."""
        self.num_gradients += len(positions)
        return self.batched.in_float64(positions)

    def rounding_error(self, positions: Tensor) -> Tensor:
        """Return about the largest error of `in_float64` at each position."""
        inputs = self._inputs(positions)
        errors = rounding_error(self.batched, inputs)
        if self.batched.has_one_graph or inputs.dtype == torch.float64:
            errors = errors.where(errors < _LARGEST_MEASURABLE_ERROR, torch.inf)
        return errors + error_from_constants(self.batched, inputs)

    def upper_bound(self, positions: Tensor) -> Tensor:
        """Return the highest that each potential may truly be, in float64; inf if it is unknown.

        Far out, terms can cancel to nothing but rounding error, which may look like a deep mode.
        """
        errors = _ROUNDING_MARGIN * self.rounding_error(positions)
        bounds = self.in_float64(positions) + errors
        return bounds.nan_to_num(nan=torch.inf, posinf=torch.inf, neginf=torch.inf)

    def for_density(self, density: Density, probes: Tensor, limit: Limit) -> "Potential":
        """Return the potential of the same target in other coordinates, without a second check."""
        chooser = self.batched.chooser
        twin = self.with_new_count()
        twin.density = density
        plain = density.plain._replace(variant="in new coordinates", live=self.batched.plain.live)
        twin.batched = BatchedFunction(plain, probes, limit, may_warn=chooser.may_warn)
        twin.batched.chooser.take_over_from(chooser)
        return twin

    def with_new_count(self) -> "Potential":
        """Return a copy that shares the batched function, and counts gradients from zero."""
        twin = copy.copy(self)
        twin.num_gradients = 0
        return twin

    def _inputs(self, positions: Tensor) -> Tensor:
        """Return what `batched` takes for these positions."""
        return positions

    def _attend_to_cuts(self) -> None:
        """Warn of any cut gradients, and mend them if they are few."""
        cuts = find_cuts(self.batched, self.density.layout)
        if not cuts:
            return
        with self.density.placement.user_code():
            cause = self.density.explain_cut(self.batched.probes[0])
        flaw = (
            f"The gradient with respect to {', '.join(map(repr, cuts))} is cut or wrong: finite "
            f"differences find a slope that autograd does not. {cause or _USUAL_CUTS}"
        )
        columns = [column for span in cuts.values() for column in span]
        if len(columns) <= MAX_MENDED:
            self.mended_columns = columns
            consequence = "differences stand in for it, which is slow"
        else:
            self.flaw = flaw
            consequence = "pairs may meet slowly or never"
        verdict = "As for the gradient," if cause else "The answer is not affected, but"
        message = f"{flaw} {verdict} {consequence}."
        warnings.warn(message, SlowPathWarning, stacklevel=2)


def _plain_values(density: Density, points: Tensor, seed: int) -> Tensor:
    """Return the potentials that `density.plain` would, without the time for their gradients."""

    def value(position: Tensor) -> tuple[Tensor]:
        return (density.potential(position.requires_grad_()).detach(),)

    return density.plain._replace(function=value, shapes=[()])(points, seed)[0]


def _check_deterministic(density: Density, probes: Tensor, first: Tensor) -> None:
    """Raise `ValueError` if a second evaluation at the probes differs from the `first`.

    The first must have had a seed other than 1.
    """
    second = _plain_values(density, probes, seed=1)
    tolerance = _REPEATABILITY * torch.finfo(probes.dtype).eps
    differs = ~torch.isclose(first, second, rtol=tolerance, atol=tolerance, equal_nan=True)
    if differs.any():
        with density.placement.user_code():
            cause = density.explain_randomness(probes[differs][0])
        raise ValueError(
            f"{density.name} is random: two evaluations at one point gave {first[differs][0]:.9g} "
            f"and {second[differs][0]:.9g}. {cause}Remove subsampling, dropout (call .eval()), "
            "other random draws, and writes to the data."
        )


def _check_differentiable(density: Density, probes: Tensor) -> None:
    """Raise `ValueError` unless the potential has a gradient at one of the probes."""
    with density.placement.user_code():
        for probe in probes:
            position = probe.clone().requires_grad_()
            value = density.potential(position)
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value, position, allow_unused=True)
                if gradient is not None:
                    return
    raise ValueError(
        f"{density.name} has no gradient with respect to the point. Compute it with torch "
        "functions, without .detach(), .item(), NumPy or torch.no_grad(). If the density is flat "
        "everywhere, it is improper: give the latent sites a proper prior."
    )
