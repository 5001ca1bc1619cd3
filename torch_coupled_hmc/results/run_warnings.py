"""Signs, in a finished run, that its error bar should not be trusted."""

from torch import Tensor

from ..estimation.collection import Estimates
from ..potentials.layout import Layout

_TOLERATED_DIVERGENCE_RATE = 1e-3
_TOLERATED_STANDARD_ERRORS = 6


def doubts_about_run(estimates: Estimates, layout: Layout) -> list[str]:
    doubts = [*estimates.doubts, *doubts_about_replicates(estimates.replicates, layout)]
    rate = estimates.num_divergences / estimates.num_transitions
    if rate > _TOLERATED_DIVERGENCE_RATE:
        doubts.append(
            f"{estimates.num_divergences} trajectories ({rate:.2%}) were divergent. The chains may "
            "seldom enter where that happens, which the error bar would not show. Raise "
            "target_accept_prob or lower step_size, or reparameterise (non-centred scales, "
            "constraints in place of infinite walls)."
        )
    return doubts


def doubts_about_replicates(replicates: Tensor, layout: Layout) -> list[str]:
    doubts = []
    is_finite = replicates.isfinite().all(0)
    if not is_finite.all():
        doubts.append(
            f"The estimate of {layout.label(int((~is_finite).nonzero()[0]))} is not finite, "
            "because the function averaged is NaN or infinite at a point that the chains visited. "
            "Define it on the whole support."
        )
    # Kish's effective count of the squared errors: a third of the pairs, if they are Gaussian.
    errors = replicates - replicates.mean(0)
    squares = (errors / errors.abs().amax(0)).square()
    num_effective = (squares.sum(0).square() / squares.square().sum(0)).nan_to_num(len(errors))
    is_constant = errors.abs().amax(0) <= 1e-12 * replicates.abs().amax(0)
    fewest, index = num_effective.masked_fill(is_constant, len(errors)).min(0)
    if fewest < min(len(errors) / 20, 8):
        doubts.append(
            f"A few pairs (about {float(fewest):.0f} of {len(errors)}) dominate the variance of "
            f"{layout.label(int(index))}, so its standard error is itself uncertain. Raise k and "
            "lag above the longest meeting time, or run more pairs; and check for several modes "
            "or tails too heavy for a variance."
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
