"""Decide which calls of a training loop test the model's smoothness."""

from collections import Counter
from collections.abc import Hashable

# Arbitrary. A test takes about as long as a few steps of training.
_GROWTH_OF_THE_INTERVAL = 4


class CheckSchedule:
    """Says yes for the first call with each structure, and then at growing intervals."""

    def __init__(self) -> None:
        self._counts: Counter[Hashable] = Counter()
        self._next_due: dict[Hashable, int] = {}

    def is_due(self, structure: Hashable) -> bool:
        """Count a call. It stays due until one has `passed`."""
        self._counts[structure] += 1
        return self._counts[structure] >= self._next_due.get(structure, 1)

    def passed(self, structure: Hashable) -> None:
        self._next_due[structure] = _GROWTH_OF_THE_INTERVAL * self._counts[structure]
