"""What the pilot gives reason to doubt, and why pairs may not have met, in plain words."""

from torch import Tensor

from ..exceptions import ChainsDidNotMeet
from ..potentials.potential import Potential
from ..potentials.precision import doubts_about_precision
from .exploration import Exploration
from .settings import Request, Settings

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


def did_not_meet(
    times: Tensor, max_steps: int, settings: Settings, request: Request, flaw: str, phase: str = ""
) -> ChainsDidNotMeet:
    """The caller adds the cost, and any replicates. `flaw` is the potential's."""
    met = times[times.isfinite()]
    if request.adapt_step_size and request.adapts_metric:
        remedy = "reparameterise the model, and check that it is proper and has one mode"
    else:
        remedy = "change step_size and num_steps, or leave them and the metric to the pilot"
    slowest = f" The slowest of the others met at step {met.max():.0f}." if len(met) else ""
    # A known cause takes the place of general advice.
    causes = " ".join([flaw, *settings.warnings]).strip()
    message = (
        f"{len(times) - len(met)} of {len(times)} {phase}pairs had "
        f"not met after max_steps = {max_steps} coupled steps, and leaving them out would bias "
        f"the mean.{slowest} {causes or f'Raise max_steps, or {remedy}.'}"
    )
    return ChainsDidNotMeet(message, times, settings=settings)
