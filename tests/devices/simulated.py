"""Build simulated.cpp, and add it to torch as the device "sim". That lasts for the process."""

import contextlib
import ctypes
import subprocess
import types
from pathlib import Path

import torch

NAME = "sim"
_SOURCE = Path(__file__).with_suffix(".cpp")


def build(folder):
    home, library = Path(torch.__file__).parent, Path(folder) / "simulated.so"
    options = ["-std=c++20", "-shared", "-fPIC", "-w", "-I", home / "include", "-L", home / "lib"]
    subprocess.run(["c++", _SOURCE, "-o", library, *options, "-lc10", "-ltorch_cpu"], check=True)
    return library


class Device:
    def __init__(self, library):
        self._count_of = ctypes.CDLL(str(library)).count_of
        self._count_of.restype = ctypes.c_int64
        torch.utils.rename_privateuse1_backend(NAME)
        answers = {"is_available": True, "is_initialized": True, "_is_in_bad_fork": False}
        answers |= {"device_count": 1, "current_device": 0, "manual_seed_all": None}
        answers |= {"get_amp_supported_dtype": [torch.bfloat16]}
        runtime = types.ModuleType(f"torch.{NAME}")
        for question, answer in answers.items():
            setattr(runtime, question, lambda *_, answer=answer: answer)
        torch._register_device_module(NAME, runtime)

    @contextlib.contextmanager
    def counting(self, *events):
        """Gives a dict that has, at the end, how often each event took place."""
        counts = {event: -self._count_of(event.encode()) for event in events}
        yield counts
        for event in events:
            counts[event] += self._count_of(event.encode())
