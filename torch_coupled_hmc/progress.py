"""What a run tells its user while it lasts."""

import sys
import time
import warnings
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm as terminal_tqdm
from tqdm.auto import tqdm

from .exceptions import ReliabilityWarning

# Arbitrary. A log gets an estimate of the time left once a phase has lasted this long.
_SECONDS_TO_JUDGE_THE_PACE = 2.0


class Progress:
    """Shows one bar, relabelled for each phase of a run. A log gets one line for each phase.

    It also gives out warnings about the run's reliability, each only once.
    """

    def __init__(self, disable: bool = True, leaves: bool = True) -> None:
        self.is_quiet = disable
        is_interactive = _is_interactive()
        self._display: _Bar | _Lines | None
        if disable:
            self._display = None
        elif is_interactive:
            self._display = _Bar(leaves)
        else:
            self._display = _Lines()
        self._doubts: set[str] = set()

    def phase(self, name: str, total: int, is_predictable: bool = False) -> None:
        """Begin a phase of `total` units of work. The time left is shown if it `is_predictable`."""
        if self._display is not None:
            self._display.phase(name, total, is_predictable)

    def show(self, done: float, note: str = "") -> None:
        """Show that `done` units of the current phase's work are finished."""
        if self._display is not None:
            self._display.show(done, note)

    def warn(self, doubts: Iterable[str]) -> None:
        """Issue a `ReliabilityWarning` for each doubt that has not had one yet."""
        for doubt in doubts:
            if doubt not in self._doubts:
                self._doubts.add(doubt)
                warnings.warn(doubt, ReliabilityWarning, stacklevel=_depth_of_user())

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._display is not None:
            self._display.close()


def _is_interactive() -> bool:
    """Return whether output goes to a notebook or a terminal, where a bar can be redrawn."""
    is_notebook = any(base.__module__ == "tqdm.notebook" for base in tqdm.__mro__)
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _depth_of_user() -> int:
    """Return the `stacklevel` at which the caller's warning points at code outside this package."""
    frame: Any = sys._getframe(1)  # noqa: SLF001
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame = frame.f_back
        depth += 1
    return depth


class _Bar:
    """A progress bar, for a terminal or a notebook."""

    _FORMAT = "{desc}: {percentage:3.0f}%|{bar:20}| [{elapsed}{postfix}]"
    _FORMAT_WITH_TIME_LEFT = (
        "{desc}: {percentage:3.0f}%|{bar:20}| [{elapsed}, {remaining} left{postfix}]"
    )

    def __init__(self, leaves: bool) -> None:
        self._bar = tqdm(total=1, leave=leaves, desc="Preparing", bar_format=self._FORMAT)
        self.close = self._bar.close

    def phase(self, name: str, total: int, is_predictable: bool) -> None:
        self._bar.bar_format = self._FORMAT_WITH_TIME_LEFT if is_predictable else self._FORMAT
        self._bar.set_description_str(name, refresh=False)
        self._bar.set_postfix_str("", refresh=False)
        self._bar.miniters = 0
        self._bar.reset(total)

    def show(self, done: float, note: str) -> None:
        self._bar.set_postfix_str(note, refresh=False)
        done = min(done, self._bar.total or 0)
        self._bar.update(done - self._bar.n)


class _Lines:
    """Writes one line for each phase, for a log.

    A predictable phase's line is written when the phase ends, or as soon as it is seen to be a
    long one. Any other phase's line is written when it begins.
    """

    def __init__(self) -> None:
        self._name = ""
        self._written = {""}

    def phase(self, name: str, total: int, is_predictable: bool) -> None:
        self.close()
        self._name = name
        self._total = total
        self._is_predictable = is_predictable
        self._start = time.monotonic()
        self._note = ""
        if not is_predictable:
            self._write("")

    def show(self, done: float, note: str) -> None:
        self._note = note
        if self._name not in self._written and done:
            elapsed = time.monotonic() - self._start
            if elapsed > _SECONDS_TO_JUDGE_THE_PACE:
                seconds_left = elapsed * (self._total / done - 1)
                self._write(f": about {terminal_tqdm.format_interval(seconds_left)} left")

    def close(self) -> None:
        if self._name:
            self._write(f": {self._note}" if self._note else "")

    def _write(self, text: str) -> None:
        if self._name not in self._written:
            self._written.add(self._name)
            print(f"{self._name}{text}", file=sys.stderr, flush=True)
