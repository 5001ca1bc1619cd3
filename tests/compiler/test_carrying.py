"""A program that takes many steps gives what a loop in Python does, however it reuses memory."""

from random import Random

import pytest
import torch

from torch_coupled_hmc.compiler.capture.graphs import graph_around
from torch_coupled_hmc.compiler.lanes.program import LaneProgram

SIZE, NUM_STEPS, NUM_ROWS = 75, 3, 9
MATRIX = torch.linspace(-9, 9, SIZE**2, dtype=torch.float64).sin().view(SIZE, SIZE) / SIZE
OPERATIONS = [
    lambda a, b: (a + b).sin(),
    lambda a, b: a * b.cos(),
    lambda a, b: a.flip(1) + b,
    lambda a, b: a.roll(1, 1) - b,
    lambda a, b: a - b.mean(1, keepdim=True),
    lambda a, b: a + b[:, 40:41],
    lambda a, b: a @ MATRIX + b,
    lambda a, b: a.cumsum(1).cos() * b,
]


def random_step(seed):
    random = Random(seed)
    picks = [(random.choice(OPERATIONS), random.choices(range(3 + i), k=2)) for i in range(5)]
    shown, carried = random.choices(range(8), k=2), random.choices(range(3, 8), k=2)

    def step(_, *inputs):
        values = list(inputs)
        for operation, (first, second) in picks:
            values.append(operation(values[first], values[second]))
        return [values[i] for i in shown], [values[i] for i in carried]

    return step


def program_for(step):
    return LaneProgram(graph_around([], step, list(torch.randn(3, 1, SIZE))), [], 2, 1)


@pytest.mark.parametrize("seed", range(150))
def test_random_steps_with_carried_and_renewed_inputs(seed):
    step = random_step(seed)
    held, renewed = torch.randn(2, NUM_ROWS, SIZE), torch.randn(NUM_STEPS, NUM_ROWS, SIZE)
    found, expected = program_for(step).steps([*held, renewed], NUM_STEPS), []
    for numbers in renewed:
        outputs, held = step(None, *held, numbers)
        expected.append(outputs)
    torch.testing.assert_close(found, [torch.cat(parts) for parts in zip(*expected)])


def test_a_result_overwrites_the_input_that_it_becomes():
    program = program_for(lambda _, x, v, noise: ([(x + v).sum(1)], [x + v, v + noise]))
    assert program.num_slots < 4 * SIZE
