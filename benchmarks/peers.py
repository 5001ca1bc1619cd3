"""NumPyro and nutpie, each with a chain on every core.

Both return the seconds to `WANTED` effective draws from cold, and the rate of a long run. The first
is the time up to the end of the warm-up, plus the draws at that rate: no user could know beforehand
to take so few.
"""

import math
import os
import time

import numpy as np

from .cases import in_numpyro, worst_effective_size

WANTED, WARMUP_STEPS = 1000, 1000
NUTPIE_SECONDS = 40
BLOCK, LONG_SECONDS, LEAST_BLOCKS, MOST_BLOCKS = 250, 4, 4, 200


def numpyro_nuts(is_dense, *case):
    import jax
    import numpyro

    model, start = in_numpyro(*case), time.perf_counter()
    kernel = numpyro.infer.NUTS(model, dense_mass=is_dense)
    lengths = {"num_warmup": WARMUP_STEPS, "num_samples": 1}
    mcmc = numpyro.infer.MCMC(kernel, num_chains=jax.device_count(), progress_bar=False, **lengths)
    mcmc.run(jax.random.key(0))
    state = jax.block_until_ready(mcmc.last_state)
    cold = time.perf_counter() - start

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)

    go_on = jax.pmap(lambda state: jax.lax.scan(step, state, length=BLOCK)).lower(state).compile()
    blocks, start = [], time.perf_counter()
    while len(blocks) < (
        MOST_BLOCKS if time.perf_counter() - start < LONG_SECONDS else LEAST_BLOCKS
    ):
        state, block = jax.block_until_ready(go_on(state))
        blocks.append(block)
    elapsed = time.perf_counter() - start
    rate = (
        worst_effective_size({x: np.concatenate([b[x] for b in blocks], 1) for x in block})
        / elapsed
    )
    return cold + WANTED / rate, rate


def nutpie_nuts(*case):
    """It cannot take a Pyro model, so it gets NumPyro's density, compiled by JAX.

    Each gradient then passes through Python, which a PyMC or Stan model's would not.
    """
    import jax
    import nutpie
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model
    from nutpie.compiled_pyfunc import from_pyfunc

    model, start = in_numpyro(*case), time.perf_counter()
    first, potential, constrain, _ = initialize_model(jax.random.key(0), model)
    flat, unravel = ravel_pytree(first.z)
    both = jax.jit(jax.value_and_grad(lambda x: -potential(unravel(x))))

    def log_density(x):
        value, gradient = both(x)
        return float(value), np.asarray(gradient)

    log_density(np.asarray(flat))
    compiled = from_pyfunc(
        len(flat),
        lambda: log_density,
        lambda *_: lambda x: {"x": x},
        [np.dtype(float)],
        [(len(flat),)],
        ["x"],
    )
    set_up, start = time.perf_counter() - start, time.perf_counter()
    run = nutpie.sample(compiled, chains=os.cpu_count(), seed=0, progress_bar=False, blocking=False)
    try:
        trace = run.wait(timeout=NUTPIE_SECONDS)
    except TimeoutError:
        run.cancel()
        return math.nan, math.nan
    elapsed = time.perf_counter() - start
    warm_up, sampling = (
        float(trace[x]["n_steps"].sum()) for x in ("warmup_sample_stats", "sample_stats")
    )
    sites = jax.vmap(jax.vmap(lambda x: constrain(unravel(x))))(trace["posterior"]["x"].values)
    share = sampling / (warm_up + sampling)
    rate = worst_effective_size(sites) / (share * elapsed)
    return set_up + (1 - share) * elapsed + WANTED / rate, rate
