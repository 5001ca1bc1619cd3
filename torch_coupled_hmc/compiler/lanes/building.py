"""Compile the kernels in `native`, at install time or during a run.

setup.py runs this file where torch is absent, so it imports only the standard library.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from pathlib import Path

SOURCE = Path(__file__).with_name("native") / "kernels.cpp"
_FLAGS = (
    "-std=c++17 -O2 -ftree-vectorize -w -fno-exceptions -fno-rtti -fno-strict-aliasing "
    "-ffp-contract=fast -fno-math-errno -fno-trapping-math"
)
_IS_WINDOWS = platform.system() == "Windows"
_LIBRARY_FLAGS = "-shared" if _IS_WINDOWS else "-shared -fPIC"
SUFFIX = ".dll" if _IS_WINDOWS else ".so"
_USUAL_COMPILERS = ("c++", "g++", "clang++")

# For each family of processors, the flags of each library, fastest first. The last runs on all.
INSTRUCTION_SETS_BY_FAMILY = {
    "x86_64": {
        "avx512": "-mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mprefer-vector-width=512",
        "avx2": "-mavx2 -mfma",
        "baseline": "",
    },
    "aarch64": {"neon": ""},
}
_FAMILY_NAMES = {"AMD64": "x86_64", "arm64": "aarch64", "ARM64": "aarch64"}
_FAMILY = _FAMILY_NAMES.get(platform.machine(), platform.machine())
INSTRUCTION_SETS = INSTRUCTION_SETS_BY_FAMILY.get(_FAMILY, {"baseline": ""})


class BuildError(Exception):
    """There is no compiler, or it failed. The message says which."""


def compiler_name() -> str:
    """Return the C++ compiler that the environment asks for, or else one that it has."""
    usual = next(filter(shutil.which, _USUAL_COMPILERS), _USUAL_COMPILERS[0])
    return os.environ.get("CXX") or usual


def file_name(instruction_set: str) -> str:
    """Return the name of an installed library. Any change of the source or the flags changes it."""
    digest = hashlib.sha256(f"{_FLAGS} {INSTRUCTION_SETS[instruction_set]}".encode())
    for path in [SOURCE, *sorted(SOURCE.parent.glob("*.h"))]:
        digest.update(path.read_bytes())
    return f"kernels-{instruction_set}-{digest.hexdigest()[:16]}{SUFFIX}"


def build(compiler: str, processor_flags: str, target: Path, kind: str = _LIBRARY_FLAGS) -> None:
    """Compile the kernels to `target`, or raise `BuildError`.

    Args:
        compiler: A program, or several words such as ``ccache g++``.
        kind: The flags that say what to make of them.
    """
    words = [compiler] if shutil.which(compiler) else shlex.split(compiler, posix=not _IS_WINDOWS)
    flags = f"{_FLAGS} {processor_flags} {kind}".split()
    try:
        done = subprocess.run(
            [*words, str(SOURCE), "-o", str(target), *flags],
            capture_output=True,
            stdin=subprocess.DEVNULL,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise BuildError(f"the C++ compiler {compiler!r} was not found or did not start") from error
    if done.returncode or not target.exists():
        errors = [line for line in done.stderr.splitlines() if "error" in line.lower()]
        cause = errors[0] if errors else f"exit status {done.returncode}"
        raise BuildError(f"the C++ compiler {compiler!r} failed ({cause})")


def install(folder: Path) -> tuple[list[Path], list[str]]:
    """Build a library for each instruction set in `folder`, and remove those of other source.

    Return the libraries, and a message for each that could not be built.
    """
    folder.mkdir(parents=True, exist_ok=True)
    targets = {name: folder / file_name(name) for name in INSTRUCTION_SETS}
    for stale in set(folder.glob(f"kernels-*{SUFFIX}")) - set(targets.values()):
        stale.unlink()
    built = []
    failures = []
    for name, target in targets.items():
        # Loading half a file can crash a process, so a library gets its name once it is whole.
        partial = target.with_suffix(f".{os.getpid()}{SUFFIX}")
        try:
            build(compiler_name(), INSTRUCTION_SETS[name], partial)
        except BuildError as error:
            failures.append(f"The {name} kernels were not built, because {error}.")
        else:
            built.append(partial.replace(target))
    return built, failures
