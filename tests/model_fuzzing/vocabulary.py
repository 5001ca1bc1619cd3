"""The priors and likelihoods that programs are built from, as source text.

Every prior of a location has mass around zero, and every likelihood's data are possible there,
so any combination has a posterior. Tails are light enough for a variance to have a standard error.
"""

from dataclasses import dataclass


def transformed(base, *transforms):
    return f"dist.TransformedDistribution(dist.{base}, [{', '.join(transforms)}])"


# Each key is the name of a feature.
LOCATION_PRIORS = {
    "normal_prior": "dist.Normal(0.2, 0.8)",
    "student_prior": "dist.StudentT(12.0, 0.0, 0.7)",
    "uniform_prior": "dist.Uniform(-1.0, 1.5)",
    "mixture_prior": "two_normals(torch.tensor(0.0))",
    "shifted_prior": transformed("Exponential(1.5)", "AffineTransform(-0.5, 1.0)"),
    "reflected_prior": transformed("HalfNormal(1.0)", "AffineTransform(0.6, -1.0)"),
    "scaled_beta_prior": transformed("Beta(1.0, 2.0)", "AffineTransform(-1.0, 3.0)"),
    "chained_prior": transformed("HalfNormal(0.5)", "ExpTransform()", "AffineTransform(-1.5, 1.0)"),
    "squashed_prior": transformed(
        "Normal(0.0, 1.0)", "SigmoidTransform()", "AffineTransform(-1.0, 2.5)"
    ),
}
FLAT = "ImproperUniform(dist.constraints.real, (), ())"
IMPROPER_PRIORS = {
    "improper_prior": f"dist.{FLAT}",
    "transformed_improper_prior": transformed(FLAT, "AffineTransform(0.5, 2.0)"),
    "masked_prior": "dist.Normal(0.0, 1.0).mask(False)",
}
NOISE_PRIORS = {
    "lognormal_prior": "dist.LogNormal(0.0, 0.2)",
    "gamma_prior": "dist.Gamma(25.0, 25.0)",
    "shifted_noise_prior": transformed("HalfNormal(0.4)", "AffineTransform(0.8, 1.0)"),
}
DEPENDENT_PRIORS = {
    "dependent_uniform_prior": "dist.Uniform(0.0, 0.3 + torch.sigmoid(alpha))",
    "dependent_pareto_prior": "dist.Pareto(0.2 + 0.3 * torch.sigmoid(alpha), 12.0)",
    "dependent_shifted_prior": transformed("HalfNormal(0.5)", "AffineTransform(0.3 * alpha, 1.0)"),
}


@dataclass(frozen=True)
class Likelihood:
    """`text` has the fields {loc}, any real tensor, and {noise}, a positive number or tensor."""

    text: str
    # Data are uniform between two bounds, or are chosen from a list.
    data: tuple | list = (-1.0, 2.0)
    # Values for masked rows: one that is in the support at every point, and one that is absurd.
    valid_fill: float = 1.0
    junk_fill: float = -99.0
    # What confines the location: nothing, the "value" of the data, or a "parameter"'s range.
    wall: str | None = None
    # Whether the site observes the data minus the location.
    is_residual: bool = False


LIKELIHOODS = {
    "normal": Likelihood("dist.Normal({loc}, {noise})"),
    "student": Likelihood("dist.StudentT(11.0 + {noise}, {loc}, 0.8)"),
    "mixture": Likelihood("two_normals({loc})"),
    "censored": Likelihood("Censored({loc}, {noise})", [0.0, 0.0, 0.4, 1.1]),
    "log_prob_only": Likelihood("Logistic({loc})"),
    "gamma": Likelihood("dist.Gamma(4.0, 4.0 * torch.exp(-0.3 * {loc}))", (0.4, 2.0)),
    "poisson": Likelihood("dist.Poisson(torch.exp(0.4 * {loc}))", [0.0, 1.0, 2.0, 3.0]),
    "bernoulli": Likelihood("dist.Bernoulli(logits={loc})", [0.0, 1.0], junk_fill=-1.0),
    "scaled_beta": Likelihood(
        transformed("Beta(1.0 + 4.0 * torch.sigmoid({loc}), 2.0)", "AffineTransform(-2.0, 5.0)")
    ),
    "shifted_exponential": Likelihood(
        transformed("Exponential(0.5)", "AffineTransform({loc}, 1.0)"),
        (1.0, 3.0),
        1e6,
        wall="value",
    ),
    "chained": Likelihood(
        transformed("HalfNormal(0.6)", "ExpTransform()", "AffineTransform(0.5 * {loc}, 1.0)"),
        (1.5, 2.5),
        1e6,
        wall="value",
    ),
    "uniform": Likelihood(
        "dist.Uniform(0.0, 3.0 * torch.sigmoid({loc}))", (0.2, 1.0), 0.0, wall="value"
    ),
    "pareto": Likelihood(
        "dist.Pareto(torch.exp(0.05 * {loc}), 12.0)", (1.05, 1.2), 1e6, wall="value"
    ),
    "positive_residual": Likelihood(
        "dist.Exponential(0.5)", (1.0, 3.0), 1e6, wall="value", is_residual=True
    ),
    "normal_residual": Likelihood("dist.Normal(0.0, {noise})", is_residual=True),
    "linear_probability": Likelihood(
        "dist.Bernoulli(probs=0.5 + 0.35 * {loc})", [0.0, 1.0, 1.0], 1.0, -1.0, "parameter"
    ),
    # A negative rate has a finite log_prob only at a count of zero, so zeros are common.
    "linear_rate": Likelihood("dist.Poisson(1.0 + {loc})", [0.0] * 5 + [1.0], wall="parameter"),
}

# A program includes each definition whose name it uses.
DEFINITIONS = {
    "two_normals": """\
def two_normals(loc):
    locs = torch.stack([loc - 0.6, loc + 0.7], -1)
    weights = torch.tensor([0.6, 0.4]).expand(locs.shape)
    return dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(locs, 0.7))
""",
    "Censored": '''\
class Censored(dist.Normal):
    """Values below zero are recorded as zero. The inherited mean and variance are wrong."""

    def log_prob(self, value):
        at_zero = torch.special.log_ndtr(-self.loc / self.scale)
        return torch.where(value == 0, at_zero, super().log_prob(value))

    def sample(self, sample_shape=()):
        return super().sample(sample_shape).relu()

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).relu()
''',
    "Logistic": '''\
class Logistic(dist.TorchDistribution):
    """It has a density and no sampler."""

    arg_constraints = {}
    support = dist.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape)

    def log_prob(self, value):
        gap = value - self.loc
        return gap - 2 * torch.nn.functional.softplus(gap)
''',
}
