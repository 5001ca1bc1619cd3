"""Size a run for a precision, from chains of the pilot's own.

The size is fixed before the run, since stopping when the error looks small would bias the mean.
"""

import math
from collections.abc import Callable, Iterable
from itertools import islice

import torch
from torch import Tensor

from ..estimation.averaging import Averager, Averaging, Observe
from ..estimation.estimator import Window
from ..estimation.pairs import Moment
from .settings import Settings
from .window import usual_horizon

MAX_CHAINS = 1024
_MIN_PAIRS, _USUAL_PAIRS = 32, 48
_MIN_LENGTH, _MAX_LENGTH = 16, 96
# The worst of many noisy variances is too large, so a long run is measured again, on more chains.
_SHARE_OF_A_LONG_RUN = 0.1


def steps_needed(
    precision: float,
    settings: Settings,
    run_alone: Callable[[int, int], Iterable[Moment]],
    h: Observe,
    uses_trajectory: bool,
    num_chains: int,
    max_chains: int,
    spare_gradients: int,
) -> float:
    """To be averaged, over all pairs. `run_alone` takes a number of chains and of steps."""
    k, lag = settings.k or 0, settings.lag or 1
    burn_in = max(k, lag) if settings.starts is None else 2
    length = min(max(lag, _MIN_LENGTH), _MAX_LENGTH)  # in which a chain forgets its past
    averaging = Averaging(Window(burn_in, burn_in + length - 1, 1), uses_trajectory, False, 0)

    def measure(count: int) -> float:
        moments = islice(run_alone(count, averaging.window.m), averaging.window.m + 1)
        share = _worst_share(moments, averaging, h, count)
        # A short average misses the tail of the autocorrelation, by about its own share.
        return (1 + share) * length * share / precision**2

    num_chains = max(num_chains, min(spare_gradients // (length * settings.num_steps), max_chains))
    needed = measure(num_chains)
    more = int(min(_SHARE_OF_A_LONG_RUN * needed / length, max_chains))
    return measure(more) if more > 2 * num_chains else needed


def _worst_share(moments: Iterable[Moment], averaging: Averaging, h: Observe, count: int) -> float:
    """The variance of a chain's average over the posterior's, for h and its centred square."""
    centre: list[Tensor] = []

    def with_squares(points: Tensor) -> Tensor:
        values = h(points).double()
        return torch.cat([values, (values - centre[0]).square()], 1)

    averager = Averager(averaging, count, with_squares, None)
    for moment in moments:
        if moment.time in (0, averaging.window.k):
            centre[:] = [h(moment.position).double().nanmean(0)]
        averager.add(moment)
    between = averager.sums.replicates.var(0)
    shares = (between / (between + averager.sums.spreads.mean(0))).nan_to_num(0, 0, 0)
    return float(shares.max().clamp(max=1)) or 1 / averaging.window.length


def size_for(
    steps: float, settings: Settings, num_pairs: int | None, m: int | None, usual_pairs: int
) -> tuple[int, int]:
    """The number of pairs and the horizon, whichever is not given."""
    k, lag = settings.k or 0, settings.lag or 1
    if m is None:
        length = math.ceil(steps / (num_pairs or max(usual_pairs, _USUAL_PAIRS)))
        longest = math.inf if num_pairs else usual_horizon(max(k, lag)) - k + 1
        m = k - 1 + int(max(min(length, longest), 1 if num_pairs else 2))
    return num_pairs or max(_MIN_PAIRS, math.ceil(steps / (m - k + 1))), m
