"""Choose each element's centring from the pilot's draws and their gradients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...potentials.centring import Centring, Parents
from ...potentials.chart import Chart
from ...trees import tensors
from .. import thresholds
from ..context import PilotContext
from .likelihood_fit import Likelihood, NoiseDraws, fit_likelihood


class _Candidate(NamedTuple):
    """A centring of all elements, and the `_misfit` of each under it."""

    centring: Centring
    misfits: Tensor

    def gain_over(self, old_misfits: Tensor, site: slice, num_draws: int) -> float:
        """Return by how much it lowers a site's misfits, less what fitting gains by chance."""
        gains = (old_misfits[site] - self.misfits[site]).nan_to_num(0, 0, -torch.inf)
        chance = len(gains) / num_draws  # for each number that is fitted to an element
        if self.centring.precision is None:
            return float(gains.sum()) - chance
        return float(gains.sum()) - 2 * chance - thresholds.ADAPTIVE_CENTRING_HANDICAP


def fit_centring(
    pilot: PilotContext, chart: Chart, points: Tensor, least_gain: float
) -> Centring | None:
    """Return the chart's own centring, unless another is clearly better at these points of it.

    A site changes only if that lowers its `_misfit` by `least_gain`, summed over its elements.
    """
    problem = pilot.problem
    assert problem.parents is not None
    own = chart.to_own(points)
    flat_parents = problem.parents(own)
    gradients = chart.potential(points)[1]
    rows = (flat_parents.sum(1) + gradients.sum(1)).isfinite().nonzero()[:, 0]
    num_skipped = min(
        points.numel() // thresholds.CENTRING_ELEMENTS, len(rows) // thresholds.ENOUGH_CENTRING_ROWS
    )
    rows = rows[:: 1 + num_skipped]
    if len(rows) < thresholds.MIN_CENTRING_ROWS:
        return chart.centring
    parents = Parents.of(flat_parents[rows].double())
    old = chart.centring or Centring(torch.ones_like(own[0]), torch.zeros_like(own[0]))
    units = old.units_at(parents)
    draws = NoiseDraws.of(own[rows].double(), gradients[rows] * units, parents)

    def slopes_at(nudges: Tensor) -> Tensor:
        return chart.potential(points[rows] + (nudges * units).to(points))[1] * units

    # A dense metric takes out an element's slope on its location.
    regresses = pilot.options.fits_full_mass is not False
    candidates = [_best_weights(draws, old, regresses)]
    layout = problem.density.layout
    is_high = problem.dimension > thresholds.MAX_DENSE_DIMENSION
    if draws.can_adapt.any() or (is_high and draws.is_scaled.any()):
        likelihood = fit_likelihood(draws, slopes_at, layout, pilot.generator)
        if draws.can_adapt.any():
            candidates += _adaptive(draws, old, likelihood, regresses)
        if is_high:
            candidates[0] = _non_centred_where(likelihood.is_entangled, candidates[0], draws)

    old_misfits = _misfit(draws, old, regresses)
    new = _with_all_fields(old)
    for span in layout.spans:
        part = slice(span.start, span.stop)
        gains = [each.gain_over(old_misfits, part, len(rows)) for each in candidates]
        if max(gains) > least_gain:
            best = _with_all_fields(candidates[gains.index(max(gains))].centring)
            for field, values in zip(tensors(new), tensors(best)):
                field[part] = values[part]
    new = new._replace(softening=_softening(draws.noise, parents, old.softening)).simplified()
    return chart.centring if new.equals(old) else new


def _best_weights(draws: NoiseDraws, old: Centring, regresses: bool) -> _Candidate:
    """Return the best fixed weight of each element."""
    # From the centred form, which then wins a tie.
    num_intervals = thresholds.CENTRING_INTERVALS
    grid = old.weights.new_tensor([step / num_intervals for step in range(num_intervals, -1, -1)])
    is_centrable = _is_centrable(draws.parents)
    if not is_centrable.any():
        grid = grid[:1]
    misfits = torch.stack([_misfit(draws, Centring(c, old.softening), regresses) for c in grid])
    best = misfits.nan_to_num(torch.inf, torch.inf, torch.inf).argmin(0).where(is_centrable, 0)
    return _Candidate(Centring(grid[best], old.softening), misfits.gather(0, best[None])[0])


