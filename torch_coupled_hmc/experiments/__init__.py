"""Measurements for comparing kernels: meeting times and inefficiency."""

from .inefficiency import Inefficiency, inefficiency, plain_hmc_variance, spectral_variance
from .sweep import SweepCell, fixed_kernel, sweep

__all__ = [
    "Inefficiency",
    "SweepCell",
    "fixed_kernel",
    "inefficiency",
    "plain_hmc_variance",
    "spectral_variance",
    "sweep",
]
