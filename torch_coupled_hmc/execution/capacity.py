"""Refuse at once a run that this machine could not hold, or that nobody could wait for."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

# A step takes at least a tenth of a millisecond, so this many take weeks. The exact value is
# arbitrary.
MAX_STEPS = 10**10
# Arbitrary: the steps of all pairs together. At a hundred million a second they take months.
MAX_TRANSITIONS = 10**15
# Two float64 sums for each number of h, and their copy when shards are merged; and the rest.
_RESULT_BYTES_PER_NUMBER = 32
_RESULT_BYTES_PER_PAIR = 256
_UNITS = "bytes", "KiB", "MiB", "GiB", "TiB"

_OWN_PROCESS = Path("/proc/self")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
# For each of ulimit's limits: its name in `resource`, its flag, and what counts against it.
_ULIMITS = ("RLIMIT_AS", "-v", "VmSize"), ("RLIMIT_DATA", "-d", "VmData")


class Memory(NamedTuple):
    """So many bytes, and a clause with a blank for them that says what sets that limit."""

    num_bytes: float
    clause: str

    def __str__(self) -> str:
        return self.clause.format(in_units(self.num_bytes))


def check_length(k: int | None, m: int | None, lag: int | None, num_pairs: int | None) -> None:
    """Raise `ValueError` if chains were asked to take more steps than they ever could."""
    for name, num_steps in {"k": k, "m": m, "lag": lag}.items():
        if num_steps is not None and num_steps > MAX_STEPS:
            raise ValueError(
                f"{name} = {num_steps:,} could never finish: the limit is {MAX_STEPS:,} steps, "
                f"which would take weeks. Lower {name}, and run more pairs if you need them."
            )
    if m is not None and num_pairs is not None and m * num_pairs > MAX_TRANSITIONS:
        raise ValueError(
            f"{num_pairs:,} pairs with m = {m:,} could never finish: the limit is "
            f"{MAX_TRANSITIONS:.0e} steps of all pairs together. Lower num_pairs or m."
        )


def check_precision(precision: float | None, num_pairs: int | None, m: int | None = None) -> None:
    """Raise `ValueError` if the precision needs too many steps: `m`, or about one for each draw."""
    if precision is None:
        return
    num_draws = 1 / precision / precision
    if num_pairs is not None and (m or num_draws / num_pairs) > MAX_STEPS:
        limit = f"{MAX_STEPS:,} steps for each of the {num_pairs:,} pairs"
    elif num_draws > MAX_TRANSITIONS:
        limit = f"{MAX_TRANSITIONS:.0e} steps of all pairs together"
    else:
        return
    raise ValueError(
        f"A run with precision={precision:g} could never finish: the limit is {limit}, and it "
        "needs more. Ask for less. A precision of 0.01 already gives 10,000 effective draws."
    )


def check_results_fit(device: torch.device, num_pairs: int, size: int) -> None:
    """Raise `MemoryError` if the estimates of all pairs, which no shard size bounds, cannot fit."""
    needed = num_pairs * (_RESULT_BYTES_PER_NUMBER * size + _RESULT_BYTES_PER_PAIR)
    available = memory_of(device)
    if needed > available.num_bytes:
        raise MemoryError(
            f"The estimates of {num_pairs:,} pairs, with {size:,} numbers each, need "
            f"{in_units(needed)}, but {available}. Run fewer pairs with a larger m, or pass an h "
            "with a smaller output."
        )


def check_shard_fits(device: torch.device, needed: int) -> None:
    """Raise `MemoryError` if the working memory of a shard cannot fit."""
    available = memory_of(device)
    if needed > available.num_bytes:
        raise MemoryError(
            f"A shard needs {in_units(needed)}, but {available}. Lower max_shard_bytes."
        )


def memory_of(device: torch.device) -> Memory:
    """Return the tightest limit on the memory that this process may take there."""
    if device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
        return Memory(total, f"{device} has {{}} of memory")
    limits = [*_physical_memory(), *_left_by_ulimit(), *_allowed_by_control_groups()]
    return min(limits, default=Memory(math.inf, "no limit is known"))


def in_units(num_bytes: float) -> str:
    power = min(len(_UNITS) - 1, int(math.log2(max(num_bytes, 1)) // 10))
    return f"{num_bytes / 1024**power:,.1f} {_UNITS[power]}"


def _physical_memory() -> Iterator[Memory]:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        yield Memory(total, "cpu has {} of memory")


def _left_by_ulimit() -> Iterator[Memory]:
    try:
        import resource
    except ImportError:  # on Windows
        return
    for name, flag, field in _ULIMITS:
        limit, _ = resource.getrlimit(getattr(resource, name))
        if limit != resource.RLIM_INFINITY:
            left = max(0, limit - _bytes_in_use(field))
            yield Memory(left, f"ulimit {flag} leaves this process {{}}")


def _bytes_in_use(field: str) -> int:
    for line in _lines_of(_OWN_PROCESS / "status"):
        name, _, kibibytes = line.partition(":")
        if name == field:
            return 1024 * int(kibibytes.split()[0])
    return 0


def _allowed_by_control_groups() -> Iterator[Memory]:
    """Yield the limits of this process's groups and those above them, in cgroup v1 and v2."""
    for line in _lines_of(_OWN_PROCESS / "cgroup"):
        _, controllers, name = line.split(":", 2)
        if not controllers:
            root = _CONTROL_GROUPS
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            root = _CONTROL_GROUPS / "memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        # A container sees its own group at the root, whatever that group's name.
        for folder in (group, *group.parents):
            for limit in _lines_of(root / folder / file_name):
                if limit.isdigit():
                    yield Memory(int(limit), "its container or cgroup allows this process {}")


def _lines_of(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
