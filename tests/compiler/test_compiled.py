"""Inductor's code gives the numbers of the uncompiled path, whose laws the other tests check."""

import functools
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch._inductor import config as inductor_config
from torch.fx.experimental.proxy_tensor import make_fx

from tests.helpers import fixed, gaussian, normal_init, quick
from tests.internals import problem_of, refuse_lanes, stand_in_for_inductor
from torch_coupled_hmc import CoupledMultinomialHMC, CoupledNUTS, Settings
from torch_coupled_hmc.compiler import backends, trace
from torch_coupled_hmc.compiler.identities import share_exponentials
from torch_coupled_hmc.compiler.inductor import compiling
from torch_coupled_hmc.compiler.inductor import direct as inductor
from torch_coupled_hmc.dynamics.metric import DenseMetric, LowRankMetric

pytestmark = [
    pytest.mark.thorough,
    pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning"),
    pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning"),
]


@pytest.fixture(autouse=True)
def only_the_direct_way(monkeypatch):
    """The public way gives the same numbers, and would hide that a new torch broke the other."""

    def raise_again(*_):
        raise sys.exception()

    monkeypatch.setattr(compiling, "_compile_publicly", raise_again)


@pytest.fixture(autouse=True)
def no_lanes():
    with mock.patch.object(backends, "LaneProgram", refuse_lanes):
        yield


def walled(features, labels, scale):
    """Its potential is NaN beyond a wall, and so is the root that it reports."""
    slopes = pyro.sample("slopes", dist.Normal(torch.zeros(2), scale).to_event(1))
    rate = pyro.sample("rate", dist.Exponential(1.0))
    root = pyro.deterministic("root", (1 - slopes[0]).sqrt())
    pyro.factor("wall", root.log())
    logits = features @ slopes + rate
    pyro.sample("labels", dist.Bernoulli(logits=logits).to_event(1), obs=labels)


def data_and_metric(scale):
    factor = torch.eye(3) + 0.2 * torch.randn(3, 3)
    data = torch.randn(6, 2), torch.tensor([0.0, 1, 1, 0, 1, 1]), torch.tensor(scale)
    return data, DenseMetric(factor, factor.inverse().contiguous())


def run(compiles, data, metric, kernel=CoupledMultinomialHMC, is_two_stage=False, **options):
    settings = Settings(0.4, 5, 0.4, jitter=0.2, metric=metric, is_two_stage=is_two_stage)
    # Room for the draws but not their trajectories, as in any large run.
    options = {"max_draw_bytes": 200_000, "m": 60, "init": normal_init(3, scale=0.3)} | options
    return quick(kernel(walled, jit_compile=compiles), 40, settings=settings, **options).run(*data)


def assert_same_either_way(*args, **options):
    """Compare with the same pieces uncompiled, since a whole transition draws in its own order."""
    fast = run(True, *args, **options)
    with pytest.MonkeyPatch.context() as patch:
        stand_in_for_inductor(patch)
        plain = run(True, *args, **options)
    assert fast.path == "compiled"
    assert fast.num_divergences == plain.num_divergences > 0
    assert fast.num_gradients == plain.num_gradients
    for part in ("replicates", "variance", "meeting_times", "_measure"):
        torch.testing.assert_close(getattr(fast, part), getattr(plain, part))


@pytest.fixture
def fusions(monkeypatch):
    """Gives the number of rows in each call of Inductor's code. A failure only slows a run down."""
    rows, compile_directly = [], compiling.compile_directly

    def watch(*arguments):
        def run(tensors):
            num_rows = len(tensors[0])
            outputs = code.run(tensors)
            rows[place].append(num_rows)
            return outputs

        code, constants = compile_directly(*arguments)
        place = len(rows)
        rows.append([])
        return code._replace(run=run), constants

    monkeypatch.setattr(compiling, "compile_directly", watch)
    monkeypatch.setattr(compiling, "_KNOWN", type(compiling._KNOWN)())
    return rows


@pytest.mark.parametrize(
    ("options", "num_compiled"),
    [({}, 4), ({"estimator": "point"}, 4), ({"kernel": CoupledNUTS}, 2)],
    ids=["trajectory", "point", "nuts"],
)
def test_a_compiled_run_gives_the_numbers_of_an_uncompiled_one(options, num_compiled, fusions):
    assert_same_either_way(*data_and_metric(1.5), **options)
    _, *steps = fusions
    assert len(fusions) == num_compiled and all(len(calls) >= 60 for calls in steps)


def test_leapfrog_steps_may_come_in_blocks(monkeypatch, fusions):
    monkeypatch.setattr(trace, "_usual_rows", lambda *_: 19)
    assert_same_either_way(*data_and_metric(1.5))
    assert max(fusions[-1][1:]) <= 19


def test_code_is_reused_with_the_new_data_and_metric(fusions):
    run(True, *data_and_metric(1.5))
    assert_same_either_way(*data_and_metric(2.5))
    assert len(fusions) == 4


