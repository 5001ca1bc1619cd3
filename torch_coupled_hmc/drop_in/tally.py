"""The diagnostics that a kernel gives to `pyro.infer.MCMC`."""

from typing import Any


class Tally:
    """Counts the steps that the driver has asked for.

    Attributes:
        time: Their number, with those of the warm-up.
        meeting_time: The draws until the companion met the chain, or None.
    """

    def __init__(self, warmup_steps: int) -> None:
        self.warmup_steps = warmup_steps
        self.time = 0
        self.meeting_time: int | None = None
        self._acceptance_sum = 0.0
        self._divergences: list[int] = []

    def count(self, acceptance: float, is_divergent: bool) -> None:
        """Add one step."""
        if self.time == self.warmup_steps:
            self._acceptance_sum = 0.0
        self._acceptance_sum += acceptance
        if is_divergent and self.time >= self.warmup_steps:
            self._divergences.append(self.time - self.warmup_steps)
        self.time += 1

    @property
    def acceptance_rate(self) -> float:
        """The mean acceptance probability, since the end of the warm-up once that is over."""
        start = self.warmup_steps if self.time > self.warmup_steps else 0
        return self._acceptance_sum / max(1, self.time - start)

    def diagnostics(self) -> dict[str, Any]:
        """Return Pyro's diagnostics, and whether and at which draw the companion met the chain."""
        return {
            "divergences": list(self._divergences),
            "acceptance rate": self.acceptance_rate,
            "companion met": self.meeting_time is not None,
            "meeting time": self.meeting_time,
        }
