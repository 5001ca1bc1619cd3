"""Standard errors that allow for what the chains did not see, and the doubts that remain."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.estimator import standard_error, variance_terms
from ..estimation.outlook import Outlook, rounding_of
from ..estimation.tails import Tails
from ..potentials.layout import Layout
from .allowance import Exposure
from .heavy_tails import allow_for_heavy_tails
from .light_modes import allow_for_light_modes
from .rare_events import allow_for_rare_events
from .run_warnings import doubts_about_replicates
from .small_probabilities import allow_for_small_probabilities


class ErrorBars(NamedTuple):
    stderr: Tensor  # [p]
    variance_stderr: Tensor  # [p]
    doubts: list[str]
    variance_doubts: list[str]  # which leave the mean and its error alone


def error_bars(
    replicates: Tensor,
    spreads: Tensor,
    layout: Layout,
    outlook: Outlook,
    tails: Tails,
    exposure: Exposure,
) -> ErrorBars:
    """Return the errors of a function's mean and variance, from its `RunningSums` ``[R, p]``.

    Each is the spread between pairs, and in quadrature whatever that spread cannot show.
    """
    terms = variance_terms(replicates, spreads)
    mean, variance = moments = torch.stack([replicates.mean(0), terms.mean(0)])
    errors = torch.stack([standard_error(replicates), standard_error(terms)])
    varies = (outlook.steps > 0) | (variance.abs().sqrt() > rounding_of(mean, exposure.dtype))
    varies &= mean.isfinite()

    small = allow_for_small_probabilities(replicates, outlook, tails, exposure)
    is_suspect = varies & ~small.explains
    events = allow_for_rare_events(replicates, variance, is_suspect, layout, outlook, exposure)
    errors = errors.hypot(small.errors.maximum(events.errors))
    modes = allow_for_light_modes(moments, errors, varies, layout, outlook, exposure)
    is_suspect &= ~events.explains & ~modes.explains
    sample_sizes = variance / errors[0].square()
    heavy = allow_for_heavy_tails(is_suspect, sample_sizes, layout, outlook, tails)
    stderr, variance_stderr = errors.hypot(modes.errors).hypot(heavy.errors.where(varies, 0))
    uneven = doubts_about_replicates(replicates, layout, ~is_suspect)
    return ErrorBars(
        stderr,
        variance_stderr,
        [*events.doubts, *modes.doubts, *heavy.doubts, *uneven],
        [*modes.variance_doubts, *heavy.variance_doubts],
    )
