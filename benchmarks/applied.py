"""More posteriors of posteriordb, of the kinds that applied people fit.

Like those in `posteriors`, each is written once for Pyro and NumPyro. A loop is a Python loop in
the first, and a scan in the second.
"""

import math

from .posteriors import improper, irt_2pl


def _scan(xp, step, state, items):
    """Every state after the first."""
    if xp.__name__ != "torch":
        import jax

        return jax.lax.scan(lambda state, item: (step(state, item),) * 2, state, items)[1]
    return xp.stack([state := step(state, item) for item in items])


def _logsumexp(xp, values):
    if xp.__name__ == "torch":
        return values.logsumexp(0)
    import jax

    return jax.nn.logsumexp(values, 0)


def _by_county(xp, effects, data):
    return effects[xp.asarray(data["county_idx"] - 1, dtype=xp.int64)]


def _normals(ppl, xp, name, size, loc=0.0, scale=1.0):
    return ppl.sample(name, ppl.distributions.Normal(loc * xp.ones(size), scale).to_event(1))


def gp_pois(ppl, xp, data):
    dist, x = ppl.distributions, data["x"]
    gaps = (x[:, None] - x[None, :]) / ppl.sample("rho", dist.Gamma(25.0, 4.0))
    signal = ppl.sample("alpha", dist.HalfNormal(2.0)) ** 2 * xp.exp(-(gaps**2) / 2)
    factor = xp.linalg.cholesky(signal + 1e-10 * xp.eye(len(x)))
    rates = xp.exp(factor @ _normals(ppl, xp, "white", len(x)))
    ppl.sample("counts", dist.Poisson(rates).to_event(1), obs=data["k"])


def hmm_example(ppl, xp, data):
    dist = ppl.distributions
    levels = improper(ppl, "levels", "positive_ordered_vector", 2)
    ppl.factor("prior", dist.Normal(xp.asarray([3.0, 10.0]), 1.0).log_prob(levels).sum())
    moves = xp.log(ppl.sample("moves", dist.Dirichlet(xp.ones((2, 2))).to_event(1)))
    fits = dist.Normal(levels, 1.0).log_prob(data["y"][:, None])
    paths = _scan(
        xp, lambda old, fit: fit + _logsumexp(xp, moves + old[:, None]), fits[0], fits[1:]
    )
    ppl.factor("series", _logsumexp(xp, paths[-1]))


def lotka_volterra(ppl, xp, data):
    """Two Runge-Kutta steps a year."""
    dist = ppl.distributions
    rates = ppl.sample("rates", dist.HalfNormal(xp.ones(4)).to_event(1).mask(False))
    prior = dist.Normal(xp.asarray([1, 0.05, 1, 0.05]), xp.asarray([0.5, 0.05, 0.5, 0.05]))
    ppl.factor("prior", prior.log_prob(rates).sum())
    first = ppl.sample("first", dist.LogNormal(math.log(10) * xp.ones(2), 1.0).to_event(1))
    noise = ppl.sample("noise", dist.LogNormal(-xp.ones(2), 1.0).to_event(1))
    birth, predation, death, feeding = rates

    def change(herds):
        return herds * xp.stack([birth - predation * herds[1], feeding * herds[0] - death])

    def advance(herds, interval):
        for _ in range(2):
            slopes = [change(herds)]
            for fraction in (0.25, 0.25, 0.5):
                slopes.append(change(herds + fraction * interval * slopes[-1]))
            herds = herds + interval / 12 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        return herds

    intervals = xp.diff(data["ts"], prepend=xp.zeros(1))
    herds = xp.concatenate([first[None], _scan(xp, advance, first, intervals)])
    pelts = xp.concatenate([data["y_init"][None], data["y"]])
    ppl.sample("pelts", dist.LogNormal(xp.log(herds), noise).to_event(2), obs=pelts)


def radon_all(ppl, xp, data):
    dist = ppl.distributions
    spread, noise = (ppl.sample(name, dist.HalfNormal(1.0)) for name in ("spread", "noise"))
    weights = _normals(ppl, xp, "weights", 3, scale=10.0)
    offsets = _normals(ppl, xp, "offsets", data["J"])
    fit = _by_county(xp, ppl.deterministic("levels", weights[0] + spread * offsets), data)
    fit = fit + weights[1] * data["log_uppm"] + weights[2] * data["floor_measure"]
    ppl.sample("radon", dist.Normal(fit, noise).to_event(1), obs=data["log_radon"])


def radon_mn(ppl, xp, data):
    """Centred, with a level and a slope for each county."""
    dist, means = ppl.distributions, _normals(ppl, xp, "means", 2, scale=10.0)
    spreads = ppl.sample("spreads", dist.HalfNormal(xp.ones(3)).to_event(1))
    levels, slopes = (
        _by_county(xp, _normals(ppl, xp, name, data["J"], means[n], spreads[n]), data)
        for n, name in enumerate(["levels", "slopes"])
    )
    fit = levels + slopes * data["floor_measure"]
    ppl.sample("radon", dist.Normal(fit, spreads[2]).to_event(1), obs=data["log_radon"])


def prophet(ppl, xp, data):
    dist, times, knots = ppl.distributions, data["t"], data["t_change"]
    line = _normals(ppl, xp, "line", 2, scale=5.0)
    bends = ppl.sample("bends", dist.Laplace(xp.zeros(len(knots)), data["tau"]).to_event(1))
    seasons = _normals(ppl, xp, "seasons", len(data["sigmas"]), scale=data["sigmas"])
    trend = line[0] + line[1] * times + xp.clip(times[:, None] - knots, 0, None) @ bends
    factor, addend = (data["X"] @ (seasons * data[kind]) for kind in ("s_m", "s_a"))
    noise = ppl.sample("noise", dist.HalfNormal(0.5))
    ppl.sample(
        "sales", dist.Normal(trend * (1 + factor) + addend, noise).to_event(1), obs=data["y"]
    )


def capture_recapture(ppl, xp, data):
    dist, catches = ppl.distributions, data["y"]
    share, chance = (ppl.sample(name, dist.Uniform(0.0, 1.0)) for name in ("share", "chance"))
    spread = ppl.sample("spread", dist.Uniform(0.0, 5.0))
    logits = xp.log(chance / (1 - chance)) + spread * _normals(ppl, xp, "offsets", len(catches))
    if_alive = xp.log(share) + dist.Binomial(data["T"], logits=logits).log_prob(catches)
    if_unseen = xp.logaddexp(if_alive, xp.log1p(-share))
    ppl.factor("catches", xp.where(catches > 0, if_alive, if_unseen).sum())


APPLIED = (
    gp_pois,
    hmm_example,
    lotka_volterra,
    radon_all,
    radon_mn,
    irt_2pl,
    prophet,
    capture_recapture,
)
LOOPING = "hmm_example", "lotka_volterra"
