"""The kernels come from the install if they can, and are otherwise built in the process."""

import logging
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_coupled_hmc import CoupledMultinomialHMC, SlowPathWarning, UnbiasedMCMC, show_versions
from torch_coupled_hmc.compiler.lanes import building, library

BEST = library.usable_instruction_sets()[0]
has_avx2 = pytest.mark.skipif(
    "avx2" not in library.usable_instruction_sets(), reason="This processor has no AVX2."
)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    paths = [library._FOLDER / building.file_name(name) for name in building.INSTRUCTION_SETS]
    if all(path.exists() for path in paths):
        for path in paths:
            shutil.copy(path, folder)
    else:  # a checkout that was never installed
        assert building.install(folder)[1] == []
    return folder


@pytest.fixture
def folder(installed, tmp_path, monkeypatch):
    """A copy of the installed libraries that a run would use, on a machine with no compiler."""
    copy = Path(shutil.copytree(installed, tmp_path / "lanes"))
    monkeypatch.setattr(library, "_FOLDER", copy)
    monkeypatch.setenv("CXX", str(tmp_path / "none"))
    return copy


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(library, "_FOLDER", tmp_path / "lanes")


def compiler_that(folder, line_of_shell):
    path = folder / "wrapped++"
    path.write_text(f"#!/bin/sh\n{line_of_shell}\n")
    path.chmod(0o755)
    return str(path)


def test_an_installed_library_needs_no_compiler(folder):
    assert library.kernels().library._name == str(folder / building.file_name(BEST))


@has_avx2
@pytest.mark.parametrize(("capability", "name"), [("AVX2", "avx2"), ("DEFAULT", "baseline")])
def test_no_library_is_loaded_that_torch_would_not_run(capability, name, folder, monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    assert library.kernels().instruction_set == name


@has_avx2
@pytest.mark.thorough
def test_the_command_for_bug_reports_follows_torchs_own_switch():
    environment = os.environ | {"ATEN_CPU_CAPABILITY": "avx2", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "torch_coupled_hmc"]
    lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    facts = {line.split()[0]: line.split(maxsplit=1)[1] for line in lines}
    assert facts["Kernels"].startswith("avx2, ") and facts["Threads"].startswith("1;")
    assert facts["torch"] == torch.__version__ and "cores" in facts["Processor"]


@has_avx2
def test_a_slower_library_serves_if_the_best_is_damaged(folder, caplog):
    caplog.set_level(logging.INFO, logger="torch_coupled_hmc")
    (folder / building.file_name(BEST)).write_text("no library")
    assert library.kernels().instruction_set == library.usable_instruction_sets()[1]
    assert f"The {BEST} kernels do not load" in caplog.text


@pytest.mark.parametrize("name", ["kernels.cpp", "functions.h"])
def test_a_library_of_other_source_is_not_used(name, folder, tmp_path, monkeypatch):
    edited = Path(shutil.copytree(building.SOURCE.parent, tmp_path / "native"))
    (edited / name).write_text((edited / name).read_text() + "\n")
    monkeypatch.setattr(building, "SOURCE", edited / "kernels.cpp")
    with pytest.raises(library.NoKernels, match="not installed"):
        library.kernels()


def test_a_library_of_other_flags_is_not_used(folder, monkeypatch):
    monkeypatch.setattr(building, "_FLAGS", f"{building._FLAGS} -O3")
    with pytest.raises(library.NoKernels, match="not installed"):
        library.kernels()


def test_installing_without_a_compiler_only_removes_stale_libraries(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "none"))
    (tmp_path / f"kernels-baseline-0{building.SUFFIX}").touch()
    built, failures = building.install(tmp_path)
    assert not built and len(failures) == len(building.INSTRUCTION_SETS)
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
@pytest.mark.usefixtures("empty_folder")
def test_a_checkout_builds_with_a_launcher_and_without_openmp(tmp_path, monkeypatch):
    refusal = f'case "$*" in *-fopenmp*) exit 1;; esac; exec {building.compiler_name()} "$@"'
    monkeypatch.setenv("CXX", f"env {compiler_that(tmp_path, refusal)}")
    kernels = library.kernels()
    assert (kernels.instruction_set, kernels.is_installed) == (BEST, False)
    assert not Path(kernels.library._name).exists()


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (None, "was not found"),
        ("echo 'fatal error: stdint.h is missing' >&2; exit 1", "stdint.h is missing"),
        ('echo junk > "$3"', "does not load"),
    ],
)
def test_a_run_without_kernels_warns_once_of_the_cause(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CXX", compiler_that(tmp_path, line) if line else str(tmp_path / "none"))

    def run(jit_compile):
        kernel = CoupledMultinomialHMC(funnel, jit_compile=jit_compile)
        sampler = UnbiasedMCMC(
            kernel, precision=0.2, h=lambda x: x["x"].tanh(), seed=0, disable_progbar=True
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert sampler.run().path == "traced"
        return [str(each.message) for each in caught if each.category is SlowPathWarning]

    (message,) = run(None)
    assert cause in message and "Install the package from a wheel" in message
    assert not run(False)
    show_versions()
    assert cause in capsys.readouterr().out


def funnel():
    """The pilot prepares it again in other coordinates."""
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    pyro.sample("x", dist.Normal(0.0, scale).expand([3]).to_event(1))
