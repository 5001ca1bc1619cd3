"""Six large or awkward posteriors on simulated data, written once for both Pyro and NumPyro.

`SIMULATIONS` makes each model's data from a NumPy generator.
"""

import numpy as np

NUM_USERS = 5000
NUM_ITEMS = 500
# These sites have no finite mean, so every sampler is judged by their logarithms.
HEAVY_TAILED = {"local"}


def normals(ppl, xp, name, shape, scale=1.0):
    normal = ppl.distributions.Normal(xp.zeros(shape), scale)
    return ppl.sample(name, normal.to_event(len(normal.batch_shape)))


def sparse_regression(ppl, xp, data):
    """A regularised horseshoe, with 100 rows and 200 columns."""
    dist = ppl.distributions
    num_columns = data["x"].shape[1]
    noise = ppl.sample("noise", dist.HalfNormal(1.0))
    overall = ppl.sample("overall", dist.HalfNormal(0.05))
    scales = overall * ppl.sample("local", dist.HalfCauchy(xp.ones(num_columns)).to_event(1))
    slopes = normals(ppl, xp, "z", num_columns) * 2 * scales / xp.sqrt(4 + scales**2)
    ppl.sample("y", dist.Normal(data["x"] @ slopes, noise).to_event(1), obs=data["y"])


def _sparse_data(random):
    x = random.normal(size=(100, 200))
    return {"x": x, "y": x[:, :4] @ np.array([2, -1.5, 1, 0.5]) + 0.7 * random.normal(size=100)}


def crossed_effects(ppl, xp, data):
    """50,000 ratings of 500 items by 5,000 users."""
    dist = ppl.distributions
    level = ppl.sample("level", dist.Normal(0.0, 5.0))
    spreads = ppl.sample("spreads", dist.HalfNormal(xp.ones(3)).to_event(1))
    users = spreads[0] * normals(ppl, xp, "users", NUM_USERS)
    items = spreads[1] * normals(ppl, xp, "items", NUM_ITEMS)
    user = xp.asarray(data["user"], dtype=xp.int64)
    item = xp.asarray(data["item"], dtype=xp.int64)
    fit = level + users[user] + items[item]
    ppl.sample("y", dist.Normal(fit, spreads[2]).to_event(1), obs=data["y"])


def _crossed_data(random):
    user = random.integers(NUM_USERS, size=50_000)
    item = random.integers(NUM_ITEMS, size=50_000)
    fit = 3 + 0.5 * random.normal(size=NUM_USERS)[user] + 0.8 * random.normal(size=NUM_ITEMS)[item]
    return {"user": user, "item": item, "y": fit + random.normal(size=50_000)}


def many_groups(ppl, xp, data):
    """2,000 independent regressions in one plate, each with 20 rows and its own noise."""
    dist = ppl.distributions
    with ppl.plate("groups", data["x"].shape[1]):
        offset = ppl.sample("offset", dist.Normal(0.0, 5.0))
        slope = ppl.sample("slope", dist.Normal(0.0, 5.0))
        noise = ppl.sample("noise", dist.HalfNormal(2.0))
        with ppl.plate("rows", data["x"].shape[0]):
            ppl.sample("y", dist.Normal(offset + slope * data["x"], noise), obs=data["y"])


def _group_data(random):
    x, errors = random.normal(size=(2, 20, 2000))
    offset, slope = random.normal(size=(2, 2000))
    return {"x": x, "y": offset + slope * x + errors}


def many_rows(ppl, xp, data):
    """A logistic regression, with 200,000 rows and 20 correlated columns."""
    dist = ppl.distributions
    offset = ppl.sample("offset", dist.Normal(0.0, 5.0))
    slopes = normals(ppl, xp, "slopes", data["x"].shape[1], scale=2.0)
    ppl.sample("y", dist.Bernoulli(logits=offset + data["x"] @ slopes).to_event(1), obs=data["y"])


def _row_data(random):
    x = random.normal(size=(200_000, 20)) + 0.5 * random.normal(size=(200_000, 1))
    logits = 0.3 * x @ random.normal(size=20) - 1
    return {"x": x, "y": logits > random.logistic(size=200_000)}


def gaussian_process(ppl, xp, data):
    """Regression on 200 points, with the function integrated out."""
    dist = ppl.distributions
    x = data["x"]
    gaps = (x[:, None] - x[None, :]) / ppl.sample("length", dist.LogNormal(0.0, 1.0))
    signal = ppl.sample("height", dist.HalfNormal(2.0)) ** 2 * xp.exp(-(gaps**2) / 2)
    noise = ppl.sample("noise", dist.HalfNormal(1.0)) ** 2 * xp.eye(len(x))
    ppl.sample("y", dist.MultivariateNormal(xp.zeros(len(x)), signal + noise), obs=data["y"])


def _process_data(random):
    x = np.sort(random.uniform(0, 10, size=200))
    return {"x": x, "y": np.sin(x) + 0.5 * np.sin(3 * x) + 0.3 * random.normal(size=200)}


def random_walk(ppl, xp, data):
    """Counts whose log rate takes 2,000 steps."""
    dist = ppl.distributions
    level = ppl.sample("level", dist.Normal(0.0, 2.0))
    pace = ppl.sample("pace", dist.HalfNormal(0.1))
    steps = normals(ppl, xp, "steps", len(data["y"]))
    rates = xp.exp(level + pace * xp.cumsum(steps, 0))
    ppl.sample("y", dist.Poisson(rates).to_event(1), obs=data["y"])


def _walk_data(random):
    return {"y": random.poisson(np.exp(1.5 + 0.02 * random.normal(size=2000).cumsum()))}


SIMULATIONS = {
    sparse_regression: _sparse_data,
    crossed_effects: _crossed_data,
    many_groups: _group_data,
    many_rows: _row_data,
    gaussian_process: _process_data,
    random_walk: _walk_data,
}
