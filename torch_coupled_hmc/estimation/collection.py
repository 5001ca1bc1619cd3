"""Run a batch of pairs, and collect all that a result is made from."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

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
    """What to average and to keep.

    Attributes:
        keeps: The atoms of the signed measure: the estimator's own terms, those of the point
            estimator in place of the trajectory estimator's, or none.
    """

    window: Window
    uses_trajectory: bool
    keeps: Literal["terms", "points", "nothing"]
    draw_bytes_per_pair: float


class Collector:
    """Follows `num_pairs` pairs. `constrain` is None where `h` is the constrained point itself."""

    def __init__(
        self, averaging: Averaging, num_pairs: int, h: Observe, constrain: Observe | None
    ) -> None:
        self._averaging, self._num_pairs = averaging, num_pairs
        self._h, self._constrain = h, constrain
        self._atoms: list[SignedMeasure] | None = None if averaging.keeps == "nothing" else []
        self._bytes_left = averaging.draw_bytes_per_pair * num_pairs

    def add(self, moment: Moment) -> None:
        window, uses_trajectory, keeps, _ = self._averaging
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
                if keeps == "terms":
                    self._keep(part, values, 0 if uses_trajectory else num_draws - start)
        if uses_trajectory and self._atoms is not None:
            for terms in terms_at(moment, window, uses_trajectory=False):
                part = terms._replace(weights=terms.weights * (keeps == "points"))
                self._keep(part, self._h(terms.positions[0]), num_draws)

    def _centre(self, moment: Moment) -> None:
        """Nothing has been added yet. Pairs that were given up on before time k are missing."""
        rows = slice(moment.pairing.num_free)
        values = self._h(moment.position[rows])
        self._width = max(values.shape[1], moment.position.shape[1])
        centres = values.new_zeros(self._num_pairs, values.shape[1])
        self.sums = RunningSums(centres.index_copy_(0, moment.pairs[rows], values))

    def _keep(self, terms: Terms, values: Tensor, num_draws: int) -> None:
        if self._atoms is None:
            return
        weights, pairs = terms.weights.flatten(), terms.pairs.expand_as(terms.weights).flatten()
        is_draw = torch.arange(len(pairs), device=pairs.device) < num_draws
        rows = (is_draw | (weights != 0)).nonzero()[:, 0]
        if not len(rows):
            return
        parts = [values[rows], None]
        if self._constrain is not None:
            parts = [self._constrain(terms.positions.flatten(0, 1)[rows]), values[rows]]
        atoms = SignedMeasure(*parts, weights[rows], pairs[rows], is_draw[rows])  # type: ignore
        self._atoms.append(atoms)
        self._bytes_left -= atoms.num_bytes
        if self._bytes_left < 0:
            self._atoms = None

    def measure(self) -> SignedMeasure | None:
        return _concatenate(self._atoms) if self._atoms else None


def collect(
    pairs: LaggedPairs, collector: Collector | None, report: Callable[[Moment], object]
) -> Estimates:
    """Without a collector there are only meeting times. The caller counts the gradients."""
    separations = []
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
        collector and collector.measure(),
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
