"""The exceptions and warnings that users may want to catch."""

from typing import Any

from torch import Tensor

# Arbitrary. The most characters that a message quotes from another error.
_MAX_QUOTED_LENGTH = 200


class SlowPathWarning(UserWarning):
    """The model runs on a slower path than it might. That adds no bias."""


class ReliabilityWarning(UserWarning):
    """The run finished, but its error bar should not be trusted."""


class OmissionWarning(UserWarning):
    """Some part of an export could not be made, and is left out. The rest is not affected."""


class ChainsDidNotMeet(RuntimeError):
    """The two chains of some pair did not become equal in time, so there is no result.

    Leaving that pair out would bias the mean. The error carries ordinary MCMC draws instead.

    Attributes:
        meeting_times: One for each pair of the phase that failed, ``inf`` where it did not meet.
        replicates: One estimate for each pair, NaN where it did not meet. ``None`` if the pairs
            were those of the tuning.
        settings: The tuning in force, which can be passed back to ``UnbiasedMCMC``.
        num_gradients: Gradient evaluations spent on the pairs and on the tuning.
        draws: `OrdinaryDraws` from uncoupled chains under the same settings, with r_hat and
            effective sample sizes. They are not unbiased. ``None`` if those chains failed too.
    """

    def __init__(
        self,
        message: str,
        meeting_times: Tensor,
        replicates: Tensor | dict[str, Tensor] | None = None,
        settings: object = None,
        num_gradients: int = 0,
    ) -> None:
        super().__init__(message)
        self.meeting_times = meeting_times
        self.replicates = replicates
        self.settings = settings
        self.num_gradients = num_gradients
        self.draws: Any = None

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (str(self), self.meeting_times), self.__dict__


def first_line(error: BaseException) -> str:
    """Return the error's type and the start of its message, to be quoted in another message."""
    line, _, _ = str(error).strip().partition("\n")
    return f"{type(error).__name__}: {line[:_MAX_QUOTED_LENGTH]}"
