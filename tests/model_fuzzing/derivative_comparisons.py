"""Compare refits, gradients and sensitivities with the oracle's, as the covariate x moves.

The exact gradients are finite differences of the oracle's answers. The library's come with no
standard error, so that is taken from independent refits.
"""

import math

import torch

from .oracle import QUADRATURE_ERROR, as_fitted, total
from .program import default_dtype

NUM_REFITS = 16
# Along the direction below. The first is small enough for a central difference, and large enough
# for the lattice to resolve a wall's move. Both keep the generated data within their supports.
DIFFERENCE_STEP = 0.02
REFIT_STEP = 0.08


def direction_of(x):
    if not isinstance(x, torch.Tensor):
        return direction_of(torch.as_tensor(x)).numpy()
    return (1 + torch.arange(x.numel(), dtype=x.dtype)).cos().view(x.shape)


def moved(arguments, distance):
    return arguments | {"x": arguments["x"] + distance * direction_of(arguments["x"])}


def first_coordinate(oracle, values):
    """Return the entry of the latent sites that is the first column of the oracle's nodes."""
    name, mask = next(iter(oracle.coordinates.items()))
    return values[name][mask][0]


def mean_and_sd(oracle):
    weights, column = oracle.weights.sum(1), oracle.nodes[:, 0]
    mean = weights @ column
    return mean, (weights @ (column - mean) ** 2).sqrt()


def compare_refit(fit):
    with default_dtype(fit.oracle.program.dtype):
        result = fit.sampler.refit(fit.result, **moved(fit.arguments["run"], REFIT_STEP))
    oracle = fit.oracle.given(moved(fit.oracle.arguments["run"], REFIT_STEP))
    exact = oracle.moments("run")
    for name, mean in result.mean.items():
        fit.compare_latent(name, mean, result.stderr[name], exact[name])


def compare_gradients(fit):
    oracle = fit.oracle
    if not isinstance(oracle.arguments["run"]["x"], torch.Tensor):
        return
    steps = DIFFERENCE_STEP, -DIFFERENCE_STEP
    above, below = (oracle.given(moved(oracle.arguments["run"], step)) for step in steps)
    rises = [below.log_mass - above.log_mass, mean_and_sd(above)[0] - mean_and_sd(below)[0]]
    exact = torch.stack(rises) / (2 * DIFFERENCE_STEP)
    try:
        found = torch.stack(list(_gradients(fit))).double()
    except ValueError as error:
        moves_a_wall = not torch.equal(above.is_possible, below.is_possible)
        is_fair = moves_a_wall if "'x'" in str(error) else torch.equal(above.weights, below.weights)
        fit.report.refusals[f"{fit.report.call}: {str(error)[:40]}"] += 1
        fit.report.require(is_fair, "refusal", f"the docs promise an answer: {error}")
        return
    errors = found.std(0) / math.sqrt(NUM_REFITS)
    scales = torch.stack([torch.tensor(1.0), mean_and_sd(oracle)[1]]) * (1 + exact.abs())
    fit.report.estimate("loss and mean", found.mean(0), errors, exact, scales, QUADRATURE_ERROR)


def _gradients(fit):
    x = fit.arguments["run"]["x"].clone().requires_grad_()
    arguments = fit.arguments["run"] | {"x": x}
    result = fit.result
    for _ in range(NUM_REFITS):
        with default_dtype(fit.oracle.program.dtype):
            result = fit.sampler.refit(result, **arguments)
            loss = fit.sampler.differentiable_loss(result, **arguments)
            means = fit.sampler.differentiable_mean(result, **arguments)
            outputs = loss, first_coordinate(fit.oracle, means)
            gradients = [torch.autograd.grad(output, x)[0] for output in outputs]
        yield torch.stack([(gradient * direction_of(x)).sum() for gradient in gradients])


def compare_sensitivity(fit):
    oracle = fit.oracle
    found = fit.ask("sensitivity")
    mean, sd = mean_and_sd(oracle)
    standard = ((oracle.nodes[:, 0] - mean) / sd)[:, None]
    terms = oracle.terms(oracle.values_at(oracle.nodes), as_fitted)
    # The oracle leaves out the imputed sites that feed nothing.
    for name in set(terms) - set(oracle.program.leaves) - set(oracle.sites_of("deterministic")):
        term = total(terms[name]).where(oracle.weights > 0, 0.0)
        term = term - (oracle.weights * term).sum()
        exact = (oracle.weights * standard * term).sum()
        spread = (oracle.weights * (standard * term) ** 2).sum().sqrt()
        change, error = (first_coordinate(oracle, x[name]) for x in (found.mean, found.stderr))
        fit.report.estimate(f"power of {name}", change, error, exact, spread, QUADRATURE_ERROR)
