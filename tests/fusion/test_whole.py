"""A compiled transition gives what the ordinary one does with the same random numbers."""

from dataclasses import replace
from random import Random

import pytest
import torch
from scipy.stats import kstest

from tests.helpers import (
    SKEWED_MEAN,
    SKEWED_VARIANCE,
    assert_near,
    fixed,
    gaussian,
    normal_init,
    quick,
    skewed,
    z_score,
)
from tests.internals import problem_of, stand_in_for_inductor
from torch_coupled_hmc import CoupledMultinomialHMC, Langevin, Settings, SlowPathWarning, fusion
from torch_coupled_hmc.compiler.lanes.program import LaneProgram
from torch_coupled_hmc.dynamics.metric import DenseMetric, DiagonalMetric, LowRankMetric
from torch_coupled_hmc.fusion import by_inductor, in_lanes
from torch_coupled_hmc.fusion.tables import CpuDraws, Draws
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.randomness import Draw, DrawnBeforehand, make_generator
from torch_coupled_hmc.transitions.records import Pairing

CPU = torch.device("cpu")
WHOLE = fusion.Fusion.TRANSITION
NUM_ROWS = 21


def generated(seed):
    """A random target with a wall, an h that is NaN beyond it, and a random kernel's transition."""
    random = Random(seed)
    size = random.choice([1, 2, 5, 70])
    mixing = torch.eye(size) + 0.3 * torch.randn(size, size) / size**0.5

    def potential(x):
        return skewed(mixing @ x) - (1.5 - x[0]).log()

    kernel = CoupledMultinomialHMC(
        potential_fn=potential,
        meeting=random.choice(["langevin", "random_walk", Langevin(0.1)]),
        selection=random.choice(["far", "multinomial"]),
        momentum=random.choice(["shared", "contractive"]),
        coupling=random.choice(["maximal", "quantile", "independent"]),
        jit_compile=True,
    )
    scale, direction = 0.5 + torch.rand(size), torch.eye(size)[:, :1]
    metrics = [
        DiagonalMetric(scale),
        DenseMetric(mixing, mixing.inverse()),
        LowRankMetric(scale, direction, torch.tensor([1.5])),
    ]
    settings = Settings(
        step_size=random.choice([0.2, 0.9]),
        num_steps=random.choice([1, 2, 7, 20]),
        meeting_scale=0.3,
        jitter=random.choice([0, 0.2]),
        small_share=random.choice([0, 0.25]),
        is_two_stage=random.random() < 0.3,
        metric=random.choice(metrics),
    )
    init = normal_init(size, scale=0.3)
    problem = problem_of(kernel, init=init, h=lambda x: (1.5 - x[0]).sqrt() * x + 1e3)
    transition = settings.transition(ingredients_of(kernel)[1].algorithm, problem.potential, WHOLE)
    return problem, transition, transition.dynamics.state_at(init.sample((NUM_ROWS,)))


def numbers_of(whole, num_rows):
    return whole._draws.read(whole._draws.make(num_rows, make_generator(1, CPU)))


def assert_same_step(problem, found, expected):
    (state, info), (expected_state, expected_info) = found, expected
    torch.testing.assert_close(state, expected_state)
    torch.testing.assert_close(info[:2], expected_info[:2])
    positions, weights = expected_info.visited
    values = problem.h(positions.flatten(0, 1)).unflatten(0, weights.shape).nan_to_num(0, 0, 0)
    values, weights = values.where(weights[..., None] > 0, 0), weights[..., None]
    mean = (weights * values).sum(0)
    variance = (weights * (values - mean) ** 2).sum(0)
    torch.testing.assert_close([*info.averages], [mean, variance, problem.h(state.position)])


@pytest.mark.parametrize("seed", range(12))
def test_many_steps_in_lanes(seed):
    torch.manual_seed(seed)
    problem, transition, state = generated(seed)
    whole, _ = fusion.step_at(WHOLE, transition, [problem.h.batched])
    pairing = Pairing.alone(NUM_ROWS, make_generator(1, CPU))._replace(num_certain=3)
    numbers = [part.chunk(3) for part in numbers_of(whole, 3 * NUM_ROWS)]
    counts = [problem.potential.num_gradients]
    steps = [whole(state, pairing)]
    counts.append(problem.potential.num_gradients)
    for _ in range(2):
        steps.append(whole(steps[-1][0], pairing))
    for found, drawn in zip(steps, zip(*numbers)):
        expected = transition(state, Pairing.alone(NUM_ROWS, DrawnBeforehand(drawn)))
        assert_same_step(problem, found, expected)
        state = found[0]
    assert problem.potential.num_gradients - counts[1] == counts[1] - counts[0]