def test_code_is_not_reused_for_another_literal():
    points = torch.randn(5, 2)
    for power in (1.5, 1.5 + 1e-7):
        kernel = fixed(lambda point, power=power: (1 + gaussian(point)) ** power, jit_compile=True)
        values, _ = problem_of(kernel, init=normal_init(2)).potential(points)
        expected = (1 + points.square().sum(1) / 2) ** power
        torch.testing.assert_close(values, expected, rtol=1e-12, atol=0)


def test_threads_give_the_same_compiled_replicates():
    arguments = True, *data_and_metric(1.5)
    with ThreadPoolExecutor(3) as executor:
        spread = run(*arguments, shard_size=7, executor=executor)
    here = run(*arguments, shard_size=7)
    torch.testing.assert_close(spread.replicates, here.replicates, rtol=0, atol=0)


def test_threads_do_not_split_the_sum_within_a_narrow_row(request):
    """If they did, the order of its terms would show in the last bits."""
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    program = compiling.TensorProgram(lambda rows: (rows.sum(1),), "sum")
    rows, sums = torch.randn(251, 40, 6), []
    for num_threads in (1, 2):
        torch.set_num_threads(num_threads)
        with inductor_config.patch(fx_graph_cache=False):
            sums += compiling.compile_for_any_rows(program, [rows], math.inf)(rows)
    assert torch.equal(*sums)


@pytest.mark.slow
def test_a_low_rank_metric_and_an_h_of_the_users():
    direction = torch.tensor([[0.6], [0.0], [0.8]])
    metric = LowRankMetric(torch.tensor([1.0, 0.7, 1.2]), direction, torch.tensor([1.5]))
    data, _ = data_and_metric(1.5)
    assert_same_either_way(
        data, metric, h=lambda point: (data[0] @ point["slopes"]).sigmoid(), max_draw_bytes=450_000
    )


def test_a_bernoulli_likelihood_and_its_gradient_share_one_exponential():
    def potential(logits):
        return -dist.Bernoulli(logits=logits).log_prob(torch.tensor([1.0, 0.0])).sum()

    evaluate = (
        problem_of(fixed(potential), init=normal_init(2))
        .potential.batched.branches[0]
        .trace.evaluate
    )
    logits = torch.tensor([-800, -30, -1, 0, 1e-9, 2, 40, 800, math.nan])[:, None].repeat(1, 2)
    graph = make_fx(lambda points: evaluate(points))(logits)
    share_exponentials(graph.graph)
    graph.graph.eliminate_dead_code()
    graph.recompile()
    assert graph.code.count("sigmoid.") == 0
    assert graph.code.count(".exp(") + graph.code.count("aten.exp.") == 2  # of the same argument
    torch.testing.assert_close(graph(logits), evaluate(logits), equal_nan=True)


def test_without_a_compiler_the_run_goes_on(tmp_path):
    program = f"""
from tests.helpers import *
from torch_coupled_hmc.compiler.lanes import library
library._FOLDER = library.Path({str(tmp_path)!r})  # which holds no installed kernels
print(quick(fixed(gaussian, jit_compile=True)).run().path)
"""
    hidden = {"CXX": str(tmp_path / "no-compiler"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    finished = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | hidden, capture_output=True, text=True
    )
    assert finished.stdout.strip() == "traced"
    assert finished.stderr.count("SlowPathWarning") == 1
    assert "g++" in finished.stderr


def test_installed_kernels_without_a_compiler_warn_once_and_try_no_inductor():
    program = """
import os, sys
from tests.helpers import *
from torch_coupled_hmc.compiler.lanes.library import kernels
kernels()
os.environ.update(PATH="/nonexistent")
for potential in gaussian, lambda x: gaussian(x.sort().values):
    print(quick(fixed(potential, jit_compile=True)).run().path)
print("torch._inductor.compile_fx" in sys.modules)
"""
    command = [sys.executable, "-W", "always::UserWarning", "-c", program]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.stdout.split() == ["compiled", "traced", "False"]
    assert finished.stderr.count("needs the C++ compiler") == 1  # lanes need none


def test_an_index_from_a_diverged_row_aborts_nothing():
    table, times = torch.linspace(0, 1, 11), torch.linspace(0.1, 1, 300)

    def potential(x):
        return gaussian(x) + table[((x[0] * times).sigmoid() * 9.99).long()].mean()

    compiled = problem_of(fixed(potential, jit_compile=True), init=normal_init(1)).potential
    points = torch.randn(200, 1).index_fill(0, torch.tensor([150]), math.nan)
    assert compiled.path == "compiled"
    assert compiled(points)[0].isnan().nonzero().flatten().tolist() == [150]


def test_torch_compile_takes_over_if_inductors_insides_have_changed(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(inductor, "_compile", lambda *_: lambda arguments: 1 / 0)
    kernel = fixed(lambda x: x.cosh().sum(), jit_compile=True)
    potential, points = problem_of(kernel, init=normal_init(2)).potential, torch.randn(9, 2)
    assert potential.path == "compiled"
    torch.testing.assert_close(potential(points), (points.cosh().sum(1), points.sinh()))
    with pytest.raises(ValueError, match="scale"):  # torch.compile would leave validation off
        dist.Normal(0.0, -1.0)
