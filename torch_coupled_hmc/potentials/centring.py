"""Partial centring (Gorinova, Moore and Hoffman 2020), and a softer force from Laplace priors.

An element ``z = loc + scale * noise`` is sampled as ``u = c * loc + scale**c * noise``. With c = 1
it stays as written, and with c = 0 it is not centred at all.

No fixed c suits an element that is held by its prior where the scale is small, and by the data
where it is large. *Adaptive* centring takes the likelihood to be a Gaussian in the element's
effect, and samples the noise less its conditional mean, over its conditional standard deviation.

A kink gives nearby chains different kicks, which keeps them from meeting. So within some width of
it the gradient is a parabola's. The density stays exact, and leapfrog keeps it under any force.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..trees import tensors


class Parents(NamedTuple):
    """The location and log scale of each coordinate's prior, and whether the prior has a kink.

    Each field is ``[..., d]``. All are zero for a coordinate whose centring cannot change.

    Attributes:
        effect_loc, effect_scale: The likelihood sees ``effect_loc + effect_scale * noise``. That is
            the element itself, unless the model was non-centred by hand. They are zero unless the
            noise is Gaussian.
    """

    loc: Tensor
    log_scale: Tensor
    has_kink: Tensor
    effect_loc: Tensor
    effect_scale: Tensor

    @classmethod
    def of(cls, flat: Tensor) -> "Parents":
        """Return the parents that lie side by side in `flat` ``[..., 5 * d]``."""
        return cls(*flat.chunk(len(cls._fields), -1))

    def noise_at(self, points: Tensor) -> Tensor:
        """Return the non-centred form of the points, ``(points - loc) / scale``."""
        return (points - self.loc) * (-self.log_scale).exp()


class Centring(NamedTuple):
    """How far each coordinate is centred, and how much its kink is softened.

    Attributes:
        weights: The c of each coordinate.
        softening: The width over which each kink is softened, in units of the coordinate's noise.
        precision, pull: For adaptive centring, which needs c = 0. The log likelihood of an effect e
            is taken to be ``pull * e - precision * e**2 / 2``. None if no coordinate has one.
    """

    weights: Tensor
    softening: Tensor
    precision: Tensor | None = None
    pull: Tensor | None = None

    @property
    def is_changed(self) -> Tensor:
        """Whether each coordinate is treated differently from how the model wrote it."""
        return (self.weights != 1) | (self.softening != 0)

    def equals(self, other: "Centring | None") -> bool:
        if other is None or (self.precision is None) != (other.precision is None):
            return False
        return all(map(torch.equal, tensors(self), tensors(other)))

    def simplified(self) -> "Centring":
        """Return it without a `precision` that is all zero."""
        if self.precision is None or self.precision.any():
            return self
        return Centring(self.weights, self.softening)

    def conditional_noise(self, effect_loc: Tensor, effect_scale: Tensor) -> tuple[Tensor, Tensor]:
        """Return the noise's mean and precision, given its parents and the likelihood."""
        assert self.precision is not None and self.pull is not None
        precision = 1 + self.precision * effect_scale.square()
        return effect_scale * (self.pull - self.precision * effect_loc) / precision, precision

    def units_at(self, parents: Parents) -> Tensor:
        """Return how far each coordinate moves for each unit of its noise."""
        units = (self.weights * parents.log_scale).exp()
        if self.precision is None:
            return units
        return units * self.conditional_noise(parents.effect_loc, parents.effect_scale)[1].sqrt()

    def coordinates_of(self, noise: Tensor, parents: Parents) -> Tensor:
        """Return the partly centred coordinates that give this noise."""
        if self.precision is not None:
            noise = noise - self.conditional_noise(parents.effect_loc, parents.effect_scale)[0]
        return self.weights * parents.loc + self.units_at(parents) * noise

    def from_own(self, points: Tensor, flat_parents: Tensor) -> Tensor:
        """Return the model's own points in the partly centred coordinates."""
        parents = Parents.of(flat_parents)
        moved = self.coordinates_of(parents.noise_at(points), parents)
        return moved.where(self.weights != 1, points)
