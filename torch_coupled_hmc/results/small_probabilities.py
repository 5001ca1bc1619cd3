"""Allow for a probability whose mean rests on a few draws, as that of a clear-cut label does.

Such a probability looks like a rare event or a heavy tail. But it is bounded, and so is the part
that the chains missed. A wider error bar is therefore enough, and no warning is needed.
"""

import torch
from torch import Tensor

from ..estimation.outlook import Outlook
from ..estimation.tails import SHAPE_FOR_VARIANCE, Tails
from ..medians import median
from .allowance import ENOUGH_SIGHTINGS, Allowance, Exposure, is_seen_by_few
from .rare_events import rarely_changed
from .run_warnings import dominated_by_few


def allow_for_small_probabilities(
    replicates: Tensor, outlook: Outlook, tails: Tails, exposure: Exposure
) -> Allowance:
    """Return the allowance: the probability's range, times the error of an unseen probability."""
    ranges = outlook.probability_ranges
    has_few_sightings = is_seen_by_few(replicates - median(replicates))
    is_rare, _ = rarely_changed(replicates, outlook.steps)
    is_dominated, _ = dominated_by_few(replicates)
    looks_heavy_tailed = tails.least_shapes > SHAPE_FOR_VARIANCE
    is_uneven = has_few_sightings | is_rare | is_dominated | looks_heavy_tailed
    is_uneven &= ranges > 0
    errors = torch.stack([ranges, ranges.square()]) * is_uneven * exposure.unseen_probability
    # Farther from 0 and 1, uneven replicates have some other cause, such as a late meeting.
    mean = replicates.mean(0)
    is_extreme = mean.minimum(1 - mean) < ENOUGH_SIGHTINGS / exposure.num_independent
    return Allowance(errors=errors, explains=is_uneven & is_extreme, doubts=[], variance_doubts=[])
