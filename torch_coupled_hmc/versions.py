"""Describe this installation and this machine, for a bug report."""

import contextlib
import os
import platform
import subprocess
from importlib import metadata
from pathlib import Path

import torch

from .compiler import describe_kernels, describe_threads
from .execution.capacity import memory_of

_PACKAGES = (
    *("torch_coupled_hmc", "torch", "pyro-ppl", "numpy", "geomloss", "cloudpickle", "tqdm"),
    *("arviz", "distributed", "matplotlib"),
)


def show_versions() -> None:
    """Print the versions, the processor, the kernels in use and the number of threads.

    Paste its output into a bug report. ``python -m torch_coupled_hmc`` prints the same.
    """
    facts = {name: _version_of(name) for name in _PACKAGES}
    facts |= {
        "torch": torch.__version__,  # which also names the build
        "Python": platform.python_version(),
        "System": platform.platform(),
        "Processor": f"{_processor()}, {os.cpu_count()} logical cores",
        "Vectors in torch": torch.backends.cpu.get_cpu_capability(),
        "Kernels": describe_kernels(),
        "Threads": describe_threads(),
        "Memory": str(memory_of(torch.device("cpu"))),
        "GPUs": ", ".join(map(torch.cuda.get_device_name, range(torch.cuda.device_count())))
        or "none",
    }
    width = max(map(len, facts))
    for name, fact in facts.items():
        print(f"{name:<{width}}  {fact}")


def _version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _processor() -> str:
    """`platform.processor` gives the model only on Windows."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if platform.system() == "Darwin":
            command = ["sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(command, text=True).strip()
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
