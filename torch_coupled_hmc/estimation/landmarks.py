"""Points that the chains may never reach, at which a function shows what a run can miss."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..compiler import BatchedFunction, cost
from ..potentials.chart import Chart
from ..problem.problem import Problem
from ..randomness import Stream, integers, normal, uniform
from ..transitions.jumps import Jump

# Arbitrary: the number of landmarks that are draws from the posterior.
NUM_TYPICAL = 15
# Arbitrary: counts fall with the size of a point, to keep about this many numbers of each kind.
_ELEMENTS = 2**17
# Arbitrary: a function with many outputs is judged at fewer landmarks, with about 32 MiB of values.
_MAPPED_ELEMENTS = 2**22
# Arbitrary: bounds on the counts. The minima apply where each point costs a call in Python.
_MIN_SCATTERED = 32
_MAX_SCATTERED = 512
_MIN_AXES = 2
_MAX_AXES = 128
_MIN_IMPORTANCE_DRAWS = 32
_MAX_IMPORTANCE_DRAWS = 256
# Derived: an axis has a near and a far point in each of two directions.
_POINTS_PER_AXIS = 4
# Arbitrary: the number of importance draws that are resampled to stand for a mode.
_DRAWS_IN_A_MODE = 16
# Arbitrary: one scattered point in this many is distant, and looks for a heavy tail.
_SCATTERED_PER_DISTANT = 4
# Arbitrary: in unconstrained units. A small number then leaves the range from 0 to 1, whereas a
# probability does not.
_REMOTE_DISTANCE = 10

# The distances below are in standard deviations.
# Arbitrary: the scale of the widest of the nearer scattered points.
_WIDEST_SCATTER = 16
# Derived: beyond this, a Gaussian's mass underflows float64.
_GAUSSIAN_REACH = 40
# Arbitrary: a heavier tail is followed this far, while the density is within 30 nats (1e-13) of
# the typical density.
_HEAVY_REACH = 2**20
_NEGLIGIBLE_RISE = 30
# Arbitrary: the two points on a ray between which the decay of a tail is measured.
_NEAR_ON_AXIS = 16
_FAR_ON_AXIS = 64
LOG_AXIS_RATIO = math.log(_FAR_ON_AXIS / _NEAR_ON_AXIS)


class Landmarks(NamedTuple):
    """Points, or a function's values at them, in float64. All but `remote` have a density."""

    typical: Tensor  # [NUM_TYPICAL, c], of the posterior
    scattered: Tensor  # [n, c], from near to far
    on_axes: Tensor  # [2, a, c], a near and a far point on each of some rays from typical[0]
    depths: Tensor  # [2, a], minus the log of the mass that lies beyond each of those, roughly
    in_modes: Tensor  # [M, n, c], draws from each mode of the jump; M is 0 without several
    masses: Tensor  # [M], by importance sampling, since the jump's own weights are inflated
    remote: Tensor | None = None  # [n, c], far off in every coordinate; None before format 7

    def affordable_for(self, size: int) -> "Landmarks":
        """Return as many landmarks as are affordable for a function with `size` outputs."""
        count = max(_MAPPED_ELEMENTS // size, _MIN_SCATTERED)
        # Odd strides keep both kinds of scattered point, which alternate.
        point_stride = _rounded_up_to_odd(len(self.scattered) // count)
        ray_stride = _rounded_up_to_odd(self.depths.numel() // count)
        return self._replace(
            scattered=self.scattered[::point_stride],
            on_axes=self.on_axes[:, ::ray_stride],
            depths=self.depths[:, ::ray_stride],
        )

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Landmarks":
        """Return the same landmarks, with the values of a function of points ``[n, c]``."""
        groups = {
            "typical": self.typical,
            "scattered": self.scattered,
            "on_axes": self.on_axes,
            "in_modes": self.in_modes,
        }
        if self.remote is not None:
            groups["remote"] = self.remote
        flat_groups = [group.flatten(0, -2) for group in groups.values()]
        values = function(torch.cat(flat_groups)).double()
        parts = values.split([len(group) for group in flat_groups])
        mapped_groups = {}
        for (name, group), part in zip(groups.items(), parts):
            mapped_groups[name] = part.reshape(*group.shape[:-1], part.shape[1])
        return self._replace(**mapped_groups)


def _rounded_up_to_odd(number: int) -> int:
    return number + 1 if number % 2 == 0 else number


def landmarks_around(
    anchors: Tensor, problem: Problem, chart: Chart, jump: Jump | None, size: int
) -> Landmarks:
    """Return landmarks in the model's unconstrained space, around `anchors` of the posterior.

    `size` is that of the largest output that the landmarks will be mapped to.
    """
    generator = problem.generator(Stream.ANALYSIS, 1)
    potential = problem.potential.batched
    anchors = anchors.double()
    num_affordable = min(_ELEMENTS // max(size, anchors.shape[1]), cost.rows_for_a_check(potential))
    num_scattered = _MIN_SCATTERED
    num_axes = _MIN_AXES
    if potential.has_one_graph and problem.h.batched.has_one_graph:
        num_scattered = min(max(num_affordable, _MIN_SCATTERED), _MAX_SCATTERED)
        num_axes = min(max(num_affordable // _POINTS_PER_AXIS, _MIN_AXES), _MAX_AXES)

    typical = anchors[integers(len(anchors), NUM_TYPICAL, generator)]
    scattered = _scattered(anchors, potential, num_scattered, generator)
    on_axes, depths = _on_axes(anchors, typical[0], potential, num_axes)
    in_modes, masses = _in_modes(anchors, chart, jump, generator)
    return Landmarks(
        typical=typical,
        scattered=scattered,
        on_axes=on_axes,
        depths=depths,
        in_modes=in_modes,
        masses=masses,
        remote=_remote(typical[0]),
    )


def _remote(start: Tensor) -> Tensor:
    """Return points that lie far from `start` in the model's own units, whatever their density."""
    ones = torch.ones_like(start)
    alternating = (-ones).cumprod(0)
    return start + _REMOTE_DISTANCE * torch.stack([ones, -ones, alternating, -alternating])


def _scattered(
    anchors: Tensor, potential: BatchedFunction, count: int, generator: Generator
) -> Tensor:
    """Return up to `count` random points, from near to far, without those of no density."""
    starts = anchors[integers(len(anchors), count, generator)]
    num_near = count - count // _SCATTERED_PER_DISTANT
    offsets = normal(starts, generator)
    # An event may need many coordinates to be large together.
    offsets[::2] += normal(starts[::2, :1], generator)
    offsets[:num_near] *= _log_spaced(1, _WIDEST_SCATTER, num_near, starts)
    offsets.clamp_(-_GAUSSIAN_REACH, _GAUSSIAN_REACH)

    # A distant point moves along one coordinate, which is chosen at random.
    distant = offsets[num_near:]
    noise = uniform(distant, generator)
    is_moved = noise == noise.amax(1, keepdim=True)
    distances = _log_spaced(_GAUSSIAN_REACH, _HEAVY_REACH, len(distant), starts)
    offsets[num_near:] = distant.sign() * is_moved * distances

    points = starts + offsets * anchors.std(0)
    potentials = potential.at_far_points(torch.cat([points, starts[num_near:]]))
    at_points, at_distant_starts = potentials.split(count)
    is_possible = at_points.isfinite()
    is_possible[num_near:] &= at_points[num_near:] - at_distant_starts < _NEGLIGIBLE_RISE
    return points[is_possible]


def _log_spaced(low: float, high: float, count: int, like: Tensor) -> Tensor:
    """Return a column of `count` numbers from `low` to `high`, with equal ratios."""
    numbers = torch.logspace(
        math.log10(low), math.log10(high), count, dtype=like.dtype, device=like.device
    )
    return numbers[:, None]


def _on_axes(
    anchors: Tensor, start: Tensor, potential: BatchedFunction, count: int
) -> tuple[Tensor, Tensor]:
    """Return a near and a far point on each of some rays from `start`, and the points' depths.

    The rays go both ways along the `count` axes on which an anchor lies farthest out.
    """
    scales = anchors.std(0)
    largest_offsets = (anchors - anchors.mean(0)).abs().amax(0)
    largest_scores = (largest_offsets / scales).nan_to_num(0)
    axes = largest_scores.topk(min(count, len(scales))).indices
    rays = scales * torch.nn.functional.one_hot(axes, len(scales))
    rays = torch.cat([rays, -rays])
    points = torch.stack([start + _NEAR_ON_AXIS * rays, start + _FAR_ON_AXIS * rays])

    potentials = potential.at_far_points(torch.cat([start[None], *points]))
    near_rises, far_rises = (potentials[1:] - potentials[0]).chunk(2)
    # The mass beyond a point is about its density times its distance.
    depths = torch.stack([near_rises - math.log(_NEAR_ON_AXIS), far_rises - math.log(_FAR_ON_AXIS)])
    is_possible = depths.isfinite().all(0)
    return points[:, is_possible], depths[:, is_possible]


def _in_modes(
    anchors: Tensor, chart: Chart, jump: Jump | None, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Return draws from each mode and the modes' masses. Both are empty without several modes."""
    if jump is None or jump.num_modes == 1:
        return anchors.new_empty(0, _DRAWS_IN_A_MODE, anchors.shape[1]), anchors.new_empty(0)
    draws_by_mode = []
    log_masses = []
    for mode in range(jump.num_modes):
        mode_draws, log_mass = _importance_sample(chart, jump, mode, generator)
        draws_by_mode.append(mode_draws)
        log_masses.append(log_mass)
    draws = torch.stack(draws_by_mode)
    relabelling = jump.relabelling
    if relabelling is not None:
        orders = relabelling.draw_orders(jump.num_modes * _DRAWS_IN_A_MODE, generator)
        draws = relabelling.permuted(draws.flatten(0, 1), orders).view(draws.shape)
    return chart.to_own(draws).double(), torch.stack(log_masses).softmax(0)


def _importance_sample(
    chart: Chart, jump: Jump, mode: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Return resampled draws from a mode, and its log mass up to a constant."""
    mixture = jump.mixture
    potential = chart.potential.batched
    count = _MAX_IMPORTANCE_DRAWS if potential.has_one_graph else _MIN_IMPORTANCE_DRAWS
    components = torch.full((count,), mode, device=generator.device)
    points = mixture.colour(mixture.draw_noise(count, generator), components)
    log_terms = mixture.log_terms(mixture.whiten(points))
    log_ratios = mixture.weights[mode].log() - log_terms[:, mode] - potential.at_far_points(points)
    is_inside = (log_terms.argmax(1) == mode) & log_ratios.isfinite()
    if jump.relabelling is not None:
        is_inside &= jump.relabelling.is_aligned(points)
    log_ratios = log_ratios.where(is_inside, torch.finfo(log_ratios.dtype).min)
    rows = torch.multinomial(
        log_ratios.softmax(0), _DRAWS_IN_A_MODE, replacement=True, generator=generator
    )
    return points[rows], log_ratios.logsumexp(0)
