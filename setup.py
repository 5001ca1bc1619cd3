"""Builds the lanes kernels. Everything else is in setup.cfg."""

import os
import runpy
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

LANES = Path("torch_coupled_hmc", "compiler", "lanes")


class BuildKernels(build_ext):
    """Builds a library for each instruction set. Without a compiler, the install goes on."""

    libraries_built = ()

    def run(self):
        building = runpy.run_path(str(LANES / "building.py"))
        folder = LANES if self.inplace else self.build_lib / LANES
        self.libraries_built, failures = building["install"](folder)
        if failures and os.environ.get("CIBUILDWHEEL"):  # a wheel for others must be whole
            raise CompileError(" ".join(failures))
        for failure in failures:
            self.warn(failure)

    def get_output_mapping(self):
        if not self.inplace:
            return {}
        return {str(self.build_lib / path): str(path) for path in self.libraries_built}

    def get_outputs(self):
        return [str(self.build_lib / LANES / path.name) for path in self.libraries_built]


class HasKernels(Distribution):
    def has_ext_modules(self):
        return True


class PlatformWheel(bdist_wheel):
    """ctypes loads the kernels, so a wheel is tied to its platform but to no version of Python."""

    def get_tag(self):
        _, _, platform = super().get_tag()
        return "py3", "none", platform


setup(distclass=HasKernels, cmdclass={"build_ext": BuildKernels, "bdist_wheel": PlatformWheel})
