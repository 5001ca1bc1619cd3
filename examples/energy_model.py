"""Train an energy-based model by maximum likelihood, with unbiased gradients.

The data are simulated from two Gaussians on a line, of which one has 80% of the mass. In one
dimension a grid gives the exact likelihood, to judge the training by.
"""

import copy

import torch
from common import command_line, write_figure, write_table
from matplotlib import pyplot
from short_chains import num_chains_for, short_chains
from torch import nn

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

LEARNING_RATE = 0.03
CHAIN_LENGTHS = (1, 10)
START_SD = 3.0


class Energy(nn.Module):
    """A small network, and a wide bowl that keeps the density proper."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1, bias=False))

    def forward(self, point):
        return self.network(point)[..., 0] + (point / START_SD).square().sum(-1) / 2


def train(energy, data, num_steps, minus_log_normaliser):
    """Minimise the mean energy of the data, plus the log of the normalising constant."""
    optimiser = torch.optim.Adam(energy.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, num_steps)
    for _ in range(num_steps):
        optimiser.zero_grad()
        (energy(data).mean() - minus_log_normaliser()).backward()
        optimiser.step()
        schedule.step()


def train_with_pairs(energy, data, num_steps):
    """Train the energy, and return the gradient evaluations for a step."""
    kernel = CoupledMultinomialHMC(potential_fn=energy)
    start = torch.zeros(1)
    sampler = UnbiasedMCMC(
        kernel, precision=0.1, initial_params=start, seed=0, disable_progbar=True
    )
    result = None
    cost = 0

    def minus_log_normaliser():
        nonlocal result, cost
        result = sampler.run() if result is None else sampler.refit(result)
        cost += result.num_gradients + result.num_pilot_gradients
        return sampler.differentiable_loss(result)

    train(energy, data, num_steps, minus_log_normaliser)
    return cost / num_steps


def train_with_short_chains(energy, data, num_steps, length, cost):
    def minus_log_normaliser():
        starts = START_SD * torch.randn(num_chains_for(cost, length), 1)
        return energy(short_chains(energy, starts, length, step_size=0.3)).mean()

    train(energy, data, num_steps, minus_log_normaliser)


def main(options):
    torch.set_default_device(options.device)
    torch.manual_seed(0)
    is_light = torch.rand(2000, 1) < 0.2
    data = torch.where(is_light, -2.0, 2.0) + 0.5 * torch.randn(2000, 1)
    grid = torch.linspace(-15, 15, 3001)[:, None]
    log_spacing = (grid[1] - grid[0]).log().squeeze()
    num_steps = 60 if options.quick else 200

    def log_normaliser(energy):
        return (-energy(grid)).logsumexp(0) + log_spacing

    exact = Energy()
    names = ["Coupled pairs", *(f"Uncoupled chains of length {each}" for each in CHAIN_LENGTHS)]
    energies = {name: copy.deepcopy(exact) for name in names}
    train(exact, data, num_steps, lambda: -log_normaliser(exact))
    cost = train_with_pairs(energies["Coupled pairs"], data, num_steps)
    for name, length in zip(names[1:], CHAIN_LENGTHS):
        train_with_short_chains(energies[name], data, num_steps, length, cost)

    figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    ax.hist(data[:, 0].cpu(), bins=60, density=True, color="lightgrey", label="Data")
    rows = [[f"At {cost:,.0f} gradient evaluations a step", "Log likelihood", "Mass below zero"]]
    masses = {}
    for name, energy in {"Exact gradient": exact, **energies}.items():
        energy.requires_grad_(False)
        density = (-energy(grid) - log_normaliser(energy)).exp()
        style = {"color": "black", "linestyle": "--", "zorder": 3} if energy is exact else {}
        ax.plot(grid.cpu(), density.cpu(), label=name, **style)
        masses[name] = float(density[grid[:, 0] < 0].sum() / density.sum())
        log_likelihood = -energy(data).mean() - log_normaliser(energy)
        rows.append([name, f"{log_likelihood:.3f}", f"{masses[name]:.3f}"])
    ax.set(xlim=(-5, 5), xlabel="x", ylabel="density")
    ax.legend()
    write_table(options, "energy_model", rows)
    write_figure(options, "energy_model", figure)
    return masses


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
