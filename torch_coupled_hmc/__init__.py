"""Unbiased MCMC for Pyro models and torch modules, by coupled Hamiltonian Monte Carlo."""

from . import couplings
from .exceptions import ChainsDidNotMeet, OmissionWarning, ReliabilityWarning, SlowPathWarning
from .kernels import CoupledMetropolisHMC, CoupledMultinomialHMC, CoupledNUTS
from .results.ordinary_draws import OrdinaryDraws
from .results.result import Result
from .sampler import UnbiasedMCMC
from .transitions.meeting import Langevin, RandomWalk
from .transitions.momentum import ContractiveMomentum, SharedMomentum
from .tuning.settings import Settings
from .versions import show_versions

__all__ = [
    "ChainsDidNotMeet",
    "ContractiveMomentum",
    "CoupledMetropolisHMC",
    "CoupledMultinomialHMC",
    "CoupledNUTS",
    "Langevin",
    "OmissionWarning",
    "OrdinaryDraws",
    "RandomWalk",
    "ReliabilityWarning",
    "Result",
    "Settings",
    "SharedMomentum",
    "SlowPathWarning",
    "UnbiasedMCMC",
    "couplings",
    "show_versions",
]
