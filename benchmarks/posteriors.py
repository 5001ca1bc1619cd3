"""Seven posteriors of posteriordb and a simulated one, written once for both Pyro and NumPyro.

A model takes the library, its array module, and the posterior's data.
"""


def improper(ppl, name, support, size=None):
    shape = () if size is None else (size,)
    constraint = getattr(ppl.distributions.constraints, support)
    return ppl.sample(name, ppl.distributions.ImproperUniform(constraint, (), shape))


def _linear_fit(ppl, xp, predictors, weights, noise, response):
    design = xp.stack([xp.ones_like(response), *predictors], 1)
    ppl.sample(
        "response", ppl.distributions.Normal(design @ weights, noise).to_event(1), obs=response
    )


def eight_schools(ppl, xp, data):
    dist = ppl.distributions
    mu, tau = ppl.sample("mu", dist.Normal(0.0, 5.0)), ppl.sample("tau", dist.HalfCauchy(5.0))
    offsets = ppl.sample("offsets", dist.Normal(xp.zeros(8), 1.0).to_event(1))
    ppl.sample("effects", dist.Normal(mu + tau * offsets, data["sigma"]).to_event(1), obs=data["y"])


def kidiq(ppl, xp, data):
    beta = improper(ppl, "beta", "real_vector", 4)
    sigma = ppl.sample("sigma", ppl.distributions.HalfCauchy(2.5))
    school, iq = data["mom_hs"], data["mom_iq"]
    _linear_fit(ppl, xp, [school, iq, school * iq], beta, sigma, data["kid_score"])


def mesquite(ppl, xp, data):
    sizes = ("diam1", "diam2", "canopy_height", "total_height", "density")
    predictors = [*(xp.log(data[name]) for name in sizes), data["group"]]
    beta, sigma = improper(ppl, "beta", "real_vector", 7), improper(ppl, "sigma", "positive")
    _linear_fit(ppl, xp, predictors, beta, sigma, xp.log(data["weight"]))


def arK(ppl, xp, data):
    dist, series = ppl.distributions, data["y"]
    weights = ppl.sample("weights", dist.Normal(xp.zeros(6), 10.0).to_event(1))
    past = [series[5 - lag : len(series) - lag] for lag in range(1, 6)]
    _linear_fit(ppl, xp, past, weights, ppl.sample("sigma", dist.HalfCauchy(2.5)), series[5:])


def gp_regr(ppl, xp, data):
    dist, x = ppl.distributions, data["x"]
    gaps = (x[:, None] - x[None, :]) / ppl.sample("rho", dist.Gamma(25.0, 4.0))
    signal = ppl.sample("alpha", dist.HalfNormal(2.0)) ** 2 * xp.exp(-(gaps**2) / 2)
    noise = ppl.sample("sigma", dist.HalfNormal(1.0)) * xp.eye(len(x))
    ppl.sample("values", dist.MultivariateNormal(xp.zeros(len(x)), signal + noise), obs=data["y"])


def gauss_mix(ppl, xp, data):
    dist = ppl.distributions
    lower = ppl.sample("lower", dist.Normal(0.0, 2.0))
    upper = lower + improper(ppl, "gap", "positive")
    ppl.factor("upper", dist.Normal(0.0, 2.0).log_prob(upper))
    scales = ppl.sample("sigma", dist.HalfNormal(2 * xp.ones(2)).to_event(1))
    share = ppl.sample("theta", dist.Beta(5.0, 5.0))
    first = xp.log(share) + dist.Normal(lower, scales[0]).log_prob(data["y"])
    second = xp.log1p(-share) + dist.Normal(upper, scales[1]).log_prob(data["y"])
    ppl.factor("values", xp.logaddexp(first, second).sum())


def irt_2pl(ppl, xp, data):
    dist, (items, people) = ppl.distributions, data["y"].shape
    spreads = ppl.sample("spreads", dist.HalfCauchy(2 * xp.ones(3)).to_event(1))
    ability = ppl.sample("ability", dist.Normal(xp.zeros(people), spreads[0]).to_event(1))
    slope = ppl.sample("slope", dist.LogNormal(xp.zeros(items), spreads[1]).to_event(1))
    usual = ppl.sample("usual", dist.Normal(0.0, 5.0))
    hardness = ppl.sample("hardness", dist.Normal(usual * xp.ones(items), spreads[2]).to_event(1))
    logits = slope[:, None] * (ability - hardness[:, None])
    ppl.sample("answers", dist.Bernoulli(logits=logits).to_event(2), obs=data["y"])


def volatility(ppl, xp, data):
    """The log deviation of each day's return follows a random walk."""
    dist, returns = ppl.distributions, data["y"]
    level, pace = (
        ppl.sample("level", dist.Normal(0.0, 2.0)),
        ppl.sample("pace", dist.Exponential(20.0)),
    )
    steps = ppl.sample("steps", dist.Normal(xp.zeros(len(returns)), 1.0).to_event(1))
    deviation = xp.exp(level + pace * xp.cumsum(steps, 0))
    ppl.sample("returns", dist.Normal(0.0, deviation).to_event(1), obs=returns)


SMALL = eight_schools, kidiq, mesquite, arK, gp_regr, gauss_mix
