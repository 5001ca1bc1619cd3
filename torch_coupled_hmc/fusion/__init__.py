"""Compile a transition, or a part of it, along with the model.

`levels` decides how much. A whole transition is `pure`, and runs `in_lanes` or `by_inductor`.
"""

from .levels import (
    Fusion,
    dynamics_at,
    for_many_steps,
    for_run,
    for_short_run,
    may_fuse,
    step_at,
)

__all__ = [
    "Fusion",
    "dynamics_at",
    "for_many_steps",
    "for_run",
    "for_short_run",
    "may_fuse",
    "step_at",
]
