"""Turn each moment of a batch of pairs into running sums, and into atoms while memory allows.

An atom is one weighted point of the `SignedMeasure`.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ..transitions.records import Averages
from ..trees import map_tensors
from .estimator import RunLength, RunningSums, Terms, terms_at, weights_at
from .measure import SignedMeasure, concatenate
from .pairs import Moment

Observe = Callable[[Tensor], Tensor]
# Arbitrary: small enough for the temporaries of a slice of the pairs to stay in the CPU's cache.
_SLICE_ELEMENTS = 2**18
# Arbitrary: the fraction of the kept pairs that remains each time their points exceed the budget.
_FRACTION_STILL_KEPT = 7 / 8


class Averaging(NamedTuple):
    """What to average, and how much to keep of the signed measure."""

    run_length: RunLength
    uses_trajectory: bool = False
    keeps_trajectories: bool = False
    draw_bytes_per_pair: float = 0


class Averager:
    """Accumulates each pair's estimate of h in `sums`, and keeps atoms for later questions.

    When the memory for draws runs out, it gives up the trajectories first, and then the points
    of the last pairs.

    Args:
        constrain: Maps positions to constrained points. It is None if `h` itself does that.
        num_kept: Atoms are kept for at most this many of the first pairs.
    """

    def __init__(
        self,
        averaging: Averaging,
        num_pairs: int,
        h: Observe,
        constrain: Observe | None = None,
        num_kept: int = 0,
    ) -> None:
        self._averaging = averaging
        self._num_pairs = num_pairs
        self._h = h
        self._constrain = constrain
        self._num_kept = num_kept
        self._bytes_left = averaging.draw_bytes_per_pair * num_kept
        # Each estimator's atoms, or None if they are not kept. Trajectories need the points too.
        self._point_atoms: list[SignedMeasure] | None = None
        self._trajectory_atoms: list[SignedMeasure] | None = None
        if self._bytes_left:
            self._point_atoms = []
            if averaging.keeps_trajectories:
                self._trajectory_atoms = []

    def add(self, moment: Moment) -> None:
        """Add the moment's terms to the sums, by the quickest way that applies."""
        run_length = self._averaging.run_length
        if moment.time in (0, run_length.k):
            self._start_sums(moment)
        uses_trajectory = self._averaging.uses_trajectory
        averages = moment.averages if uses_trajectory and self._trajectory_atoms is None else None
        weight = 1 / run_length.num_averaged
        if not self._weighs_all_alike(moment) or (uses_trajectory and averages is None):
            self._add_terms(moment, averages)
        elif averages is None:
            values = self._h(moment.position)
            self.sums.add_to_all(weight, values)
            self._keep_draws(moment.position, values)
        else:
            self.sums.add_to_all(weight, averages.mean, averages.variance)
            self._keep_draws(moment.position, averages.at_end.to(moment.position.dtype))

    def measure(self) -> SignedMeasure | None:
        """Return the atoms that were kept, or None if there are none."""
        atoms = self._point_atoms or []
        if self._trajectory_atoms is not None:
            # The chain's own points stay, without weight, for whoever wants plain draws.
            draws = [map_tensors(itemgetter(part.is_draw), part) for part in atoms]
            weightless = [part._replace(weights=0 * part.weights) for part in draws]
            atoms = weightless + self._trajectory_atoms
        return concatenate(atoms) if atoms else None

    def _weighs_all_alike(self, moment: Moment) -> bool:
        """Return whether each pair is down to one chain that is averaged, as in most of a run."""
        run_length = self._averaging.run_length
        pairing = moment.pairing
        is_averaged = run_length.k <= moment.time <= run_length.m
        return is_averaged and not pairing.has_followers and pairing.num_free == self._num_pairs

    def _add_terms(self, moment: Moment, averages: Averages | None) -> None:
        """Add the terms of any moment, whatever their weights."""
        run_length = self._averaging.run_length
        is_averaged = run_length.k <= moment.time <= run_length.m
        num_draws = moment.pairing.num_free if is_averaged else 0
        if averages is None:
            self._add_values(moment, num_draws)
        else:
            self._add_averages(moment, averages)
        if self._averaging.uses_trajectory and self._point_atoms is not None:
            for terms in terms_at(moment, run_length, uses_trajectory=False):
                values = self._h(terms.positions[0])
                self._keep_terms(terms, values, num_draws, is_trajectory=False)

    def _add_values(self, moment: Moment, num_draws: int) -> None:
        """Evaluate h at the moment's terms, a slice of the pairs at a time, and add them."""
        uses_trajectory = self._averaging.uses_trajectory
        for terms in terms_at(moment, self._averaging.run_length, uses_trajectory):
            slice_size = max(1, _SLICE_ELEMENTS // (len(terms.weights) * self._width))
            for start in range(0, len(terms.pairs), slice_size):
                rows = slice(start, start + slice_size)
                part = Terms(terms.positions[:, rows], terms.weights[:, rows], terms.pairs[rows])
                values = self._h(part.positions.flatten(0, 1))
                self.sums.add(values.unflatten(0, part.weights.shape), part.weights, part.pairs)
                self._keep_terms(part, values, num_draws - start, is_trajectory=uses_trajectory)

    def _add_averages(self, moment: Moment, averages: Averages) -> None:
        """Add the transition's own averages, and h itself for chains that have only now started."""
        weights = weights_at(moment, self._averaging.run_length)
        if weights is None:
            return
        moved = slice(min(len(averages.mean), len(weights)))
        of_moved = map_tensors(itemgetter(moved), averages)
        self.sums.add_averages(of_moved, weights[moved], moment.pairs[moved])
        if moved.stop < len(weights):
            started = slice(moved.stop, len(weights))
            values = self._h(moment.position[started])
            self.sums.add(values[None], weights[None, started], moment.pairs[started])

    def _start_sums(self, moment: Moment) -> None:
        """Start empty sums, centred on each pair's current value of h.

        Nothing is added before time k, so starting again at that time loses nothing. A pair that
        was given up on before then has no row, and is centred on zero.
        """
        rows = slice(moment.pairing.num_free)
        values = self._h(moment.position[rows])
        self._width = max(values.shape[1], moment.position.shape[1])
        centres = values.new_zeros(self._num_pairs, values.shape[1])
        self.sums = RunningSums(centres.index_copy_(0, moment.pairs[rows], values))

        # Every call of `_keep_draws` uses these same three columns.
        weight = 1 / self._averaging.run_length.num_averaged
        self._all_pairs = torch.arange(self._num_pairs, device=values.device)
        self._equal_weights = torch.full_like(self._all_pairs, weight, dtype=torch.float64)
        self._all_are_draws = torch.ones_like(self._all_pairs, dtype=torch.bool)

    def _keep_draws(self, positions: Tensor, values: Tensor) -> None:
        """Keep one draw of every pair, with equal weights."""
        if self._point_atoms is None:
            return
        # The positions and values are copied, because either may be the chains' own state.
        points = None if self._constrain is None else self._constrain(positions.clone())
        self._keep(
            self._point_atoms,
            points=points,
            values=values.clone(),
            weights=self._equal_weights,
            pairs=self._all_pairs,
            is_draw=self._all_are_draws,
        )

    def _keep_terms(
        self, terms: Terms, values: Tensor, num_draws: int, *, is_trajectory: bool
    ) -> None:
        """Keep the terms that have weight. The point estimator's first `num_draws` are draws."""
        store = self._trajectory_atoms if is_trajectory else self._point_atoms
        if store is None:
            return
        weights = terms.weights.flatten()
        pairs = terms.pairs.expand_as(terms.weights).flatten()
        rows = weights.nonzero()[:, 0]
        if not len(rows):
            return
        points = None
        if self._constrain is not None:
            points = self._constrain(terms.positions.flatten(0, 1)[rows])
        if is_trajectory:
            num_draws = 0
        self._keep(
            store,
            points=points,
            values=values[rows],
            weights=weights[rows],
            pairs=pairs[rows],
            is_draw=rows < num_draws,
        )

    def _keep(
        self,
        store: list[SignedMeasure],
        *,
        points: Tensor | None,
        values: Tensor,
        weights: Tensor,
        pairs: Tensor,
        is_draw: Tensor,
    ) -> None:
        """Append atoms to `store`, within the budget. Without `points`, the values are points."""
        if points is None:
            atoms = SignedMeasure(values, None, weights, pairs, is_draw)
        else:
            atoms = SignedMeasure(points, values, weights, pairs, is_draw)
        if self._num_kept < self._num_pairs:
            atoms = atoms.of_first(self._num_kept)
        store.append(atoms)
        self._bytes_left -= atoms.num_bytes
        while self._bytes_left < 0:
            self._free_memory()

    def _free_memory(self) -> None:
        """Drop the trajectories, or if they are gone already, the points of the last kept pairs."""
        if self._trajectory_atoms is not None:
            self._bytes_left += _num_bytes(self._trajectory_atoms)
            self._trajectory_atoms = None
            return
        assert self._point_atoms is not None
        self._bytes_left += _num_bytes(self._point_atoms)
        num_kept = int(self._num_kept * _FRACTION_STILL_KEPT)
        if num_kept == 0:
            self._point_atoms = None
            return
        self._num_kept = num_kept
        self._point_atoms = [part.of_first(num_kept) for part in self._point_atoms]
        self._bytes_left -= _num_bytes(self._point_atoms)


def _num_bytes(atoms: list[SignedMeasure]) -> int:
    return sum(part.num_bytes for part in atoms)