@pytest.mark.parametrize("seed", range(12))
def test_the_pieces_for_inductor_with_followers(seed, monkeypatch):
    stand_in_for_inductor(monkeypatch)
    torch.manual_seed(seed)
    problem, transition, state = generated(seed)
    whole, _ = fusion.step_at(WHOLE, transition, [problem.h.batched])
    leaders = torch.tensor([0, 2, 3, 7, 8, 12])
    num_free = NUM_ROWS - len(leaders)
    position = state.position.clone()
    position[num_free:] = position[leaders] + 0.01 * torch.randn_like(position[leaders])
    state = transition.dynamics.state_at(position)
    found = whole(state, Pairing(num_free, leaders, make_generator(1, CPU)))

    # Each draw of the ordinary transition is for the free rows, or else for the followers.
    class TheirRows(DrawnBeforehand):
        def give(self, draw, num_rows):
            numbers = super().give(draw, NUM_ROWS)
            return numbers[:num_free] if num_rows == num_free else numbers[num_free:]

    expected = transition(state, Pairing(num_free, leaders, TheirRows(numbers_of(whole, NUM_ROWS))))
    assert_same_step(problem, found, expected)
    have_met = [(x[leaders] == x[num_free:]).all(1) for (x, _, _), _ in (found, expected)]
    assert torch.equal(*have_met)


@pytest.fixture(params=["lanes", "Inductor"])
def used(request, monkeypatch):
    """Has an entry for each call of a whole transition."""
    kind = in_lanes.TransitionInLanes
    if request.param == "Inductor":
        stand_in_for_inductor(monkeypatch)
        kind = by_inductor.TransitionByInductor
    calls, call = [], kind.__call__
    monkeypatch.setattr(kind, "__call__", lambda *given: calls.append(1) or call(*given))
    return calls


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("k", "m", "lag"), [(0, 6, 3), (4, 4, 4), (2, 40, 1)])
@pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_a_run_from_a_far_start_is_unbiased(used, k, m, lag, dtype):
    options = {"init": normal_init(1, -3.0, 0.3), "max_draw_bytes": 0, "shard_size": 6000}
    kernel = fixed(skewed, jit_compile=True)
    result = quick(kernel, 6000, k=k, m=m, lag=lag, dtype=dtype, **options).run()
    assert used
    assert_near(result, SKEWED_MEAN)
    squares = result._estimates.spreads + (result._estimates.replicates - SKEWED_MEAN) ** 2
    assert z_score(squares, SKEWED_VARIANCE) < 4


@pytest.mark.parametrize(("k", "m", "lag"), [(0, 6, 3), (4, 4, 4), (2, 20, 1)])
@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_a_transitions_averages_add_up_as_its_points_would(k, m, lag, monkeypatch):
    """A run that keeps its trajectories takes the same steps, and evaluates h itself."""
    stand_in_for_inductor(monkeypatch)
    kernel, lengths = fixed(skewed, jit_compile=True), {"k": k, "m": m, "lag": lag}
    averaged, kept = (quick(kernel, max_draw_bytes=x, **lengths).run() for x in (0, 2**30))
    torch.testing.assert_close(averaged._estimates[:3], kept._estimates[:3])


def test_a_long_run_is_compiled_whole_unasked_and_keeps_its_draws(used, request):
    result = quick(fixed(gaussian, jit_compile=None), 16, m=400, max_draw_bytes=500_000).run()
    assert bool(used) == ("lanes" in request.node.name)
    assert result.num_gradients == 2 * 16 + 6 * result._estimates.num_transitions
    assert_near(result.expectation(torch.square), 1.0)


class Counting(Langevin):
    def finish(self, *arguments):
        type(self).count += 1
        return super().finish(*arguments)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"meeting": Counting()}, "your own"),
        ({"h": lambda x: x.sort().values}, "h is not in lanes"),
        ({"h": lambda x: x + torch.randn(()), "estimator": "trajectory"}, "h is not in lanes"),
        ({"max_draw_bytes": 2**30}, "keep its trajectories"),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.SlowPathWarning")
