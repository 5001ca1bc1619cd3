"""Other models of the kinds in `large`, written in other ways, and smaller where time demands."""

import numpy as np

from .large import normals


def sampled_process(ppl, xp, data):
    """Counts over a Gaussian process on 100 points, whose values are sampled, non-centred."""
    dist = ppl.distributions
    x = data["x"]
    gaps = (x[:, None] - x[None, :]) / ppl.sample("length", dist.LogNormal(0.0, 0.5))
    factor = xp.linalg.cholesky(xp.exp(-(gaps**2) / 2) + 1e-6 * xp.eye(len(x)))
    curve = ppl.sample("height", dist.HalfNormal(2.0)) * (factor @ normals(ppl, xp, "z", len(x)))
    ppl.sample("y", dist.Poisson(xp.exp(curve)).to_event(1), obs=data["y"])


def _count_data(random):
    x = np.sort(random.uniform(0, 10, size=100))
    return {"x": x, "y": random.poisson(np.exp(1 + np.sin(x)))}


def observed_walk(ppl, xp, data):
    """A random walk of 2,000 steps, seen through noise only three times the size of a step."""
    dist = ppl.distributions
    pace = ppl.sample("pace", dist.HalfNormal(0.5))
    noise = ppl.sample("noise", dist.HalfNormal(1.0))
    walk = pace * xp.cumsum(normals(ppl, xp, "steps", len(data["y"])), 0)
    ppl.sample("y", dist.Normal(walk, noise).to_event(1), obs=data["y"])


def _walk_data(random):
    steps, errors = random.normal(size=(2, 2000))
    return {"y": 0.1 * steps.cumsum() + 0.3 * errors}


def centred_effects(ppl, xp, data):
    """10,000 yes-or-no answers by 1,000 users to 100 items, with both effects centred."""
    dist = ppl.distributions
    level = ppl.sample("level", dist.Normal(0.0, 5.0))
    spreads = ppl.sample("spreads", dist.HalfNormal(xp.ones(2)).to_event(1))
    users = normals(ppl, xp, "users", 1000, spreads[0])
    items = normals(ppl, xp, "items", 100, spreads[1])
    user = xp.asarray(data["user"], dtype=xp.int64)
    item = xp.asarray(data["item"], dtype=xp.int64)
    logits = level + users[user] + items[item]
    ppl.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=data["y"])


def _answer_data(random):
    user = random.integers(1000, size=10_000)
    item = random.integers(100, size=10_000)
    logits = 0.5 + 0.7 * random.normal(size=1000)[user] + random.normal(size=100)[item]
    return {"user": user, "item": item, "y": logits > random.logistic(size=10_000)}


def sparse_logistic(ppl, xp, data):
    """A logistic regression with a plain horseshoe prior, 300 rows and 100 columns."""
    dist = ppl.distributions
    num_columns = data["x"].shape[1]
    overall = ppl.sample("overall", dist.HalfNormal(0.1))
    scales = overall * ppl.sample("local", dist.HalfCauchy(xp.ones(num_columns)).to_event(1))
    logits = data["x"] @ (scales * normals(ppl, xp, "z", num_columns))
    ppl.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=data["y"])


def _sparse_data(random):
    x = random.normal(size=(300, 100))
    return {"x": x, "y": x[:, :3] @ np.array([2, -1.5, 1]) > random.logistic(size=300)}


VARIANTS = {
    sampled_process: _count_data,
    observed_walk: _walk_data,
    centred_effects: _answer_data,
    sparse_logistic: _sparse_data,
}
