"""Mean meeting times with the paper's random-walk mixture, and with the default Langevin move."""

from common import command_line, mean_time, write_table

from torch_coupled_hmc import UnbiasedMCMC, targets
from torch_coupled_hmc.experiments import fixed_kernel

CASES = [
    (targets.CoxProcess, 0.28, 16),
    (targets.LogisticRegression, 0.022, 22),
    (targets.Gaussian, 0.31, 10),
    (targets.Banana, 0.02, 50),
]
KERNELS = [("w2", "random_walk"), ("maximal", "random_walk"), ("maximal", "langevin")]


def main(options):
    rows = [["Target", "Step size", "L", "W2", "Maximal", "Maximal, Langevin", "Sooner by"]]
    for build, *lengths in CASES:
        target = build().to(options.device)
        run = {"num_pairs": 3 if options.quick else 400, "seed": 0, "disable_progbar": True}
        kernels = [fixed_kernel(target, name, *lengths, meeting=move) for name, move in KERNELS]
        times = [UnbiasedMCMC(each, init=target.init, **run).meeting_times() for each in kernels]
        gain = f"{times[1].mean() / times[2].mean():.2f}"
        rows.append([build.__name__, *lengths, *map(mean_time, times), gain])
    write_table(options, "meeting_moves", rows)


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
