"""Gradients a second through `UnbiasedMCMC.run`, against BlackJAX's vmapped HMC."""

import contextlib
import functools
import time
from unittest import mock

import torch

from examples import german_credit
from torch_coupled_hmc import (
    ChainsDidNotMeet,
    CoupledMultinomialHMC,
    UnbiasedMCMC,
    targets,
)
from torch_coupled_hmc.estimation.averaging import Averager
from torch_coupled_hmc.execution import run as execution

from . import eight_schools
from .tools import print_header, print_row, seconds, seconds_per_call

NUM_CHAINS, NUM_STEPS, NUM_ROUNDS = 512, 16, 9


def our_rate(source, args, init, step_size, num_transitions, seed, num_steps=NUM_STEPS, **options):
    """The rate from a shard's first moment to its last, so without set-up and compilation."""
    stamps, add = {}, Averager.add

    def stamped(averager, moment):
        add(averager, moment)
        if moment.time in (0, num_transitions):
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            stamps[moment.time] = time.perf_counter()

    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "jit_compile": True}
    kernel = CoupledMultinomialHMC(**source, step_size=step_size, num_steps=num_steps, **fixed)
    options = {"num_pairs": NUM_CHAINS, "max_shard_bytes": 2**33} | options
    window = {"k": 0, "m": num_transitions, "lag": num_transitions}
    sampler = UnbiasedMCMC(
        kernel, init=init, max_steps=1, seed=seed, disable_progbar=True, **window, **options
    )
    # With lag = m all chains run alone for m steps, as BlackJAX's do; the meeting is cut short.
    with (
        mock.patch.object(Averager, "add", stamped),
        mock.patch.object(execution, "add_draws"),
        contextlib.suppress(ChainsDidNotMeet),
    ):
        sampler.run(*args)
    # The meeting move takes a gradient too.
    count = options["num_pairs"] * (num_steps + 1) * num_transitions
    return count / (stamps[num_transitions] - stamps[0])


def blackjax_timer(log_density, centre, step_size, num_transitions):
    """A function that runs the compiled chains, and returns their rate."""
    import blackjax
    import jax

    hmc = blackjax.hmc(log_density, step_size, jax.numpy.ones(len(centre)), NUM_STEPS)

    @jax.jit
    def run(states, key):
        def step(states, key):
            return jax.vmap(hmc.step)(jax.random.split(key, NUM_CHAINS), states)[0], None

        return jax.lax.scan(step, states, jax.random.split(key, num_transitions))[0]

    key = jax.random.key(0)
    states = jax.vmap(hmc.init)(centre + 0.1 * jax.random.normal(key, (NUM_CHAINS, len(centre))))
    compiled = run.lower(states, key).compile()
    count = NUM_CHAINS * NUM_STEPS * num_transitions
    return lambda seed: (
        count / seconds(lambda: jax.block_until_ready(compiled(states, jax.random.key(seed))))
    )


def matrix_product_rate(matrix):
    """The limit set by the two products of one gradient."""
    rows = matrix.new_ones(NUM_CHAINS, matrix.shape[1])
    return NUM_CHAINS / seconds_per_call(lambda: rows @ matrix.T @ matrix)


def jax_densities(features, labels, cox):
    import jax
    import jax.numpy as jnp

    features, labels, counts, precision = (
        jnp.asarray(x.cpu().numpy()) for x in (features, labels, cox.counts, cox.precision)
    )

    def logistic(q):
        logits, weights, log_variance = features @ q[:-2] + q[-2], q[:-1], q[-1]
        prior = (weights @ weights * jnp.exp(-log_variance) + len(weights) * log_variance) / 2
        fit = jnp.sum(labels * logits - jax.nn.softplus(logits))
        return fit - prior - 0.01 * jnp.exp(log_variance) + log_variance

    def cox_process(q):
        offset = q - cox.prior_mean
        return jnp.sum(counts * q - jnp.exp(q) / len(q)) - offset @ (precision @ offset) / 2

    def schools(q):
        mean, offset, spread = q[0], q[1:-1], jnp.exp(q[-1])
        misfit = jnp.array(eight_schools.EFFECTS) - mean - spread * offset
        squares = jnp.sum((misfit / jnp.array(eight_schools.ERRORS)) ** 2 + offset**2)
        return q[-1] - jnp.log1p((spread / 5) ** 2) - (squares + (mean / 5) ** 2) / 2

    return logistic, cox_process, lambda q: -q @ q / 2, schools


def near(centre, count):
    return centre + 0.1 * torch.randn(count, len(centre), dtype=centre.dtype, device=centre.device)


def main(options):
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", options.device.type)
    device = options.device
    credit = tuple(part.to(device) for part in targets.german_credit())
    cox = targets.CoxProcess().to(device)
    logistic, cox_process, gaussian, schools = jax_densities(*credit, cox)

    def module(target):
        return {"potential_fn": target.to(device)}, (), target.dimension

    in_pyro = {"model": german_credit.model}, credit, 302
    in_schools = {"model": eight_schools.model}, eight_schools.data(device), 10
    cases = [
        ("Logistic regression", *in_pyro, logistic, 0.02, 12, credit[0]),
        ("Cox process", *module(cox), cox_process, 0.2, 30, cox.precision),
        ("Gaussian, d = 1000", *module(targets.Gaussian(1000)), gaussian, 0.2, 30, None),
        ("Gaussian, d = 10", *module(targets.Gaussian(10)), gaussian, 0.2, 500, None),
        ("Eight schools", *in_schools, schools, 0.2, 500, None),
    ]
    print_header("Target", "BlackJAX", "Ours", "Ratio", "Point estimator", "Share of limit")
    for name, source, args, dimension, density, step_size, count, matrix in cases:
        centre = torch.zeros(dimension, dtype=torch.float64, device=device)
        ours = functools.partial(
            our_rate, source, args, functools.partial(near, centre), step_size, count
        )
        timers = [
            blackjax_timer(density, centre.cpu().numpy(), step_size, count),
            ours,
            functools.partial(ours, estimator="point"),
            *([] if matrix is None else [lambda _, matrix=matrix: matrix_product_rate(matrix)]),
        ]
        # By turns, so that a busy spell of the machine slows both sides. The first round compiles.
        rounds = [[timer(seed) for timer in timers] for seed in range(1 + NUM_ROUNDS)][1:]
        theirs, default, point, *limit = torch.tensor(rounds, device="cpu").T
        share = f"{(default / limit[0]).median():.0%}" if limit else ""
        ratios = with_range(default / theirs), with_range(point / theirs)
        print_row(name, float(theirs.median()), float(default.median()), *ratios, share)


def with_range(ratios):
    return f"{ratios.median():.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
