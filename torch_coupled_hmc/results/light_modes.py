"""Allow for a known mode that got fewer visits than its mass calls for."""

import math

import torch
from torch import Tensor

from ..estimation.estimator import standard_error
from ..estimation.outlook import Outlook
from ..potentials.layout import Layout
from .allowance import VARIANCE_ONLY, Allowance, Exposure, is_seen_by_few, named

_ADVISED_VISITS = 50
# Visits that move an estimate by this fraction of its error make up half of its sampling variance.
_DOMINANT = math.sqrt(1 / 2)


def allow_for_light_modes(
    moments: Tensor,
    errors: Tensor,
    varies: Tensor,
    layout: Layout,
    outlook: Outlook,
    exposure: Exposure,
) -> Allowance:
    """`moments` ``[2, p]`` are the mean and the variance, and `errors` their errors so far.

    A mode that would move no estimate by a standard error raises no doubt.
    """
    visits = exposure.mode_masses
    if visits is None or not len(outlook.masses):
        return Allowance(torch.zeros_like(errors), torch.zeros_like(varies), [], [])
    mean, variance = moments
    offsets = outlook.mode_means - mean
    # [2, M, p]: the change in each moment, for a unit of mass that is moved to each mode.
    effects = torch.stack([offsets, offsets.square() + outlook.mode_variances - variance])
    effects = effects.nan_to_num(0, 0, 0) * varies
    seen = visits.mean(0)
    is_seldom = is_seen_by_few(visits)
    missed = ((outlook.masses - seen) * is_seldom)[:, None] * effects
    # Too few visits make the error too small as well, by the root of the same factor.
    shortfalls = (outlook.masses / seen - 1).nan_to_num(0, 0, 0).clamp(min=0) * ~is_seldom
    understated = (shortfalls * standard_error(visits).square()) @ effects.square()
    allowed = (missed.sum(1).square() + understated).sqrt()

    stakes = missed.abs().maximum(((seen * is_seldom)[:, None] * effects).abs() / _DOMINANT)
    matters = stakes.sum(1) > errors
    for moment in range(2):
        if matters[moment].any():
            mode = int(stakes[moment][:, matters[moment]][:, 0].argmax())
            doubt = _doubt(mode, named(matters[moment], layout), outlook, exposure)
            doubts = ([], [f"{VARIANCE_ONLY}. {doubt}"]) if moment else ([doubt], [])
            return Allowance(allowed, matters[0], *doubts)
    return Allowance(allowed, matters[0], [], [])


def _doubt(mode: int, affected: str, outlook: Outlook, exposure: Exposure) -> str:
    mass = float(outlook.masses[mode])
    place = f" near {exposure.places[mode]}" if exposure.places else ""
    target = f", to about {_ADVISED_VISITS / mass:.0e} draws in all" if mass else ""
    return (
        f"The mode{place}, with a mass of about {mass:.1g}, was seldom or never visited, but it "
        f"matters to {affected}, so the standard error is only rough. Run more pairs or raise "
        f"m{target}."
    )
