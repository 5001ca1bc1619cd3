"""A result's signed measure, with the model as a function of its points and of the inputs."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..analysis.provenance import problem_of
from ..compiler import fingerprint_anchors, tolerance
from ..exceptions import ReliabilityWarning
from ..execution import format1
from ..execution.origin import has_same_data
from ..global_state import exact_arithmetic
from ..potentials.density import FunctionDensity
from ..potentials.layout import Layout
from ..potentials.observable import as_tensors
from ..potentials.placement import PlacedFunction, tensors_in
from ..potentials.recipe import Recipe
from ..problem.densities import density_of
from ..problem.limits import limit_asked_for
from ..problem.problem import Problem
from ..pyro_model.density import ModelDensity
from ..pyro_model.unconstraining import unconstrained
from ..randomness import Stream, derive_seed, make_generator, normal
from ..results import origin_keys as keys
from ..results.result import Result, contents_of, draws_of
from ..trees import map_tensors
from . import messages
from .batching import Batcher
from .inputs import Inputs
from .schedule import CheckSchedule
from .smoothness import Flaw, SmoothnessTest

# Arbitrary: the last digits in which two ways of computing a value may differ.
_TOLERATED_ULPS = 8
# Arbitrary, as for the run's own warning of a clamp: the weight of points that rounding may lose.
_TOLERATED_LOST_WEIGHT = 0.002
# Arbitrary: h is taken for about this many numbers at a time, to bound the memory of its copy.
_CHUNK_ELEMENTS = 2**20


class Posterior:
    """The constructor raises `ValueError` if the result is of another model or other values.

    Attributes:
        weights: Of the atoms that have any, in float64. They sum to one over all pairs.
        pairs: The pair of each of those atoms.
    """

    def __init__(self, recipe: Recipe, result: Result, with_h: bool) -> None:
        self._recipe = recipe
        self._result = result
        self._with_h = with_h
        self._problem: Problem | None = None
        kept = draws_of(result)
        measure = kept.measure
        self._atoms = measure.weights.nonzero()[:, 0]
        self.num_pairs = measure.num_pairs
        self.weights = measure.weights[self._atoms] / self.num_pairs
        self.pairs = measure.pairs[self._atoms]
        self._generator = make_generator(
            derive_seed(result.seed, Stream.ANALYSIS, 2), measure.points.device
        )

        self._density = self._density_of(measure.points.dtype)
        placement = self._density.placement
        self._h = None if recipe.h is None else PlacedFunction(recipe.h, placement)
        self._probes, stored_values = self._stored_values()
        self._inputs = self._discover()
        if stored_values is None or not _are_close(self._inputs.values, stored_values):
            self._recognise()
        self._batcher = Batcher(self._inputs, placement, limit_asked_for(recipe.jit_compile))
        self._points = self._unconstrained(kept.layout, measure.points[self._atoms])

    @property
    def given_inputs(self) -> list[Tensor]:
        """The user's own tensors. The model may have run on a converted copy of a module."""
        density = self._density
        placed = [self._h, density.function if isinstance(density, FunctionDensity) else None]
        given: list[Any] = [each.given for each in placed if each is not None]
        converted: list[Any] = [each.converted for each in placed if each is not None]
        if isinstance(density, ModelDensity):
            given.append(density.given)
            converted.append(density.call)
        pairs = zip(tensors_in(converted), tensors_in(given))
        originals = {id(copy): original for copy, original in pairs if copy.is_leaf}
        return [originals.get(id(tensor), tensor) for tensor in self._inputs.tensors]

    def h_along(self, direction: Tensor) -> Tensor:
        """Return the run's own values of h at the atoms, times a direction, in float64."""
        h_values = draws_of(self._result).measure.h_values
        columns = direction.nonzero()[:, 0]  # one that is left out need not be finite
        chunks = self._atoms.split(max(1, _CHUNK_ELEMENTS // h_values.shape[1]))
        factors = direction[columns].double()
        return torch.cat([h_values[rows][:, columns].double() @ factors for rows in chunks])

    def random_projection(self) -> Tensor:
        """Return a direction along which h has about unit variance, and each finite part counts."""
        layout = contents_of(self._result).layout
        mean = layout.flatten(self._result.mean)
        sds = layout.flatten(self._result.variance).abs().sqrt()
        sds = sds.where(sds > tolerance(torch.finfo(sds.dtype).eps) * mean.abs(), 1 + mean.abs())
        return (normal(sds, self._generator) / sds / len(sds) ** 0.5).nan_to_num(0, 0, 0)

    def weighted_gradients(
        self, weights: Tensor, direction: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor | None]]:
        """Return the atoms' values, and each input's gradient of their sum under the weights.

        The values are the potential, and with a `direction` also h along that.
        """

        def function(position: Tensor) -> Tensor:
            return _projected(self._outputs(position), direction)

        # The probes go along without weight, and show whether vmap has changed the function.
        points = torch.cat([self._probes, self._points])
        weights = torch.cat([weights.new_zeros(len(self._probes), weights.shape[1]), weights])
        with exact_arithmetic(points.device):
            values, gradients = self._batcher.weighted_gradients(function, points, weights)
            expected = self._inputs.values[:, 0]
            if self._batcher.uses_vmap and not _are_close(values[: len(expected), 0], expected):
                self._batcher.give_up_vmap("it gives other values there than when called")
                values, gradients = self._batcher.weighted_gradients(function, points, weights)
        gradients = [
            None if part is None else part.to(given)
            for part, given in zip(gradients, self.given_inputs)
        ]
        for part, given in zip(gradients, self.given_inputs):
            if part is not None and not part.isfinite().all():
                raise ValueError(messages.not_finite(self._name_of(given)))
        return values[len(self._probes) :], gradients

    def check_inputs(
        self,
        gradients: Sequence[Tensor | None],
        schedule: CheckSchedule,
        direction: Tensor | None = None,
    ) -> None:
        """Raise `ValueError` if there is no gradient to give, or if one would be wrong."""
        if not self._batcher.uses_vmap:  # two probes say little of a function that branches
            self._recognise()
        structure = self._inputs.structure, self._with_h
        has_none = all(part is None for part in gradients)
        if schedule.is_due(structure) or has_none:
            for column in range(1 if direction is None else 2):
                self._test_smoothness(gradients, direction, column)
            schedule.passed(structure)
        if has_none:
            raise ValueError(messages.NOTHING_TO_DIFFERENTIATE)

    def check_is_unchanged(self) -> None:
        """Raise `ValueError` if an input has been given other values since this was made."""
        with self._density.placement.user_code(), torch.no_grad():
            values = self._outputs(self._probes[0].clone())
        if not _are_close(values, self._inputs.values[0]):
            raise ValueError(messages.CHANGED_BEFORE_BACKWARD)

    def _density_of(self, dtype: torch.dtype) -> FunctionDensity | ModelDensity:
        """Return it with a bijection onto each real support, so that no wall stands in for one."""
        recipe = replace(self._recipe, maps_real_supports=True)
        with torch.enable_grad():  # for the arguments that are converted
            density = density_of(recipe)
            if density.dtype != dtype:
                density = density_of(
                    replace(recipe, placement=replace(recipe.placement, dtype=dtype))
                )
        assert isinstance(density, FunctionDensity | ModelDensity)
        if density.layout.to_record() != contents_of(self._result).origin[keys.LAYOUT]:
            self._recognise()
        return density

    def _stored_values(self) -> tuple[Tensor, Tensor | None]:
        """Return two points, and the outputs that the run had there if they can be compared."""
        origin = contents_of(self._result).origin
        like = torch.empty(0, dtype=self._density.dtype, device=self._density.device)
        parts = [origin[keys.POTENTIAL], *([origin[keys.H]] if self._with_h else [])]
        is_comparable = has_same_data(origin, self._recipe)
        if not is_comparable or any(map(format1.is_signature, parts)):
            return self._recognise().probes[:2], None
        anchors = [fingerprint_anchors(part) for part in parts]
        points = anchors[0][0][:2].to(like)
        return points, torch.column_stack([values[:2] for _, values in anchors]).to(like)

    def _discover(self) -> Inputs:
        try:
            return Inputs(self._outputs, self._probes, self._density.placement)
        except Exception:
            self._recognise()  # which may well name the cause
            raise

    def _recognise(self) -> Problem:
        """Return the result's problem, or raise `ValueError`. This is the slow and sure test."""
        if self._problem is None:
            self._problem = problem_of(self._recipe, self._result, self._with_h)
        return self._problem

    def _outputs(self, position: Tensor) -> Tensor:
        """Return the potential, followed by the flat value of h if that is wanted."""
        if not self._with_h:
            return self._density.potential(position)[None]
        potential, point, _ = self._density.outline(position)
        value = point if self._h is None else as_tensors(self._h(point), position, "h")
        flat = Layout.of(value).flatten(map_tensors(lambda part: part.to(position), value))
        return torch.cat([potential[None].to(position), flat])

    def _unconstrained(self, layout: Layout, points: Tensor) -> Tensor:
        """Return the atoms in the density's coordinates, and warn if rounding has lost many."""
        density = self._density
        if isinstance(density, FunctionDensity):
            return density.unconstrained(layout.unflatten(points))
        if not (density.constrained_spans or density.transforms):
            return density.layout.flatten(layout.unflatten(points), batch_dims=1)

        def invert(point: Tensor) -> Tensor:
            values: Any = layout.unflatten(point)
            position, is_lost = unconstrained(density, values)
            return torch.cat([position.to(point), is_lost.to(point)])

        outputs = self._batcher.values(invert, points)
        positions = outputs[:, : density.layout.size]
        lost_weights = self.weights.abs() @ outputs[:, density.layout.size :].double()
        for name, weight in zip(density.layout.names or (), lost_weights.tolist()):
            if weight > _TOLERATED_LOST_WEIGHT:
                warnings.warn(messages.lost(name, points.dtype), ReliabilityWarning, stacklevel=5)
        return positions

    def _test_smoothness(
        self, gradients: Sequence[Tensor | None], direction: Tensor | None, column: int
    ) -> None:
        def function(position: Tensor) -> Tensor:
            return _projected(self._outputs(position), direction)[column]

        test = SmoothnessTest(function, self._points, self._batcher, self._generator)
        names = dict(zip(map(id, self._inputs.tensors), map(self._name_of, self.given_inputs)))
        reached = []
        for tensor, gradient in zip(self._inputs.tensors, gradients):
            if not self._inputs.takes_stand_ins(tensor):
                continue
            if gradient is not None:
                reached.append(tensor)
            elif test.is_changed_by(tensor):
                raise ValueError(messages.unreachable(names[id(tensor)]))
        found = test.first_flaw(reached) if reached else None
        if found is not None:
            tensor, flaw = found
            if flaw is Flaw.CUT:
                raise ValueError(messages.partly_cut(names[id(tensor)]))
            raise ValueError(messages.moves_an_edge(names[id(tensor)], is_in_h=column > 0))

    def _name_of(self, tensor: Tensor) -> str:
        return messages.name_of(tensor, self._recipe)


def _projected(outputs: Tensor, direction: Tensor | None) -> Tensor:
    if direction is None:
        return outputs
    columns = direction.nonzero()[:, 0]
    along = (outputs[1 + columns] * direction[columns].to(outputs)).sum()
    return torch.stack([outputs[0], along])


def _are_close(found: Tensor, expected: Tensor) -> bool:
    epsilon = torch.finfo(expected.dtype).eps
    if found.shape != expected.shape:
        return False
    is_close = torch.isclose(
        found.to(expected), expected, _TOLERATED_ULPS * epsilon, tolerance(epsilon), equal_nan=True
    )
    return bool(is_close.all())
