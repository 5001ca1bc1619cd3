"""Tell a chain that is merely lost from one that has found another mode."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..dynamics.trajectory import Dynamics


class History(NamedTuple):
    """Some consecutive states of each chain."""

    positions: Tensor  # [T, B, d]
    potentials: Tensor  # [T, B]
    gradients: Tensor  # [T, B, d], whitened

    def chains(self, rows: Tensor | slice) -> "History":
        return History(*(part[:, rows] for part in self))

    def log_mass(self) -> Tensor:
        """Roughly that of the mode each chain is in: a wide mode has small gradients."""
        log_width = -self.gradients.square().mean(0).clamp(min=1e-12).log().sum(1) / 2
        return log_width - self.potentials[-1]


def find_stragglers(history: History) -> Tensor:
    """Chains that are stuck, or far above the best ones with too little mass around them."""
    potential = history.potentials[-1]
    best, good = potential.quantile(potential.new_tensor([0.03, 0.12]))
    spread = max(math.sqrt(history.positions.shape[2] / 2), 1.4 * float(good - best))
    margin = 20 + 8 * spread
    log_mass = history.log_mass()
    is_negligible = ~(log_mass > log_mass[potential <= good].median() - margin)
    is_stuck = (history.positions[0] == history.positions[-1]).all(1)
    is_straggler = ((potential > best + margin) & is_negligible) | is_stuck
    return is_straggler & ~is_straggler.all()


def worst_persistence(history: History) -> tuple[float, int]:
    """The largest correlation, over chains, of a coordinate's first and last value; and where."""
    first, last = (x - x.mean(0) for x in history.positions[[0, -1]].double())
    correlation = ((first * last).sum(0) / first.norm(dim=0) / last.norm(dim=0)).nan_to_num(0)
    # Take off what the largest of so many correlations owes to chance.
    count, dimension = first.shape
    chance = math.sqrt(2 * math.log(dimension) / count)
    worst = correlation.max().clamp(-0.999999, 0.999999).atanh() - chance
    return float(worst.tanh()), int(correlation.argmax())


def find_other_mode(chains: History, scouts: History, dynamics: Dynamics) -> Tensor | None:
    """The position of a scout that has mass around it, far from all chains and behind a barrier."""
    dimension = chains.positions.shape[2]
    has_mass = scouts.log_mass() > chains.log_mass().median() - 7 - 2 * math.sqrt(dimension)
    known = chains.positions[-1]
    own, theirs = (dynamics.metric.whiten(x - known[0]) for x in (known, scouts.positions[-1]))
    usual_distance = torch.cdist(own, own).fill_diagonal_(torch.inf).amin(1).quantile(0.9)
    distance, nearest = torch.cdist(theirs, own).min(1)
    fractions = torch.linspace(0, 1, 33, dtype=known.dtype, device=known.device)[:, None]
    for scout in (has_mass & (distance > 1.3 * usual_distance + 1)).nonzero()[:, 0].tolist():
        position = scouts.positions[-1, scout]
        path = dynamics.potential(torch.lerp(known[nearest[scout]], position, fractions))[0]
        if not path.max() < path[[0, -1]].max() + 5:
            return position
    return None
