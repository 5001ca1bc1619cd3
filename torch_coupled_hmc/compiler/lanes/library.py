"""Load the kernels that suit this processor, or build them if none were installed."""

import ctypes
import functools
import logging
import tempfile
from pathlib import Path

from ...global_state import GLOBAL_STATE_LOCK
from . import building

_LOG = logging.getLogger("torch_coupled_hmc.compiler")
_FOLDER = Path(__file__).parent


def library() -> ctypes.CDLL | None:
    """Return the loaded kernels, or None if none are installed and no compiler can build them."""
    with GLOBAL_STATE_LOCK:
        return _installed(_FOLDER) or _built(building.compiler_name())


@functools.cache
def _installed(folder: Path) -> ctypes.CDLL | None:
    """Return the installed kernels for the processor's best instruction set, if they load."""
    try:
        # Only the baseline is safe to load before we know the processor.
        baseline = _load(folder / building.file_name(building.BASELINE))
        return _load(folder / building.file_name(_instruction_sets(baseline)[0]))
    except OSError as error:
        _LOG.info(
            "The lanes kernels: building them in this process, because the installed ones are "
            "missing, out of date or unusable (%s). Install the package again to save that time.",
            error,
        )
        return None


def _instruction_sets(kernels: ctypes.CDLL) -> list[str]:
    """Return the `INSTRUCTION_SETS` that this processor supports, fastest first."""
    supported = kernels.instruction_sets().decode().split()
    return [name for name in building.INSTRUCTION_SETS if name in supported]


@functools.cache
def _built(compiler: str) -> ctypes.CDLL | None:
    """Return kernels built now, with the first flags that work, if any do.

    They are not kept on disk, where they could go stale or reach another processor.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        target = Path(folder, "lanes.so")
        for processor_flags in (building.THIS_PROCESSOR, ""):
            for command in building.commands(compiler, processor_flags, target):
                try:
                    if building.succeeds(command):
                        return _load(target)
                except OSError as error:
                    _LOG.info("The lanes kernels: trying other flags, because %s.", error)
    return None


def _load(path: Path) -> ctypes.CDLL:
    """Return the library with its signatures declared, or raise `OSError`."""
    kernels = ctypes.CDLL(str(path))
    kernels.run.argtypes = (
        ctypes.c_void_p,  # program
        ctypes.c_void_p,  # arrays
        ctypes.c_bool,  # are_floats
        ctypes.c_int64,  # num_rows
        ctypes.c_int,  # num_steps
        ctypes.c_void_p,  # memory
        ctypes.c_int,  # num_threads
    )
    kernels.run.restype = None
    kernels.kernel_names.restype = ctypes.c_char_p
    kernels.instruction_sets.restype = ctypes.c_char_p
    return kernels
