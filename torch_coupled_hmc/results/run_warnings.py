"""Signs, in a finished run, that its error bar should not be trusted."""

import torch
from torch import Tensor

from ..potentials.layout import Layout

_TOLERATED_DIVERGENCE_RATE = 1e-3
# At the tolerated rate, one run in a thousand has a count that is taken for more than chance.
_CHANCE = 1e-3
_TOLERATED_STANDARD_ERRORS = 6


def doubts_about_divergences(count: int, num_transitions: int) -> list[str]:
    tolerated = _TOLERATED_DIVERGENCE_RATE * num_transitions
    if count <= tolerated:
        return []
    # The chance of so many or more, from a Poisson distribution.
    arguments = torch.tensor([count, tolerated], dtype=torch.float64, device="cpu")
    if torch.special.gammainc(*arguments) > _CHANCE:
        return []
    return [
        f"{count} trajectories ({count / num_transitions:.2%}) were divergent. The chains may "
        "seldom enter where that happens, which the error bar would not show. Raise "
        "target_accept_prob or lower step_size, or reparameterise (non-centred scales, "
        "constraints in place of infinite walls)."
    ]


def dominated_by_few(replicates: Tensor) -> tuple[Tensor, Tensor]:
    """Return where a few pairs dominate the variance, and their effective number, ``[p]``."""
    # Kish's effective count of the squared errors: a third of the pairs, if they are Gaussian.
    errors = replicates - replicates.mean(0)
    squares = (errors / errors.abs().amax(0)).square()
    num_effective = (squares.sum(0).square() / squares.square().sum(0)).nan_to_num(len(errors))
    is_constant = errors.abs().amax(0) <= 1e-12 * replicates.abs().amax(0)
    return ~is_constant & (num_effective < min(len(errors) / 20, 8)), num_effective


def doubts_about_replicates(replicates: Tensor, layout: Layout, is_explained: Tensor) -> list[str]:
    """`is_explained` marks the coordinates whose uneven errors have a cause that is known."""
    doubts = []
    is_finite = replicates.isfinite().all(0)
    if not is_finite.all():
        doubts.append(
            f"The estimate of {layout.label(int((~is_finite).nonzero()[0]))} is not finite, "
            "because the function averaged is NaN or infinite at a point that the chains visited. "
            "Define it on the whole support."
        )
    is_uneven, num_effective = dominated_by_few(replicates)
    is_uneven &= ~is_explained
    if is_uneven.any():
        fewest, index = num_effective.where(is_uneven, torch.inf).min(0)
        doubts.append(
            f"A few pairs (about {float(fewest):.0f} of {len(replicates)}) dominate the variance "
            f"of {layout.label(int(index))}, so its standard error is itself uncertain. Raise k "
            "and lag above the longest meeting time, or run more pairs; and check for several "
            "modes or tails too heavy for a variance."
        )
    return doubts


def doubts_about_joining(earlier: Tensor, added: Tensor, layout: Layout) -> list[str]:
    """A last guard for `extend`, against a difference that no comparison of functions saw."""
    if min(len(earlier), len(added)) < 8:
        return []
    variance = earlier.var(0).maximum(added.var(0)) * (1 / len(earlier) + 1 / len(added))
    gap = (earlier.mean(0) - added.mean(0)).abs() - 1e-6 * earlier.mean(0).abs()
    score, index = (gap / variance.sqrt()).nan_to_num(0).max(0)
    if score < _TOLERATED_STANDARD_ERRORS:
        return []
    return [
        f"The added pairs disagree with the earlier ones about {layout.label(int(index))}, so the "
        "model, its data or h may have changed in between. Run afresh."
    ]
