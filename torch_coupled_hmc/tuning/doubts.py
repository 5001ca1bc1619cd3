"""What the exploration gives reason to doubt, in plain words."""

from ..potentials.doubts import doubts_about_precision
from ..potentials.potential import Potential
from .exploration import Exploration

IMPROPER = "The posterior is improper"
_SEVERAL_MODES = (
    "If the posterior has several modes, break the symmetry between them, reparameterise, or treat "
    "each on its own."
)


def doubts_about(exploration: Exploration, potential: Potential) -> tuple[str, ...]:
    positions, layout = exploration.history.positions, potential.density.layout
    if exploration.improper_coordinate is not None:
        return (
            f"{IMPROPER}: its density does not fall as "
            f"{layout.label(exploration.improper_coordinate)} runs off, so it has no finite mass "
            "and no expectations. Give that site a proper prior.",
        )
    doubts = doubts_about_precision(potential, positions.flatten(0, 1))
    if exploration.is_hopeless and doubts:  # whatever else went wrong follows from it
        return tuple(doubts)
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
    return tuple(doubts)
