"""The targets of Xu, Fjelde, Sutton and Ge (2021), as float64 modules, and their data."""

from .datasets import finnish_pines, german_credit
from .densities import Banana, CoxProcess, Gaussian, GaussianMixture, LogisticRegression

__all__ = [
    "Banana",
    "CoxProcess",
    "Gaussian",
    "GaussianMixture",
    "LogisticRegression",
    "finnish_pines",
    "german_credit",
]
