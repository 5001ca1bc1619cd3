"""Check by finite differences that autograd sees all that an input does to a function.

Fisher's identity needs the density to be continuous in the input at each unconstrained point. A
jump or a wall that moves with the input adds a term which no draw shows, and so does a use of the
input that autograd cannot follow.

Each test moves the inputs along a line, from t = -1 to 1, at each of some draws.
"""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..randomness import normal
from .batching import Batcher
from .inputs import Replacing

# All are arbitrary. One line moves each number by this fraction of its size, and another by this
# amount, which serves for numbers near zero.
_RELATIVE_STEP = 0.25
_ABSOLUTE_STEP = 0.5
# The draws that are tested with vmap and without, and the most intervals that are then halved.
_NUM_POINTS = 96
_NUM_POINTS_IN_A_LOOP = 24
_MAX_INTERVALS = 16
_NUM_HALVINGS = 16
# A rise may differ from what the slopes predict by this fraction, and by so many last digits.
_TOLERATED_FRACTION = 0.01
_TOLERATED_ULPS = 16
# A missing slope shows on three intervals around zero, in proportion to their lengths.
_HALF_LENGTHS = (1 / 2, 1 / 8, 1 / 32)
_PROPORTIONS = (2.5, 6.5)
_FEWEST_WITNESSES = 3
# A jump counts from this size, in nats or standard deviations, and from this multiple of the noise.
_SMALLEST_JUMP = 0.02
_JUMP_IN_NOISES = 10
# Derived: a density that vanishes as a power p of the distance to its edge has slope times distance
# equal to p. It needs no term for the edge. So only a power under this makes a wall.
_POWER_OF_A_WALL = 0.05


class Flaw(Enum):
    CUT = "cut"  # autograd misses a slope
    MOVING_EDGE = "moving edge"  # a jump or a wall, whose place depends on the input and the point


class _Samples(NamedTuple):
    """A function along its line at the start, middle and end ``[3, n]`` of n intervals."""

    rows: Tensor
    places: Tensor
    values: Tensor
    slopes: Tensor

    def take(self, chosen: Tensor) -> "_Samples":
        return _Samples(self.rows[chosen], *(part[:, chosen] for part in self[1:]))

    @property
    def lengths(self) -> Tensor:
        return self.places[2] - self.places[0]

    @property
    def misfits(self) -> Tensor:
        """The rise, less what Simpson's rule makes of the slopes."""
        start, middle, end = self.slopes
        return self.values[2] - self.values[0] - self.lengths * (start + 4 * middle + end) / 6

    @property
    def has_edge(self) -> Tensor:
        is_finite = self.values.isfinite()
        return is_finite.any(0) & ~is_finite.all(0)

    def excesses(self, epsilon: float) -> Tensor:
        """Return how far each misfit exceeds what a kink or rounding explains; inf at an edge."""
        start, middle, end = self.slopes
        bending = (start - 2 * middle + end).abs() + _TOLERATED_FRACTION * middle.abs()
        rounding = _TOLERATED_ULPS * epsilon * self.values.abs().amax(0)
        excesses = self.misfits.abs() - self.lengths * bending / 2 - rounding
        return excesses.nan_to_num(0, 0, 0).masked_fill(self.has_edge, torch.inf)


