import contextlib
import enum
import io
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.hard_models import clusters
from tests.helpers import assert_near, fixed, gaussian, normal_model, quick, sampler, standard_model
from tests.internals import problem_of
from tests.released import (
    HEADS,
    Side,
    coin,
    coin_sampler,
    groups_sampler,
    shrunk,
    two_levels_sampler,
    weak_groups_sampler,
)
from torch_coupled_hmc import CoupledMultinomialHMC, ReliabilityWarning, Result
from torch_coupled_hmc.potentials.layout import Layout
from torch_coupled_hmc.results import storage
from torch_coupled_hmc.results.earlier_formats import upgraded_origin

FIXTURES = Path(__file__).parents[1] / "fixtures"
Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def assert_reads_as_it_did(result, name):
    """Its summary has since gained a last column."""
    old, new = (text.splitlines() for text in ((FIXTURES / name).read_text(), result.summary()))
    assert len(old) == len(new)
    assert all(map(str.startswith, new, old))
    for site, variance in result.variance.items():
        assert (
            (result.variance_stderr[site] > 0) & (result.variance_stderr[site] < variance)
        ).all()
        size = variance / result.stderr[site].square()
        torch.testing.assert_close(result.effective_sample_size[site], size)


def test_a_loaded_result_is_the_saved_one(tmp_path):
    driver = sampler(CoupledMultinomialHMC(normal_model), 16, h=lambda p: {"cube": p["mu"] ** 3})
    saved = driver.run(Y)
    saved.save(tmp_path / "result")
    loaded = Result.load(tmp_path / "result")
    assert [path.name for path in tmp_path.iterdir()] == ["result"]
    assert loaded.summary() == saved.summary()
    for read in (
        lambda result: (result.replicates, result.variance, result.wasserstein_bound(0)),
        lambda result: result.expectation(lambda point: point["twice"]),
        lambda result: driver.extend(result, 4, Y).replicates,
    ):
        torch.testing.assert_close(read(loaded), read(saved), rtol=0, atol=0)


def test_a_version_1_file_opens_whole_and_can_be_extended():
    result = Result.load(FIXTURES / "result_v1.npz")
    assert_reads_as_it_did(result, "result_v1.txt")
    torch.testing.assert_close(result.expectation(lambda p: p["twice"]).mean, result.mean["twice"])
    extended = sampler(CoupledMultinomialHMC(normal_model)).extend(result, 8, Y)
    assert torch.equal(extended.replicates["mu"][:-8], result.replicates["mu"])
    driver = sampler(CoupledMultinomialHMC(normal_model))
    torch.testing.assert_close(driver.predict(result, Y).mean["twice"], result.mean["twice"])
    assert result.get_samples().keys() == {"mu"}
    evidence, law = (
        driver.log_evidence(result, Y),
        torch.distributions.MultivariateNormal(0 * Y, 1 + torch.eye(3)),
    )
    assert abs(evidence.value - law.log_prob(Y)) < 4 * evidence.stderr


def test_settings_and_a_result_that_the_first_release_pickled():
    kept = pickle.loads((FIXTURES / "pickled_v1.pkl").read_bytes())
    assert_reads_as_it_did(kept["result"], "result_v1.txt")
    again = sampler(CoupledMultinomialHMC(normal_model), settings=kept["settings"]).run(Y)
    assert again.num_pilot_gradients == 0
    assert abs(again.mean["mu"] - 1.5) < 4 * again.stderr["mu"]


@pytest.mark.thorough
def test_a_version_2_result_opens_whole_and_answers_every_question():
    kept = pickle.loads((FIXTURES / "pickled_v2.pkl").read_bytes())
    fresh = sampler(kept["kernel"]).run(HEADS)
    for result in (Result.load(FIXTURES / "groups_v2.npz"), kept["result"]):
        assert_reads_as_it_did(result, "groups_v2.txt")
        extended = groups_sampler().extend(result, 40, HEADS)
        assert torch.equal(extended.replicates["spread"][:24], result.replicates["spread"])
        assert_near(extended, fresh.mean["effect"], "effect")
    for ask in ("discrete_marginals", "log_evidence"):
        old, new = (getattr(groups_sampler(), ask)(each, HEADS) for each in (result, fresh))
        old, new = (
            [x["is_wide"] if isinstance(x, dict) else x for x in each] for each in (old, new)
        )
        # With only 24 pairs, Student's t passes 4.9 as seldom as a normal variable passes 4.
        assert ((old[0] - new[0]).abs() < 4.9 * old[1].hypot(new[1])).all()
    assert_near(groups_sampler().predict(result, None), fresh.mean["effect"], "y")


