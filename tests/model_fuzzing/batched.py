"""Run a Pyro model at many points and many discrete assignments at once.

Every tensor that goes in or comes out has the shape [points, assignments, *site shape], where
either of the first two sizes may be 1. Validation would reject a whole batch for one bad entry,
so it is off here, and `is_valid` applies its rules to each entry. plain.py checks the outcome.
"""

import itertools
import math
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.poutine.messenger import Messenger
from torch.distributions import Independent, TransformedDistribution, constraints

PLATE_DIMS = 2
# Stands in for a continuous value that has no effect on the answer.
PLACEHOLDER = 0.7
WRAPPERS = (Independent, dist.MaskedDistribution, ExpandedDistribution)


@dataclass
class Site:
    kind: (
        str  # "continuous" or "discrete" if unobserved; else "observed", "deterministic", "factor"
    )
    shape: torch.Size
    event_dim: int
    value: torch.Tensor
    mask: torch.Tensor  # of the site's shape, as is the scale
    scale: torch.Tensor
    support: torch.Tensor | None  # the values of a discrete site
    is_improper: bool

    @property
    def padded_shape(self):
        return (1,) * (PLATE_DIMS + self.event_dim - len(self.shape)) + tuple(self.shape)

    def to_model(self, value):
        """Put the points and the assignments left of all plates."""
        return value.reshape(value.shape[:2] + self.padded_shape)

    def from_model(self, value):
        value = value[(None,) * (2 + len(self.padded_shape) - value.dim())]
        leading = value.shape[:2]
        return value.expand(leading + self.padded_shape).reshape(leading + self.shape)

    def sample(self, fn, num_points):
        """Draw a value for each point, in the model's layout."""
        return fn.expand((num_points, 1, *self.padded_shape[:PLATE_DIMS])).sample()


class Supply(Messenger):
    """Gives each unobserved site the value that `choose(name, distribution)` returns."""

    def __init__(self, choose):
        super().__init__()
        self.choose = choose

    def _pyro_sample(self, message):
        if is_random_variable(message) and not message["is_observed"]:
            message["value"] = self.choose(message["name"], message["fn"])


def is_random_variable(message):
    return message["type"] == "sample" and not pyro.poutine.util.site_is_subsample(message)


def execute(model, arguments, choose):
    with pyro.validation_enabled(False):
        trace = pyro.poutine.trace(Supply(choose)(model)).get_trace(**arguments)
    return {name: node for name, node in trace.nodes.items() if is_random_variable(node)}


def layers_of(fn):
    yield fn
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
        yield fn


def unwrap(fn):
    """Return the distribution of single entries. All of the generator's have scalar events."""
    return next(layer for layer in layers_of(fn) if not isinstance(layer, WRAPPERS))


def kind_of(node):
    if node["infer"].get("_deterministic"):
        return "deterministic"
    if isinstance(node["fn"], dist.Unit):
        return "factor"
    if node["is_observed"]:
        return "observed"
    return "discrete" if node["fn"].has_enumerate_support else "continuous"


def describe(node):
    fn, kind = node["fn"], kind_of(node)
    if kind == "deterministic":
        shape, event_dim = node["value"].shape, 0
    elif kind == "factor":
        shape, event_dim = fn.batch_shape, 0
    else:
        shape, event_dim = torch.broadcast_shapes(fn.shape(), node["value"].shape), fn.event_dim
    masks = [layer._mask for layer in layers_of(fn) if isinstance(layer, dist.MaskedDistribution)]
    mask = torch.ones(shape, dtype=torch.bool)
    scale = torch.ones(shape)
    # A scalar that is left unobserved under a mask or scale for each row has no use for them.
    for each in [*masks, node["mask"]]:
        if each is not None and torch.as_tensor(each).dim() <= len(shape):
            mask = mask & each
    if torch.as_tensor(node["scale"]).dim() <= len(shape):
        scale = scale * node["scale"]
    support = fn.enumerate_support(expand=False).flatten() if kind == "discrete" else None
    is_improper = any(isinstance(layer, dist.ImproperUniform) for layer in layers_of(fn))
    return Site(kind, shape, event_dim, node["value"], mask, scale, support, is_improper)


def survey(model, arguments):
    """Return a Site for each name, from one execution at an arbitrary point."""

    def placeholder(_, fn):
        if fn.has_enumerate_support:
            return fn.enumerate_support()[0]
        return torch.full(fn.shape(), PLACEHOLDER)

    return {name: describe(node) for name, node in execute(model, arguments, placeholder).items()}


def all_assignments(sites):
    """Return every joint value of these discrete sites."""
    entries = [range(len(site.support)) for site in sites.values() for _ in site.value.flatten()]
    table = torch.tensor(list(itertools.product(*entries)), dtype=torch.long)
    columns = table.split([site.shape.numel() for site in sites.values()], 1) if sites else []
    return {
        name: site.support[column].reshape(1, -1, *site.shape)
        for (name, site), column in zip(sites.items(), columns)
    }


def is_valid(fn, value):
    """Return, for each entry, whether validation accepts the parameters and the value."""
    valid = fn.support.check(value)
    for name, constraint in fn.arg_constraints.items():
        if name in vars(fn) and not constraints.is_dependent(constraint):
            valid = valid & constraint.check(getattr(fn, name))
    if isinstance(fn, TransformedDistribution):
        for transform in reversed(fn.transforms):
            valid = valid & transform.codomain.check(value)
            value = transform.inv(value)
        valid = valid & is_valid(fn.base_dist, value)
    return valid


def log_probs(model, arguments, sites, values):
    """Return the log density of each entry of the given and the observed sites, before any mask
    or scale. It is -inf where validation would object.
    """

    def choose(name, _):
        return sites[name].to_model(values[name]) if name in values else sites[name].value

    entries = {}
    with pyro.validation_enabled(False):
        for name, node in execute(model, arguments, choose).items():
            site = sites[name]
            if site.kind == "factor":
                entries[name] = site.from_model(node["fn"].log_factor)
            elif site.kind == "observed" or name in values:
                fn = unwrap(node["fn"])
                valid = is_valid(fn, node["value"])
                entries[name] = site.from_model(fn.log_prob(node["value"]).where(valid, -math.inf))
    return entries


def simulate(model, arguments, sites, values, num_points):
    """Return each site's node, after drawing the unobserved sites that `values` lacks."""

    def choose(name, fn):
        if name in values:
            return sites[name].to_model(values[name])
        return sites[name].sample(fn, num_points)

    return execute(model, arguments, choose)
