"""Unbiased MCMC for Pyro models and torch modules, by coupled Hamiltonian Monte Carlo."""

from . import couplings
from .analysis.averages import Marginals, Prediction
from .analysis.evidence import Evidence
from .analysis.sensitivity import Sensitivity
from .exceptions import ChainsDidNotMeet, OmissionWarning, ReliabilityWarning, SlowPathWarning
from .kernels import CoupledKernel, CoupledMetropolisHMC, CoupledMultinomialHMC, CoupledNUTS
from .results.marginals import Histogram, Quantile
from .results.ordinary_draws import OrdinaryDraws
from .results.result import Estimate, Result
from .results.summary import Summary
from .sampler import UnbiasedMCMC
from .transitions.meeting import Langevin, RandomWalk
from .transitions.momentum import ContractiveMomentum, SharedMomentum
from .tuning.settings import Settings
from .versions import show_versions

__version__ = "1.0.0"
__all__ = [
    "ChainsDidNotMeet",
    "ContractiveMomentum",
    "CoupledKernel",
    "CoupledMetropolisHMC",
    "CoupledMultinomialHMC",
    "CoupledNUTS",
    "Estimate",
    "Evidence",
    "Histogram",
    "Langevin",
    "Marginals",
    "OmissionWarning",
    "OrdinaryDraws",
    "Prediction",
    "Quantile",
    "RandomWalk",
    "ReliabilityWarning",
    "Result",
    "Sensitivity",
    "Settings",
    "SharedMomentum",
    "SlowPathWarning",
    "Summary",
    "UnbiasedMCMC",
    "couplings",
    "show_versions",
]
