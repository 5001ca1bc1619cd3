"""Compile kernels.cpp, at install time or during a run.

setup.py runs this file where torch is absent, so it imports only the standard library.
"""

import contextlib
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from pathlib import Path

SOURCE = Path(__file__).with_name("kernels.cpp")
_FLAGS = "-std=c++17 -O2 -fPIC -shared -w -fno-math-errno -fno-trapping-math -fno-strict-aliasing"
# The kernels need only C's headers, and without C++'s they build a sixth sooner.
_QUICKER = "-nostdinc++ -pipe"
# Further flags to try, from the fastest to the most portable. Vector mathematics needs glibc 2.35.
_FLAG_CHOICES = (f"{_QUICKER} -fopenmp -DVECTOR_MATH -Wl,--no-undefined -lmvec", "-fopenmp", "")

_IS_X86 = platform.machine() in ("x86_64", "AMD64")
_WIDEST = "-mprefer-vector-width=512"
THIS_PROCESSOR = f"-march=native {_WIDEST}" if _IS_X86 else "-mcpu=native"
BASELINE = "baseline"
# The flags of each library that is built at install time, fastest first. For each name,
# `instruction_sets` in kernels.cpp must test every feature that these flags allow.
INSTRUCTION_SETS = {BASELINE: ""}
if _IS_X86:
    INSTRUCTION_SETS = {
        "avx512": f"-mavx2 -mfma -mavx512f -mavx512dq -mavx512vl {_WIDEST}",
        "avx2": "-mavx2 -mfma",
        BASELINE: "",
    }


def compiler_name() -> str:
    """Return the C++ compiler that the environment asks for."""
    return os.environ.get("CXX") or "c++"


def file_name(instruction_set: str) -> str:
    """Return the name of an installed library. Any change of the source or the flags changes it."""
    flags = repr((_FLAGS, _FLAG_CHOICES, INSTRUCTION_SETS[instruction_set]))
    digest = hashlib.sha256(SOURCE.read_bytes() + flags.encode()).hexdigest()
    return f"kernels-{instruction_set}-{digest[:16]}.so"


def commands(compiler: str, processor_flags: str, target: Path) -> list[list[str]]:
    """Return the commands that may build the library `target`, in the order in which to try them.

    `compiler` is a program, or several words such as ``ccache g++``.
    """
    words = [compiler] if shutil.which(compiler) else shlex.split(compiler)
    return [
        [*words, str(SOURCE), "-o", str(target), *f"{_FLAGS} {processor_flags} {choice}".split()]
        for choice in _FLAG_CHOICES
    ]


def succeeds(command: list[str]) -> bool:
    """Run a command quietly, and return whether it worked."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
        return True
    return False


def install(folder: Path) -> list[Path]:
    """Build a library for each instruction set in `folder`, and return those that were built.

    Libraries of another version of the source are removed.
    """
    folder.mkdir(parents=True, exist_ok=True)
    targets = {name: folder / file_name(name) for name in INSTRUCTION_SETS}
    for stale in set(folder.glob("kernels-*.so")) - set(targets.values()):
        stale.unlink()
    built = []
    for name, target in targets.items():
        # Loading half a file can crash a process, so a library gets its name once it is whole.
        partial = target.with_suffix(f".{os.getpid()}.so")
        if any(map(succeeds, commands(compiler_name(), INSTRUCTION_SETS[name], partial))):
            built.append(partial.replace(target))
    return built
