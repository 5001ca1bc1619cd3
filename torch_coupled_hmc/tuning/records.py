"""What the pilot is asked for, and what it returns."""

from typing import NamedTuple

from torch import Tensor

from . import thresholds
from .settings import Settings


class ChainGoal(NamedTuple):
    """One chain under `pyro.infer.MCMC`, which starts at `position` ``[1, d]``.

    Attributes:
        num_ahead: The samples that will be drawn ahead of the driver. It is None if steps are
            taken one at a time, between which the user may change the data.
    """

    warmup_steps: int
    position: Tensor
    num_ahead: int | None = None

    @property
    def draws_many_ahead(self) -> bool:
        return (self.num_ahead or 0) >= thresholds.MANY_SAMPLES_AHEAD


class EstimateGoal(NamedTuple):
    """An estimate of E[h]. The fields are `UnbiasedMCMC`'s keywords, and None leaves one open."""

    precision: float | None = None
    k: int | None = None
    m: int | None = None
    lag: int | None = None
    max_steps: int | None = None
    estimator: str | None = None


class Goal(NamedTuple):
    """What the settings are for. With no `chain` and no `estimate`, pairs only have to meet.

    Attributes:
        num_pairs: None for a chain, and where a precision is to choose it.
        settings: The user's, which stand in for all stages before the run's length.
    """

    num_pairs: int | None = None
    settings: Settings | None = None
    estimate: EstimateGoal | None = None
    chain: ChainGoal | None = None


class Tuned(NamedTuple):
    """The frozen settings, and the goal's number of pairs or the one that its precision needs.

    Attributes:
        meeting_time: For a chain, that of a typical pair, if most met and nothing was in doubt.
    """

    settings: Settings
    num_pairs: int | None
    meeting_time: float | None = None
