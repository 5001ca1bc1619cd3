"""Exact answers for a program, by quadrature and by enumeration of every discrete assignment.

Nothing here comes from the library. Call it with float64 as the default dtype.

The quadrature is over the constrained values, so it needs no bijections and no declared supports.
Its nodes are a Fibonacci lattice, stretched over the whole plane by the quantile function of
Student's t. Unlike a square grid, a lattice gives every node its own value of each coordinate, so
it resolves a wall finely. Predictions are moments of draws from the weighted nodes.
"""

import copy
import math
from dataclasses import dataclass

import pyro
import torch

from . import batched, plain

# Consecutive Fibonacci numbers: a lattice's step and its number of nodes.
PILOT_LATTICE = (610, 987)
LATTICE = (10946, 17711)
FINE_LATTICE = (28657, 46368)
# Bounds the quadrature's error in a mean, as a fraction of the standard deviation, and in the log
# evidence. test_oracle.py measures both against the fine lattice.
QUADRATURE_ERROR = 0.01
NUM_AUDITED_POINTS = 6
# SigmoidTransform clamps a value outside its range, which plain Pyro then scores below -600.
NEGLIGIBLE_LOG_DENSITY = -500.0


class NoAnswer(Exception):
    """The docs promise that this call is refused."""


@dataclass
class Moments:
    mean: torch.Tensor
    variance: torch.Tensor
    # The standard deviation of the squared distance from the mean, which scales a variance's error.
    square_sd: torch.Tensor
    # The oracle's own standard error, as a fraction of the standard deviation.
    relative_error: float

    @classmethod
    def of(cls, draws):
        draws = draws.double()
        mean = draws.mean(0)
        squares = (draws - mean) ** 2
        error = math.hypot(len(draws) ** -0.5, QUADRATURE_ERROR)
        return cls(mean, squares.mean(0), squares.std(0), error)

    def select(self, mask):
        parts = (self.mean[mask], self.variance[mask], self.square_sd[mask])
        return Moments(*parts, self.relative_error)


def total(entries):
    return entries.reshape(*entries.shape[:2], -1).sum(-1)


def as_fitted(site, entries):
    return (site.scale * entries).where(site.mask, 0.0)


def as_normalised(site, entries):
    """Like `as_fitted`, but a masked discrete value follows its own distribution.

    That changes no other site's posterior, because such a value feeds nothing unmasked.
    """
    if site.kind == "discrete":
        return (site.scale * entries).where(site.mask, entries)
    return as_fitted(site, entries)


