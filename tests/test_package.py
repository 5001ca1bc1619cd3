import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["from-nuts.md", "results.md"])
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    result = names["result"]
    assert abs(result.mean["mu"] - 1.5) < 4 * result.stderr["mu"]


def test_the_readmes_first_example_runs_as_pasted():
    torch.set_default_dtype(torch.float32)
    text = (ROOT / "README.rst").read_text(encoding="utf-8")
    block = re.search(r"code-block:: python\n((?:\n|    .*\n)+)", text)[1]
    exec(textwrap.dedent(block), names := {})
    assert abs(names["result"].mean["slope"] - 2) < 0.1 and not names["result"].warnings


@pytest.mark.thorough
def test_the_tutorial_runs_and_says_what_it_finds(tmp_path, monkeypatch):
    pytest.importorskip("arviz")
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples" / "tutorial.py"))
    assert names["prediction"].mean["crop"].tolist() == pytest.approx([4.41, 6.64], abs=0.02)
    assert names["evidence"].value - names["idle_evidence"].value == pytest.approx(13.8, abs=0.1)
    assert names["ranking"].index[0] == "fertiliser"
    assert (tmp_path / "tutorial_means.png").exists()


def test_private_parts_of_torch_stay_in_two_files():
    private = re.compile(r"\btorch\.(\w+\.)*(_[a-zA-Z]|experimental)")
    sources = (ROOT / "torch_coupled_hmc").rglob("*.py")
    users = {path.name for path in sources if private.search(path.read_text(encoding="utf-8"))}
    assert users == {"internals.py", "direct.py"}


def test_it_runs_without_them():
    program = """
import pyro, torch.fx.experimental.proxy_tensor as tracer, torch.utils._python_dispatch as modes
del tracer.make_fx, modes.TorchDispatchMode, modes._disable_current_modes
from tests.helpers import quick
print(quick(num_pairs=4).run().path)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "loop"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(source, tmp_path):
    pip, location = [sys.executable, "-m", "pip", "--quiet"], f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, location], check=True)
        location = next(tmp_path.glob("*.whl"))
        assert "-py3-none-" in location.name and not location.name.endswith("-any.whl")
    subprocess.run([*pip, "install", "--no-deps", "-t", tmp_path / "site", location], check=True)
    program = (
        "from torch_coupled_hmc import targets as t\n"
        "print(t.__file__, *t.finnish_pines().shape, len(t.german_credit()[1]))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program], cwd=tmp_path / "site", text=True
    )
    assert printed.startswith(str(tmp_path))
    assert printed.split()[-3:] == ["126", "2", "1000"]
    assert (tmp_path / "site" / "torch_coupled_hmc" / "py.typed").exists()
    assert (tmp_path / "site" / "torch_coupled_hmc" / "compiler/lanes/native/kernels.cpp").exists()
    assert list((tmp_path / "site" / "torch_coupled_hmc").glob("compiler/lanes/kernels-*.so"))
