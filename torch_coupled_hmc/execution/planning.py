"""Decide, before any shard runs, how large shards are and which draws they keep."""

import math

import torch

from ..compiler import cost
from ..dynamics.trajectory import bytes_per_chain
from ..estimation.averaging import Averaging
from ..estimation.estimator import RunLength
from ..problem.problem import Problem
from .capacity import in_units
from .shards import Shard

# Arbitrary. Below the first size a shard wastes its time on Python; above the second it gains
# nothing. Results depend on them.
_CPU_SHARD_SIZES = 512, 4096
_ACCELERATOR_SHARD_SIZES = 4096, 65536
_LOOP_SHARD_SIZES = 32, 32
_SHARDS_WANTED = 8
# Arbitrary. So much scratch memory is always allowed, since less would only slow a run down.
_UNCOUNTED_SCRATCH = 2**25
# Arbitrary: the running sums and their temporaries.
_WORKING_BYTES_PER_NUMBER = 128
# A float64 weight, the pair's index and a flag.
_BYTES_BESIDE_AN_ATOM = 17
# Arbitrary. A pair's atoms include its bias corrections. Whole trajectories are a luxury, which
# slows down every later question, and so are kept only with this much room to spare.
_ROOM_FOR_CORRECTIONS = 1.1
_ROOM_FOR_TRAJECTORIES = 4


def scratch_limit(max_shard_bytes: int) -> int:
    """Return the memory that evaluating the model may take."""
    return max(max_shard_bytes // 2, _UNCOUNTED_SCRATCH)


def scratch_needed(problem: Problem, max_shard_bytes: int) -> int:
    """Return the part of `max_shard_bytes` that is set aside for evaluating the model."""
    usual = cost.usual_scratch_bytes(problem.potential.batched)
    return min(usual, max_shard_bytes // 2) if usual > _UNCOUNTED_SCRATCH else 0


def bytes_per_pair(problem: Problem, num_points: int, size: int, max_shard_bytes: int) -> int:
    """Return the working memory of a pair, or raise `MemoryError` if a shard cannot hold one."""
    needed = 2 * bytes_per_chain(num_points, problem.probes) + _WORKING_BYTES_PER_NUMBER * size
    if needed > max_shard_bytes:
        raise MemoryError(
            f"One pair, with trajectories of {num_points:,} points in dimension "
            f"{problem.dimension:,}, needs {in_units(needed)}, but max_shard_bytes "
            f"allows {in_units(max_shard_bytes)}. Raise that, or shorten the trajectories."
        )
    return needed


def shard_sizes(
    device: torch.device, is_loop: bool, num_pairs: int, wanted: int | None, most: int
) -> list[int]:
    """Return nearly equal sizes. They, and so the result, do not depend on the workers."""
    if wanted is None:
        if is_loop:
            smallest, largest = _LOOP_SHARD_SIZES
        elif device.type == "cpu":
            smallest, largest = _CPU_SHARD_SIZES
        else:
            smallest, largest = _ACCELERATOR_SHARD_SIZES
        wanted = min(max(math.ceil(num_pairs / _SHARDS_WANTED), smallest), largest)
    count = math.ceil(num_pairs / min(wanted, most))
    size, num_larger = divmod(num_pairs, count)
    return [size + 1] * num_larger + [size] * (count - num_larger)


def plan_averaging(
    problem: Problem,
    num_steps: int,
    run_length: RunLength,
    uses_trajectory: bool,
    num_pairs: int,
    draw_bytes: int,
) -> tuple[Averaging, int]:
    """Return the plan, and how many first pairs keep their draws. Fixing that now adds no bias."""
    size = problem.h.layout.size
    if problem.recipe.h is not None and draw_bytes:
        size += problem.constrain.layout.size
    atom_bytes = size * problem.probes.element_size() + _BYTES_BESIDE_AN_ATOM
    affordable = draw_bytes / (run_length.num_averaged * atom_bytes)
    num_kept = num_pairs if affordable >= num_pairs else int(affordable / _ROOM_FOR_CORRECTIONS)
    # A trajectory's points, and the draw itself.
    has_room = affordable >= _ROOM_FOR_TRAJECTORIES * (num_steps + 2) * num_pairs
    averaging = Averaging(
        run_length,
        uses_trajectory,
        keeps_trajectories=uses_trajectory and has_room,
        draw_bytes_per_pair=draw_bytes / num_kept if num_kept else 0,
    )
    return averaging, num_kept


def kept_by_shard(shards: list[Shard], num_kept: int) -> dict[int, int]:
    """Return how many of the run's first `num_kept` pairs lie in each shard that has any."""
    kept = {}
    for shard in shards:
        if num_kept > 0:
            kept[shard.number] = min(shard.size, num_kept)
        num_kept -= shard.size
    return kept
