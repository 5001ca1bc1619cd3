import io
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import normal_model, quick, sampler
from torch_coupled_hmc import CoupledMultinomialHMC, Result
from torch_coupled_hmc.results import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"
Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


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
    assert result.summary() == (FIXTURES / "result_v1.txt").read_text()
    torch.testing.assert_close(result.expectation(lambda p: p["twice"]).mean, result.mean["twice"])
    extended = sampler(CoupledMultinomialHMC(normal_model)).extend(result, 8, Y)
    assert torch.equal(extended.replicates["mu"][:-8], result.replicates["mu"])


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
