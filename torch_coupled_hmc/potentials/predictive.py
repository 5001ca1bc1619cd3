"""Run a fitted model forward, from the constrained values of its latent sites."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.infer import infer_discrete
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..exceptions import first_line
from . import pyro_sites as sites
from .layout import Layout
from .pyro_model import ModelCall, batch_rank
from .pyro_sites import Site, UnsupportedModel
from .supports import is_angular


class _Fix(Messenger):
    """Gives unobserved sites these values. With `frees_data`, observed ones are drawn afresh."""

    def __init__(self, values: Mapping[str, Tensor], frees_data: bool = False) -> None:
        super().__init__()
        self._values, self._frees_data = values, frees_data

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            sites.check_subsampling(msg)
        elif self._frees_data and sites.is_data(msg):
            msg.update(value=self._values.get(msg["name"]), is_observed=False)
        elif msg["value"] is None and msg["name"] in self._values:
            msg["value"] = self._values[msg["name"]].clone()
        elif isinstance(msg["value"], int | float):
            msg["value"] = torch.tensor(float(msg["value"]))


class _CheckShapes(Messenger):
    def __init__(self, latents: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._latents = latents

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if name in self._latents and not msg["is_observed"]:
            fitted, wanted = tuple(self._latents[name].shape), tuple(msg["fn"].shape())
            if fitted != wanted:
                raise UnsupportedModel(
                    f"Latent site {name!r} had shape {fitted} in the run, but has shape {wanted} "
                    "with these arguments. Keep its size, and give the effects of new rows or "
                    "groups a site of their own, which is then drawn from its prior."
                )


class _Enumerate(Messenger):
    """Has the `names` summed out, and keeps the other unobserved sites out of the weights."""

    def __init__(self, names: Collection[str], others: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._names, self._others = names, others

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self._names:
            msg["infer"] = msg["infer"] | {"enumerate": "parallel", "expand": False}
        elif msg["name"] in self._others:
            msg.update(value=self._others[msg["name"]], is_observed=True, mask=False)


class Forward:
    """The sites that the run did not sample, as functions of a flat constrained point.

    Those of `summed_out` are drawn given whatever these arguments observe. With `replicates`, the
    observed sites are then drawn again, and are all that is reported. It runs as users' code.

    Attributes:
        names: The sites that are reported.
        example: A trace at the first point.
    """

    def __init__(
        self,
        call: ModelCall,
        layout: Layout,
        latent_names: Collection[str],
        summed_out: Collection[str],
        point: Tensor,
        replicates: bool = False,
    ) -> None:
        self._call, self._layout, self._latent_names = call, layout, latent_names
        self._replicates, latents = replicates, self._latents(point)
        self.example = call.trace(_CheckShapes(latents), _Fix(latents))
        found = [*sites.density_sites(self.example)]
        free = [site for site in found if not site["is_observed"]]
        if not any(site["name"] in latents for site in free):
            raise UnsupportedModel(
                f"The run's latent sites are {sorted(latents)}, but this model samples none of "
                "them. Use the sampler of the model that made the result."
            )
        self._discrete = [site for site in free if site["name"] in summed_out]
        self._open = {
            x["name"]: x["value"] for x in free if x["name"] not in {*latents, *summed_out}
        }
        self._has_data = any(site["is_observed"] and not sites.is_derived(site) for site in found)
        wanted = [
            site
            for site in found
            if (
                sites.is_data(site)
                if replicates
                else site["name"] in self._open or sites.is_derived(site)
            )
        ]
        self.names = [site["name"] for site in wanted]
        self._with_moments = {site["name"] for site in wanted if _has_moments(site)}
        # Nothing can depend on the last site, so its moments make its draw needless.
        last = found[-1]
        self._undrawn = {last["name"]: last["value"]} if last["name"] in self._with_moments else {}

    @property
    def uninformed(self) -> list[str]:
        """Summed-out sites that are drawn from their prior, though not for each new row anew."""
        rows = [_plates(self.example.nodes[name]) for name in self._open]
        return [
            site["name"]
            for site in self._discrete
            if not (self._has_data or (_plates(site) and _plates(site) in rows))
        ]

    def draws(self, point: Tensor) -> dict[str, Tensor]:
        trace = self._trace(point, {})
        return {name: trace.nodes[name]["value"] for name in self.names}

    def moments(self, point: Tensor) -> dict[Any, Tensor]:
        """Each site's mean and variance given all before it, or else its draw and zero."""
        trace, means, variances = self._trace(point, self._undrawn), {}, {}
        for name in self.names:
            site = trace.nodes[name]
            value = site["value"]
            both = (
                _moments(site) if name in self._with_moments else (value, torch.zeros_like(value))
            )
            means[name, "mean"], variances[name, "variance"] = both
        return means | variances

    def _latents(self, point: Tensor) -> dict[str, Tensor]:
        values: Any = self._layout.unflatten(point)
        return {name: values[name] for name in self._latent_names}

    def _trace(self, point: Tensor, fixed: dict[str, Tensor]) -> Any:
        latents = self._latents(point)
        if self._discrete and self._has_data:
            latents |= self._discrete_draws(latents)
        return self._call.trace(_Fix(latents | fixed, self._replicates))

    def _discrete_draws(self, latents: dict[str, Tensor]) -> dict[str, Tensor]:
        names = [site["name"] for site in self._discrete]
        model = _Enumerate(names, self._open)(_Fix(latents)(self._call.model))
        with _explained(names):
            drawn = infer_discrete(model, first_available_dim=-1 - batch_rank(self.example))
            trace = poutine.trace(drawn).get_trace(*self._call.args, **self._call.kwargs)
        return {
            x["name"]: trace.nodes[x["name"]]["value"].expand_as(x["value"]) for x in self._discrete
        }


@contextlib.contextmanager
def _explained(names: list[str]) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, AssertionError, NotImplementedError) as error:
        raise UnsupportedModel(
            f"Pyro cannot draw {names[0]!r} given the data ({first_line(error)}). Put every batch "
            "dimension in a pyro.plate, or in .to_event."
        ) from error


def _plates(site: Site) -> set[str]:
    return {frame.name for frame in site["cond_indep_stack"]}


def _moments(site: Site) -> tuple[Tensor, Tensor]:
    law, shape = site["fn"], site["value"].shape
    return law.mean.expand(shape), law.variance.expand(shape)


def _has_moments(site: Site) -> bool:
    """A law of angles gives circular moments, and a Categorical gives NaN."""
    with contextlib.suppress(NotImplementedError, AttributeError, RuntimeError):
        is_plain = not (sites.is_derived(site) or is_angular(site["fn"]))
        return is_plain and not any(part.isnan().any() for part in _moments(site))
    return False
