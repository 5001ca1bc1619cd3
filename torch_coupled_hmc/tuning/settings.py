"""What the tuning settled on."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import Tensor

from .. import validation
from ..dynamics.metric import METRICS, Metric, UnitMetric, kind_of, moved_like
from ..fusion import Fusion, dynamics_at
from ..potentials.centring import Centring
from ..potentials.chart import Chart
from ..potentials.potential import Potential
from ..potentials.warp import Warp
from ..problem.problem import Problem
from ..transitions.jumps import Jump
from ..transitions.mixture import Mixture
from ..transitions.move import HamiltonianMove
from ..transitions.relabelling import Relabelling
from ..transitions.transition import Algorithm, Transition
from ..trees import map_tensors, tensors
from .options import KernelOptions

# The name by which pickles of earlier releases know it.
Request = KernelOptions

_METRIC_FIELDS = "metric", "own_metric"
# Formats 1 to 4 showed an improper posterior only by a warning that begins so.
_EARLIER_MARK_OF_IMPROPRIETY = "The posterior is improper"


@dataclass(frozen=True, eq=False)
class Settings:
    """The tuning of a run, from `Result.settings`. Pass it to `UnbiasedMCMC` to skip the tuning.

    Use `dataclasses.replace` to change a field.

    Attributes:
        step_size: The leapfrog step size.
        num_steps: The leapfrog steps in a trajectory. For `CoupledNUTS` it is their typical number.
        meeting_scale: The scale of the `Langevin` move, unless that was given its own.
        jitter: At each step, both scales are multiplied by a random factor this close to 1.
        metric: The mass matrix, in the coordinates that the chains use.
        starts: Unconstrained points ``[n, d]`` from which chains start, or None to use `init`.
            They are in the model's own coordinates.
        k: The first step of each chain that is averaged.
        m: The last such step.
        lag: The head start of each pair's first chain.
        warnings: Those of the tuning. Each run that uses these settings repeats them.
        small_share: The fraction of steps in which both scales shrink, by up to a hundredfold.
        centring: How far each coordinate is non-centred, or None if all are as in the model.
        jump: The move between modes, if several were found.
        own_metric: With a `centring` or a `warp`, the best mass matrix for the model's own
            coordinates.
        is_improper: Whether `warnings` say that the posterior is improper.
        is_two_stage: Whether `CoupledMultinomialHMC` takes its leapfrog steps two at a time, by a
            more accurate rule. An odd `num_steps` is then rounded up.
        warp: A change of variables that shortens long tails, after any `centring`.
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
    small_share: float = 0.0
    centring: Centring | None = None
    jump: Jump | None = None
    own_metric: Metric | None = None
    is_improper: bool = False
    is_two_stage: bool = False
    warp: Warp | None = None

    def __post_init__(self) -> None:
        validation.positive("step_size", self.step_size)
        validation.positive("meeting_scale", self.meeting_scale)
        validation.integer("num_steps", self.num_steps, 1)
        if self.jitter:
            validation.probability("jitter", self.jitter)
        if self.small_share:
            validation.probability("small_share", self.small_share)
        if not self.warnings:  # whoever clears them, to use the rest for a mended model
            vars(self).update(is_improper=False)

    @property
    def inverse_mass_matrix(self) -> Tensor | None:
        """A tensor ``[d]`` or ``[d, d]`` for the model's own coordinates. None is the identity."""
        return (self.own_metric or self.metric).inverse_mass_matrix()

    @property
    def gradients_per_step(self) -> int:
        """Those of one chain: the trajectory's, the meeting move's, and the jump's."""
        return self.num_steps + (1 if self.jump is None else 2)

    def steps_of(self, move: HamiltonianMove) -> int:
        """Return the steps that this move is asked for, with a two-stage step counted as one."""
        return math.ceil(self.num_steps / self._num_stages(move))

    def with_whole_steps(self) -> "Settings":
        """Return them with a `num_steps` that two-stage steps divide, if they are taken."""
        if not self.is_two_stage:
            return self
        return replace(self, num_steps=max(2, self.num_steps - self.num_steps % 2))

    def chart_of(self, problem: Problem) -> Chart:
        """Return the problem's chart in which chains move under these settings."""
        return problem.chart(self.centring, self.starts, self.warp)

    def transition(
        self, algorithm: Algorithm, potential: Potential, fusion: Fusion = Fusion.NONE
    ) -> Transition:
        """Return one step of the Markov kernel. `potential` must be that of `chart_of`."""
        num_stages = self._num_stages(algorithm.move)
        return Transition(
            algorithm=algorithm,
            dynamics=dynamics_at(fusion, potential, self.metric, self.step_size, num_stages),
            step_size=self.step_size,
            num_steps=self.steps_of(algorithm.move),
            meeting_scale=self.meeting_scale,
            jitter=self.jitter,
            small_share=self.small_share,
            jump=self.jump,
        )

    def moved_like(self, position: Tensor) -> "Settings":
        """Return them on the device and in the dtype of a point, whose dimension they must have."""
        rows = [self.starts]
        if self.centring is not None:
            rows.append(self.centring.weights)
        if self.jump is not None:
            rows.append(self.jump.mixture.means)
        other_dimensions = {part.shape[-1] for part in tensors(rows)} - {position.shape[-1]}
        if other_dimensions:
            raise ValueError(
                f"These settings were tuned in dimension {min(other_dimensions)}, but this model "
                f"has dimension {position.shape[-1]}. Leave settings out, to tune afresh."
            )

        def move(part: Tensor) -> Tensor:
            return part.to(position) if part.is_floating_point() else part.to(position.device)

        return replace(
            self,
            metric=moved_like(self.metric, position),
            starts=map_tensors(move, self.starts),
            centring=map_tensors(move, self.centring),
            jump=map_tensors(move, self.jump),
            warp=map_tensors(move, self.warp),
        )

    def contiguous(self) -> "Settings":
        """Return them laid out as a file gives them back, since a product may round by strides."""
        return replace(self, **map_tensors(Tensor.contiguous, self._by_name()))

    def to_record(self) -> dict[str, Any]:
        """Return plain values and tensors, which a file can hold."""
        record = self._by_name()
        for name in _METRIC_FIELDS:
            if record[name] is not None:
                record[name] = [kind_of(record[name]), *record[name]]
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Settings":
        """Return the settings of a `to_record`, from this release or an earlier one."""
        values = _with_later_fields(record)
        values["warnings"] = tuple(record["warnings"])
        for name in _METRIC_FIELDS:
            if record.get(name):
                kind, *parts = record[name]
                values[name] = METRICS[kind](*parts)
        if record.get("centring"):
            values["centring"] = Centring(*record["centring"])
        if record.get("warp"):
            values["warp"] = Warp(*record["warp"])
        if record.get("jump"):
            mixture, labels, places, exchangeable = record["jump"]
            relabelling = None if labels is None else Relabelling(*labels)
            values["jump"] = Jump(
                Mixture(*mixture), relabelling, tuple(places), tuple(exchangeable)
            )
        return cls(**values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_with_later_fields(state))

    def __repr__(self) -> str:
        starts = None if self.starts is None else f"<{len(self.starts)} points>"
        centring = None if self.centring is None else "<fitted>"
        jump = None if self.jump is None else "<fitted>"
        warp = None if self.warp is None else f"<{len(self.warp.columns)} coordinates>"
        return (
            f"Settings(step_size={self.step_size:.4g}, num_steps={self.num_steps}, "
            f"meeting_scale={self.meeting_scale:.4g}, jitter={self.jitter}, "
            f"metric=<{kind_of(self.metric)}>, starts={starts}, k={self.k}, m={self.m}, "
            f"lag={self.lag}, small_share={self.small_share}, centring={centring}, jump={jump}, "
            f"is_two_stage={self.is_two_stage}, warp={warp})"
        )

    def _num_stages(self, move: HamiltonianMove) -> int:
        return 2 if self.is_two_stage and move.capabilities.takes_two_stages else 1

    def _by_name(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}


def _with_later_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of stored fields, with those that an earlier release lacked worked out."""
    values = dict(stored)
    if "is_improper" not in values:
        marks = (text.startswith(_EARLIER_MARK_OF_IMPROPRIETY) for text in values["warnings"])
        values["is_improper"] = any(marks)
    return values
