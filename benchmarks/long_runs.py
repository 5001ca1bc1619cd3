"""Effective draws a second in a long run, against nutpie, on one seed.

Only we are charged for set-up.
"""

import math
import statistics

from .answers import long_run
from .cases import chosen
from .peers import nutpie_nuts
from .tools import in_fresh_process, print_header, print_row


def main(options):
    cases = chosen(options)
    if not cases:
        return
    print_header("Posterior", "Ours", "nutpie", "Ratio")
    rows = []
    for case in cases:
        ours, theirs = in_fresh_process(long_run, 0, *case), in_fresh_process(nutpie_nuts, *case)
        rows.append([ours, theirs, ours / theirs])
        print_row(case[0], *rows[-1])
    columns = ([x for x in column if not math.isnan(x)] or [math.nan] for column in zip(*rows))
    print_row("Geometric mean", *map(statistics.geometric_mean, columns))
