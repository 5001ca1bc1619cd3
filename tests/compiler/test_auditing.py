"""Faults are planted where no starting point sees them. The answer must still be right."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.helpers import assert_near, fixed, gaussian, normal_init, quick, sampler, upper_tail
from tests.internals import problem_of, stand_in_for_inductor
from torch_coupled_hmc import CoupledMultinomialHMC, Result, SlowPathWarning
from torch_coupled_hmc.compiler import backends, trace
from torch_coupled_hmc.compiler.audit.verdicts import branch_differs
from torch_coupled_hmc.compiler.audit.witness import Witness
from torch_coupled_hmc.compiler.lanes.program import LaneProgram

NEAR = {"init": torch.distributions.Normal(torch.zeros(2, dtype=torch.float64), 0.2)}


@pytest.fixture
def plant(monkeypatch):
    """Spoil the first output of the traces with this many, beyond x[0] = 2."""

    def planter(num_outputs, error, threshold=2):
        def spoil(evaluate):
            def spoiled(self, points):
                first, *rest = evaluate(self, points)
                if getattr(self, "_trace", self)._num_outputs == num_outputs:
                    is_far = (points[:, 0] > threshold).view(-1, *[1] * (first.ndim - 1))
                    first = torch.where(is_far, first + error, first)
                return first, *rest

            return spoiled

        for kind in (trace.Trace, backends.LanesCode):
            monkeypatch.setattr(kind, "__call__", spoil(kind.__call__))

    return planter


@pytest.fixture
def compiler(monkeypatch):
    """Stands in for Inductor, and passes what `spoils` selects through `how`."""

    def install(spoils, how):
        def change(program):
            if not spoils(program):
                return program.function
            return lambda *tensors: how(program.function(*tensors), *tensors)

        stand_in_for_inductor(monkeypatch, change)

    return install


def assert_is_redone(driver, expected, path):
    with pytest.warns(SlowPathWarning, match="done again"):
        result = driver.run()
    assert result.path == path
    torch.testing.assert_close(result.replicates, expected.replicates)
    return result


@pytest.mark.thorough
@pytest.mark.parametrize("error", [0.01, math.nan, 50.0], ids=["slight", "wall", "cliff"])
def test_a_potential_that_is_wrong_in_the_tail(plant, error):
    def driver():
        return quick(fixed(lambda x: gaussian(x) + 1e6), 32, estimator="point", m=30, **NEAR)

    expected = driver().run()
    plant(2, error)
    assert_is_redone(driver(), expected, "loop")


def test_nats_count_however_large_the_potential_is_in_float32(plant):
    torch.set_default_dtype(torch.float32)
    plant(2, 0.1)
    with pytest.warns(SlowPathWarning, match="done again"):
        quick(fixed(lambda x: gaussian(x) + 1e4), 32, m=30, init=normal_init(2, 0.0, 0.2)).run()


@pytest.mark.thorough
def test_the_pilot_is_audited_too(plant):
    plant(2, 0.5)
    kernel = CoupledMultinomialHMC(potential_fn=gaussian)
    with pytest.warns(SlowPathWarning, match="done again"):
        sampler(kernel, 2, k=0, m=0, lag=1, **NEAR).run()


def test_an_h_that_is_wrong_in_the_tail_leaves_the_potential_fast(plant):
    expected = quick(estimator="point", **NEAR).run()
    plant(1, 1.0)
    assert_is_redone(quick(estimator="point", **NEAR), expected, "traced")


def test_a_later_expectation_is_audited(plant):
    result = quick(**NEAR).run()
    plant(1, 1.0, threshold=2.5)
    with pytest.warns(SlowPathWarning, match="other values"):
        assert_near(result.expectation(lambda x: x[0] > 2.5), upper_tail(2.5))


def test_shards_that_passed_are_redone_with_the_rest_and_stay_redone(plant, tmp_path):
    options = {"estimator": "point", "shard_size": 4, **NEAR}
    expected = quick(**options).run()
    plant(1, 1.0, threshold=2.3)
    with ThreadPoolExecutor(2) as executor:
        driver = quick(executor=executor, checkpoint_dir=tmp_path, **options)
        assert_is_redone(driver, expected, "traced").save(tmp_path / "result")
        torch.testing.assert_close(driver.run().replicates, expected.replicates)
    extended = quick(**options).extend(Result.load(tmp_path / "result"), 8)
    assert not extended.warnings


def test_each_branch_is_audited(monkeypatch):
    """No extreme takes the narrow branch, which goes wrong only once the chains have started."""

    def h(x):
        return 2 * x[1] if (x[0] - 0.6).abs() < 0.01 else x[1]

    def spoiled(self, points):
        first, *rest = evaluate(self, points)
        is_narrow = self.is_conditional and all(self._reads.values())
        return first + (is_narrow and len(points) > 8), *rest

    evaluate, options = trace.Trace.evaluate, {"h": h, "estimator": "point", **NEAR}
    expected = quick(**options).run()
    monkeypatch.setattr(trace.Trace, "evaluate", spoiled)
    assert_is_redone(quick(**options), expected, "traced")


def far(tensor):
    return tensor[:, :1] > 2


@pytest.mark.parametrize(
    ("spoils", "how", "path"),
    [
        (
            lambda program: getattr(program.function, "__name__", "") == "evaluate",
            lambda outputs, x: (outputs[0], *(g + far(x) for g in outputs[1:])),
            "traced",
        ),
        (
            lambda program: "advance" in repr(program.source),
            lambda outputs, *given: (outputs[0] + far(given[5]),),
            "compiled",
        ),
        (
            lambda program: "_finish" in repr(program.source),
            lambda outputs, start, *_: (*outputs[:-2], outputs[-2] + far(start), outputs[-1]),
            "compiled",
        ),
        (
            lambda program: "_launch" in repr(program.source),
            lambda outputs, *_: [1.01 * output for output in outputs],
            "compiled",
        ),
    ],
    ids=["gradient", "leapfrog", "mean of h", "launch"],
)
def test_compiled_code_that_is_wrong(compiler, spoils, how, path):
    options = {"m": 30, "max_draw_bytes": 0, **NEAR}
    expected = quick(**options).run()
    compiler(spoils, how)
    assert_is_redone(quick(fixed(gaussian, jit_compile=True), **options), expected, path)


@pytest.mark.parametrize(
    ("num_inputs", "path"), [(1, "traced"), (6, "compiled")], ids=["gradient", "trajectory"]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lanes_that_are_wrong(monkeypatch, num_inputs, path, dtype):
    def spoiled(self, inputs, outputs, num_steps):
        run(self, inputs, outputs, num_steps)
        if len(inputs) == num_inputs and len(outputs) > 1:
            outputs[1].view(num_steps, -1, 2).add_(far(inputs[0]))

    options, run = {"m": 30, "dtype": dtype, **NEAR}, LaneProgram.run
    expected = quick(**options).run()
    monkeypatch.setattr(LaneProgram, "run", spoiled)
    assert_is_redone(quick(fixed(gaussian, jit_compile=None), **options), expected, path)


@pytest.mark.filterwarnings("error::torch_coupled_hmc.SlowPathWarning")
def test_rounding_alone_is_no_disagreement():
    torch.set_default_dtype(torch.float32)
    design = 30 * torch.randn(4000, 3)
    response = design @ torch.ones(3) + 1000 + torch.randn(4000)

    def potential(x):
        return (response - design @ x[:3] - x[3]).square().sum() / 2

    kernel = CoupledMultinomialHMC(potential_fn=potential)
    assert sampler(kernel, 32, m=20, initial_params=torch.zeros(4)).run().path == "compiled"


def test_a_witness_keeps_the_extremes_of_all_that_it_saw():
    witness, points = Witness(), torch.randn(300, 50, 3)
    for batch in points:
        witness.see(batch, batch.sum(1))
    points, kept = points.flatten(0, 1), witness.extremes()
    assert torch.equal(kept.amax(0), points.amax(0)) and torch.equal(kept.amin(0), points.amin(0))
    assert kept.sum(1).max() == points.sum(1).max()
    assert 1000 < len(witness.sample()) <= 4096


def shares_of_a_bump(point):
    """In float32 this is 0 / 0 from about 15 on."""
    bump = (-((torch.arange(6.0) - point) ** 2)).exp()
    return gaussian(point) / 100 + (bump / bump.sum())[0]


@pytest.mark.parametrize("fault", [None, "lanes", "graph"])
def test_an_underflow_excuses_only_lanes_that_are_right(monkeypatch, fault):
    torch.set_default_dtype(torch.float32)
    kernel = CoupledMultinomialHMC(potential_fn=shares_of_a_bump)
    function = problem_of(kernel, init=normal_init(1)).potential.batched
    points, evaluate = torch.tensor([[20.0], [19.0], [-13.0]]), LaneProgram.__call__
    if not function.is_in_lanes:
        pytest.skip("needs a C++ compiler")

    def spoiled(self, rows):
        first, *rest = evaluate(self, rows)
        return first + torch.where(rows[:, 0] > 19.5, 0.01, 0) * (fault == "lanes"), *rest

    monkeypatch.setattr(LaneProgram, "__call__", spoiled)
    expected = function.plain(points)
    assert expected[0].isnan().all()
    if fault == "graph":  # it underflows, and the function does not
        expected = tuple(part.nan_to_num(1) for part in expected)
    assert branch_differs(function, function.branches[0], points, expected) == bool(fault)
