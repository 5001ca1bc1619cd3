"""The cost of unbiasedness: variance times cost over plain HMC's, for four choices of k and m."""

import math

import torch
from common import COUPLINGS, command_line, write_table

from torch_coupled_hmc import UnbiasedMCMC, targets
from torch_coupled_hmc.experiments import fixed_kernel, inefficiency, plain_hmc_variance

NUM_STEPS = 10
# Plain HMC's step size, then that of each coupling.
STEP_SIZES = {
    targets.LogisticRegression: (0.03, 0.0125, 0.04, 0.0325),
    targets.CoxProcess: (0.3, 0.13, 0.37, 0.29),
}
WINDOWS = [(0.5, 5), (0.5, 10), (0.9, 5), (0.9, 10)]


def moments(point):
    return torch.cat([point, point.square()])


def column(kernel, target, reference, quick):
    options = {"num_pairs": 4 if quick else 100, "init": target.init, "disable_progbar": True}
    times = UnbiasedMCMC(kernel, seed=0, **options).meeting_times()
    for seed, (level, multiple) in enumerate(WINDOWS[: 1 if quick else None], 1):
        k = math.ceil(times.quantile(level))
        window = {"k": k, "m": k if quick else multiple * k, "lag": 1, "max_draw_bytes": 0}
        sampler = UnbiasedMCMC(kernel, h=moments, estimator="point", seed=seed, **window, **options)
        value, low, high = inefficiency(sampler.run(), reference)
        yield f"{value:.2f} ({low:.2f} to {high:.2f}), k = {k}"


def main(options):
    rows = [["Target", "Plain HMC's variance", "k", "m", *COUPLINGS.values()]]
    lengths = {"num_samples": 100, "burn_in": 100} if options.quick else {}
    for build, (plain_step, *step_sizes) in STEP_SIZES.items():
        target = build().to(options.device)
        plain = plain_hmc_variance(target, target.init, plain_step, NUM_STEPS, h=moments, **lengths)
        columns = [
            column(fixed_kernel(target, *choice, NUM_STEPS), target, float(plain), options.quick)
            for choice in zip(COUPLINGS, step_sizes)
        ]
        for (level, multiple), *cells in zip(WINDOWS, *columns):
            horizon = "k" if options.quick else f"{multiple}k"
            rows.append([build.__name__, f"{float(plain):.1f}", f"{level:.0%}", horizon, *cells])
    write_table(options, "inefficiency_table", rows)


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
