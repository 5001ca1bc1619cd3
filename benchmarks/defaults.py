"""A default run from cold, beside the same run by another checkout of this package."""

import sys
import time
import warnings

from .cases import chosen, in_pyro
from .tools import in_fresh_process, print_header, print_row


def default_run(checkout, *case):
    if checkout:
        sys.path.insert(0, checkout)
    from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

    warnings.simplefilter("ignore")
    kernel, start = CoupledMultinomialHMC(in_pyro(*case)), time.perf_counter()
    result = UnbiasedMCMC(kernel, seed=0, disable_progbar=True).run()
    elapsed = time.perf_counter() - start
    size = min(float((result.variance[x] / result.stderr[x] ** 2).min()) for x in result.mean)
    return elapsed, (result.num_gradients + result.num_pilot_gradients) / 1e6, size


def main(options):
    names = "Seconds", "Million gradients", "Effective draws"
    other = [f"{name}, baseline" for name in names] + ["Times as fast"]
    print_header("Posterior", *names, *other * bool(options.baseline))
    for case in chosen(options):
        row = in_fresh_process(default_run, "", *case)
        if options.baseline:
            row += in_fresh_process(default_run, str(options.baseline), *case)
            row.append(row[3] / row[0])
        print_row(case[0], *row)
