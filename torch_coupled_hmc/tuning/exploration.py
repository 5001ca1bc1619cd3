"""The first part of the pilot: bring a batch of chains to the typical set, and learn a metric.

Each chain has a step size of its own. Beside them run scouts, started far out, whose only task is
to find modes that the chains miss.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..couplings.indices import Maximal
from ..dynamics.metric import Metric, UnitMetric
from ..dynamics.trajectory import Dynamics, bytes_per_chain
from ..potentials.auditor import Auditor
from ..potentials.potential import Potential
from ..potentials.precision import TOLERATED_NOISE
from ..progress import Progress
from ..randomness import integers, normal, uniform
from ..transitions.multinomial import Multinomial
from ..transitions.records import Pairing
from . import metric_fit
from .modes import History, find_other_mode, find_stragglers, worst_persistence
from .propriety import coordinate_on_a_ridge, escaping_coordinate

PILOT_BYTES = 2**29
_STEPS_PER_WINDOW = 8
_MIN_WINDOWS, _MAX_WINDOWS = 5, 50
_DIAGONAL_WINDOWS = 1
_SCOUT_RELAUNCH_WINDOW = 1
_MAX_NUM_STEPS = 128
# With a wrong gradient the energy error grows with the duration, however fine the steps.
NUM_STEPS_IF_FLAWED = 4
# In nats. Beyond it, most moves are rejected by rounding alone.
_CRIPPLING_NOISE = 1.0
# In whitened time, where a Gaussian's period is 2 pi.
_FIRST_DURATION, _MAX_DURATION = 4.0, 32.0


class Exploration(NamedTuple):
    history: History  # of the last window, without scouts
    metric: Metric
    step_size: float
    has_converged: bool
    persistence: float
    slowest_coordinate: int
    other_mode: Tensor | None
    improper_coordinate: int | None
    is_hopeless: bool  # no tuning could help


def rejection_by_rounding(noise: float) -> float:
    """The share of moves that so many nats of noise would reject at any step size, and a margin."""
    return math.erf(noise)


def explore(
    potential: Potential,
    starts: Tensor,
    full_mass: bool | None,
    generator: Generator,
    progress: Progress,
    auditor: Auditor,
) -> Exploration:
    explorer = _Explorer(potential, starts, full_mass, generator)
    progress.phase("Pilot: finding the typical set", _MIN_WINDOWS)
    calm_windows, improper = 0, None
    for window in range(_MAX_WINDOWS):
        calm_windows = calm_windows + 1 if explorer.run_window(window) else 0
        auditor.see(*(part[:, : len(starts)].flatten(0, 1) for part in explorer.history[:2]))
        progress.show(window + 1, f"window {window + 1}")
        chains = explorer.history.chains(explorer.healthy)
        if window + 1 >= _MIN_WINDOWS:
            improper = escaping_coordinate(potential, chains, starts)
            if calm_windows >= 2 or improper is not None or explorer.is_crippled:
                break
    if improper is None:
        improper = coordinate_on_a_ridge(potential, chains)
    scouts = explorer.history.chains(slice(len(starts), None))
    metric = explorer.dynamics.metric
    return Exploration(
        chains,
        metric if full_mass else metric_fit.simplest_form(metric, starts),
        explorer.typical_step_size,
        calm_windows > 0,
        *worst_persistence(chains),
        find_other_mode(chains, scouts, explorer.dynamics),
        improper,
        improper is not None or explorer.is_crippled,
    )


class _Explorer:
    history: History
    healthy: Tensor

    def __init__(
        self, potential: Potential, starts: Tensor, full_mass: bool | None, generator: Generator
    ) -> None:
        self._potential, self._full_mass, self._generator = potential, full_mass, generator
        self._num_chains = len(starts)
        self._duration, self._longest = _FIRST_DURATION, 4
        self._level, self._noise, self._num_noisy_windows = math.inf, 0.0, 0
        metric = metric_fit.fit_diagonal(starts, potential(starts)[1], UnitMetric(), robust=True)
        self.dynamics = Dynamics(potential, metric)
        self._state = self.dynamics.state_at(torch.cat([starts, starts[: len(starts) // 4]]))
        self._first_step_size = 0.5 * starts.shape[1] ** -0.25
        self._step_sizes = torch.full_like(self._state.position[:, :1], self._first_step_size)
        self._launch_scouts(slice(len(starts), None), UnitMetric())

    @property
    def typical_step_size(self) -> float:
        return float(self._step_sizes[: self._num_chains].median())

    @property
    def is_crippled(self) -> bool:
        return self._num_noisy_windows >= 3

    def run_window(self, window: int) -> bool:
        """Report whether the chains look converged, and mix as well as length can make them."""
        step_size = self.typical_step_size
        wanted = math.ceil(self._duration / step_size)
        num_steps = max(3, min(wanted, self._longest))
        self._sample(num_steps)
        chains = self.history.chains(slice(self._num_chains))
        is_straggler = find_stragglers(chains)
        self.healthy = (~is_straggler).nonzero()[:, 0]
        healthy = chains.chains(self.healthy)

        recent = healthy.potentials[_STEPS_PER_WINDOW // 2 :]
        level, spread = float(recent.median()), float(recent.quantile(0.8) - recent.quantile(0.2))
        is_level = abs(level - self._level) < 0.3 * spread + 0.3
        self._level = level
        # Only steps that have collapsed raise the question of rounding.
        if self.typical_step_size < self._first_step_size / 4 or self._noise > TOLERATED_NOISE:
            best = healthy.potentials[-1].argsort()[: max(4, len(self.healthy) // 4)]
            self._noise = (
                self._potential.batched.rounding_noise(healthy.positions[-1, best]) * is_level
            )
        self._num_noisy_windows = (self._num_noisy_windows + 1) * (self._noise > _CRIPPLING_NOISE)
        is_mixing = worst_persistence(healthy)[0] < 0.5
        could_lengthen = self._lengthen(wanted, is_level and not is_mixing)
        is_steady = 0.5 < self.typical_step_size / step_size < 2

        self._restart(is_straggler & self._has_stalled(chains, level, window))
        self._refit_metric(healthy, window)
        if window == _SCOUT_RELAUNCH_WINDOW:
            self._launch_scouts(slice(self._num_chains, None, 2), self.dynamics.metric)
        has_few_stragglers = len(self.healthy) >= 0.95 * self._num_chains
        return is_level and is_steady and has_few_stragglers and (is_mixing or not could_lengthen)

    def _sample(self, num_steps: int) -> None:
        move, states = Multinomial(Maximal(), prefers_far=True), []
        pairing = Pairing.alone(len(self._step_sizes), self._generator)
        self._potential.expect(_STEPS_PER_WINDOW * num_steps, pairing.num_free)
        wanted = 0.8 * max(0.2, 1 - rejection_by_rounding(self._noise))
        for _ in range(_STEPS_PER_WINDOW):
            momentum = normal(self._state.position, self._generator)
            step_sizes = self._step_sizes * (0.8 + 0.4 * uniform(self._step_sizes, self._generator))
            self._state, info = move(
                self.dynamics, self._state, momentum, step_sizes, num_steps, pairing
            )
            acceptance = info.acceptance[:, None]
            factor = torch.where(acceptance > 0.995, 2, (1.2 * (acceptance - wanted)).exp())
            factor = torch.where(acceptance < 0.02, 0.25, factor)
            self._step_sizes = (self._step_sizes * factor).clamp(1e-20, 1e6)
            states.append(self._state)
        self.history = History(*(torch.stack(parts) for parts in zip(*states)))

    def _lengthen(self, wanted: int, is_too_short: bool) -> bool:
        """Let trajectories grow only gradually, as a better metric may yet shorten them."""
        position = self._state.position
        fits = len(position) * bytes_per_chain(2 * self._longest, position) <= PILOT_BYTES
        if wanted > self._longest:
            most = NUM_STEPS_IF_FLAWED if self._potential.flaw else _MAX_NUM_STEPS
            may_grow = fits and self._longest < most
            self._longest *= 1 + (may_grow and (is_too_short or self._longest < 16))
            return may_grow
        may_grow = self._duration < _MAX_DURATION
        self._duration *= 1 + (may_grow and is_too_short)
        return may_grow

    def _has_stalled(self, chains: History, level: float, window: int) -> Tensor:
        """A chain that is still falling may be on its way to another mode, and is given time."""
        fall = chains.potentials[0] - chains.potentials[-1]
        is_slow = fall < 0.25 * (chains.potentials[-1] - level)
        return (is_slow & (window >= 1)) | (window >= 3)

    def _restart(self, is_lost: Tensor) -> None:
        rows = torch.arange(len(self._step_sizes), device=is_lost.device)
        donors = self.healthy[integers(len(self.healthy), len(is_lost), self._generator)]
        rows[: len(is_lost)] = torch.where(is_lost, donors, rows[: len(is_lost)])
        self._state, self._step_sizes = self._state.take(rows), self._step_sizes[rows]

    def _refit_metric(self, healthy: History, window: int) -> None:
        old = self.dynamics.metric
        # By chain, so that the halves of the rows are independent.
        positions = healthy.positions[2 if window > 1 else -3 :].transpose(0, 1).flatten(0, 1)
        gradients = self._potential(positions)[1]
        if window < _DIAGONAL_WINDOWS or self._full_mass is False:
            metric = metric_fit.fit_diagonal(positions, gradients, old, robust=window < 2)
        elif self._full_mass or positions.shape[1] <= metric_fit.MAX_DENSE_DIMENSION:
            metric = metric_fit.fit_dense(positions, gradients, old)
        else:
            metric = metric_fit.fit_low_rank(positions, gradients, old)
        self.dynamics = Dynamics(self._potential, metric)
        self._state = self.dynamics.state_at(self._state.position)

    def _launch_scouts(self, rows: slice, metric: Metric) -> None:
        """From 3 to 1000 times the metric's scale away; closer where that has no density."""
        position = self._state.position.clone()
        home = position[: len(position[rows])].clone()
        reach = 10 ** (0.5 + 2.5 * uniform(home[:, :1], self._generator) ** 2)
        offset = reach * metric.colour(normal(home, self._generator))
        position[rows] = home
        for shrinkage in (0.03, 0.2, 1):
            trial = self.dynamics.state_at(home + shrinkage * offset)
            is_usable = (trial.potential + trial.gradient.square().sum(1)).isfinite()
            position[rows] = torch.where(is_usable[:, None], trial.position, position[rows])
        self._state = self.dynamics.state_at(position)
        self._step_sizes[rows] = self._first_step_size
