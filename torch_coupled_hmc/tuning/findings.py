"""What the pilot gives reason to doubt, and why pairs may not have met, in plain words."""

from typing import Any

import torch
from torch import Tensor

from ..exceptions import ChainsDidNotMeet
from . import thresholds
from .chains.history import History
from .modes.stage import ModeSearch
from .options import KernelOptions
from .settings import Settings
from .warmup.stage import WarmUp


def doubts_about(
    modes: ModeSearch, about_rounding: list[str], is_hopeless: bool
) -> tuple[str, ...]:
    """Return the pilot's warnings. Any that follow from a worse trouble are left out."""
    warm = modes.warm_up
    if warm.improper_coordinate is not None:
        return (
            "The posterior is improper: its density does not fall as "
            f"{_label(warm, warm.improper_coordinate)} runs off, so it has no finite mass and no "
            "expectations. Give that site a proper prior.",
        )
    if is_hopeless and about_rounding:
        return tuple(about_rounding)
    return (*about_rounding, *_about_mixing(modes), *_about_modes(modes))


def _about_mixing(modes: ModeSearch) -> list[str]:
    warm = modes.warm_up
    if modes.landscape is None and warm.persistence > thresholds.STUCK_PERSISTENCE:
        return [
            f"The pilot chains disagree about {_label(warm, warm.slowest_coordinate)}: each stays "
            "near its own value during tuning, as a high r_hat would show. So the error bar may be "
            "too small. If the posterior has several modes, break the symmetry between them, "
            "reparameterise, or treat each on its own."
        ]
    if not warm.has_converged:
        return [
            "The pilot chains were still drifting when tuning ended, so the error bar may be "
            "too small. Check that the posterior is proper, or start nearer with initial_params."
        ]
    return []


def _about_modes(modes: ModeSearch) -> list[str]:
    doubts = []
    if modes.landscape is not None and modes.landscape.may_lack_modes:
        doubts.append(
            f"Tuning found {modes.landscape.jump.num_modes} modes, one of them only once, so "
            "there may be more, which the estimate and its error bar ignore. Compare runs with "
            "other seeds, or start chains in all modes with init."
        )
    if modes.site_with_unseen_mass is not None:
        doubts.append(
            f"Some likely values of site {modes.site_with_unseen_mass!r} lead to modes that the "
            "chains do not reach, such as narrow spikes, and it has too many combinations of "
            "values to fit a mode to each. The estimate and its error bar may ignore those modes. "
            "Write a spike and slab as the indicator times the slab's value, or use a continuous "
            "prior such as the horseshoe."
        )
    if modes.unreached is not None:
        doubts.append(_about_an_unreached_mode(modes.warm_up, modes.unreached))
    return doubts


def about_a_local_scale(label: str) -> str:
    """Return the warning that the chains miss a mode of this coordinate."""
    return (
        f"The scale {label} has another likely mode that the chains do not reach: its effect may "
        "be either about zero or about what the data say, with a barrier between. The estimate "
        "and its error bar ignore that mode. Widen the prior of the global scale, or write the "
        "effect in its centred form, as Normal(0, scale)."
    )


def _about_an_unreached_mode(warm: WarmUp, unreached: History) -> str:
    usual = warm.chart.to_own(warm.history.positions[-1])
    other = warm.chart.to_own(unreached.centres()[unreached.log_mass().argmax()])
    centre = usual.mean(0)
    index = int(((other - centre) / usual.std(0)).abs().argmax())
    return (
        "During tuning, a chain that started far out found another mode, with unconstrained "
        f"{_label(warm, index)} near {other[index]:.3g} instead of {centre[index]:.3g}. The "
        "estimate and its error bar may ignore it. Chains jump between modes only with "
        f"mode_jumps and adapt_step_size on, and between no more than {thresholds.MAX_MODES}."
    )


def _label(warm: WarmUp, coordinate: int) -> str:
    return warm.chart.potential.density.layout.label(coordinate)


def did_not_meet(
    times: Tensor,
    settings: Settings,
    options: KernelOptions,
    *,
    num_steps: int,
    num_gradients: int,
    cause: str = "",
    is_at_limit: bool = True,
    replicates: Any = None,
) -> ChainsDidNotMeet:
    """Return the error for pairs with these meeting times, after `num_steps` coupled steps.

    Args:
        cause: Sentences on why, if that is known.
        is_at_limit: Whether `num_steps` is max_steps. If not, the wait was given up.
        replicates: Those of a main run. Without them, the pairs were the pilot's.
    """
    met = times[times.isfinite()]
    pairs = "pilot pairs" if replicates is None else "pairs"
    if is_at_limit:
        when = f"max_steps = {num_steps} coupled steps"
    else:
        when = f"{num_steps} coupled steps, by when they were closing in too slowly or not at all"
    sentences = [
        f"{len(times) - len(met)} of {len(times)} {pairs} had not met after {when}, and leaving "
        "them out would bias the mean. (A pair is two coupled chains, which must become equal.)"
    ]
    if len(met):
        sentences.append(f"The slowest of the others met at step {met.max():.0f}.")
    if cause:
        sentences.append(cause)
    # The pilot's own warnings take the place of general advice.
    sentences += settings.warnings or [_general_advice(options)]
    if not settings.warnings and times.dtype is torch.float32:
        sentences.append(
            "A chain can also stick where float32 rounds badly: try dtype=torch.float64."
        )
    return ChainsDidNotMeet(" ".join(sentences), times, replicates, settings, num_gradients)


def _general_advice(options: KernelOptions) -> str:
    if options.adapt_step_size and options.adapts_metric:
        remedy = "reparameterise the model, and check that it is proper and has one mode"
    else:
        remedy = "change step_size and num_steps, or let them and the mass matrix be tuned"
    return f"Raise max_steps, or {remedy}."
