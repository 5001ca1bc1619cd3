"""Choose each element's centring from the pilot's draws, with no gradients."""

import math

import torch
from torch import Tensor

from ..potentials.centring import Centring, Parents
from ..potentials.layout import Layout

_GRID = [tenths / 10 for tenths in range(10, -1, -1)]
_MAX_ELEMENTS = 2**20
# In nats, summed over a site. Less is not worth tracing the model again.
_WORTHWHILE_GAIN = 0.1
# The variance, in squared nats, of the energy error that softened kinks may add.
_KINK_ERROR = 0.1


def fit_centring(
    points: Tensor, flat_parents: Tensor, layout: Layout, current: Centring | None, regresses: bool
) -> Centring | None:
    """`current` itself, unless another is clearly better. `points` are the model's own.

    The best weight leaves the draws with the least entropy that a Gaussian could give them. With
    `regresses`, their slope on the location is taken out first, as a dense metric would.
    """
    rows = flat_parents.isfinite().all(1).nonzero()[:, 0]
    rows = rows[:: 1 + min(points.numel() // _MAX_ELEMENTS, len(rows) // 128)]
    if len(rows) < 16:
        return current
    parents = Parents.of(flat_parents[rows].double())
    noise = parents.noise_at(points[rows].double())
    old = current or Centring(torch.ones_like(points[0]), torch.zeros_like(points[0]))
    losses = torch.stack([_entropy(weight, noise, parents, regresses) for weight in _GRID])
    least, best = losses.nan_to_num(torch.inf, torch.inf, torch.inf).min(0)
    gains = (_entropy(old.weights.double(), noise, parents, regresses) - least).nan_to_num(0, 0, 0)
    is_centrable = (parents.log_scale != parents.log_scale[0]).any(0)
    fitted = points.new_tensor(_GRID)[best].where(is_centrable, 1)
    weights, gains = old.weights.clone(), gains.where(is_centrable, 0)
    for span in layout.spans:
        part = slice(span.start, span.stop)
        # Choosing the best of a grid gains something by chance alone.
        if gains[part].sum() > _WORTHWHILE_GAIN + 2 * len(span) / len(rows):
            weights[part] = fitted[part]
    new = Centring(weights, _softening(noise, parents, old.softening))
    return current if new.equals(old) else new


def kink_noise(centring: Centring | None) -> float:
    """The energy error that softened kinks leave at any step size, as far as it bears on tuning."""
    return math.sqrt(_KINK_ERROR) / 4 if centring is not None and centring.softening.any() else 0


def _entropy(weight: Tensor | float, noise: Tensor, parents: Parents, regresses: bool) -> Tensor:
    loc = parents.loc - parents.loc.mean(0)
    moved = weight * loc + (weight * parents.log_scale).exp() * noise
    moved = moved - moved.mean(0)
    if regresses:
        moved = moved - loc * ((moved * loc).sum(0) / loc.square().sum(0)).nan_to_num(0, 0, 0)
    return moved.square().mean(0).log() / 2 + (1 - weight) * parents.log_scale.mean(0)


def _softening(noise: Tensor, parents: Parents, old: Tensor) -> Tensor:
    """A width for each kink that chains cross. The old ones stay while they are about right."""
    spread = noise.std(0).clamp(max=1.4)
    is_crossed = (parents.has_kink[0] > 0) & (noise.mean(0).abs() < 3 * spread)
    if not is_crossed.any():
        return old
    # A width w adds a variance of about w**3 / 20 times the density of the noise at zero.
    allowed = (40 * _KINK_ERROR * spread / is_crossed.sum()) ** (1 / 3)
    new = torch.minimum(allowed, spread / 2).where(parents.has_kink[0] > 0, 0).to(old)
    is_near = ((new > old / 2) & (new < 2 * old))[is_crossed]
    return old if is_near.double().mean() > 0.8 else new
