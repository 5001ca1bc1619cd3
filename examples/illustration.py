"""Two trajectories on a standard normal, and three ways to choose a point on each."""

import torch
from common import command_line, write_figure, write_table
from matplotlib import pyplot

from torch_coupled_hmc.couplings import Independent, exact_plan, maximal_plan, sinkhorn_plan


def trajectories(device, step_size=0.3, num_steps=7):
    """Positions [2, K, 2] and weights [2, K]. The gradient of the potential is the position."""
    position = torch.tensor([[-2, 0], [1, 0.5]], dtype=torch.float64, device=device)
    momentum = position.new_tensor([[-1, 1], [-1, 1]])
    positions, energies = [], []
    for _ in range(num_steps + 1):
        positions.append(position)
        energies.append((position.square() + momentum.square()).sum(1) / 2)
        momentum = momentum - step_size / 2 * position
        position = position + step_size * momentum
        momentum = momentum - step_size / 2 * position
    return torch.stack(positions, 1), torch.stack(energies, 1).neg().softmax(1)


def main(options):
    positions, weights = trajectories(options.device)
    mu, nu = weights[:, None]
    cost = torch.cdist(*positions[:, None]).square()
    plans = {
        "Independent": Independent().plan(mu, nu),
        "Maximal": maximal_plan(mu, nu),
        "Exact W2": exact_plan(mu, nu, cost),
        "Sinkhorn": sinkhorn_plan(mu, nu, cost),
    }
    distances = {name: f"{(plan * cost).sum().sqrt():.4f}" for name, plan in plans.items()}
    rows = [[name, " ".join(f"{w:.8f}" for w in row)] for name, row in zip(("mu", "nu"), weights)]
    rows += [[f"{name}: root mean squared distance", text] for name, text in distances.items()]
    write_table(options, "illustration", [["Quantity", "Value"], *rows])

    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")
    first, second = positions.cpu()
    for ax, (name, plan) in zip(axes, plans.items()):
        for i, j in (plan[0] > 1e-6).nonzero().tolist():
            ends = torch.stack([first[i], second[j]]).T
            ax.plot(*ends, color="grey", linewidth=20 * float(plan[0, i, j]))
        ax.plot(*first.T, "o-", label="first chain")
        ax.plot(*second.T, "o-", label="second chain")
        ax.set(title=f"{name}: {distances[name]}")
    axes[0].legend()
    write_figure(options, "illustration", figure)


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
