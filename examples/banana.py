"""Mean meeting times on the banana, with shared and with contractive momentum."""

from common import COUPLINGS, command_line, mean_time, write_table

from torch_coupled_hmc import targets
from torch_coupled_hmc.experiments import sweep


def main(options):
    target = targets.Banana().to(options.device)
    run = {"num_pairs": 4 if options.quick else 1000, "seed": 0, "disable_progbar": True}
    rows = [["Momentum", *COUPLINGS.values()]]
    for momentum in ("shared", "contractive"):
        kernel = {"momentum": momentum}
        cells = sweep(target, target.init, [0.02], [50], COUPLINGS, kernel_options=kernel, **run)
        rows.append([momentum, *(mean_time(cell.meeting_times) for cell in cells)])
    write_table(options, "banana", rows)


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