def test_what_is_not_compiled_whole_says_why(options, reason, caplog):
    caplog.set_level("INFO", "torch_coupled_hmc")
    options, Counting.count = {"max_draw_bytes": 0} | options, 0
    kernel = fixed(gaussian, jit_compile=True, meeting=options.pop("meeting", "langevin"))
    quick(kernel, 8, **options).run()
    assert "not using whole transitions" in caplog.text and reason in caplog.text
    assert Counting.count >= 12 or "own" not in reason


def test_transitions_are_compiled_whole_only_where_they_pay(monkeypatch):
    def pays(function, jit_compile, m, num_steps=5):
        problem = problem_of(fixed(function, jit_compile=jit_compile), init=normal_init(2))
        problem.potential.batched.chooser.compile()
        move = ingredients_of(fixed(function))[1].algorithm.move
        return fusion.for_many_steps(problem, move, problem.potential, num_steps, m, [512]) == WHOLE

    def dear(point):
        return (point[:, None] - torch.linspace(0, 1, 2000)).cosh().sum()

    assert pays(gaussian, None, 1000) and not pays(gaussian, None, 10)
    assert pays(dear, True, 10) and not pays(dear, True, 10, num_steps=10**4)
    stand_in_for_inductor(monkeypatch)
    assert pays(gaussian, True, 10) and not pays(dear, True, 10)
    assert pays(gaussian, None, 10**5) and not pays(gaussian, None, 1000)


@pytest.mark.parametrize("output", range(8))
def test_a_wrong_output_of_lanes_is_found_and_the_run_is_redone(output, monkeypatch):
    def spoiled(program, inputs, outputs, num_steps):
        run(program, inputs, outputs, num_steps)
        if len(outputs) == 8:
            outputs[output].add_(0.01)

    options, run = {"m": 30, "max_draw_bytes": 0}, LaneProgram.run
    expected = quick(**options).run()
    monkeypatch.setattr(LaneProgram, "run", spoiled)
    with pytest.warns(SlowPathWarning, match="done again"):
        result = quick(fixed(gaussian, jit_compile=True), **options).run()
    torch.testing.assert_close(result.replicates, expected.replicates)


def test_a_piece_that_cannot_be_compiled_leaves_the_transition_as_it_is(monkeypatch):
    def failing(program):
        return 1 / 0 if "_finish" in repr(program.source) else program.function

    stand_in_for_inductor(monkeypatch, failing)
    with pytest.warns(SlowPathWarning, match="runs uncompiled"):
        result = quick(fixed(gaussian, jit_compile=True)).run()
    torch.testing.assert_close(result.replicates, quick().run().replicates)


def test_steps_that_were_taken_ahead_are_dropped_for_another_state():
    _, transition, state = generated(0)
    whole, _ = fusion.step_at(WHOLE, replace(transition, step_size=1e-6, meeting_scale=1e-6))
    pairing = Pairing.alone(NUM_ROWS, make_generator(1, CPU))._replace(num_certain=5)
    whole(state, pairing)
    other = transition.dynamics.state_at(state.position - 5)
    assert (whole(other, pairing)[0].position - other.position).mean().abs() < 1


@pytest.mark.parametrize("kind", [Draws, CpuDraws])
def test_draws_that_share_a_table_are_independent_and_have_their_laws(kind):
    shapes = [(), (3,), (1,), (), (2, 2)]
    listed = [
        Draw(name, shape, torch.float64) for shape in shapes for name in ("normal", "uniform")
    ]
    draws, count = kind(listed), 20_000
    parts = draws.read(draws.make(count, make_generator(0, CPU)))
    assert [part.shape[1:] for part in parts] == [draw.row_shape for draw in listed]
    levels = [torch.special.ndtr(part) for part in parts[::2]] + parts[1::2]
    levels = torch.cat([part.reshape(count, -1) for part in levels], 1)
    assert min(kstest(column, "uniform").pvalue for column in levels.T) > 1e-4
    sizes = (levels - 0.5).abs()
    for columns in levels, sizes:
        assert columns.T.corrcoef().triu(1).abs().max() < 4.5 / count**0.5