class SmoothnessTest:
    """Tests a scalar `function` of an unconstrained point, at some of the `points`."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        points: Tensor,
        batcher: Batcher,
        generator: Generator,
    ) -> None:
        self._function = function
        count = _NUM_POINTS if batcher.uses_vmap else _NUM_POINTS_IN_A_LOOP
        order = torch.randperm(len(points), generator=generator, device=points.device)
        self._points = points[order[:count]]
        self._rows = torch.arange(len(self._points), device=points.device)
        self._batcher = batcher
        self._generator = generator
        self._epsilon = torch.finfo(points.dtype).eps

    def first_flaw(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Flaw] | None:
        """Return an input that has a flaw, if any has. Inputs are tested together at first."""
        for is_relative in (True, False):
            flaw, is_blind = self._along(self._line(inputs, is_relative))
            if len(inputs) == 1 and flaw is not None:
                return inputs[0], flaw
            # One input that has left its domain, as counts do at once, would hide the others.
            if len(inputs) > 1 and (flaw is not None or (is_blind and is_relative)):
                middle = len(inputs) // 2
                return self.first_flaw(inputs[:middle]) or self.first_flaw(inputs[middle:])
        return None

    def is_changed_by(self, tensor: Tensor) -> bool:
        """Return whether moving this input changes any value at all."""
        for is_relative in (True, False):
            values = self._around_zero(self._line([tensor], is_relative), half_length=1).values
            if (values != values[1]).any():
                return True
        return False

    def _line(self, inputs: Sequence[Tensor], is_relative: bool) -> Callable[..., _Samples]:
        """Return the way to sample intervals along a random line through these inputs."""
        steps = []
        for tensor in inputs:
            noise = normal(self._points.new_empty(tensor.shape), self._generator).to(tensor)
            size = _RELATIVE_STEP * tensor.detach().abs() if is_relative else _ABSOLUTE_STEP
            steps.append(torch.as_tensor(size * (noise + noise.sign()) / 2).nan_to_num(0, 0, 0))

        def at(row: Tensor) -> Tensor:
            moved = [x.detach() + row[-1].to(x) * step for x, step in zip(inputs, steps)]
            with Replacing(inputs, moved):
                return self._function(row[:-1].detach())

        def sample(rows: Tensor, starts: Tensor, ends: Tensor) -> _Samples:
            places = torch.stack([starts, (starts + ends) / 2, ends])
            points = self._points[rows].repeat(len(places), 1)
            joined = torch.cat([points, places.view(-1, 1).to(points)], 1)
            width = 3 * sum(step.numel() for step in steps)
            outputs = self._batcher.with_last_slopes(at, joined, width)
            return _Samples(rows, places, *(part.double().view(places.shape) for part in outputs))

        return sample

    def _around_zero(self, sample: Callable[..., _Samples], half_length: float) -> _Samples:
        ends = torch.full_like(self._rows, half_length, dtype=torch.float64)
        return sample(self._rows, -ends, ends)

    def _along(self, sample: Callable[..., _Samples]) -> tuple[Flaw | None, bool]:
        """Return the flaw that a line shows, and whether the line leaves the domain at once."""
        whole = self._around_zero(sample, half_length=1)
        if not (whole.excesses(self._epsilon) > 0).any() and self._is_straight(whole):
            return None, False
        nested = [self._around_zero(sample, half_length) for half_length in _HALF_LENGTHS]
        if nested[-1].has_edge.all():
            return None, True
        if self._lacks_a_slope(nested):
            return Flaw.CUT, False
        noise = float(nested[-1].misfits.abs().nanmedian().nan_to_num(0, 0, 0))
        return Flaw.MOVING_EDGE if self._has_moving_edge(sample, noise) else None, False

    def _is_straight(self, samples: _Samples) -> bool:
        """Return whether the slopes bend too little to excuse a jump, or a missing slope."""
        return bool((samples.misfits.abs() < _SMALLEST_JUMP * _TOLERATED_FRACTION).all())

    def _lacks_a_slope(self, nested: list[_Samples]) -> bool:
        misfits = torch.stack([samples.misfits for samples in nested])
        ratios = misfits[:-1] / misfits[1:]
        lowest, highest = _PROPORTIONS
        is_suspect = nested[1].excesses(self._epsilon) > 0
        is_witness = is_suspect & ((ratios > lowest) & (ratios < highest)).all(0)
        count = int(is_witness.sum())
        return count >= _FEWEST_WITNESSES and 2 * count > int(is_suspect.sum())

    def _has_moving_edge(self, sample: Callable[..., _Samples], noise: float) -> bool:
        """Halve the worst intervals until each is smooth, or has closed in on a jump or a wall."""
        least = max(_SMALLEST_JUMP, _JUMP_IN_NOISES * noise)
        zeros = torch.zeros_like(self._rows, dtype=torch.float64)
        rows = self._rows.repeat(2)
        samples = sample(rows, torch.cat([zeros - 1, zeros]), torch.cat([zeros, zeros + 1]))
        for _ in range(_NUM_HALVINGS):
            samples = self._worst(samples, least)
            if not len(samples.rows):
                return False
            start, middle, end = samples.places
            samples = sample(
                samples.rows.repeat(2), *map(torch.cat, [[start, middle], [middle, end]])
            )
        samples = self._worst(samples, least)
        steepest = samples.slopes.where(samples.values.isfinite(), 0).abs().amax(0)
        is_abrupt = steepest * samples.lengths < _POWER_OF_A_WALL
        is_jump = (samples.excesses(self._epsilon) > least) & ~samples.has_edge
        # An edge that several draws have at one place is the input's own, as where a scale is zero.
        places = samples.places[0, is_jump | (samples.has_edge & is_abrupt)]
        is_shared = (places[:, None] - places).abs() <= 2.0**-_NUM_HALVINGS
        return bool((is_shared.sum(1) == 1).any())

    def _worst(self, samples: _Samples, least: float) -> _Samples:
        """Return some intervals with an edge, and those whose misfits are largest."""
        misfits = samples.misfits.abs().nan_to_num(0, 0, 0)
        # A smooth function's misfit falls thirty-fold with each halving, and a jump's stays.
        with_misfit = misfits.argsort(descending=True)[:_MAX_INTERVALS]
        with_misfit = with_misfit[misfits[with_misfit] > least]
        with_edge = samples.has_edge.nonzero()[:_MAX_INTERVALS, 0]
        return samples.take(torch.cat([with_edge, with_misfit]))
