"""How each posterior mean depends on the strength of each site's density.

Raising a density p to a power that grows from 1 moves the mean of h at the rate Cov(h, log p)
(Kallioinen, Paananen, Buerkner and Vehtari 2023).
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..estimation.estimator import variance_terms
from ..estimation.measure import SignedMeasure
from ..potentials.layout import Layout
from ..potentials.recipe import Recipe
from ..results.result import Result, contents_of, draws_of
from ..results.summary import Summary, as_summary, rounded, student_quantile
from ..validation import integer
from .fitted import Fitted, shaped

# Arbitrary: the log densities are evaluated on about this many numbers at a time.
_CHUNK_ELEMENTS = 2**20
# Arbitrary: the rows of a table or a plot, unless the user asks for more.
_USUAL_NUM_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """How far each posterior mean moves when one site's density is raised to a higher power.

    Printing it shows the largest changes for each site's density. To check your priors, read those
    of the top-level sites. Those of group effects depend on whether you wrote them centred.

    Attributes:
        mean: ``mean[a][b]`` is the change in the posterior mean of site b, in posterior standard
            deviations, for each unit of the power of site a's density. It has the shape of b.
            Site a may be latent, observed or a factor. If h is a bare tensor, so is ``mean[a]``.
        stderr: The standard errors, in the same form.
    """

    mean: dict[str, Any]
    stderr: dict[str, Any]
    _layout: Layout = field(repr=False)
    _num_pairs: int = field(repr=False)
    _warnings: list[str] = field(repr=False)

    def table(self, max_rows: int = _USUAL_NUM_ROWS) -> Summary:
        """Return a table of each density's largest changes, to print or to show in a notebook."""
        rows = [["density of", "mean of", "change", "stderr"]]
        for site, label, change, error in self._largest(max_rows):
            rows.append([site, label, rounded(change, error), rounded(error, error)])
        count = len(self.mean) * self._layout.size
        notes = [
            "A change of -0.5 means that raising that density to the power 1.1 would lower that "
            "mean by about 0.05 posterior standard deviations."
        ]
        if count >= len(rows):
            notes.append(f"These are the largest for each density: {len(rows) - 1} of {count:,}.")
        return as_summary(self._warnings, rows, notes)

    def plot(self, max_rows: int = _USUAL_NUM_ROWS, ax: Any = None) -> Any:
        """Plot the largest changes with their 95% intervals, on `ax` or a new figure.

        Returns:
            The matplotlib axes.
        """
        from ..results.plots import plot_changes

        sites, labels, changes, errors = zip(*self._largest(max_rows))
        half_widths = [student_quantile(self._num_pairs - 1) * error for error in errors]
        names = [f"{label}, by the density of {site}" for site, label in zip(sites, labels)]
        return plot_changes(names, changes, half_widths, ax)

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def _largest(self, max_rows: int) -> Iterator[tuple[str, str, float, float]]:
        """Every site gets rows, since the changes under group effects would swamp the priors'."""
        sites = list(self.mean)
        changes = torch.stack([self._layout.flatten(self.mean[site]) for site in sites])
        errors = torch.stack([self._layout.flatten(self.stderr[site]) for site in sites])
        sizes = changes.abs().nan_to_num(-1)
        num_sites = min(integer("max_rows", max_rows, 1), len(sites))
        rows_per_site = min(max_rows // num_sites, self._layout.size)
        for row in sorted(sizes.amax(1).topk(num_sites).indices.tolist()):
            for column in sizes[row].topk(rows_per_site).indices.tolist():
                numbers = float(changes[row, column]), float(errors[row, column])
                yield str(sites[row]), self._layout.label(column), *numbers


def sensitivity(recipe: Recipe, result: Result) -> Sensitivity:
    """Return the sensitivity of the result's own means to each site that has a density."""
    fitted = Fitted.of(recipe, result)
    conditionals = fitted.conditionals()

    def log_densities(latents: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: term.sum() for name, term in conditionals.site_terms(latents).items()}

    observable = fitted.observable(log_densities, "The log density of each site")
    evaluate = functools.partial(observable, generator=fitted.generator)
    measure = draws_of(result).measure
    changes, errors = _standardised_covariances(measure, evaluate, observable.width)
    layout = contents_of(result).layout
    dtype = measure.points.dtype
    sites = observable.layout.names or ()
    return Sensitivity(
        mean={site: shaped(layout, row, dtype) for site, row in zip(sites, changes)},
        stderr={site: shaped(layout, row, dtype) for site, row in zip(sites, errors)},
        _layout=layout,
        _num_pairs=measure.num_pairs,
        _warnings=result.warnings,
    )


def _standardised_covariances(
    measure: SignedMeasure, function: Callable[[Tensor], Tensor], width: int
) -> tuple[Tensor, Tensor]:
    """Return Cov(f, h) / sd(h) ``[A, p]``, with its standard error by the delta method."""
    count = measure.num_pairs
    h_sums = measure._replace(points=measure.h_values).integrate(lambda values: values)
    h_offsets = h_sums.replicates - h_sums.replicates.mean(0)
    variances = variance_terms(h_sums.replicates, h_sums.spreads)
    variance = variances.mean(0)
    f_means = measure.integrate(function, width).replicates
    f_offsets = f_means - f_means.mean(0)

    # Each pair's terms are summed as they come, since all together might not fit in memory.
    total = f_means.new_zeros(f_means.shape[1], len(variance))
    squares = torch.zeros_like(total)
    with_variances = torch.zeros_like(total)
    for pair, (rows, values) in enumerate(_by_pair(measure, function, width)):
        weighted = measure.weights[rows, None] * (values - f_means[pair])
        terms = weighted.T @ (measure.h_values[rows] - h_sums.replicates[pair])
        # As in `variance_terms`, this makes the mean of the terms unbiased.
        terms += f_offsets[pair].outer(h_offsets[pair]) * count / (count - 1)
        total += terms
        squares += terms.square()
        with_variances += terms * variances[pair]
    covariance = total / count
    slope = covariance / (2 * variance)
    spread = squares - 2 * slope * with_variances + slope.square() * variances.square().sum(0)
    spread = (spread - count * (covariance / 2).square()).clamp(min=0)
    sd = variance.sqrt()
    errors = (spread / (count * (count - 1))).sqrt()
    # Nothing moves a constant.
    return (covariance / sd).where(variance != 0, 0), (errors / sd).where(variance != 0, 0)


def _by_pair(
    measure: SignedMeasure, function: Callable[[Tensor], Tensor], width: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the atoms of each pair that have weight, with the function's values there."""
    rows = measure.weights.nonzero()[:, 0]
    rows = rows[measure.pairs[rows].argsort(stable=True)]
    sizes = measure.pairs[rows].bincount().tolist()
    groups = rows.split(sizes)
    pairs_at_once = max(1, _CHUNK_ELEMENTS // (width * max(sizes)))
    for first in range(0, len(groups), pairs_at_once):
        chosen = slice(first, first + pairs_at_once)
        values = function(measure.points[torch.cat(groups[chosen])])
        yield from zip(groups[chosen], values.split(sizes[chosen]))
