"""Run a batch of pairs, and collect all that a result is made from."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..trees import map_tensors
from .averaging import Averager
from .bounds import Separations
from .landmarks import Landmarks
from .measure import SignedMeasure, concatenate
from .outlook import Outlook
from .pairs import LaggedPairs, Moment

# Arbitrary: the number of pairs whose last position is kept in `Estimates.ends`.
NUM_ENDS = 64


class Estimates(NamedTuple):
    """What a batch of R pairs, or a whole run, found out about an h with p coordinates."""

    replicates: Tensor  # [R, p], float64, NaN for a pair that did not meet
    spreads: Tensor  # [R, p], see RunningSums
    meeting_times: Tensor
    separations: Separations
    measure: SignedMeasure | None
    num_gradients: int
    num_transitions: int
    num_divergences: int
    doubts: Sequence[str] = ()
    mode_masses: Tensor | None = None  # [R, M], each pair's estimate
    ends: Tensor | None = None  # unconstrained X_m of the first pairs, if the pilot gave no starts
    # Only a whole run has these, and none from before format 4.
    landmarks: Landmarks | None = None  # constrained, and kept with the measure
    outlook: Outlook | None = None  # of h

    @property
    def kept_measure(self) -> SignedMeasure:
        """Return the measure, or raise `RuntimeError` if the run kept no draws."""
        if self.measure is None:
            raise RuntimeError(
                "This run kept no draws, as those of two pairs would exceed max_draw_bytes; its "
                "mean, stderr and variance are unaffected. Run again with a larger max_draw_bytes, "
                "or pass the function you need as h. settings=result.settings skips the tuning."
            )
        return self.measure

    def to(self, device: torch.device) -> "Estimates":
        return map_tensors(lambda tensor: tensor.to(device), self)

    def to_record(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Estimates":
        """Return the estimates in a stored record, whose named tuples have become lists."""
        measure = SignedMeasure(*record["measure"]) if record["measure"] else None
        separations = Separations(*record["separations"])
        landmarks = Landmarks(*record["landmarks"]) if record.get("landmarks") else None
        outlook = Outlook(*record["outlook"]) if record.get("outlook") else None
        return cls(**record)._replace(
            separations=separations, measure=measure, landmarks=landmarks, outlook=outlook
        )


def collect(
    pairs: LaggedPairs,
    averager: Averager | None,
    report: Callable[[Moment], object],
    to_own: Callable[[Tensor], Tensor],
) -> Estimates:
    """Run the pairs to their end, and return their estimates.

    Without an averager there are only meeting times. The caller counts the gradients.
    `to_own` gives positions in the model's own coordinates, in which distances are measured.
    """
    separations: list[Separations] = []
    for moment in pairs:
        if averager is not None:
            averager.add(moment)
        is_first = not separations  # always recorded, so that there is something to concatenate
        if is_first or (averager is not None and moment.pairing.has_followers):
            in_own_coordinates = moment._replace(position=to_own(moment.position))
            separations.append(Separations.at(in_own_coordinates))
        report(moment)

    is_unmet = pairs.meeting_times.isinf()[:, None]
    if averager is None:
        no_columns = is_unmet[:, :0].double()
        replicates = no_columns
        spreads = no_columns
        measure = None
    else:
        replicates = averager.sums.replicates.masked_fill(is_unmet, torch.nan)
        spreads = averager.sums.spreads
        measure = averager.measure()
    return Estimates(
        replicates=replicates,
        spreads=spreads,
        meeting_times=pairs.meeting_times,
        separations=concatenate(separations),
        measure=measure,
        num_gradients=0,
        num_transitions=pairs.num_transitions,
        num_divergences=int(pairs.num_divergences),
    )


def merge(parts: Sequence[Estimates]) -> Estimates:
    """Return the estimates of all the batches, with their pairs renumbered in order.

    Draws are kept up to the first pair that has none.
    """
    separations = []
    measures = []
    offset = 0
    num_kept = 0
    for part in parts:
        separations.append(part.separations._replace(pairs=part.separations.pairs + offset))
        if part.measure is not None and num_kept == offset:
            num_kept += part.measure.num_pairs
            measures.append(part.measure._replace(pairs=part.measure.pairs + offset))
        offset += len(part.meeting_times)
    doubts = [doubt for part in parts for doubt in part.doubts]
    masses = [part.mode_masses for part in parts if part.mode_masses is not None]
    ends = [part.ends for part in parts if part.ends is not None]
    return Estimates(
        replicates=torch.cat([part.replicates for part in parts]),
        spreads=torch.cat([part.spreads for part in parts]),
        meeting_times=torch.cat([part.meeting_times for part in parts]),
        separations=concatenate(separations),
        measure=concatenate(measures) if num_kept > 1 else None,  # an error bar needs two pairs
        num_gradients=sum(part.num_gradients for part in parts),
        num_transitions=sum(part.num_transitions for part in parts),
        num_divergences=sum(part.num_divergences for part in parts),
        doubts=list(dict.fromkeys(doubts)),
        mode_masses=torch.cat(masses) if masses else None,
        ends=torch.cat(ends)[:NUM_ENDS] if ends else None,
    )