@pytest.mark.filterwarnings("ignore:is_huge depends on a rare event")
def test_a_version_3_result_with_a_centring_and_a_jump_opens_whole_and_can_be_extended():
    kept = pickle.loads((FIXTURES / "pickled_v3.pkl").read_bytes())
    old = (FIXTURES / "two_levels_v3.txt").read_text().splitlines()
    for result in (Result.load(FIXTURES / "two_levels_v3.npz"), kept["result"]):
        assert result.settings.centring is not None and result.settings.jump.num_modes == 2
        for line in old[4:]:  # below a warning about one divergence
            assert line.startswith("is_huge") or " ".join(line.split()) in " ".join(
                result.summary().split()
            )
        # That release gave this event 0 +- 0.
        assert result.stderr["is_huge"] > 0 and "rare event" in result.warnings[0]
        assert result.variance_stderr["side"] > 0 and result.effective_sample_size["side"] > 100
    with pytest.warns(ReliabilityWarning, match="rare event"):
        assert result.expectation(lambda point: point["side"] > 9).stderr > 0
    extended = two_levels_sampler().extend(result, 8, HEADS)
    assert torch.equal(extended.replicates["side"][:24], result.replicates["side"])
    assert_near(extended, 1.6, "side")
    assert_near(two_levels_sampler(settings=kept["settings"], seed=1).run(HEADS), 1.6, "side")


@pytest.mark.filterwarnings("ignore:is_huge depends on a rare event")
def test_a_version_4_result_opens_whole_and_keeps_its_limits_on_fast_paths():
    kept = pickle.loads((FIXTURES / "pickled_v4.pkl").read_bytes())
    limits = dict.fromkeys(["potential", "constrain", "centring", "fused_steps"], "traced")
    for result in (Result.load(FIXTURES / "two_levels_v4.npz"), kept["result"]):
        assert result.summary() == (FIXTURES / "two_levels_v4.txt").read_text()
        assert list(result.get_samples()) == ["effect", "side", "spread"]
        assert result._origin["limits"] == limits and not result.settings.is_improper
    extended = kept["sampler"].extend(result, 8, HEADS)
    assert extended.path == "traced" and extended._origin["limits"] == limits
    assert torch.equal(extended.replicates["side"][:24], result.replicates["side"])
    assert_near(extended, 1.6, "side")


@pytest.mark.filterwarnings("ignore::torch_coupled_hmc.ReliabilityWarning")
def test_version_5_results_open_whole_and_can_be_extended():
    kept = pickle.loads((FIXTURES / "pickled_v5.pkl").read_bytes())
    for result in (Result.load(FIXTURES / "two_levels_v5.npz"), kept["result"]):
        assert result.summary() == (FIXTURES / "two_levels_v5.txt").read_text()
        assert result.settings.warp is None and not result.settings.is_two_stage
        extended = kept["sampler"].extend(result, 8, HEADS)
        assert torch.equal(extended.replicates["side"][:24], result.replicates["side"])
        assert_near(extended, 1.6, "side")
    model, truth = clusters(2)
    for result in (Result.load(FIXTURES / "clusters_v5.npz"), kept["clusters"]):
        assert "can be exchanged, which gives 2 modes" in result.summary()
        assert_near(sampler(CoupledMultinomialHMC(model)).extend(result, 40), truth["loc"], "loc")


