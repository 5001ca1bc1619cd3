"""The fraction of pairs that meet within 100 steps, on a mixture of three Gaussians."""

import math

from common import COUPLINGS, command_line, write_table

from torch_coupled_hmc import targets
from torch_coupled_hmc.experiments import sweep

GRID = [(step, 10) for step in (0.1, 0.15, 0.2, 0.25, 0.3)] + [(0.1, n) for n in (15, 20, 25, 30)]


def share_met(meeting_times):
    share = float((meeting_times <= 100).double().mean())
    return f"{share:.3f} ± {math.sqrt(share * (1 - share) / len(meeting_times)):.3f}"


def main(options):
    target = targets.GaussianMixture().to(options.device)
    run = {"num_pairs": 50 if options.quick else 2000, "max_steps": 99, "disable_progbar": True}
    rows = [["Step size", "L", *COUPLINGS.values()]]
    for seed, (step_size, num_steps) in enumerate(GRID[: 2 if options.quick else None]):
        cells = sweep(target, target.init, [step_size], [num_steps], COUPLINGS, seed=seed, **run)
        rows.append([step_size, num_steps, *(share_met(cell.meeting_times) for cell in cells)])
    write_table(options, "mixture", rows)


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
