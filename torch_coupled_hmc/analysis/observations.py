"""A model's observed sites, as ArviZ should see them."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from ..exceptions import OmissionWarning, ReliabilityWarning
from ..pyro_model.forward.conditionals import Conditionals
from ..pyro_model.forward.replicating import doubts_about_samplers, has_sampler
from ..pyro_model.sites import core_of, plates_by_axis
from .fitted import Fitted

# Arbitrary, in nats: a masked entry's term is zero but for rounding in a sum over discrete sites.
_NO_TERM = 1e-8
# Arbitrary: a warning lists at most this many sites.
_MAX_NAMES = 8


class Observations:
    """The data of a model's observed sites, and which of their entries count.

    Attributes:
        values: Each site's data, broadcast so that every term of its likelihood has its own.
        entries: Which of those terms are not masked.
        plates: The plates along the axes of `values`.
    """

    def __init__(self, fitted: Fitted, conditionals: Conditionals) -> None:
        self._placement = fitted.placement
        self._sites = conditionals.sites
        draws = [fitted.latents(probe) for probe in fitted.probes]
        with self._placement.user_code():
            self._data, masks = zip(*map(conditionals.observations, draws))
        self.entries: dict[str, Tensor] = {}
        for name in masks[0]:
            mask_at_each_draw = torch.stack([mask[name] for mask in masks])
            self.entries[name] = mask_at_each_draw.any(0)
        self.values = {name: self._broadcast(name) for name in self.entries}
        self.plates = {
            name: plates_by_axis(self._sites[name] | {"value": value})
            for name, value in self.values.items()
        }

    def _broadcast(self, name: str) -> Tensor:
        """Return the site's data, expanded to the shape of its entries."""
        site = self._sites[name]
        shape = self.entries[name].shape
        value = site["value"].detach()
        event_rank = len(core_of(site["fn"]).event_shape)
        batch_rank = max(0, value.ndim - event_rank)
        if batch_rank > len(shape):  # the site's density sums over more than it declares
            return value
        event_shape = value.shape[batch_rank:]
        return value.expand((*shape, *event_shape))

    def keep_entries_that_count(self, log_likelihoods: Mapping[str, Tensor]) -> None:
        """Add to `entries` those that have a likelihood term at any of the draws.

        A mask that depends on a latent may be open at draws that were not looked at before.
        """
        for name, terms in log_likelihoods.items():
            has_term = (terms.abs() > _NO_TERM).flatten(0, 1).any(0)
            self.entries[name] = self.entries[name] | has_term

    def drawable_shapes(self) -> dict[str, torch.Size]:
        """Return the shapes of the sites that can be drawn again, and warn of the other sites."""
        names = [name for name, is_observed in self.entries.items() if is_observed.any()]
        with self._placement.user_code():
            drawable = [name for name in names if has_sampler(self._sites[name])]
            doubts = doubts_about_samplers(self._sites[name] for name in drawable)
        for doubt in doubts:
            warnings.warn(doubt, ReliabilityWarning, stacklevel=2)
        _warn_of(
            [name for name in names if name not in drawable],
            "posterior_predictive",
            "the distribution has no sample method. Give it one to have replicates.",
        )
        return {name: self.values[name].shape for name in drawable}

    def in_their_dtypes(self, replicas: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the replicas in the dtypes of the data, unless that rounds them to integers.

        A Normal's replicas, for example, stay as they are even if its data are integers.
        """
        converted = {}
        for name, values in replicas.items():
            cast = values.to(self.values[name].dtype)
            keeps_values = cast.is_floating_point() or torch.equal(cast.to(values), values)
            converted[name] = cast if keeps_values else values
        return converted

    def constant_values(self) -> dict[str, Tensor]:
        """Return `values` without the sites that are computed from a latent, and warn of those."""
        varying = [name for name in self.values if not self._is_constant(name)]
        _warn_of(
            varying,
            "observed_data",
            "the observed value is computed from a latent. Move that into the distribution.",
        )
        return {name: value for name, value in self.values.items() if name not in varying}

    def _is_constant(self, name: str) -> bool:
        """Return whether the site's observed value is the same at every probe."""
        value = self._sites[name]["value"]
        return all(_are_equal(value, data[name]) for data in self._data)


def _are_equal(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    return torch.allclose(first, second, rtol=0, atol=0, equal_nan=True)


def _warn_of(names: list[str], group: str, reason: str) -> None:
    """Warn that a group leaves out these sites, if there are any."""
    if not names:
        return
    listed = ", ".join(map(repr, names[:_MAX_NAMES]))
    if len(names) > _MAX_NAMES:
        listed += ", ..."
    message = f"The {group} group leaves out {listed}: {reason}"
    warnings.warn(message, OmissionWarning, stacklevel=3)
