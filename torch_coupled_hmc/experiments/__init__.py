"""Measurements for comparing kernels: meeting times and inefficiency."""

from .inefficiency import inefficiency, plain_hmc_variance, spectral_variance
from .sweep import fixed_kernel, sweep

__all__ = ["fixed_kernel", "inefficiency", "plain_hmc_variance", "spectral_variance", "sweep"]
