"""Order the steps into loops, and give their results memory.

Long steps that go through their elements in the same order share a loop, tile by tile. A result
that only its own loop reads is called *local*. It needs memory for only one tile, and is never
stored whole.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .assembly import READ_BY_TABLE, Assembly, Operand, Step

# The elements in a tile. The exact value is arbitrary, but a loop's tiles should stay in cache.
TILE = 32  # as in slots.h
# A tile that no step can exceed, for the steps that run whole.
_UNLIMITED_TILE = 2**30
_NEVER_TILED = ("point", "cumsum", "product", "pair_rows", "cholesky", "solve", "call", "pick")
_REDUCTIONS = ("total", "sum", "amax", "transposed_data_product")
# Each tile of these reads the whole of their operand.
_READ_ALL = ("data_product",)

# The layout of an `Instruction` in kernels.cpp: a header, then the result and the inputs.
_HEADER_FIELDS = ("kernel", "count", "table", "inner", "columns")
_OPERAND_FIELDS = ("base", "stride", "advance")
_MAX_INPUTS = 3
_INSTRUCTION_LENGTH = len(_HEADER_FIELDS) + (1 + _MAX_INPUTS) * len(_OPERAND_FIELDS)


class Schedule(NamedTuple):
    """The arrays of a `Program` in kernels.cpp, and the number of slots that they use.

    `borrowed` lists the places of those `data` that may be the user's own tensors.
    """

    instructions: np.ndarray
    loops: np.ndarray
    tables: np.ndarray
    data: list[Tensor]
    borrowed: list[int]
    num_slots: int

    def field(self, name: str) -> np.ndarray:
        """Return one field of the header, for every instruction."""
        return self.instructions.reshape(-1, _INSTRUCTION_LENGTH)[:, _HEADER_FIELDS.index(name)]


def schedule(
    assembly: Assembly, outputs: Any, carried: Sequence[Any], kernel_names: Sequence[str]
) -> Schedule:
    """Return the schedule of the steps that are needed for the addresses in `outputs`.

    `carried` has the addresses of those outputs that become the first inputs of the next step.
    `kernel_names` lists the kernels in the order in which kernels.cpp numbers them.
    """
    # The results of these steps must outlast the program.
    kept = {assembly.point_step, *assembly.steps_at(outputs)}
    readers = _readers(assembly.steps, kept)
    steps = [step for step in assembly.steps if step in readers]
    loop_keys = _loop_keys(steps, readers, kept)
    ordered_steps = sorted(steps, key=loop_keys.__getitem__)
    loops = [list(loop) for _, loop in groupby(ordered_steps, key=loop_keys.__getitem__)]
    local = {step for step in steps if step not in kept and _is_local(step, readers, loop_keys)}
    placed = _carried_in_place(assembly, loops, outputs, carried)
    bases, num_slots = _allocate(loops, readers, kept, local, assembly.point_step, placed)

    encoder = _Encoder(assembly, outputs, kernel_names, bases, local)
    for loop in loops:
        encoder.add_loop(loop)
    return Schedule(
        instructions=np.array(encoder.instructions, np.int32),
        loops=np.array(encoder.loops, np.int32),
        tables=np.concatenate(encoder.tables.parts, dtype=np.int32),
        data=encoder.data,
        borrowed=encoder.borrowed,
        num_slots=num_slots,
    )


def _readers(steps: list[Step], kept: set[Step]) -> dict[Step, list[Step]]:
    """Return, for each step that the `kept` steps need, the needed steps that read its result."""
    readers: dict[Step, list[Step]] = {step: [] for step in kept}
    for step in reversed(steps):
        if step in readers:
            for source in _distinct_sources(step):
                readers.setdefault(source, []).append(step)
    return readers


def _distinct_sources(step: Step) -> list[Step]:
    return list(dict.fromkeys(step.sources))


def _is_tiled(step: Step) -> bool:
    return step.count > TILE and step.columns <= 1 and step.kernel not in _NEVER_TILED


def _follows(step: Step, source: Step) -> bool:
    """Return whether each tile of `step` needs only the same tile of `source`."""
    has_same_tiles = _is_tiled(step) and _is_tiled(source) and step.count == source.count
    if not has_same_tiles or source.kernel in _REDUCTIONS or step.kernel in _READ_ALL:
        return False
    reads = [operand for operand in step.operands if operand.source is source]
    if not reads:  # a gather, which may read any element
        return False
    return all(operand.offset == 0 and operand.stride == 1 for operand in reads)


class _LoopKey(NamedTuple):
    """Steps with equal keys share a loop, and loops run in the order of their keys."""

    round: int
    length: int  # 0 for the untiled steps, which so come first in their round


def _loop_keys(
    steps: list[Step], readers: dict[Step, list[Step]], kept: set[Step]
) -> dict[Step, _LoopKey]:
    """Return the key of each step's loop."""
    rounds: dict[Step, int] = {}
    for step in steps:
        rounds[step] = 0
        for source in step.sources:
            earliest = rounds[source]
            if _is_tiled(source) and not _follows(step, source):
                earliest += 1  # the source's loop must finish first
            rounds[step] = max(rounds[step], earliest)
    # Running a step as late as possible can put it in its readers' loop, which saves storing it.
    for step in reversed(steps):
        if step not in kept and all(_follows(reader, step) for reader in readers[step]):
            rounds[step] = min(rounds[reader] for reader in readers[step])
    return {step: _LoopKey(rounds[step], step.count if _is_tiled(step) else 0) for step in steps}


