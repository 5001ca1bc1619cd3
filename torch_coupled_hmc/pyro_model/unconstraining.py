"""Find the unconstrained point from which a model's latent sites took their values."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Transform

from ..potentials.bijections import Angle, free_of_log_proportions, is_simplex, on_unit_circle
from .density import ModelDensity
from .handlers import Substitute
from .sites import Site

# Arbitrary. A value is lost to rounding if its last digit moves the unconstrained one this far.
_COARSE_STEP = 0.1


class _Unconstrain(Substitute):
    """Inverts each bijection on the way, since a support may depend on earlier sites."""

    def __init__(self, model: ModelDensity, values: Mapping[str, Tensor]) -> None:
        super().__init__(model.bijections, model.free_sites(model.example))
        self._values = values
        self.free: dict[str, Tensor] = {}
        self.is_lost: dict[str, Tensor] = {}

    def continuous(self, site: Site, bijection: Transform) -> Tensor:
        name = site["name"]
        if name in self.unused:
            value = self._values[name].to(self.unused[name].dtype)
            self.free[name], is_lost = _inverse(bijection, value)
            self.is_lost[name] = is_lost.any()
            self.unused[name] = self.free[name]
        return super().continuous(site, bijection)


def unconstrained(model: ModelDensity, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the flat point, and whether rounding has lost each site of the model's layout."""
    handler = _Unconstrain(model, values)
    model.run(handler, model.example)
    is_lost = torch.stack([handler.is_lost[name] for name in model.layout.names or ()])
    return model.layout.flatten(handler.free), is_lost


def _inverse(bijection: Transform, value: Tensor) -> tuple[Tensor, Tensor]:
    """Return a finite unconstrained value, and where it may be far from the chain's own."""
    limits = torch.finfo(value.dtype)
    if isinstance(bijection, Angle):  # whose radius is independent of all else
        return on_unit_circle(value), torch.zeros_like(value, dtype=torch.bool)
    if is_simplex(bijection):  # torch's inverse loses the small proportions
        return free_of_log_proportions(value.log()), value <= limits.tiny
    free = bijection.inv(value)
    if free is value:
        return free, torch.zeros_like(value, dtype=torch.bool)
    is_lost = ~free.isfinite()
    # A value that has rounded to an edge is put one last digit inside it.
    edge = -math.log(limits.eps)
    free = free.nan_to_num(nan=-edge, posinf=edge, neginf=-edge)
    if free.shape == value.shape:
        step = (bijection.inv(value * (1 - limits.eps)) - free).abs()
        is_lost = is_lost | (step > _COARSE_STEP) | ((value > 0) & (value <= limits.tiny))
    return free, is_lost
