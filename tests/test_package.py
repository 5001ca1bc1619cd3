import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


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
