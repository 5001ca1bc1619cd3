"""Meeting time against step size, on the Gaussian, the logistic regression and the Cox process."""

import torch
from common import COUPLINGS, command_line, mean_time, write_figure, write_table
from matplotlib import pyplot

from torch_coupled_hmc import targets
from torch_coupled_hmc.experiments import sweep

WIDE_STEPS = [round(0.05 + 0.02 * i, 2) for i in range(21)]
NARROW_STEPS = [round(0.01 + 0.0025 * i, 4) for i in range(13)]
GRIDS = {
    "Gaussian": (targets.Gaussian, WIDE_STEPS, [5, 10, 15]),
    "Logistic regression": (targets.LogisticRegression, NARROW_STEPS, [10, 20, 30]),
    "Cox process": (targets.CoxProcess, WIDE_STEPS, [10, 20, 30]),
}


def draw(ax, cells, max_steps):
    """A pair that did not meet is drawn at the limit, as in the paper."""
    for colour, (coupling, label) in enumerate(COUPLINGS.items()):
        for style, length in zip(("-", "--", ":"), sorted({cell.num_steps for cell in cells})):
            line = [cell for cell in cells if (cell.coupling, cell.num_steps) == (coupling, length)]
            times = torch.stack([cell.meeting_times for cell in line]).cpu().clamp(max=max_steps)
            steps, errors = [cell.step_size for cell in line], times.std(1) / times.shape[1] ** 0.5
            look = {"color": f"C{colour}", "linestyle": style, "label": f"{label}, L = {length}"}
            ax.errorbar(steps, times.mean(1), errors, **look)


def main(options):
    num_pairs, max_steps, stride = (3, 30, 10) if options.quick else (10, 1000, 1)
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
    rows = [["Target", "Coupling", "Step size", "L", "Meeting time"]]
    for ax, (name, (build, step_sizes, lengths)) in zip(axes, GRIDS.items()):
        target = build().to(options.device)
        grid = step_sizes[::stride], lengths if options.all_lengths else [10]
        cells = sweep(target, target.init, *grid, num_pairs=num_pairs, max_steps=max_steps, seed=0)
        rows += [[name, *cell[:3], mean_time(cell.meeting_times)] for cell in cells]
        draw(ax, cells, max_steps)
        ax.set(title=name, xlabel="step size", yscale="log")
    axes[0].set(ylabel=f"mean meeting time, cut at {max_steps}")
    axes[-1].legend()
    write_table(options, "meeting_time_sweep", rows)
    write_figure(options, "meeting_time_sweep", figure)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--all-lengths", action="store_true", help="not only L = 10")
    main(parser.parse_args())
