"""Seconds to 400 effective draws from cold, on other models of the large kinds."""

from .answers import compare
from .cases import OTHER_LARGE, chosen
from .large_answers import PRECISION, WANTED, WARMUP_STEPS


def main(options):
    cases = chosen(options, OTHER_LARGE)
    compare(cases, PRECISION, WANTED, WARMUP_STEPS, lambda name: False, options)
