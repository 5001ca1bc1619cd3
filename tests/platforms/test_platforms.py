"""The kernels on other platforms, and the wheel. These need the `platform-test` extra.

Debian's qemu-user and wine run what is built for ARM and for Windows.
"""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.compiler import test_functions, test_lanes, test_matrices
from tests.platforms.emulation import run_by
from torch_coupled_hmc.compiler.lanes import building
from torch_coupled_hmc.compiler.lanes.program import LaneProgram

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).parent
ROOT = FOLDER.parents[1]
X86, ARM = (building.INSTRUCTION_SETS_BY_FAMILY[name] for name in ("x86_64", "aarch64"))


def clang_for(target):
    pytest.importorskip("ziglang")
    # Unlike `c++`, this does not first spend minutes on building a library that we do not use.
    return f"{sys.executable} -m ziglang cc -target {target}"


@pytest.mark.parametrize(
    ("target", "flags", "signature"),
    [
        ("aarch64-macos.11.0", ARM["neon"], b"\xcf\xfa\xed\xfe"),
        ("aarch64-linux-gnu.2.28", ARM["neon"], b"\x7fELF"),
        *(("x86_64-windows-gnu", flags, b"MZ") for flags in X86.values()),
    ],
)
def test_the_library_compiles_and_links(target, flags, signature, tmp_path):
    path = tmp_path / "kernels.library"
    building.build(clang_for(target), flags, path)
    contents = path.read_bytes()
    assert contents.startswith(signature) and b"kernel_names" in contents


@pytest.mark.parametrize(
    ("emulator", "target", "flags"),
    [
        ("qemu-aarch64", "aarch64-linux-musl", ARM["neon"]),
        ("wine", "x86_64-windows-gnu", X86["avx2"]),
        # With no instruction beyond those of the processors that each is meant for.
        ("qemu-x86_64 -cpu Haswell", None, X86["avx2"]),
        ("qemu-x86_64 -cpu qemu64", None, X86["baseline"]),
    ],
)
def test_the_kernels_give_the_right_numbers(emulator, target, flags, tmp_path, monkeypatch):
    if shutil.which(emulator.split()[0]) is None:
        pytest.skip(f"{emulator} is not installed")
    runner = tmp_path / "runner.exe"
    compiler = clang_for(target) if target else building.compiler_name()
    building.build(compiler, flags, runner, kind=str(FOLDER / "runner.cpp"))
    emulated = functools.partialmethod(
        lambda *given: run_by([*emulator.split(), runner], tmp_path / "job", *given)
    )
    monkeypatch.setattr(LaneProgram, "run", emulated)

    for name in test_functions.CASES:
        test_functions.test_a_function_is_right_to_its_last_digits(name)
        test_functions.test_a_function_has_the_special_values_of_torch(name)
    test_functions.test_powers_are_those_of_torch_and_exact_for_integers()
    test_lanes.test_each_build_gives_the_values_of_autograd()
    for dtype in (torch.float32, torch.float64):
        test_matrices.test_products_with_data_are_those_of_torch(dtype, (71, 37), 3)


def test_cibuildwheel_reads_its_configuration():
    pytest.importorskip("cibuildwheel")
    command = [sys.executable, "-m", "cibuildwheel", "--print-build-identifiers", "--archs", "all"]
    found = [
        subprocess.check_output([*command, "--platform", name], cwd=ROOT, text=True).split()
        for name in ("linux", "macos", "windows")
    ]
    assert [*map(len, found)] == [2, 1, 1]


def test_a_wheel_runs_the_readme_where_there_is_no_compiler(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, f"git+{ROOT.as_uri()}"], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    bare = {name: value for name, value in os.environ.items() if name != "CXX"}
    bare |= {"PATH": str(tmp_path), "PYTHONPATH": str(site)}
    subprocess.run([*pip, "install", "--no-deps", "-t", site, wheel], check=True, env=bare)
    command = [sys.executable, FOLDER / "check_wheel.py", ROOT / "README.rst"]
    assert f"Imported from {site}" in subprocess.check_output(command, env=bare, text=True)


def test_the_exports_suit_arviz_1():
    """ArviZ 1 needs Python 3.12, and so an environment of its own. PYTHON may name that Python."""
    python = sys.executable if sys.version_info >= (3, 12) else os.environ.get("PYTHON")
    if python is None:
        pytest.skip("Set PYTHON to a Python 3.12 or later.")
    environment = os.environ | {"PYTHON": python, "VENV": ".venv-arviz"}
    files = (
        "tests/results",
        "tests/analysis",
        "tests/tuning/test_precision.py",
        "tests/test_package.py",
    )
    chosen = "-m", "not slow", "-k", "arviz or groups or tutorial"
    subprocess.run(["scripts/test", *chosen, *files], cwd=ROOT, env=environment, check=True)
    program = "import arviz; print(arviz.__version__)"
    version = subprocess.check_output([ROOT / ".venv-arviz/bin/python", "-c", program], text=True)
    assert not version.startswith("0.")
