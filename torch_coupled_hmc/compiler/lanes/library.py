"""Load the kernels that suit this processor, or build them if none were installed."""

import ctypes
import functools
import logging
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch

from ...global_state import GLOBAL_STATE_LOCK
from . import building
from .assembly import Unsupported

_LOG = logging.getLogger("torch_coupled_hmc.compiler")
_FOLDER = Path(__file__).parent


class NoKernels(Unsupported):
    """None are installed, and none could be built."""


class Kernels(NamedTuple):
    """A loaded library.

    Attributes:
        names: Of its kernels, in the order in which kernels.cpp numbers them.
        is_installed: Whether it came with the package, and was not built in this process.
    """

    library: ctypes.CDLL
    names: list[str]
    instruction_set: str
    is_installed: bool


def kernels() -> Kernels:
    """Return the fastest kernels that can be had, or raise `NoKernels`."""
    with GLOBAL_STATE_LOCK:
        found = _found(_FOLDER, building.compiler_name(), usable_instruction_sets())
    if isinstance(found, str):
        raise NoKernels(found)
    return found


def describe_kernels() -> str:
    """Return which kernels a run would use, or why it would have none."""
    try:
        found = kernels()
    except NoKernels as error:
        return f"none, because {error}"
    origin = "installed with the package" if found.is_installed else "built in this process"
    return f"{found.instruction_set}, {origin}"


def usable_instruction_sets() -> tuple[str, ...]:
    """Return those that torch itself would use here, fastest first.

    So ``ATEN_CPU_CAPABILITY`` holds the kernels back together with torch.
    """
    names = tuple(building.INSTRUCTION_SETS)
    capability = torch.backends.cpu.get_cpu_capability().lower()
    return names[names.index(capability) :] if capability in names else names[-1:]


@functools.cache
def _found(folder: Path, compiler: str, instruction_sets: tuple[str, ...]) -> Kernels | str:
    """Return the kernels, or else why there are none."""
    causes = []
    for name in instruction_sets:
        path = folder / building.file_name(name)
        try:
            return _load(path, name, is_installed=True)
        except OSError as error:
            state = f"do not load ({error})" if path.exists() else "are not installed"
            _LOG.info(
                "The %s kernels %s, so they are built in this process. Install the package again "
                "to save that time.",
                name,
                state,
            )
        try:
            return _built(compiler, name)
        except (building.BuildError, OSError) as error:
            causes.append(f"the native kernels {state}, and {error}")
            _LOG.info("Not using the %s kernels, because %s.", name, error)
    return causes[-1]


def _built(compiler: str, instruction_set: str) -> Kernels:
    """Return kernels built now. They are not kept on disk, where they could go stale."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        target = Path(folder, f"kernels{building.SUFFIX}")
        building.build(compiler, building.INSTRUCTION_SETS[instruction_set], target)
        try:
            return _load(target, instruction_set, is_installed=False)
        except OSError as error:
            raise OSError(f"what the C++ compiler built does not load ({error})") from error


def _load(path: Path, instruction_set: str, is_installed: bool) -> Kernels:
    """Return the library with its signatures declared, or raise `OSError`."""
    library = ctypes.CDLL(str(path))
    library.work.argtypes = (ctypes.c_void_p,)
    library.work.restype = None
    library.kernel_names.restype = ctypes.c_char_p
    return Kernels(library, library.kernel_names().decode().split(), instruction_set, is_installed)