def test_a_version_6_result_with_a_centring_and_a_warp_opens_whole_and_can_be_extended():
    kept = pickle.loads((FIXTURES / "pickled_v6.pkl").read_bytes())
    for result in (Result.load(FIXTURES / "weak_groups_v6.npz"), kept["result"]):
        assert result.summary() == (FIXTURES / "weak_groups_v6.txt").read_text()
        assert result.settings.centring.precision is None and result.settings.warp is not None
        assert_near(result.expectation(lambda point: (-point["rate"]).exp()), 0.5)
        for driver in (kept["sampler"], weak_groups_sampler()):
            extended = driver.extend(result, 16, HEADS)
            assert torch.equal(extended.replicates["rate"][:24], result.replicates["rate"])
            assert_near(extended, 1.0, "rate")


def test_a_stored_adaptive_centring_still_means_the_same_coordinates():
    """The shift and the factor are not stored, but found again in today's graph."""
    result = Result.load(FIXTURES / "shrunk_v7.npz")
    centring = result.settings.centring
    own = result.settings.starts
    level, scale, z = own[:, :1], 2 * own[:, 1:5].sigmoid(), own[:, 5:]
    precision = 1 + centring.precision[5:] * scale**2
    mean = scale * (centring.pull[5:] - centring.precision[5:] * level) / precision
    chart = problem_of(CoupledMultinomialHMC(shrunk), HEADS).chart(centring)
    torch.testing.assert_close(chart.from_own(own)[:, 5:], (z - mean) * precision.sqrt())
    extended = sampler(CoupledMultinomialHMC(shrunk)).extend(result, 16, HEADS)
    assert (extended.meeting_times - extended.lag).max() < 40


def test_an_improper_posterior_is_known_by_a_flag_and_not_by_its_message(tmp_path):
    pickled = pickle.loads((FIXTURES / "pickled_v4.pkl").read_bytes())["improper"]
    old = Result.load(FIXTURES / "improper_v4.npz")
    reworded = replace(old, settings=replace(old.settings, warnings=("It has no finite mass.",)))
    reworded.save(tmp_path / "new")
    driver = sampler(CoupledMultinomialHMC(standard_model))
    for result in (pickled, old, Result.load(tmp_path / "new")):
        assert result.settings.is_improper and len(result.warnings) == 1
        with pytest.raises(ValueError, match=r"no evidence to estimate.*finite mass"):
            driver.log_evidence(result)
    assert not replace(old.settings, warnings=()).is_improper


def test_every_key_of_a_new_file_is_an_identifier(tmp_path):
    def keys_in(tree):
        if isinstance(tree, dict):
            return [*tree, *keys_in(list(tree.values()))]
        return [key for part in tree for key in keys_in(part)] if isinstance(tree, list) else []

    old = Result.load(FIXTURES / "two_levels_v4.npz")
    with pytest.warns(ReliabilityWarning):
        two_levels_sampler(checkpoint_dir=tmp_path).extend(old, 4, HEADS).save(tmp_path / "a.npz")
    quick(checkpoint_dir=tmp_path / "fresh").run()
    headers = [json.loads(np.load(path)["header"].tobytes()) for path in tmp_path.rglob("*.npz")]
    assert {header["kind"] for header in headers} == {"result", "checkpoint", "tuning", "shard"}
    assert not [key for key in keys_in(headers) if not key.lstrip("$").isidentifier()]


@given(
    st.dictionaries(
        st.text()
        | st.text("'\": (1,)}\\")
        | st.integers()
        | st.floats()
        | st.sampled_from([*Side, np.str_("a'"), np.int64(7), np.float32(0.1), b"x", None])
        | st.tuples(st.integers(), st.none()),
        st.lists(st.integers(0, 20), max_size=3).map(tuple),
        min_size=1,
    )
)
def test_any_layout_that_an_earlier_format_printed_is_read_back(shapes):
    named = Layout(tuple(shapes), tuple(shapes.values()))
    for layout in (named, Layout(None, named.shapes[:1])):
        assert upgraded_origin({"model": str(layout)}) == {"layout": layout.to_record()}


Colour = enum.StrEnum("Colour", "RED BLUE")


