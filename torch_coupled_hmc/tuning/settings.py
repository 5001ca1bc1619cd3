"""What the user asked of the tuning, and what it settled on."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import Tensor

from .. import validation
from ..dynamics.metric import METRICS, Metric, UnitMetric, kind_of, moved_like
from ..dynamics.trajectory import Dynamics
from ..potentials.potential import Potential
from ..transitions.transition import Algorithm, Transition


@dataclass(frozen=True)
class Request:
    """The kernel's keywords other than the target's, checked."""

    algorithm: Algorithm
    step_size: float | None
    num_steps: int | None
    trajectory_length: float | None
    max_num_steps: int
    adapt_step_size: bool
    adapt_mass_matrix: bool
    full_mass: bool | None
    metric: Metric | None
    target_accept_prob: float
    min_stepsize: float
    max_stepsize: float

    @property
    def adapts_metric(self) -> bool:
        return self.adapt_mass_matrix and self.metric is None

    @property
    def fixes_length(self) -> bool:
        return self.num_steps is not None or self.trajectory_length is not None

    def num_steps_for(self, step_size: float, duration: float) -> int:
        """L as given, or else enough for a trajectory of this duration."""
        if self.num_steps is not None:
            return self.num_steps
        if self.trajectory_length is not None:
            return max(1, min(int(self.trajectory_length / step_size), self.max_num_steps))
        return max(1, min(round(duration / step_size + 0.25), self.max_num_steps))


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that the pilot decides. Pass it to `UnbiasedMCMC` to skip the pilot.

    Attributes:
        num_steps: Leapfrog steps in a trajectory; for NUTS, only their typical number.
        meeting_scale: The scale of a Langevin move that was not given one.
        jitter: Each pair multiplies both scales, at each step, by a factor this close to 1.
        starts: Flat unconstrained points, from which chains start unless `init` is given.
        warnings: The pilot's doubts, repeated by each run that uses these settings.
    """

    step_size: float
    num_steps: int
    meeting_scale: float
    jitter: float = 0.0
    metric: Metric = field(default_factory=UnitMetric)
    starts: Tensor | None = None
    k: int | None = None
    m: int | None = None
    lag: int | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        validation.positive("step_size", self.step_size)
        validation.positive("meeting_scale", self.meeting_scale)
        validation.integer("num_steps", self.num_steps, 1)
        if self.jitter:
            validation.probability("jitter", self.jitter)

    @property
    def inverse_mass_matrix(self) -> Tensor | None:
        """Of shape ``[d]`` or ``[d, d]``; None for the identity."""
        return self.metric.inverse_mass_matrix()

    def transition(
        self, algorithm: Algorithm, potential: Potential, fuses: bool = False
    ) -> Transition:
        dynamics = Dynamics(potential, self.metric, fuses)
        return Transition(
            algorithm, dynamics, self.step_size, self.num_steps, self.meeting_scale, self.jitter
        )

    def moved_like(self, position: Tensor) -> "Settings":
        if self.starts is not None and self.starts.shape[1] != position.shape[-1]:
            raise ValueError(
                f"These settings were tuned in dimension {self.starts.shape[1]}, but this model "
                f"has dimension {position.shape[-1]}. Leave settings out, to tune afresh."
            )
        starts = None if self.starts is None else self.starts.to(position)
        return replace(self, metric=moved_like(self.metric, position), starts=starts)

    def to_record(self) -> dict[str, Any]:
        record = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return record | {"metric": [kind_of(self.metric), *self.metric]}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Settings":
        kind, *parts = record["metric"]
        record = record | {"metric": METRICS[kind](*parts), "warnings": tuple(record["warnings"])}
        return cls(**record)

    def __repr__(self) -> str:
        starts = None if self.starts is None else f"<{len(self.starts)} points>"
        return (
            f"Settings(step_size={self.step_size:.4g}, num_steps={self.num_steps}, "
            f"meeting_scale={self.meeting_scale:.4g}, jitter={self.jitter}, "
            f"metric=<{kind_of(self.metric)}>, starts={starts}, k={self.k}, m={self.m}, "
            f"lag={self.lag})"
        )