class Oracle:
    def __init__(self, program, lattice=LATTICE):
        self.program = program
        self.model, self.arguments = program.load()
        self.sites = batched.survey(self.model, self.arguments["run"])
        self.assignments = batched.all_assignments(self.sites_of("discrete"))
        self.coordinates = {
            name: self.meaningful(name)
            for name in self.sites_of("continuous")
            if name not in program.leaves
        }
        self.num_draws = 2 * lattice[1]
        dimension = sum(int(mask.sum()) for mask in self.coordinates.values())
        assert dimension in (1, 2)
        centre, width = torch.zeros(dimension), torch.ones(dimension)
        for each in (PILOT_LATTICE, lattice):
            self.integrate(each, centre, width)
            weights = self.weights.sum(1)
            centre = weights @ self.nodes
            width = (weights @ (self.nodes - centre) ** 2).sqrt()

    def given(self, arguments):
        """Return the oracle of a run with other values of the arguments, on the same nodes."""
        twin = copy.copy(self)
        twin.arguments = self.arguments | {"run": arguments}
        twin.sites = batched.survey(self.model, arguments)
        twin.integrate(*self.placing)
        return twin

    def sites_of(self, kind):
        return {name: site for name, site in self.sites.items() if site.kind == kind}

    def meaningful(self, name):
        """Return which entries of a latent site matter: obs_mask ignores those at observed rows."""
        mask = self.sites[name].mask
        return mask if name.endswith("_unobserved") else torch.ones_like(mask)

    def values_at(self, nodes):
        columns = nodes.split([int(mask.sum()) for mask in self.coordinates.values()], 1)
        values = {}
        for (name, mask), column in zip(self.coordinates.items(), columns):
            value = torch.full((len(nodes), mask.numel()), batched.PLACEHOLDER)
            value[:, mask.flatten()] = column
            values[name] = value.reshape(len(nodes), 1, *mask.shape)
        return values

    def terms(self, values, weigh):
        values = values | self.assignments
        entries = batched.log_probs(self.model, self.arguments["run"], self.sites, values)
        return {name: weigh(self.sites[name], each) for name, each in entries.items()}

    def log_joint(self, values, weigh=as_fitted):
        """Return the log density, in the shape [points, assignments]."""
        return sum(map(total, self.terms(values, weigh).values()))

    def integrate(self, lattice, centre, width):
        self.placing = lattice, centre, width
        step, size = lattice
        index = torch.arange(size)
        uniform = (torch.stack([index, index * step % size], 1)[:, : len(centre)] + 0.5) / size
        # The quantile function and the density of Student's t with two degrees of freedom.
        standard = (2 * uniform - 1) / (2 * uniform * (1 - uniform)).sqrt()
        log_density = (-1.5 * (2 + standard**2).log() - width.log()).sum(1, keepdim=True)
        self.nodes = centre + width * standard
        log_weights = self.log_joint(self.values_at(self.nodes), as_normalised) - log_density
        self.is_possible = log_weights.isfinite()
        log_sum = log_weights.logsumexp((0, 1))
        assert log_sum.isfinite()
        self.log_mass = log_sum - math.log(size)
        self.weights = (log_weights - log_sum).exp()

    def audit(self):
        """Assert that the batched density is plain Pyro's, at random nodes and assignments."""
        rows = torch.randint(len(self.nodes), (NUM_AUDITED_POINTS,))
        values = self.values_at(self.nodes[rows])
        for row, densities in enumerate(self.log_joint(values)):
            column = int(torch.randint(len(densities), ()))
            point = {name: value[row, 0] for name, value in values.items()}
            point |= {name: value[0, column] for name, value in self.assignments.items()}
            expected = plain.log_joint(self.model, self.arguments["tidy"], point)
            found = max(float(densities[column]), NEGLIGIBLE_LOG_DENSITY)
            expected = max(expected, NEGLIGIBLE_LOG_DENSITY)
            assert math.isclose(found, expected, rel_tol=1e-9, abs_tol=1e-9), (found, expected)

    def has_valley(self):
        """Return whether some coordinate's marginal falls to half between two of its peaks."""
        weights = self.weights.sum(1)
        for column in self.nodes.T:
            centred = column - weights @ column
            standard = centred / (weights @ centred**2).sqrt()
            heights = torch.histogram(standard, 24, range=(-4.0, 4.0), weight=weights).hist
            left = heights.cummax(0).values
            right = heights.flip(0).cummax(0).values.flip(0)
            lower_peak = torch.minimum(left, right)
            if ((heights < lower_peak / 2) & (lower_peak > 0.005)).any():
                return True
        return False

    def log_evidence(self):
        for name, site in (self.sites_of("continuous") | self.sites_of("discrete")).items():
            is_masked = site.kind == "continuous" and not site.mask[self.meaningful(name)].all()
            if site.is_improper or is_masked or (site.scale[site.mask] != 1).any():
                raise NoAnswer(name)
        return self.log_mass

    def marginals(self):
        """Return the probability of each value of each discrete site."""
        weights = self.weights.sum(0)
        marginals = {}
        for name, values in self.assignments.items():
            indicators = values[0, ..., None] == self.sites[name].support
            marginals[name] = torch.tensordot(weights, indicators.double(), 1)
        return marginals

    def log_likelihood(self, values):
        """Return log p(entry | values, all other entries) for each observed site, at each point."""
        terms = self.terms(values, as_fitted)
        leading = torch.broadcast_shapes(*(each.shape[:2] for each in terms.values()))
        flat = [each.reshape(*each.shape[:2], -1).expand(*leading, -1) for each in terms.values()]
        table = torch.cat(flat, -1)
        # Each sum leaves one column out. Subtracting the column would give NaN where it is -inf.
        others = [
            table.index_fill(-1, column, 0.0).sum(-1).logsumexp(1)
            for column in torch.arange(table.shape[-1])
        ]
        conditional = table.sum(-1).logsumexp(1)[:, None] - torch.stack(others, -1)
        columns = conditional.split([each.shape[-1] for each in flat], -1)
        return {
            name: column.reshape(-1, *self.sites[name].shape)
            for name, column in zip(terms, columns)
            if self.sites[name].kind == "observed"
        }

    def posterior_draws(self):
        """Draw the latent sites jointly, by stratified resampling of nodes and assignments."""
        levels = (torch.arange(self.num_draws) + torch.rand(self.num_draws)) / self.num_draws
        cumulative = self.weights.flatten().cumsum(0)
        index = torch.searchsorted(cumulative, levels * cumulative[-1])
        rows, columns = torch.unravel_index(index, self.weights.shape)
        discrete = {name: value[0, columns, None] for name, value in self.assignments.items()}
        return self.values_at(self.nodes[rows]) | discrete

    def draw_new_discrete(self, arguments, sites, kept, new):
        """Draw the sites `new`, given the kept values and whatever these arguments observe."""
        assignments = batched.all_assignments(new)
        entries = batched.log_probs(self.model, arguments, sites, kept | assignments)
        # Only a term that depends on the new sites has more than one assignment.
        entries = {name: each for name, each in entries.items() if each.shape[1] > 1}
        is_informed = any(sites[name].kind == "observed" for name in entries)
        logits = 0.0
        for name, each in entries.items():
            if name in new or sites[name].kind == "observed":
                logits = logits + total(as_normalised(sites[name], each) if is_informed else each)
        probabilities = logits.softmax(1).expand(self.num_draws, -1)
        columns = torch.multinomial(probabilities, 1)[:, 0]
        return {name: value[0, columns, None] for name, value in assignments.items()}

    def simulate(self, call):
        arguments = self.arguments[call]
        sites = batched.survey(self.model, arguments)
        new_names = dict(self.program.new_sites).get(call, ())
        kept = {
            name: value
            for name, value in self.posterior_draws().items()
            if name in sites and name not in new_names
        }
        for name in kept:
            if sites[name].shape != self.sites[name].shape:
                raise NoAnswer(name)
        new = {
            name: sites[name] for name in new_names if name in sites and name in self.assignments
        }
        if new:
            kept |= self.draw_new_discrete(arguments, sites, kept, new)
        try:
            return sites, batched.simulate(self.model, arguments, sites, kept, self.num_draws)
        except NotImplementedError as error:
            raise NoAnswer("a site has no sampler") from error

    def moments_of(self, site, value):
        return Moments.of(site.from_model(value)[:, 0].expand(self.num_draws, *site.shape))

    def moments(self, call):
        """Return the moments of every site that is not observed under these arguments."""
        sites, nodes = self.simulate(call)
        return {
            name: self.moments_of(site, nodes[name]["value"])
            for name, site in sites.items()
            if site.kind not in ("observed", "factor")
        }

    def predicted_names(self, call):
        """Return the sites that `predict` must give: deterministic ones, and data left out."""
        names = []
        for name, site in batched.survey(self.model, self.arguments[call]).items():
            was_given = name in self.sites and self.sites[name].kind in (
                "observed",
                "deterministic",
            )
            if site.kind == "deterministic" or (was_given and site.kind != "observed"):
                names.append(name)
        return names

    def replicates(self):
        """Return the moments of each observed site drawn again, or None if it has no sampler."""
        _, nodes = self.simulate("run")
        replicates = {}
        for name, site in self.sites_of("observed").items():
            try:
                with pyro.validation_enabled(False):
                    draws = site.sample(nodes[name]["fn"], self.num_draws)
            except NotImplementedError:
                replicates[name] = None
            else:
                replicates[name] = self.moments_of(site, draws)
        return replicates

    def computed_observations(self):
        """Return the observed sites whose value depends on a latent."""
        values = self.values_at(self.nodes[:1]) | self.assignments

        def choose(name, _):
            site = self.sites[name]
            return site.to_model(values[name]) if name in values else site.value

        nodes = batched.execute(self.model, self.arguments["run"], choose)
        observed = self.sites_of("observed")
        return {name for name in observed if nodes[name]["value"].dim() > len(observed[name].shape)}
