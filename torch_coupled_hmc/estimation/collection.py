"""Run a batch of pairs, and collect all that a result is made from."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .bounds import Separations
from .estimator import RunningSums, Terms, Window, terms_at
from .measure import SignedMeasure
from .pairs import LaggedPairs, Moment

Observe = Callable[[Tensor], Tensor]
# Small enough for the temporaries of a slice of the pairs to stay in a processor's cache.
_SLICE_ELEMENTS = 2**18


class Estimates(NamedTuple):
    replicates: Tensor  # [R, p], float64, NaN for a pair that did not meet
    spreads: Tensor  # [R, p], see RunningSums
    meeting_times: Tensor
    separations: Separations
    measure: SignedMeasure | None
    num_gradients: int
    num_transitions: int
    num_divergences: int

    def to(self, device: torch.device) -> "Estimates":
        return tree_map_only(Tensor, lambda tensor: tensor.to(device), self)

    def to_record(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Estimates":
        measure = record["measure"] and SignedMeasure(*record["measure"])
        separations = Separations(*record["separations"])
        return cls(**record | {"separations": separations, "measure": measure})


class Averaging(NamedTuple):
    """What to average, and how much to keep of the signed measure."""

    window: Window
    uses_trajectory: bool
    keeps_trajectories: bool
    draw_bytes_per_pair: float


class Collector:
    """Follows `num_pairs` pairs. `constrain` is None where `h` is the constrained point itself.

    When the memory for draws runs out, it gives up the trajectories first, and then the points.
    """

    def __init__(
        self, averaging: Averaging, num_pairs: int, h: Observe, constrain: Observe | None
    ) -> None:
        self._averaging, self._num_pairs = averaging, num_pairs
        self._h, self._constrain = h, constrain
        self._bytes_left = averaging.draw_bytes_per_pair * num_pairs
        # Keyed by whether they are the trajectory estimator's atoms.
        self._atoms: dict[bool, list[SignedMeasure]] = {False: []} if self._bytes_left else {}
        if averaging.keeps_trajectories:
            self._atoms[True] = []

    def add(self, moment: Moment) -> None:
        window, uses_trajectory = self._averaging[:2]
        if moment.time in (0, window.k):
            self._centre(moment)
        num_draws = moment.pairing.num_free * (window.k <= moment.time <= window.m)
        for terms in terms_at(moment, window, uses_trajectory):
            size = max(1, _SLICE_ELEMENTS // (len(terms.weights) * self._width))
            for start in range(0, len(terms.pairs), size):
                rows = slice(start, start + size)
                part = Terms(terms.positions[:, rows], terms.weights[:, rows], terms.pairs[rows])
                values = self._h(part.positions.flatten(0, 1))
                self.sums.add(values.unflatten(0, part.weights.shape), part.weights, part.pairs)
                self._keep(uses_trajectory, part, values, num_draws - start)
        if uses_trajectory and self._atoms:
            for terms in terms_at(moment, window, uses_trajectory=False):
                self._keep(False, terms, self._h(terms.positions[0]), num_draws)

    def _centre(self, moment: Moment) -> None:
        """Nothing has been added yet. Pairs that were given up on before time k are missing."""
        rows = slice(moment.pairing.num_free)
        values = self._h(moment.position[rows])
        self._width = max(values.shape[1], moment.position.shape[1])
        centres = values.new_zeros(self._num_pairs, values.shape[1])
        self.sums = RunningSums(centres.index_copy_(0, moment.pairs[rows], values))

    def _keep(self, is_trajectory: bool, terms: Terms, values: Tensor, num_draws: int) -> None:
        if is_trajectory not in self._atoms:
            return
        weights, pairs = terms.weights.flatten(), terms.pairs.expand_as(terms.weights).flatten()
        rows = weights.nonzero()[:, 0]
        if not len(rows):
            return
        points, h_values = values[rows], None
        if self._constrain is not None:
            points, h_values = self._constrain(terms.positions.flatten(0, 1)[rows]), points
        is_draw = rows < (0 if is_trajectory else num_draws)
        atoms = SignedMeasure(points, h_values, weights[rows], pairs[rows], is_draw)
        self._atoms[is_trajectory].append(atoms)
        self._bytes_left -= atoms.num_bytes
        while self._bytes_left < 0:
            self._bytes_left += sum(part.num_bytes for part in self._atoms.popitem()[1])

    def measure(self) -> SignedMeasure | None:
        atoms = self._atoms.get(False, [])
        if True in self._atoms:
            # The chain's own points stay, without weight, for whoever wants plain draws.
            draws = [tree_map_only(Tensor, itemgetter(part.is_draw), part) for part in atoms]
            atoms = [
                *(part._replace(weights=0 * part.weights) for part in draws),
                *self._atoms[True],
            ]
        return _concatenate(atoms) if atoms else None


def collect(
    pairs: LaggedPairs, collector: Collector | None, report: Callable[[Moment], object]
) -> Estimates:
    """Without a collector there are only meeting times. The caller counts the gradients."""
    separations: list[Separations] = []
    for moment in pairs:
        if collector is not None:
            collector.add(moment)
        if not separations or (collector is not None and moment.pairing.has_followers):
            separations.append(Separations.at(moment))
        report(moment)
    is_unmet = pairs.meeting_times.isinf()[:, None]
    replicates = spreads = is_unmet[:, :0].double()
    if collector is not None:
        replicates = collector.sums.replicates.masked_fill(is_unmet, torch.nan)
        spreads = collector.sums.spreads
    return Estimates(
        replicates,
        spreads,
        pairs.meeting_times,
        _concatenate(separations),
        None if collector is None else collector.measure(),
        0,
        pairs.num_transitions,
        int(pairs.num_divergences),
    )


def merge(parts: Sequence[Estimates]) -> Estimates:
    """One after another, renumbering the pairs."""
    separations, measures, offset = [], [], 0
    for part in parts:
        separations.append(part.separations._replace(pairs=part.separations.pairs + offset))
        if part.measure is not None:
            measures.append(part.measure._replace(pairs=part.measure.pairs + offset))
        offset += len(part.meeting_times)
    return Estimates(
        torch.cat([part.replicates for part in parts]),
        torch.cat([part.spreads for part in parts]),
        torch.cat([part.meeting_times for part in parts]),
        _concatenate(separations),
        _concatenate(measures) if len(measures) == len(parts) else None,
        sum(part.num_gradients for part in parts),
        sum(part.num_transitions for part in parts),
        sum(part.num_divergences for part in parts),
    )


def _concatenate(records: Sequence[Any]) -> Any:
    columns = zip(*records)
    return type(records[0])(*(None if each[0] is None else torch.cat(each) for each in columns))