def _adaptive(
    draws: NoiseDraws, old: Centring, likelihood: Likelihood, regresses: bool
) -> list[_Candidate]:
    """Return adaptive centrings. Correlated effects are held less tightly than each one alone."""
    weights = (~draws.can_adapt).to(old.weights)
    candidates = []
    for fraction in thresholds.CURVATURE_FRACTIONS:
        precision, pull = likelihood.with_precision(fraction)
        centring = Centring(weights, old.softening, precision.to(weights), pull.to(weights))
        misfits = _misfit(draws, centring, regresses)
        candidates.append(_Candidate(centring, misfits.where(~likelihood.is_entangled, torch.inf)))
    return candidates


def _non_centred_where(is_entangled: Tensor, fixed: _Candidate, draws: NoiseDraws) -> _Candidate:
    """Return the candidate with entangled elements non-centred, which then counts as perfect.

    Their misfits come from the few combinations that the data hold, which a low-rank metric takes
    out. All other combinations follow the prior.
    """
    is_forced = is_entangled & _is_centrable(draws.parents)
    centring = fixed.centring._replace(weights=fixed.centring.weights.where(~is_forced, 0))
    return _Candidate(centring, fixed.misfits.where(~is_forced, 0))


def _is_centrable(parents: Parents) -> Tensor:
    return (parents.log_scale != parents.log_scale[0]).any(0)


def _with_all_fields(centring: Centring) -> Centring:
    """Return a copy, with zeros in place of None."""
    zeros = torch.zeros_like(centring.weights)
    return Centring(*((zeros if field is None else field).clone() for field in centring))


def kink_energy_error(centring: Centring | None) -> float:
    """Return the energy error that softened kinks leave at any step size, as tuning counts it."""
    if centring is None or not centring.softening.any():
        return 0
    return math.sqrt(thresholds.KINK_VARIANCE) * thresholds.KINK_ERROR_COUNTED


def _misfit(draws: NoiseDraws, centring: Centring, regresses: bool) -> Tensor:
    """Return the log of the standard deviation of each element, times that of its gradient.

    That is 0 only for a Gaussian. A neck shows in the gradients long before it shows in the draws.
    """
    parents = draws.parents
    moved = centring.coordinates_of(draws.noise, parents)
    moved = moved - moved.mean(0)
    if regresses:
        loc = parents.effect_loc.where(draws.is_scaled, parents.loc)
        loc = loc - loc.mean(0)
        moved = moved - loc * ((moved * loc).sum(0) / loc.square().sum(0)).nan_to_num(0, 0, 0)
    gradients = draws.slopes / centring.units_at(parents)
    gradients = gradients - gradients.mean(0)
    return (moved.square().mean(0) * gradients.square().mean(0)).log() / 2


def _softening(noise: Tensor, parents: Parents, old: Tensor) -> Tensor:
    """Return a width for each kink that chains cross. The old ones stay while about right."""
    has_kink = parents.has_kink[0] > 0
    sd = noise.std(0).clamp(max=thresholds.LAPLACE_SD)
    is_crossed = has_kink & (noise.mean(0).abs() < thresholds.CROSSED_KINK_SDS * sd)
    if not is_crossed.any():
        return old
    # A width w adds a variance of about w**3 / 20 times the noise's density at 0, 1 / (2 sd).
    allowed = (40 * thresholds.KINK_VARIANCE * sd / is_crossed.sum()) ** (1 / 3)  # formula
    new = torch.minimum(allowed, sd * thresholds.MAX_SOFTENING_SDS).where(has_kink, 0).to(old)
    factor = thresholds.SOFTENING_SLACK
    is_near = ((new > old / factor) & (new < factor * old))[is_crossed]
    return old if is_near.double().mean() > thresholds.SOFTENINGS_KEPT_FRACTION else new
