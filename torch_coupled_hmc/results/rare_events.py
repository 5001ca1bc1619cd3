"""Allow for a function that can leave its usual value, but did so in few pairs or none."""

import torch
from torch import Tensor

from ..estimation.outlook import Outlook
from ..potentials.layout import Layout
from .allowance import ENOUGH_SIGHTINGS, Allowance, Exposure, effective_count, named

# Sums in float64 differ by this fraction from pair to pair, even where the function is constant.
_SUMMING_NOISE = 1e-12


def rarely_changed(replicates: Tensor, steps: Tensor | float) -> tuple[Tensor, Tensor]:
    """Return where most pairs saw one value and few saw any other, and how many did, ``[p]``.

    `steps` are the sizes of the changes that are expected.
    """
    usual = replicates.median(0).values
    offsets = (replicates - usual).abs()
    offsets = offsets.masked_fill(offsets <= _SUMMING_NOISE * (usual.abs() + steps), 0)
    sightings = offsets.count_nonzero(0)
    # A sighting at a point of little weight on a trajectory counts for little.
    is_rare = (2 * sightings <= len(offsets)) & (effective_count(offsets) < ENOUGH_SIGHTINGS)
    # The median is some pair's value, so it is a usual one only if another pair shares it.
    return is_rare & (sightings < len(offsets) - 1), sightings


def allow_for_rare_events(
    replicates: Tensor,
    variance: Tensor,
    varies: Tensor,
    layout: Layout,
    outlook: Outlook,
    exposure: Exposure,
) -> Allowance:
    """The allowance is the size of the change, times the error of an unseen probability."""
    is_rare, sightings = rarely_changed(replicates, outlook.steps)
    is_rare &= varies
    offsets = replicates - replicates.median(0).values
    # For an indicator this is the height of its step, whatever the weights.
    seen = (variance + offsets.mean(0).square()) / offsets.abs().mean(0)
    steps = outlook.steps.maximum(seen.nan_to_num(0, 0, 0) * (sightings > 0)).where(is_rare, 0)
    errors = torch.stack([steps, steps.square()]) * exposure.unseen_probability
    if not is_rare.any():
        return Allowance(errors, is_rare, [], [])
    count = int(sightings[is_rare][0])
    witnesses = f"only {count} of the {len(replicates):,} pairs" if count else "no pair"
    doubt = (
        f"{named(is_rare, layout)} depends on a rare event: it can leave its usual value, but "
        f"{witnesses} saw it do so. Its standard error is only a rough bound. To see the event "
        "more often, ask for a smaller precision or more pairs; or average its conditional "
        "probability."
    )
    return Allowance(errors, is_rare, [doubt], [])
