"""Draw a fitted model's observations again. It runs as users' code."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.poutine.messenger import Messenger
from torch import Tensor

from . import pyro_sites as sites
from .conditionals import Conditionals
from .pyro_model import ModelCall
from .pyro_sites import Site
from .replaying import Fix

_NUM_DRAWS_TO_COMPARE = 32
# In nats: more than two ways to write one density differ by in float32.
_TOLERATED_DIFFERENCE = 1e-2


class _Redraw(Messenger):
    """Draws a value of each of these shapes, in place of the site's data."""

    def __init__(self, shapes: Mapping[str, torch.Size]) -> None:
        super().__init__()
        self._shapes = shapes

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] not in self._shapes:
            return
        law, shape = msg["fn"], self._shapes[msg["name"]]
        if law.shape() != shape:  # the data are broadcast against it, and each needs its own draw
            core = sites.core_of(law)
            batch_shape = shape[: len(shape) - len(core.event_shape)]
            if core.event_shape == shape[len(batch_shape) :]:
                law = ExpandedDistribution(core, batch_shape)
        msg["value"] = law.sample(*msg["args"], **msg["kwargs"])


def replicate(
    call: ModelCall,
    conditionals: Conditionals,
    shapes: Mapping[str, torch.Size],
    latents: dict[str, Tensor],
) -> dict[str, Tensor]:
    """New data of these `shapes`, with the discrete sites drawn given the old."""
    discrete = conditionals.draw(latents) if conditionals.names else {}
    trace = call.trace(Fix(latents | discrete, False), _Redraw(shapes))
    return {name: trace.nodes[name]["value"] for name in shapes}


def has_sampler(site: Site) -> bool:
    try:
        site["fn"](*site["args"], **site["kwargs"])
    except NotImplementedError:
        return False
    except RuntimeError:  # it has one, though its parameters are out of range here
        pass
    return True


def doubts_about_samplers(drawn: Iterable[Site]) -> list[str]:
    """A warning for the first of these sites whose draws are of another density than its own."""
    for site in drawn:
        law = sites.core_of(site["fn"])
        if (parent := _parent_that_draws(law)) is not None:
            return [
                f"The {type(law).__name__} distribution of site {site['name']!r} has a density of "
                f"its own, but is drawn as a {parent.__name__}. Give it sample and rsample methods "
                "that follow its log_prob."
            ]
    return []


def _parent_that_draws(law: Any) -> type | None:
    """The class whose sampler the distribution inherits, if that class has another density."""
    classes = type(law).__mro__
    scorer = next(each for each in classes if "log_prob" in vars(each))
    drawer: Any = next(each for each in classes if vars(each).keys() & {"sample", "rsample"})
    is_users = not scorer.__module__.startswith(("torch.", "pyro."))
    if is_users and classes.index(scorer) < classes.index(drawer):
        with contextlib.suppress(NotImplementedError, RuntimeError):
            values = law.sample((_NUM_DRAWS_TO_COMPARE,))
            gaps = law.log_prob(values) - drawer.log_prob(law, values)
            # A constant left out of the density changes no draw.
            if not ((gaps - gaps[0]).abs() <= _TOLERATED_DIFFERENCE).all():
                return drawer
    return None
