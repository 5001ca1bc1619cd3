"""Each of Pyro's distributions, with parameters made from a real vector z of 12 numbers."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints, transforms

# r, s: real; a, b, c: positive; p: a probability; v, u: real vectors of 3; w: a positive vector;
# x: a simplex; L: a Cholesky factor; A: a real matrix.
RECIPES = """
AffineBeta(a, b, r, c) | AsymmetricLaplace(r, a, b) | AVFMultivariateNormal(v, L, torch.zeros(2, 1, 3))
Bernoulli(p) | Bernoulli(logits=v) | Beta(a, b) | Beta(w, b).to_event(1) | BetaBinomial(a, b, 4)
Binomial(4, p) | Binomial(3, logits=v) | Categorical(x) | Categorical(logits=A) | Cauchy(r, a) | Chi2(a)
CoalescentTimes(torch.zeros(3), a) | CoalescentTimesWithRate(torch.full((3,), 2.0), w)
ContinuousBernoulli(logits=r) | Delta(torch.tensor(1.0), r) | Dirichlet(w) | DirichletMultinomial(w, 5)
DiscreteHMM(v, A, Normal(u, a), duration=4) | Exponential(a) | ExtendedBetaBinomial(a, b, 4)
ExtendedBinomial(4, p) | FisherSnedecor(a, b) | FoldedDistribution(Normal(r, a)) | Gamma(a, b)
GammaGaussianHMM(Gamma(a, b), mvn, A / 9, mvn, A, mvn, duration=2) | GammaPoisson(a, b)
GaussianHMM(mvn, A / 9, mvn, A, mvn, duration=3)
GeneralizedPareto(r, a, p) | Geometric(p) | GroupedNormalNormal(v, w, a, torch.tensor([0, 2, 2, 1]))
Gumbel(r, a) | HalfCauchy(a) | HalfNormal(a) | ImproperUniform(constraints.ordered_vector, (), (3,))
Independent(Normal(v, w), 1) | InverseGamma(a, b) | Kumaraswamy(a, b) | Laplace(r, a)
IndependentHMM(GaussianHMM(n1, one * p, n1, one, n1, duration=2).expand([2]))
LKJ(3, a) | LKJCholesky(3, a) | LKJCorrCholesky(3, a) | Logistic(r, a) | LogisticNormal(v, w)
LogNormal(r, a) | LogNormalNegativeBinomial(a, r, p) | LowRankMultivariateNormal(v, A[:, :2], w)
Normal(v, w).mask(torch.tensor([True, False, True])) | MixtureOfDiagNormals(A, A.sigmoid(), v)
MixtureOfDiagNormalsSharedCovariance(A, w, v)
MaskedMixture(torch.tensor([True, False, True]), Normal(v, a), Cauchy(u, b))
MixtureSameFamily(Categorical(x), Normal(v, w)) | Multinomial(5, x) | MultivariateNormal(v, L @ L.T)
MultivariateNormal(v, scale_tril=L) | MultivariateNormal(v, precision_matrix=L @ L.T)
MultivariateNormal(v, torch.eye(3) + 0.5) | MultivariateStudentT(a, v, L) | NanMaskedNormal(v, w)
NanMaskedMultivariateNormal(v, L @ L.T) | NegativeBinomial(a, p) | Normal(r, a)
OMTMultivariateNormal(v, L) | OneHotCategorical(x) | OneHotCategoricalStraightThrough(logits=v)
OneOneMatching(A) | OneTwoMatching(torch.cat([A, v[None]])[:, :2]) | OrderedLogistic(r, w.cumsum(0))
Pareto(a, b) | Poisson(a) | Poisson(w, is_sparse=True) | ProjectedNormal(v) | RelaxedBernoulli(a, p)
RelaxedBernoulliStraightThrough(a, p) | RelaxedOneHotCategorical(a, x)
RelaxedOneHotCategoricalStraightThrough(a, x) | SineBivariateVonMises(r, s, a, b, weighted_correlation=p)
SineSkewed(VonMises(v[:1], w[:1]).to_event(1), p[None] / 2) | SkewLogistic(r, a, b)
SoftAsymmetricLaplace(r, a, b, c) | SoftLaplace(r, a) | SpanningTree(v) | Stable(1 + p, 0.0, a, r)
StableWithLogProb(1 + p, 0.3, a, r) | StudentT(a, r, b) | TruncatedPolyaGamma(a)
TransformedDistribution(Normal(v, w).to_event(1), transforms.OrderedTransform()) | Uniform(r, r + a)
Unit(r) | VonMises(r, a) | VonMises3D(v) | Weibull(a, b) | Wishart(3 + a, scale_tril=L)
ZeroInflatedDistribution(Normal(r, a), gate=p) | ZeroInflatedNegativeBinomial(a, probs=p, gate_logits=r)
ZeroInflatedPoisson(a, gate=p)
GaussianMRF(MultivariateNormal(v[:1], one), MultivariateNormal(u[:2], w[:2].diag()), mvn.expand([2]))
"""
RECIPES = [
    recipe.strip() for line in RECIPES.splitlines() for recipe in line.split(" | ") if recipe
]
# Base classes, and those with no density that plain autograd can differentiate.
LEFT_OUT = {
    *("Distribution", "ExponentialFamily", "TorchDistribution", "Rejector", "Empirical"),
    *("LinearHMM", "MaskedDistribution", "ExpandedDistribution", "GaussianScaleMixture"),
}
# Neither has a density over values of its own shape.
NO_PRIORS = ("Delta", "GroupedNormalNormal")
DIMENSION = 12


def build(recipe, z):
    positive, matrix = 0.3 + torch.nn.functional.softplus(z), z[3:].view(3, 3)
    factor = matrix.tanh().tril(-1) + positive[:3].diag()
    names = dict(zip("rs", z)) | dict(zip("abc", positive[2:]))
    names |= {"p": z[5].sigmoid(), "v": z[6:9], "u": z[9:], "w": positive[:3], "A": matrix}
    names |= {"x": z[:3].softmax(0), "L": factor, "one": torch.ones(1, 1)}
    names["mvn"] = dist.MultivariateNormal(z[:3], scale_tril=factor)
    names["n1"] = dist.Normal(z[:1], positive[:1]).to_event(1)
    modules = {"torch": torch, "constraints": constraints, "transforms": transforms}
    return eval(recipe, vars(dist) | modules | names)


def _hyperparameters():
    return pyro.sample("z", dist.Normal(torch.zeros(DIMENSION), 1.0).to_event(1))


def as_prior(recipe):
    def model():
        law = build(recipe, _hyperparameters())
        with pyro.plate_stack("plate", law.batch_shape):
            value = pyro.sample("value", law)
            tilt = value.sin() if not law.event_dim else value.sin().flatten(-law.event_dim).sum(-1)
            pyro.factor("tilt", tilt)

    return model


def as_likelihood(recipe):
    law = build(recipe, torch.zeros(DIMENSION) + 0.1)
    try:
        data = law.sample()
    except NotImplementedError:
        data = _made_up(recipe, law)
    return lambda: pyro.sample("data", build(recipe, _hyperparameters()), obs=data)


def _made_up(recipe, law):
    values = torch.rand(4) if recipe.startswith("Grouped") else torch.rand(law.shape()).cumsum(-1)
    if recipe.startswith("VonMises3D"):
        return values / values.norm(dim=-1, keepdim=True)
    if recipe.startswith("LogNormalNegativeBinomial"):
        return (4 * values).round()
    return values - 3 * recipe.startswith("Coalescent")