def _is_local(step: Step, readers: dict[Step, list[Step]], loop_keys: dict[Step, _LoopKey]) -> bool:
    """Return whether each tile of the step's result is read only in the pass that computes it."""
    return _is_tiled(step) and all(
        loop_keys[reader] == loop_keys[step] and _follows(reader, step) for reader in readers[step]
    )


def _carried_in_place(
    assembly: Assembly, loops: list[list[Step]], outputs: Any, carried: Sequence[Any]
) -> dict[Step, int]:
    """Return the long results that may overwrite the input which they become, with its first slot.

    That saves a copy in each step, and keeps more of a long point in cache.
    """
    point = assembly.point_step
    loop_of = {step: number for number, loop in enumerate(loops) for step in loop}
    placed: dict[Step, int] = {}
    end = 0
    for addresses in carried:
        span = range(end, end + len(addresses))
        end = span.stop
        step, *others = assembly.steps_at(addresses) or [point]
        if others or step in placed or not _is_tiled(step) or step.kernel in _REDUCTIONS:
            continue
        is_whole = np.array_equal(addresses, step.address + np.arange(step.size))
        is_returned = np.isin(outputs - point.address, span).any()
        loop = loops[loop_of[step]]
        up_to_it = loop[: loop.index(step) + 1]
        rest = [each for later in loops[loop_of[step] :] for each in later if point in each.sources]
        is_safe = all(_is_unharmed(each, point, span, each in up_to_it) for each in rest)
        if is_whole and is_safe and not is_returned:
            placed[step] = span.start
    return placed


def _is_unharmed(reader: Step, point: Step, span: range, comes_first: bool) -> bool:
    """Return whether `reader` surely reads nothing in a span of the point once it is overwritten.

    If it `comes_first`, it runs in each tile before that tile is overwritten.
    """
    if not _is_tiled(reader) or reader.kernel in (*_READ_ALL, *READ_BY_TABLE):
        return False
    for operand in reader.operands:
        ends = operand.offset, operand.offset + operand.stride * (reader.count - 1)
        is_apart = operand.source is not point or max(ends) < span.start or min(ends) >= span.stop
        is_in_step = comes_first and (operand.offset, operand.stride) == (span.start, 1)
        if not (is_apart or is_in_step):
            return False
    return True