@pytest.mark.parametrize(
    "names",
    [[("a", 1), ("b", (2, 3))], ["a", 1], [*Colour], [*np.array(["a", "b"])], [*np.arange(2)]],
)
def test_keys_that_are_not_plain_strings_come_back_from_a_file(names, tmp_path):
    def init(count):
        return {name: torch.randn(count) for name in names}

    driver = quick(fixed(lambda point: gaussian(torch.stack([*point.values()]))), init=init)
    saved = driver.run()
    saved.save(tmp_path / "file")
    loaded = Result.load(tmp_path / "file")
    assert all(loaded.mean[name] == saved.mean[name] for name in names)
    assert set(loaded.get_samples()) == set(names)
    assert driver.extend(loaded, 8).num_pairs == 72


def test_a_key_that_no_file_can_hold_is_named(tmp_path):
    with pytest.raises(TypeError, match=r"Side\.LEFT.*strings"):
        quick(h=lambda x: {Side.LEFT: x}).run().save(tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_a_kernel_and_a_sampler_that_the_first_release_pickled():
    kept = pickle.loads((FIXTURES / "pickled_kernel_v1.pkl").read_bytes())
    kernel = CoupledMultinomialHMC(normal_model, coupling="w2", num_steps=5, jit_compile=False)
    kernel.initial_params = {"mu": torch.tensor(1.0)}
    expected = sampler(kernel, 32, m=20).run(Y)
    for driver in (kept["sampler"], sampler(kept["kernel"], 32, m=20)):
        result = driver.run(Y)
        assert result.path == "traced"
        assert torch.equal(result.replicates["mu"], expected.replicates["mu"])


def test_a_version_1_result_refuses_another_model_or_h():
    result = Result.load(FIXTURES / "coin_v1.npz")
    doubts = coin_sampler().extend(result, 24, HEADS).warnings
    assert all(doubt.startswith("is_loaded depends on a rare event") for doubt in doubts)
    with pytest.raises(ValueError, match="its h differs"):
        coin_sampler(threshold=0.96).extend(result, 8, HEADS)
    with pytest.raises(ValueError, match="its model or data differs"):
        coin_sampler(model=pyro.poutine.scale(coin, 1.001)).extend(result, 8, HEADS)


def test_a_model_is_known_by_what_it_computes():
    def rewritten(x):
        squares = torch.empty(2)
        squares[:] = x * x
        return 0.5 * squares[1] + 0.5 * squares[0]

    first = quick().run()
    assert (
        quick(fixed(rewritten)).extend(quick(fixed(rewritten)).extend(first, 8), 8).num_pairs == 80
    )


def test_added_pairs_that_disagree_are_reported():
    first = quick().run()
    first._estimates.replicates.add_(1)
    with pytest.warns(ReliabilityWarning, match="added pairs disagree"):
        quick().extend(first, 64)


def test_no_flipped_bit_of_any_header_loads_as_something_else(tmp_path):
    path = tmp_path / "file"
    storage.save(path, {"values": torch.arange(3000.0).view(30, 100)}, "shard")
    whole, cpu = path.read_bytes(), torch.device("cpu")
    start = whole.index(b"array_0.npy")
    for place in [*range(start - 30, start + 170), *range(len(whole) - 150, len(whole))]:
        for bit in range(8):
            spoiled = bytearray(whole)
            spoiled[place] ^= 1 << bit
            with contextlib.suppress(storage.UnreadableFile):
                values = storage.from_bytes(bytes(spoiled), "shard", cpu)["values"]
                assert torch.equal(values, torch.arange(3000.0).view(30, 100))


def foreign_archive(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:-1],
        lambda whole: whole[: len(whole) // 2] + bytes(64) + whole[len(whole) // 2 + 64 :],
        lambda whole: b"mean,stderr\n",
        lambda whole: foreign_archive(x=np.ones(3)),
        lambda whole: foreign_archive(header=np.array([{"pickled": 1}])),
    ],
)
def test_damaged_and_foreign_files_are_refused(tmp_path, spoil):
    (tmp_path / "file").write_bytes(spoil((FIXTURES / "result_v1.npz").read_bytes()))
    with pytest.raises(ValueError, match="cut short or damaged"):
        Result.load(tmp_path / "file")


def test_a_newer_file_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        quick().run().save(tmp_path / "file")
    with pytest.raises(ValueError, match="Upgrade"):
        Result.load(tmp_path / "file")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space")

    (tmp_path / "file").write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        quick().run().save(tmp_path / "file")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
