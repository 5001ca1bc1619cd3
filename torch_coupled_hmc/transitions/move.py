"""What a Hamiltonian move must provide, and what it declares to the rest of the library."""

from typing import ClassVar, NamedTuple, Protocol

from torch import Tensor

from ..dynamics.leapfrog import State
from ..dynamics.trajectory import Dynamics
from .records import Info, Pairing


class Capabilities(NamedTuple):
    """What a move can do. The defaults are safe for any move that takes `num_steps` steps.

    Attributes:
        chooses_own_length: It ignores `num_steps`, so the pilot does not tune that.
        weighs_points: It draws from the whole trajectory by weight, and returns those weights as
            `Info.visited`. That allows the trajectory estimator. Such a move travels less far than
            its trajectory, which the pilot therefore makes longer.
        stores_trajectory: It integrates by `Dynamics.trajectory`, whose steps can be fused with
            the model.
        has_fixed_shapes: It asks for one trajectory and weighs its points, reads no tensor's
            values, and makes the same draws in every call. A whole transition can then be compiled.
            With followers, that depends on its `coupling` too.
        takes_two_stages: The pilot may give it a `Dynamics` with two gradients between the points
            of a trajectory. It then gets half of `num_steps`.
    """

    chooses_own_length: bool = False
    weighs_points: bool = False
    stores_trajectory: bool = False
    has_fixed_shapes: bool = False
    takes_two_stages: bool = False


class HamiltonianMove(Protocol):
    """A frozen dataclass. Checkpoints know it by its name and its fields."""

    capabilities: ClassVar[Capabilities]

    def __call__(
        self,
        dynamics: Dynamics,
        state: State,
        momentum: Tensor,
        step_size: Tensor,
        num_steps: int,
        pairing: Pairing,
    ) -> tuple[State, Info]:
        """Return the next state. `momentum` is ``[B, d]`` and whitened, and `step_size` ``[B, 1]``.

        It takes all randomness from `pairing`, and lets no leader look at its follower.
        """

    def points_held(self, num_steps: int) -> int:
        """Return the most points that it keeps in memory for one chain."""
