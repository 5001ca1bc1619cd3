"""The kernels come from the install if they can, and are otherwise built in the process."""

import functools
import logging
import shutil
from pathlib import Path

import pytest

from torch_coupled_hmc.compiler.lanes import building, library


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    assert len(building.install(folder)) == len(building.INSTRUCTION_SETS)
    return folder


@pytest.fixture
def folder(installed, tmp_path, monkeypatch):
    """A copy of the installed libraries that a run would use, with a mark for building instead."""
    copy = Path(shutil.copytree(installed, tmp_path / "lanes"))
    monkeypatch.setattr(library, "_FOLDER", copy)
    monkeypatch.setattr(library, "_built", lambda compiler: "built")
    return copy


def supported(folder):
    return library._instruction_sets(library._load(folder / building.file_name("baseline")))


def test_an_installed_library_needs_no_compiler(folder):
    assert library.library()._name == str(folder / building.file_name(supported(folder)[0]))


@pytest.mark.skipif(not building._IS_X86, reason="Other platforms have only their baseline.")
@pytest.mark.parametrize("names", ["avx2 baseline", "baseline"])
def test_no_library_is_loaded_that_the_processor_cannot_run(names, folder, monkeypatch):
    load = library._load
    loaded = []

    def load_on_an_older_processor(path):
        loaded.append(path.name)
        kernels = load(path)
        kernels.instruction_sets = names.encode
        return kernels

    if names.split()[0] not in supported(folder):
        pytest.skip("This processor is older still.")
    monkeypatch.setattr(library, "_load", load_on_an_older_processor)
    assert library.library()._name.endswith(building.file_name(names.split()[0]))
    assert set(loaded) == set(map(building.file_name, names.split()))


@pytest.mark.skipif(not Path("/proc/cpuinfo").exists(), reason="Only Linux lists the features.")
def test_the_instruction_sets_are_those_whose_flags_the_processor_has(installed):
    features = set(Path("/proc/cpuinfo").read_text().split())
    expected = [
        name
        for name, flags in building.INSTRUCTION_SETS.items()
        if {flag.removeprefix("-m") for flag in flags.split() if "=" not in flag} <= features
    ]
    assert supported(installed) == expected


def test_a_library_of_other_source_is_not_used(folder, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, logger="torch_coupled_hmc")
    edited = tmp_path / "kernels.cpp"
    edited.write_text(building.SOURCE.read_text() + "\n")
    monkeypatch.setattr(building, "SOURCE", edited)
    assert library.library() == "built"
    assert "Install the package again" in caplog.text


def test_a_library_of_other_flags_is_not_used(folder, monkeypatch):
    monkeypatch.setattr(building, "_FLAGS", f"{building._FLAGS} -O3")
    assert library.library() == "built"


def test_a_library_that_does_not_load_is_not_used(folder, installed):
    (folder / building.file_name(supported(installed)[0])).write_text("no library")
    assert library.library() == "built"


def test_installing_without_a_compiler_only_removes_stale_libraries(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "none"))
    (tmp_path / "kernels-baseline-0.so").touch()
    assert building.install(tmp_path) == []
    assert not list(tmp_path.iterdir())


def test_a_plain_checkout_builds_with_a_compiler_of_several_words(tmp_path, monkeypatch):
    monkeypatch.setattr(library, "_FOLDER", tmp_path)
    monkeypatch.setattr(library, "_built", functools.cache(library._built.__wrapped__))
    monkeypatch.setenv("CXX", f"env {building.compiler_name()}")
    kernels = library.library()
    assert b"add" in kernels.kernel_names()
    assert not Path(kernels._name).exists() and not list(tmp_path.iterdir())
