"""How many chains share the samples of a run that nobody watches, and how each is warmed up.

The samples are one block from each chain in turn. Blocks are independent, so the autocorrelations
of that series are those of its own mean, and Pyro's `n_eff` and `r_hat` keep their meaning.
"""

import math
from typing import NamedTuple

from ..tuning.comparison import slow_meeting_time

# Arbitrary. With the companion, so many chains fill the lanes of eight threads.
_MAX_CHAINS = 63
# Arbitrary. A pair meets in several autocorrelation times, so such a block spans a dozen or more.
_MEETING_TIMES_IN_A_BLOCK = 4
_MIN_BLOCK = 100
# Arbitrary. By then nearly every pair has met, even from the two ends of the posterior.
_MEETING_TIMES_IN_A_BURN_IN = 3
# Arbitrary: the shortest block, and warm-up, of chains whose mixing the pilot could not measure.
_MIN_BLOCK_IN_DOUBT = 500
# Arbitrary.
_MAX_STEPS_PER_DRAW = 8


class Blocks(NamedTuple):
    """The plan for a run.

    Attributes:
        length: The draws of one block. If memory is short, the chains give several blocks each.
        burn_in: The steps that each chain takes before its first draw.
        starts_apart: Whether chains start at different draws of the pilot, or else at one point.
        steps_per_draw: More than 1 where chains mix slowly, as NUTS would build deeper trees.
    """

    num_chains: int
    length: int
    burn_in: int
    starts_apart: bool
    steps_per_draw: int = 1


def plan_blocks(
    num_draws: int,
    warmup_steps: int,
    meeting_time: float | None,
    dimension: int | None,
    may_share: bool,
) -> Blocks:
    """Return the plan for so many draws at once.

    Args:
        meeting_time: That of the pilot's pairs, if most met and nothing was in doubt. Without it,
            each chain takes the whole warm-up, from where a single chain would have started.
        dimension: The posterior's, or None if each draw must be a single step.
        may_share: Whether there may be several chains.
    """
    steps_per_draw = 1
    if meeting_time is None:
        shortest = _MIN_BLOCK_IN_DOUBT
        burn_in = warmup_steps
        may_share = may_share and warmup_steps >= _MIN_BLOCK_IN_DOUBT
    else:
        if dimension is not None:
            # At a well-tuned Gaussian's pace, each step gives about half an effective draw.
            quick = slow_meeting_time(dimension) / 2
            steps_per_draw = min(math.ceil(meeting_time / quick), _MAX_STEPS_PER_DRAW)
        steps_in_a_block = _MEETING_TIMES_IN_A_BLOCK * meeting_time
        shortest = max(_MIN_BLOCK, math.ceil(steps_in_a_block / steps_per_draw))
        burn_in = math.ceil(_MEETING_TIMES_IN_A_BURN_IN * meeting_time)
    most = min(_MAX_CHAINS, num_draws // shortest) if may_share else 1
    # With the companion, the rows are a power of two, which threads can share evenly.
    num_chains = max(1, 2 ** int(math.log2(most + 1)) - 1)
    starts_apart = meeting_time is not None and num_chains > 1
    length = math.ceil(num_draws / num_chains)
    return Blocks(num_chains, length, burn_in, starts_apart, steps_per_draw)
