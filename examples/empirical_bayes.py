"""Empirical Bayes: fit the prior of a hierarchical model by maximum marginal likelihood.

Thirty groups each report their successes in ten trials. The data are simulated.
"""

import pyro
import pyro.distributions as dist
import torch
from common import command_line, write_figure, write_table
from matplotlib import pyplot
from short_chains import num_chains_for, short_chains

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

NUM_TRIALS = 10
LEARNING_RATE = 0.02
CHAIN_LENGTHS = (1, 3, 10)


def model(successes):
    loc = pyro.param("loc", torch.tensor(0.0))
    log_scale = pyro.param("log_scale", torch.tensor(-0.5))
    with pyro.plate("groups", len(successes)):
        logit = pyro.sample("logit", dist.Normal(loc, log_scale.exp()))
        pyro.sample("successes", dist.Binomial(NUM_TRIALS, logits=logit), obs=successes)


def train_with_pairs(successes, num_steps):
    """Return the prior's scale after each step, and the gradient evaluations for a step."""
    pyro.clear_param_store()
    sampler = UnbiasedMCMC(
        CoupledMultinomialHMC(model), precision=0.1, seed=0, disable_progbar=True
    )
    result = sampler.run(successes)
    optimiser = torch.optim.SGD([pyro.param("loc"), pyro.param("log_scale")], LEARNING_RATE)
    scales = []
    cost = 0
    for _ in range(num_steps):
        cost += result.num_gradients + result.num_pilot_gradients
        optimiser.zero_grad()
        sampler.differentiable_loss(result, successes).backward()
        optimiser.step()
        result = sampler.refit(result, successes)
        scales.append(pyro.param("log_scale").exp().item())
    return torch.tensor(scales), cost / num_steps


def log_joint(logits, successes, loc, log_scale):
    likelihood = dist.Binomial(NUM_TRIALS, logits=logits, validate_args=False)
    return dist.Normal(loc, log_scale.exp()).log_prob(logits) + likelihood.log_prob(successes)


def train(loss_of, num_steps):
    """Return the prior's scale after each step, with another loss."""
    loc = torch.tensor(0.0, requires_grad=True)
    log_scale = torch.tensor(-0.5, requires_grad=True)
    optimiser = torch.optim.SGD([loc, log_scale], LEARNING_RATE)
    scales = []
    for _ in range(num_steps):
        optimiser.zero_grad()
        loss_of(loc, log_scale).backward()
        optimiser.step()
        scales.append(log_scale.exp().item())
    return torch.tensor(scales)


def exact_loss(successes):
    """The groups are independent given the prior, so a grid gives the marginal likelihood."""
    grid = torch.linspace(-12, 12, 2001)[:, None]
    return lambda *prior: -log_joint(grid, successes, *prior).logsumexp(0).sum()


def loss_from_short_chains(successes, length, cost):
    def loss_of(loc, log_scale):
        def potential(logits):
            return -log_joint(logits, successes, loc, log_scale).sum(1)

        shape = num_chains_for(cost, length), len(successes)
        starts = dist.Normal(loc, log_scale.exp()).sample(shape)
        return potential(short_chains(potential, starts, length, step_size=0.2)).mean()

    return loss_of


def main(options):
    torch.set_default_device(options.device)
    torch.manual_seed(0)
    successes = dist.Binomial(NUM_TRIALS, logits=1.5 * torch.randn(30) - 1).sample()
    num_steps = 40 if options.quick else 100
    scales, cost = train_with_pairs(successes, num_steps)
    paths = {"Exact gradient": train(exact_loss(successes), num_steps), "Coupled pairs": scales}
    for length in CHAIN_LENGTHS:
        loss_of = loss_from_short_chains(successes, length, cost)
        paths[f"Uncoupled chains of length {length}"] = train(loss_of, num_steps)

    figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    rows = [[f"At {cost:,.0f} gradient evaluations a step", "Scale over the last 20 steps"]]
    for name, path in paths.items():
        style = {"color": "black", "linestyle": "--", "zorder": 3} if "Exact" in name else {}
        ax.plot(path.cpu(), label=name, **style)
        rows.append([name, f"{path[-20:].mean():.3f}"])
    ax.set(xlabel="step of training", ylabel="scale of the prior")
    ax.legend()
    write_table(options, "empirical_bayes", rows)
    write_figure(options, "empirical_bayes", figure)
    return {name: float(path[-20:].mean()) for name, path in paths.items()}


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
