"""Allow for a function that can leave its usual value, but did so in few pairs or none."""

import torch
from torch import Tensor

from ..estimation.outlook import Outlook
from ..medians import median
from ..potentials.layout import Layout
from .allowance import ENOUGH_SIGHTINGS, Allowance, Exposure, effective_count, named

# Arbitrary: a bound on the fraction by which float64 sums of a constant differ from pair to pair.
_SUMMING_ERROR = 1e-12


def rarely_changed(replicates: Tensor, steps: Tensor | float) -> tuple[Tensor, Tensor]:
    """Return where most pairs saw one value and few saw any other, and how many did, ``[p]``.

    `steps` are the sizes of the changes that are expected.
    """
    num_pairs = len(replicates)
    usual = median(replicates)
    offsets = (replicates - usual).abs()
    rounding = _SUMMING_ERROR * (usual.abs() + steps)
    offsets = offsets.masked_fill(offsets <= rounding, 0)
    sightings = offsets.count_nonzero(0)
    is_mostly_usual = 2 * sightings <= num_pairs
    # A sighting at a point of little weight on a trajectory counts for little.
    has_few_sightings = effective_count(offsets) < ENOUGH_SIGHTINGS
    # The median is some pair's value, so it is a usual one only if another pair shares it.
    is_median_repeated = sightings < num_pairs - 1
    return is_mostly_usual & has_few_sightings & is_median_repeated, sightings


def allow_for_rare_events(
    replicates: Tensor,
    variance: Tensor,
    varies: Tensor,
    layout: Layout,
    outlook: Outlook,
    exposure: Exposure,
) -> Allowance:
    """Return the allowance: the size of the change, times the error of an unseen probability."""
    is_rare, sightings = rarely_changed(replicates, outlook.steps)
    is_rare &= varies
    offsets = replicates - median(replicates)
    # For an indicator this is the height of its step, whatever the weights.
    seen_steps = (variance + offsets.mean(0).square()) / offsets.abs().mean(0)
    seen_steps = seen_steps.nan_to_num(0, 0, 0) * (sightings > 0)
    steps = outlook.steps.maximum(seen_steps).where(is_rare, 0)
    errors = torch.stack([steps, steps.square()]) * exposure.unseen_probability
    doubts = []
    if is_rare.any():
        count = int(sightings[is_rare][0])
        witnesses = f"only {count} of the {len(replicates):,} pairs" if count else "no pair"
        doubts.append(
            f"{named(is_rare, layout)} depends on a rare event: it can leave its usual value, but "
            f"{witnesses} saw it do so. Its standard error is only a rough bound. To see the event "
            "more often, ask for a smaller precision or more pairs; or average its conditional "
            "probability."
        )
    return Allowance(errors=errors, explains=is_rare, doubts=doubts, variance_doubts=[])
