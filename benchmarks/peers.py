"""NumPyro and nutpie, each with a chain on every core.

Both return the seconds to `WANTED` effective draws from cold, and the rate of a long run. The first
is the time up to the end of the warm-up, plus the draws at that rate: no user could know beforehand
to take so few.
"""

import math
import os
import time

import numpy as np

from .applied import LOOPING
from .cases import MODELS, data_of, in_numpyro, worst_effective_size

WANTED, WARMUP_STEPS = 1000, 1000
NUTPIE_SECONDS = 25
BLOCK, LONG_SECONDS, LEAST_BLOCKS, MOST_BLOCKS = 250, 3, 4, 200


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


def nutpie_nuts(name, folder, device):
    """On PyMC's form of the model, compiled by Numba. NaN if it loops, or takes too long."""
    import nutpie

    from .pymc_front import build

    if name in LOOPING:
        return math.nan, math.nan
    data, start = data_of(name, folder, np.asarray), time.perf_counter()
    model = build(MODELS[name], data)
    compiled = nutpie.compile_pymc_model(model)
    set_up, names = (
        time.perf_counter() - start,
        [x.name for x in model.free_RVs + model.deterministics],
    )
    runs = [_nutpie_run(compiled, names, is_low_rank) for is_low_rank in (False, True)]
    runs = [run for run in runs if run[1]] or [(math.nan, math.nan)]
    return set_up + min(seconds for seconds, _ in runs), max(rate for _, rate in runs)


def _nutpie_run(compiled, names, is_low_rank):
    """Its time is split between warm-up and sampling by their gradients."""
    import nutpie

    options = {"chains": os.cpu_count(), "low_rank_modified_mass_matrix": is_low_rank}
    start = time.perf_counter()
    run = nutpie.sample(compiled, seed=0, progress_bar=False, blocking=False, **options)
    try:
        trace = run.wait(timeout=NUTPIE_SECONDS)
    except TimeoutError:
        run.cancel()
        return math.inf, 0.0
    elapsed = time.perf_counter() - start
    warm_up, sampling = (
        float(trace[x]["n_steps"].sum()) for x in ("warmup_sample_stats", "sample_stats")
    )
    share = sampling / (warm_up + sampling)
    rate = worst_effective_size({x: trace["posterior"][x].values for x in names}) / (
        share * elapsed
    )
    return (1 - share) * elapsed + WANTED / rate, rate
