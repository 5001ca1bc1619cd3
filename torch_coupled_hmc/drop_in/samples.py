"""Points in the form in which they pass between a kernel and `pyro.infer.MCMC`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from ..potentials.density import Density
from ..pyro_model.density import ModelDensity
from ..trees import map_tensors

# Arbitrary. How closely a value must come back from a driver's transform and its inverse.
_ROUND_TRIP_RTOL = 1e-3
_ROUND_TRIP_ATOL = 1e-5


class SampleForm(NamedTuple):
    """Converts between a chain's flat positions and the samples that the driver sees.

    Attributes:
        transforms: The driver's transforms for the sites that the density gives constrained. The
            driver takes those sites to be unconstrained, and will undo the transforms.
    """

    density: Density
    transforms: Mapping[str, Transform]

    @classmethod
    def of(cls, density: Density, given: Mapping[str, Transform] | None) -> "SampleForm":
        """Return the form for a driver whose own transforms are `given`."""
        if given is None or not isinstance(density, ModelDensity):
            return cls(density, {})
        constrained = set(density.layout.names or ()) - set(density.transforms)
        transforms = {name: transform for name, transform in given.items() if name in constrained}
        return cls(density, transforms)

    def visit(self, position: Tensor) -> tuple[Tensor, Any]:
        """Return the potential and the sample, by a plain call with the data as they are now."""
        with self.density.placement.user_code():
            # The density may take derivatives of its own.
            potential, sample = self.density.with_sample(position.clone().requires_grad_())
        sample = map_tensors(lambda value: value.detach().to(position), sample)
        return potential.detach().to(position), self.unconstrained_for_driver(sample)

    def position_of(self, sample: Any, seed: int = 0) -> Tensor:
        """Return the flat position that a sample stands for."""
        with self.density.placement.user_code(seed):
            if self.transforms:
                constrained = {
                    name: transform.inv(sample[name]) for name, transform in self.transforms.items()
                }
                sample = sample | constrained
            return self.density.from_sample(sample).to(self.density.device)

    def potential(self, sample: Any) -> Tensor:
        """Return the potential of the sample's unconstrained point, with Jacobians as in Pyro."""
        potential, _ = self.visit(self.position_of(sample))
        return potential

    def unconstrained_for_driver(self, sample: Any) -> Any:
        """Apply `transforms` to the sample, and return it. Raise if they cannot be undone."""
        for name, transform in self.transforms.items():
            value = sample[name]
            sample[name] = transform(sample[name])
            restored = transform.inv(sample[name].clone())
            if not torch.allclose(restored, value, rtol=_ROUND_TRIP_RTOL, atol=_ROUND_TRIP_ATOL):
                raise ValueError(
                    f"The transforms given to MCMC cannot express a value that site {name!r} took, "
                    "as when its support depends on another site. Leave transforms out."
                )
        return sample
