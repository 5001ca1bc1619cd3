"""Ordinary HMC chains that start afresh at each step of training, to compare with coupled ones."""

import torch

NUM_LEAPFROG_STEPS = 5


def num_chains_for(num_gradients, num_transitions):
    """Return how many chains of this length cost so many gradients."""
    return max(1, round(num_gradients / (1 + num_transitions * NUM_LEAPFROG_STEPS)))


def short_chains(potential, position, num_transitions, step_size):
    """Return where a batch of chains ends. `potential` maps ``[chains, d]`` to ``[chains]``."""

    def evaluate(points):
        points = points.detach().requires_grad_()
        values = potential(points)
        return values.detach(), torch.autograd.grad(values.sum(), points)[0]

    value, gradient = evaluate(position)
    for _ in range(num_transitions):
        momentum = torch.randn_like(position)
        energy = value + momentum.square().sum(1) / 2
        proposal, new_gradient = position, gradient
        for _ in range(NUM_LEAPFROG_STEPS):
            momentum = momentum - step_size / 2 * new_gradient
            proposal = proposal + step_size * momentum
            new_value, new_gradient = evaluate(proposal)
            momentum = momentum - step_size / 2 * new_gradient
        new_energy = new_value + momentum.square().sum(1) / 2
        accepts = torch.rand_like(energy).log() < energy - new_energy
        position = torch.where(accepts[:, None], proposal, position)
        gradient = torch.where(accepts[:, None], new_gradient, gradient)
        value = torch.where(accepts, new_value, value)
    return position
