"""Models whose discrete sites select a narrow or a distant prior, with their exact means."""

import itertools

import pyro
import pyro.distributions as dist
import torch


def exact_mean(chances, locs, scales, seen, noise):
    """Of an effect ``[D]`` whose prior is a mixture of isotropic normals, seen once with noise."""
    chances, locs, scales, seen = (
        torch.as_tensor(x).double() for x in (chances, locs, scales, seen)
    )
    locs, variances = locs[:, None], scales[:, None] ** 2
    evidence = dist.Normal(locs, (variances + noise**2).sqrt()).log_prob(seen).sum(1)
    means = locs + (seen - locs) * variances / (variances + noise**2)
    return (evidence + chances.log()).softmax(0) @ means


def switch(scales, locs=None, seen=((2.0,),), chances=None, noise=1.0, as_mixture=False):
    """Each row of `seen` has its own label, which selects the prior of that row's effect."""
    count = len(scales)
    chances = torch.tensor(chances or [1 / count] * count)
    locs, scales, seen = map(torch.tensor, (locs or [0.0] * count, scales, seen))
    ones = torch.ones(seen.shape[1])

    def prior(label):
        return dist.Normal(locs[label][..., None] * ones, scales[label][..., None]).to_event(1)

    def model():
        with pyro.plate("rows", len(seen)):
            if as_mixture:
                law = dist.MixtureSameFamily(dist.Categorical(chances), prior(slice(None)))
            else:
                law = prior(pyro.sample("label", dist.Categorical(chances)))
            effect = pyro.sample("effect", law)
            pyro.sample("seen", dist.Normal(effect, noise).to_event(1), obs=seen)

    return model, torch.stack([exact_mean(chances, locs, scales, row, noise) for row in seen])


def sharp_likelihood():
    """The indicator has no latent child: it says whether the one observation is nearly exact."""

    def model():
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
        is_exact = pyro.sample("is_exact", dist.Bernoulli(0.5))
        noise = torch.where(is_exact > 0, 1e-4, 3.0)
        pyro.sample("seen", dist.Normal(effect, noise), obs=torch.tensor(1.5))

    variances = 1 + torch.tensor([1e-4, 3.0]).double() ** 2
    chances = dist.Normal(0.0, variances.sqrt()).log_prob(torch.tensor(1.5)).softmax(0)
    return model, chances @ (1.5 / variances)


def selection(num_selected=3, num_others=5, spike=1e-3):
    """A regression on correlated columns, of which the first few have a spike and a slab."""
    generator, size = torch.Generator().manual_seed(0), num_selected + num_others
    x = torch.randn(30, size, generator=generator) + torch.randn(30, 1, generator=generator)
    y = 0.5 * x[:, 0] + x[:, -1] + torch.randn(30, generator=generator)

    def model():
        with pyro.plate("columns", num_selected):
            is_on = pyro.sample("is_on", dist.Bernoulli(0.5))
            effect = pyro.sample("effect", dist.Normal(0.0, torch.where(is_on > 0, 1.0, spike)))
        others = pyro.sample("others", dist.Normal(torch.zeros(num_others), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ torch.cat([effect, others]), 1.0).to_event(1), obs=y)

    means, evidences, columns, seen = [], [], x.double(), y.double()
    for scales in itertools.product([spike, 1.0], repeat=num_selected):
        variances = torch.tensor([*scales, *[1.0] * num_others]).double() ** 2
        covariance = columns * variances @ columns.T + torch.eye(30)
        means.append(variances * (columns.T @ torch.linalg.solve(covariance, seen)))
        evidences.append(dist.MultivariateNormal(0 * seen, covariance).log_prob(seen))
    return model, (torch.stack(evidences).softmax(0) @ torch.stack(means))[:num_selected]


def other_spike(family, size=1, seen=2.0):
    """A spike so narrow that its shape does not change the answer."""

    def model():
        is_on = pyro.sample("is_on", dist.Bernoulli(0.5))
        scale = torch.where(is_on > 0, 2.0, 1e-4)[..., None]
        effect = pyro.sample("effect", family(torch.zeros(size), scale).to_event(1))
        pyro.sample("seen", dist.Normal(effect, 1.0).to_event(1), obs=torch.full((size,), seen))

    grid = torch.linspace(-10, 14, 2401, dtype=torch.float64)
    slab = (family(0.0, 2.0).log_prob(grid) - (grid - seen) ** 2 / 2).exp() * 0.01
    odds_of_spike = (torch.tensor(-(seen**2) / 2).exp() / slab.sum()) ** size
    return model, slab @ grid / slab.sum() / (1 + odds_of_spike)


def student(degrees):
    return lambda loc, scale: dist.StudentT(degrees, loc, scale)


def spike_beside_a_funnel():
    spike, truth = switch([1e-4, 2.0])

    def model():
        spike()
        depth = pyro.sample("depth", dist.Normal(0.0, 3.0))
        pyro.sample("x", dist.Normal(torch.zeros(4), (depth / 2).exp()).to_event(1))

    return model, truth


SWITCHES = {
    "spike": lambda: switch([1e-4, 2.0]),
    "spike of 1e-7": lambda: switch([1e-7, 2.0]),
    "spike of 0.01": lambda: switch([0.01, 2.0]),
    "spike of 0.1": lambda: switch([0.1, 2.0]),
    "spike of 0.3": lambda: switch([0.3, 2.0]),
    "spike off centre": lambda: switch([1e-3, 2.0], [3.0, 0.0]),
    "light spike": lambda: switch([1e-4, 2.0], seen=[[4.0]]),
    "heavy spike": lambda: switch([1e-4, 2.0], seen=[[0.5]], chances=[0.95, 0.05]),
    "three scales": lambda: switch([1e-5, 0.02, 3.0]),
    "far places": lambda: switch([0.1, 1.0, 0.01], [-300.0, 0.0, 500.0], noise=400.0),
    "three rows": lambda: switch([1e-4, 2.0], seen=[[2.0], [0.5], [-3.0]]),
    "equal rows": lambda: switch([1e-3, 2.0], seen=[[2.0]] * 3),
    "equal rows, far places": lambda: switch([0.01, 1.0], [-5.0, 5], [[1.0]] * 2, noise=5.0),
    "vector": lambda: switch([1e-3, 2.0], seen=[[2.0, 1, -1, 0.5, 2]]),
    "mixture": lambda: switch([1e-4, 2.0], as_mixture=True),
    "mixture in rows": lambda: switch([1e-4, 2.0], seen=[[2.0], [1.0]], as_mixture=True),
    "sharp likelihood": sharp_likelihood,
    "selection": selection,
    "Laplace": lambda: other_spike(dist.Laplace),
    "Student's t": lambda: other_spike(student(4.0)),
    "Cauchy": lambda: other_spike(dist.Cauchy),
    "Laplace vector": lambda: other_spike(dist.Laplace, 3, 1.5),
    "Student's t vector": lambda: other_spike(student(2.0), 3, 1.5),
    "Cauchy vector": lambda: other_spike(dist.Cauchy, 3, 1.5),
    "beside a funnel": spike_beside_a_funnel,
}
