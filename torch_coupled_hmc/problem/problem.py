"""A `Recipe`, made ready to evaluate on batches."""

import functools
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Generator, Tensor

from ..compiler import NOTHING_LIVE, AffineUses, BatchedFunction, Limit, LiveData
from ..global_state import exact_arithmetic
from ..potentials import roles
from ..potentials.centring import Centring
from ..potentials.chart import Chart
from ..potentials.observable import Observable
from ..potentials.placement import PlacedFunction
from ..potentials.potential import Potential
from ..potentials.recipe import Recipe
from ..potentials.warp import Warp, WarpedDensity
from ..pyro_model.choices import choices_of
from ..pyro_model.recentring import CentredDensity, can_take, parents_at, rescalings_of
from ..randomness import Stream, derive_seed, make_generator
from .densities import density_of, starts_of
from .limits import PathLimits
from .probes import NUM_PROBES, find_starts


class Problem:
    """The batched functions of one target, with its initial distribution and random streams.

    Args:
        limits: Those of an earlier run of it, as `PathLimits.by_role`.

    Attributes:
        probes: A few points at which the density is finite, in the run's dtype and on its device.
        potential, own_chart: In the model's own coordinates.
        live: The data that the functions can take new values of.
        is_reused: Whether the functions were compiled and audited for other values.
    """

    def __init__(self, recipe: Recipe, limits: Mapping[str, str] | None = None) -> None:
        self.recipe = recipe
        self.limits = PathLimits(recipe.jit_compile, limits or {})
        with exact_arithmetic(torch.device("cpu")):  # the device is not known yet
            self.density = density_of(recipe)
            dtype = self.density.dtype
            if dtype not in (torch.float32, torch.float64):
                raise ValueError(f"Cannot run in {dtype}. Pass dtype=torch.float32 or float64.")
            self.device = self.density.device
            self.starts, self.probes = find_starts(
                self.density,
                starts_of(recipe, self.density),
                may_move=not recipe.says_where_to_start,
                generator=make_generator(recipe.setup_seed, self.device),
            )
        self.is_reused = False
        self._placed_h = None
        if recipe.h is not None:
            self._placed_h = PlacedFunction(recipe.h, self.density.placement)
        with exact_arithmetic(self.device):
            self.live = self._live_data()
            limit = self.limits.limit_for(roles.POTENTIAL)
            is_eager = bool(recipe.jit_compile)
            self.potential = Potential(self.density, self.probes, limit, is_eager, self.live)
        self.limits.govern(self.potential.batched)
        self.own_chart = Chart(self.potential)
        self._recent_charts: deque[Chart] = deque(maxlen=2)  # with a warp, and before it
        self._potentials = [self.potential]

    @property
    def dimension(self) -> int:
        return self.probes.shape[1]

    @property
    def num_gradients(self) -> int:
        """Those taken so far in all charts. A shard counts its own."""
        return sum(potential.num_gradients for potential in self._potentials)

    def generator(self, stream: Stream, index: int = 0) -> Generator:
        """Return a new generator, at the start of this stream of the recipe's seed."""
        return make_generator(derive_seed(self.recipe.seed, stream, index), self.device)

    def chart(
        self, centring: Centring | None, points: Tensor | None = None, warp: Warp | None = None
    ) -> Chart:
        """Return a chart. A new one is traced at some of the model's own `points`."""
        if centring is None and warp is None:
            return self.own_chart
        for chart in self._recent_charts:
            if _are_equal(centring, chart.centring) and _are_equal(warp, chart.warp):
                return chart
        probes = self.probes if points is None else points[:: 1 + len(points) // NUM_PROBES]
        self._recent_charts.append(self._new_chart(centring, warp, probes))
        return self._recent_charts[-1]

    @functools.cached_property
    def _rescalings(self) -> AffineUses:
        traced = self.potential.batched
        if self.limits.by_role.get(roles.POTENTIAL) == "loop":
            # A stored centring may need the graph. Any graph gives a valid change of variables.
            limit = Limit("traced", "only its graph is needed")
            traced = BatchedFunction(self.density.plain, self.probes, limit, may_warn=False)
        return rescalings_of(self.density, traced)

    @functools.cached_property
    def has_choices(self) -> bool:
        """Whether the model has a discrete site, or a latent with a mixture for its prior."""
        return bool(choices_of(self.density))

    @functools.cached_property
    def parents(self) -> Observable | None:
        """`recentring.parents_at`, if there is a site to recentre."""
        if not (self.density.centrable_names or self._rescalings.names):
            return None
        function = functools.partial(parents_at, self.density, self._rescalings)
        return self._observable(function, "The centring", roles.CENTRING, self.probes)

    @functools.cached_property
    def constrain(self) -> Observable:
        """The point as the user knows it."""
        name = f"{self.density.name}'s output"
        return self._observable(self.density.constrain, name, roles.CONSTRAIN, self.probes)

    @functools.cached_property
    def sample(self) -> Observable:
        """The point as a kernel gives it to `pyro.infer.MCMC`."""
        name = f"{self.density.name}'s sample"
        return self._observable(self.density.sample, name, roles.CONSTRAIN, self.probes)

    @functools.cached_property
    def h(self) -> Observable:
        """The function to average, of an unconstrained point."""
        density = self.density
        h = self._placed_h
        if h is None:
            return self.constrain

        def of_position(position: Tensor) -> Any:
            return h(density.constrain(position.clone()))

        return self._observable(of_position, "h", roles.H, self.probes)

    def _live_data(self) -> LiveData:
        return NOTHING_LIVE

    def _new_chart(self, centring: Centring | None, warp: Warp | None, probes: Tensor) -> Chart:
        density = self.density
        parents = None
        if centring is not None:
            parents = self.parents
            if parents is None or not can_take(density, self._rescalings, centring):
                raise ValueError(
                    "These settings make sites non-centred that this model lacks, or now uses in "
                    "another way. Leave settings out, to tune afresh."
                )
            probes = centring.from_own(probes, parents(probes))
            density = CentredDensity(density, self._rescalings, centring)
        if warp is not None:
            probes = warp.inverse(probes)
            density = WarpedDensity(density, warp)
        limit = self.limits.limit_for(roles.POTENTIAL)
        potential = self.potential.for_density(density, probes, limit)
        self.limits.govern(potential.batched)
        self._potentials.append(potential)
        outward = self._observable(density.to_own, "The centring", roles.CENTRING, probes)
        return Chart(potential, centring, parents, outward, warp)

    def _observable(
        self, function: Callable[[Tensor], Any], name: str, role: str, probes: Tensor
    ) -> Observable:
        # It runs the model too, so it does not repeat what the potential said of a slow path.
        may_warn = self.potential.batched.chooser.may_warn
        limit = self.limits.limit_for(role)
        placement = self.density.placement
        observable = Observable(
            function, probes, placement, name, limit, role=role, may_warn=may_warn, live=self.live
        )
        self.limits.govern(observable.batched)
        return observable


def _are_equal(first: Any, second: Any) -> bool:
    """Return whether two centrings, or two warps, are equal. Either may be None."""
    return second is None if first is None else first.equals(second)
