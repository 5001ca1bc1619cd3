"""Seconds to 400 effective draws from cold, on six large or awkward posteriors."""

from .answers import compare
from .cases import LARGE, chosen

WANTED = 400
PRECISION = 0.05
WARMUP_STEPS = 500
# In the others, a dense mass matrix has more rows than NumPyro's warm-up has draws.
LOW_DIMENSIONAL = "many_rows", "gaussian_process"


def main(options):
    cases = chosen(options, LARGE)
    compare(cases, PRECISION, WANTED, WARMUP_STEPS, lambda name: name in LOW_DIMENSIONAL, options)
