"""The picture of the idea: a pair that meets, and the bias that its correction removes."""

import torch
from common import command_line, write_figure
from matplotlib import pyplot

from torch_coupled_hmc import CoupledMultinomialHMC, Settings, UnbiasedMCMC
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.problem.problem import Problem
from torch_coupled_hmc.tuning.short_runs import short_run

STEP_SIZE = 0.3
NUM_STEPS = 4
LAG = 3
NUM_SHOWN = 20
KERNEL = CoupledMultinomialHMC(
    potential_fn=lambda point: point.square().sum() / 2,
    step_size=STEP_SIZE,
    num_steps=NUM_STEPS,
    adapt_step_size=False,
    adapt_mass_matrix=False,
)


def draw_one_pair(ax, init):
    """A result does not keep its second chains, so this uses the library's inner driver."""
    recipe, options = ingredients_of(KERNEL, init=init)
    problem = Problem(recipe)
    pair = short_run(
        problem,
        options.algorithm,
        Settings(STEP_SIZE, NUM_STEPS, STEP_SIZE),
        problem.own_chart.new_auditor(),
        torch.Generator(problem.device).manual_seed(3),
        num_pairs=1,
        lag=LAG,
        horizon=NUM_SHOWN,
        max_steps=1000,
    )
    positions = [moment.position[:, 0].tolist() for moment in pair]
    first = [both[0] for both in positions]
    second = [both[1] for both in positions if len(both) == 2]
    times = range(LAG, LAG + len(second))
    ax.plot(first, "o-", label="chain X")
    ax.plot(times, second, "s-", label="chain Y, which starts later")
    ax.vlines(times, second, first[LAG : times.stop], color="grey", label="the differences")
    ax.annotate(
        "they meet", (times[-1], second[-1]), (times[-1] - 3, 1), arrowprops={"arrowstyle": "->"}
    )
    ax.set(title="One pair", xlabel="step", ylabel="position", xticks=range(0, NUM_SHOWN + 1, 5))


def draw_estimates(ax, init, num_pairs):
    steps = range(0, NUM_SHOWN + 1, 2)
    results = [
        UnbiasedMCMC(
            KERNEL, num_pairs, k=step, m=step, lag=LAG, init=init, seed=step, disable_progbar=True
        ).run()
        for step in steps
    ]
    ax.plot(steps, [float(each.get_samples().mean()) for each in results], "o-", label="X alone")
    means = [float(each.mean) for each in results]
    margins = [2 * float(each.stderr) for each in results]
    ax.errorbar(steps, means, margins, fmt="D", color="C2", label="X plus the later differences")
    ax.axhline(0, color="black", linestyle="--", label="the true mean")
    ax.set(title=f"The average of {num_pairs:,} pairs", xlabel="step", xticks=steps[::2])


def main(options):
    init = torch.distributions.Normal(torch.full((1,), 5.0, device=options.device), 0.5)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    draw_one_pair(axes[0], init)
    draw_estimates(axes[1], init, 100 if options.quick else 2000)
    for ax in axes:
        ax.legend()
    write_figure(options, "idea", figure)


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
