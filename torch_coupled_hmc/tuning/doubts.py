"""What the exploration gives reason to doubt, in plain words."""

import torch

from ..potentials.layout import Layout
from .exploration import Exploration

_SEVERAL_MODES = (
    "If the posterior has several modes, break the symmetry between them, reparameterise, or treat "
    "each on its own."
)


def doubts_about(exploration: Exploration, layout: Layout) -> tuple[str, ...]:
    doubts = []
    positions, potentials, _ = exploration.history
    if exploration.persistence > 0.8:
        doubts.append(
            f"The pilot chains disagree about {layout.label(exploration.slowest_coordinate)}: each "
            f"stays near its own value, so the error bar may be too small. {_SEVERAL_MODES}"
        )
    elif not exploration.has_converged:
        doubts.append(
            "The pilot chains were still drifting when the pilot ended, so the error bar may be "
            "too small. Check that the posterior is proper, or start nearer with initial_params."
        )
    if exploration.other_mode is not None:
        centre = positions[-1].mean(0)
        index = int(((exploration.other_mode - centre) / positions[-1].std(0)).abs().argmax())
        doubts.append(
            f"A pilot chain started far out found another mode, with unconstrained "
            f"{layout.label(index)} near {exploration.other_mode[index]:.3g} instead of "
            f"{centre[index]:.3g}. The estimate and its error bar may ignore it. {_SEVERAL_MODES}"
        )
    rounding = torch.finfo(positions.dtype).eps
    is_grainy = (rounding * positions.abs().mean((0, 1)) > 0.1 * positions.std((0, 1))).any()
    if is_grainy or rounding * potentials.abs().median() > 0.5:
        remedy = "Pass dtype=torch.float64, or c" if positions.dtype == torch.float32 else "C"
        doubts.append(
            f"{positions.dtype} is too coarse for this posterior, and rounding may bias the "
            f"estimate. {remedy}entre and scale the data and parameters."
        )
    return tuple(doubts)
