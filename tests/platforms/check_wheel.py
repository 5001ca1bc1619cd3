"""Run the first example of the README that is named, and fail unless installed kernels ran it."""

import re
import sys
import textwrap
import warnings
from pathlib import Path

import torch

import torch_coupled_hmc
from torch_coupled_hmc.compiler.lanes.library import kernels


def main(readme):
    warnings.simplefilter("error", torch_coupled_hmc.SlowPathWarning)
    torch_coupled_hmc.show_versions()
    assert kernels().is_installed

    torch.manual_seed(0)
    text = readme.read_text(encoding="utf-8")
    names = {}
    exec(textwrap.dedent(re.search(r"code-block:: python\n((?:\n|    .*\n)+)", text)[1]), names)
    result = names["result"]
    assert result.path == "compiled" and abs(result.mean["slope"] - 2) < 0.1
    print("Imported from", torch_coupled_hmc.__file__)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
