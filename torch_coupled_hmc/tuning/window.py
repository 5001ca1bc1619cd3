"""Choose the burn-in k, the horizon m and the lag from the pilot's meeting times."""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from .settings import Settings


def with_window(
    settings: Settings,
    k: int | None,
    m: int | None,
    lag: int | None,
    meeting_times: Callable[[], Tensor],
) -> Settings:
    """What is given comes first, then what `settings` hold, and only then the pilot."""
    k, m = settings.k if k is None else k, settings.m if m is None else m
    lag = lag or settings.lag
    if k is None or m is None or lag is None:
        usual = math.ceil(meeting_times().quantile(0.99))
        k = k if k is not None else usual if m is None else min(usual, m // 2)
        m = m if m is not None else _usual_horizon(max(k, usual))
        lag = lag or usual
    if k > m:
        raise ValueError(f"k = {k} exceeds m = {m}, one of them from settings. Give both.")
    return replace(settings, k=k, m=m, lag=lag)


def _usual_horizon(burn_in: int) -> int:
    """Ten burn-ins make their cost small. Where they are long, five keep the wait bearable."""
    return max(5 * burn_in, min(10 * burn_in, 300))