def _allocate(
    loops: list[list[Step]],
    readers: dict[Step, list[Step]],
    kept: set[Step],
    local: set[Step],
    point_step: Step,
    placed: dict[Step, int],
) -> tuple[dict[Step, int], int]:
    """Return the first slot of each step's result, and the number of slots in all.

    Memory is reused after its last reader, so that it stays in cache.
    """
    bases = {point_step: 0, **placed}
    num_slots = point_step.size
    free_by_size: dict[int, list[int]] = defaultdict(list)
    num_readers_left = {step: len(its_readers) for step, its_readers in readers.items()}
    for loop in loops:
        free_tiles: list[int] = []
        # Every tile of the loop still reads these results, or writes to them.
        free_after_loop: list[Step] = []
        for step in loop:
            if step is point_step:
                continue
            if step in local:
                size = TILE
                free = free_tiles
            else:
                size = step.size
                free = free_by_size[size]
            if step not in placed and free:
                bases[step] = free.pop()
            elif step not in placed:
                bases[step] = num_slots
                num_slots += size
            for source in _distinct_sources(step):
                num_readers_left[source] -= 1
                if num_readers_left[source] > 0 or source in kept:
                    continue
                if source in local:
                    free_tiles.append(bases[source])
                elif _is_tiled(step):
                    free_after_loop.append(source)
                else:
                    free_by_size[source.size].append(bases[source])
        for step in free_after_loop:
            free_by_size[step.size].append(bases[step])
    return bases, num_slots


class _Pool:
    """Arrays that will be joined into one."""

    def __init__(self, first: Any) -> None:
        self.parts = [first]
        self._size = len(first)

    def add(self, part: Any) -> int:
        """Append `part`, and return where it will begin in the joined array."""
        start = self._size
        self.parts.append(part)
        self._size += len(part)
        return start


class _Encoder:
    """Writes loops of steps as the numbers that kernels.cpp reads, with slots for addresses."""

    def __init__(
        self,
        assembly: Assembly,
        outputs: Any,
        kernel_names: Sequence[str],
        bases: dict[Step, int],
        local: set[Step],
    ) -> None:
        self._kernel_names = kernel_names
        self._bases = bases
        self._local = local
        self._first_addresses = np.array(assembly.addresses, np.int32)
        first_slots = np.array([bases.get(step, 0) for step in assembly.steps], np.int32)
        self._shifts = first_slots - self._first_addresses
        self.instructions: list[list[int]] = []
        self.loops: list[list[int]] = []
        self.tables = _Pool(self._slots_at(outputs))  # kernels.cpp expects the outputs first
        self.data: list[Tensor] = []
        self.borrowed: list[int] = []

    def add_loop(self, loop: list[Step]) -> None:
        """Append a `Loop`, and an `Instruction` for each of its steps."""
        begin = len(self.instructions)
        self.instructions += [self._instruction(step) for step in loop if step.kernel != "point"]
        end = len(self.instructions)
        if _is_tiled(loop[0]):
            self.loops.append([begin, end, loop[0].count, TILE])
        else:  # a single pass
            self.loops.append([begin, end, 1, _UNLIMITED_TILE])

    def _instruction(self, step: Step) -> list[int]:
        kernel_number = self._kernel_names.index(step.kernel)
        table_start = self._add_table(step)
        fields = [kernel_number, step.count, table_start, step.inner, step.columns]
        # Every tile of a reduction writes to the same slots.
        result_stride = 0 if step.kernel in (*_REDUCTIONS, "write") else 1
        result = Operand(source=step, offset=0, stride=result_stride)
        fields += self._operand(result)
        for operand in step.operands:
            is_whole = step.kernel in _READ_ALL
            fields += self._operand(operand._replace(stride=0) if is_whole else operand)
        unused_inputs = [0] * (_INSTRUCTION_LENGTH - len(fields))
        return fields + unused_inputs

    def _add_table(self, step: Step) -> int:
        """Return the place of the step's table, data or callee, after adding what is new."""
        if step.data is not None:
            if step.borrows_data:
                self.borrowed.append(len(self.data))
            self.data.append(step.data)
            return len(self.data) - 1
        if step.kernel == "call":
            return step.callee
        if step.table is None:
            return 0
        if step.kernel in READ_BY_TABLE:
            return self.tables.add(self._slots_at(step.table))
        return self.tables.add(step.table)

    def _operand(self, operand: Operand) -> list[int]:
        base = self._bases[operand.source] + operand.offset
        # Each tile of a local result overwrites the tile before.
        advance = 0 if operand.source in self._local else operand.stride
        return [base, operand.stride, advance]

    def _slots_at(self, addresses: Any) -> Any:
        step_numbers = np.searchsorted(self._first_addresses, addresses, "right") - 1
        return addresses + self._shifts[step_numbers]
