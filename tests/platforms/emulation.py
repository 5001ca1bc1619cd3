"""Run a `LaneProgram` by kernels that were built for another platform, through runner.cpp."""

import ctypes
import os
import subprocess

import numpy as np
import torch

from torch_coupled_hmc.compiler.lanes.program import LANES, _Job

ALIGNMENT = 64


class Image:
    """Memory in which each pointer is a distance from the start."""

    def __init__(self):
        self.bytes = bytearray(ctypes.sizeof(_Job))
        self.pointers = []

    def add(self, array):
        self.bytes += bytes(-len(self.bytes) % ALIGNMENT)
        start = len(self.bytes)
        self.bytes += np.asarray(array).tobytes()
        return start

    def add_words(self, words, pointers):
        """Null pointers stay null."""
        start = self.add(np.array(words, np.uint64))
        self.pointers += [start + 8 * place for place in pointers if words[place]]
        return start

    def add_program(self, program):
        record, scheduled, sizes, _ = program._kept_alive
        callees = [self.add_program(callee) for callee in program._callees]
        data = [word for x in scheduled.data for word in (self.add(x), x.dtype is torch.float32)]
        pointers = [
            *map(self.add, (scheduled.instructions, scheduled.loops, scheduled.tables)),
            self.add_words(data, range(0, len(data), 2)),
            self.add(sizes),
            self.add_words(callees, range(len(callees))),
        ]
        return self.add_words([*pointers, *record[len(pointers) :].tolist()], range(len(pointers)))


def run_by(command, path, program, inputs, outputs, num_steps):
    """Stands for `LaneProgram.run`, in a single round."""
    image = Image()
    starts = [0 if each is None else image.add(each.contiguous()) for each in [*inputs, *outputs]]
    job = _Job(
        program=image.add_program(program),
        arrays=image.add_words(starts, range(len(starts))),
        memory=image.add(np.zeros(program.bytes_per_thread, np.uint8)),
        is_float32=inputs[0].dtype is torch.float32,
        num_rows=len(inputs[0]),
        num_steps=num_steps,
        num_workers=1,
        rows_per_claim=LANES,
        steps_per_round=2**60,
    )
    image.bytes[: ctypes.sizeof(job)] = bytes(job)
    places = [0, 8, 16, *image.pointers]
    path.write_bytes(
        np.array([len(places), len(image.bytes), *places], np.uint64).tobytes() + image.bytes
    )
    subprocess.run(
        [*command, path.name], cwd=path.parent, check=True, env=os.environ | {"WINEDEBUG": "-all"}
    )
    memory = bytearray(path.read_bytes())
    for output, start in zip(outputs, starts[len(inputs) :]):
        if output is not None and output.numel():
            found = torch.frombuffer(memory, dtype=output.dtype, count=output.numel(), offset=start)
            output.copy_(found.view(output.shape))
