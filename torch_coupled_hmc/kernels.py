"""The kernels: for `UnbiasedMCMC`, and for `pyro.infer.MCMC` in place of `NUTS`."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform

from .analysis import groups
from .couplings.indices import COUPLINGS, Coupling
from .drop_in.chain import Chain, StillChain
from .drop_in.driver import driver_shows_progress, num_samples_ahead, transforms_of_driver
from .drop_in.mass_matrix import InverseMassMatrix
from .drop_in.samples import SampleForm
from .drop_in.spawning import from_parcel, is_spawning, to_parcel
from .dynamics.metric import Metric, UnitMetric, from_inverse_mass_matrix
from .execution.options import DEFAULT_DRAW_BYTES
from .global_state import exact_arithmetic
from .potentials.layout import Layout, checked_point
from .potentials.recipe import Recipe
from .problem.problem import Problem
from .progress import Progress
from .pyro_model.sites import NothingToMove
from .randomness import draw_seed
from .transitions.meeting import MEETINGS, MeetingMove
from .transitions.metropolis import Metropolis
from .transitions.momentum import MOMENTA, MomentumCoupling
from .transitions.move import HamiltonianMove
from .transitions.multinomial import Multinomial
from .transitions.nuts import NoUTurn
from .transitions.transition import Algorithm
from .tuning.options import KernelOptions
from .tuning.settings import Settings
from .validation import flag, integer, option, optional, positive, probability


class CoupledKernel(MCMCKernel):
    """The base class of the three kernels. It lists the keywords that they all take.

    Pass a kernel to `UnbiasedMCMC` for unbiased means, or to `pyro.infer.MCMC` for ordinary draws.
    The *pilot* is the run that tunes it. Keywords that are not listed are as in Pyro's `HMC`.

    Args:
        model: A Pyro model. Give either this or `potential_fn`.
        potential_fn: A function or a module. It takes one point, which is a tensor or a dict of
            tensors, and returns its negative log density.
        step_size: It is kept with ``adapt_step_size=False``, and is otherwise only a first guess.
        num_steps: The leapfrog steps in a trajectory. By default the pilot chooses them.
        full_mass: Whether the mass matrix is dense. By default the pilot decides.
        inverse_mass_matrix: A tensor ``[d]`` or ``[d, d]``, which is then not tuned. A model's
            latent sites are flattened in the order of their names.
        target_accept_prob: As in Pyro, but higher by default. Raise it against divergences.
        coupling: How the two chains of a pair pick points on their trajectories: ``"maximal"``
            (the default), ``"w2"``, ``"exact"``, ``"sinkhorn"``, ``"quantile"``, ``"independent"``
            or an object from `torch_coupled_hmc.couplings`.
        momentum: How they draw their momenta: ``"shared"``, ``"contractive"`` or an object.
        meeting: The move that makes two close chains equal: ``"langevin"``, ``"random_walk"`` or
            an object.
        selection: For `CoupledMultinomialHMC` only. ``"multinomial"`` picks a point of the
            trajectory by its weight alone, and ``"far"`` favours distant points. The default is
            ``"far"`` if the step size is adapted.
        partial_centring: Whether the pilot may make funnels non-centred, shorten long tails by a
            change of variables, and smooth the gradient of Laplace priors.
        small_steps: Whether the pilot may make some steps much smaller, where chains would stick.
        mode_jumps: Whether the pilot searches for other modes, and lets chains jump between them.
            This and the previous two have no effect with ``adapt_step_size=False``.
        jit_compile: By default the model is compiled whenever that saves time. ``True`` always
            compiles it, and ``False`` never does.
        max_tree_depth: A tuned trajectory has at most 2 to this power points.
        jit_options, ignore_jit_warnings, use_multinomial_sampling: Accepted, and without effect.
    """

    _layout: Layout | None = None
    _driver_transforms: Mapping[str, Transform] | None = None
    _dense_blocks: Sequence[tuple[str, ...]] = ()

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Any], Tensor] | None = None,
        *,
        step_size: float | None = None,
        num_steps: int | None = None,
        trajectory_length: float | None = None,
        adapt_step_size: bool = True,
        adapt_mass_matrix: bool = True,
        full_mass: bool | Sequence[tuple[str, ...]] | None = None,
        inverse_mass_matrix: Tensor | None = None,
        target_accept_prob: float = 0.9,
        coupling: str | Coupling | None = None,
        momentum: str | MomentumCoupling = "shared",
        meeting: str | MeetingMove = "langevin",
        selection: str | None = None,
        partial_centring: bool = True,
        small_steps: bool = True,
        mode_jumps: bool = True,
        transforms: Mapping[str, Transform] | None = None,
        init_strategy: Callable[..., Any] | None = None,
        max_plate_nesting: int | None = None,
        max_tree_depth: int = 10,
        min_stepsize: float = 1e-10,
        max_stepsize: float = 1e10,
        jit_compile: bool | None = None,
        jit_options: Mapping[str, Any] | None = None,
        ignore_jit_warnings: bool = False,
        use_multinomial_sampling: bool = True,
    ) -> None:
        _check_source(model, potential_fn, init_strategy)
        self.model = model
        self.potential_fn = potential_fn
        # Samples come back constrained, save for these; see ModelDensity.with_sample.
        self.transforms = dict(transforms or {})
        if max_plate_nesting == float("inf"):
            max_plate_nesting = None
        self._recipe = Recipe(
            model=model,
            potential_fn=potential_fn,
            transforms=dict(self.transforms),
            max_plate_nesting=optional(integer, "max_plate_nesting", max_plate_nesting, 0),
            init_strategy=init_strategy,
            jit_compile=optional(flag, "jit_compile", jit_compile),
        )
        if isinstance(full_mass, list | tuple):  # Pyro's blocks, which a dense metric covers
            self._dense_blocks = [tuple(block) for block in full_mass]
            full_mass = bool(full_mass)
        depth = integer("max_tree_depth", max_tree_depth, 1)
        self._adapts = flag("adapt_step_size", adapt_step_size)
        has_length = num_steps is not None or trajectory_length is not None
        self._options = KernelOptions(
            algorithm=Algorithm(
                move=self._move(coupling, selection, depth, has_length),
                momentum=option("momentum", momentum, MOMENTA, method="follow"),
                meeting=option("meeting", meeting, MEETINGS, method="finish"),
            ),
            step_size=optional(positive, "step_size", step_size),
            num_steps=optional(integer, "num_steps", num_steps, 1),
            trajectory_length=optional(positive, "trajectory_length", trajectory_length),
            max_num_steps=2**depth - 1,
            adapt_step_size=self._adapts,
            adapt_mass_matrix=flag("adapt_mass_matrix", adapt_mass_matrix),
            full_mass=optional(flag, "full_mass", full_mass),
            metric=_given_metric(inverse_mass_matrix),
            target_accept_prob=probability("target_accept_prob", target_accept_prob),
            min_stepsize=positive("min_stepsize", min_stepsize),
            max_stepsize=positive("max_stepsize", max_stepsize),
            partial_centring=flag("partial_centring", partial_centring),
            small_steps=flag("small_steps", small_steps),
            mode_jumps=flag("mode_jumps", mode_jumps),
        )
        self._chain: Chain | StillChain | None = None
        self._settings: Settings | None = None

    def _move(self, coupling: Any, selection: Any, depth: int, has_length: bool) -> HamiltonianMove:
        """Return the kernel's move, or raise if it does not take one of these keywords.

        `depth` is `max_tree_depth`, and `has_length` says whether the user gave `num_steps` or
        `trajectory_length`. `coupling` and `selection` are None unless given.
        """
        raise NotImplementedError

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Tune and start a chain for `pyro.infer.MCMC`. The other arguments go to the model."""
        recipe = replace(self._recipe, args=args, kwargs=kwargs, seed=draw_seed())
        driver_transforms = transforms_of_driver(self) or self._driver_transforms
        start = recipe.initial_params
        if self.model is None and driver_transforms and isinstance(start, dict):
            # Only these transforms can tell whether the chain reaches the edge of a support.
            names = [name for name in start if name in driver_transforms]
            recipe = replace(recipe, transforms={name: driver_transforms[name] for name in names})
        try:
            problem = Problem(replace(recipe, is_one_chain=True))
        except NothingToMove:
            self._chain = StillChain()
            return
        self._layout = problem.density.layout
        form = SampleForm.of(problem.density, driver_transforms)
        num_ahead = self._num_samples_ahead()
        is_quiet = not (warmup_steps and driver_shows_progress(self))
        with exact_arithmetic(problem.device), Progress(is_quiet, leaves=False) as progress:
            self._chain = Chain(problem, self._options, warmup_steps, num_ahead, form, progress)
        self._settings = self._chain.settings
        if self.model is not None:  # for hooks, as Pyro's kernels have it
            self.potential_fn = form.potential

    def clear_cache(self) -> None:
        """Tell the kernel that the model's data have changed since the last step."""
        if self._chain is not None:
            self._chain.is_cleared = True

    def sample(self, params: Any) -> Any:
        """Take one step from the sample `params`, and return the next sample."""
        if self._chain is None:
            raise RuntimeError("Call setup before sample, or run the kernel with pyro.infer.MCMC.")
        num_samples = self._num_samples_ahead()
        if num_samples is None:
            return self._chain.step(params)
        return self._chain.next_drawn_ahead(num_samples)

    def _num_samples_ahead(self) -> int | None:
        """Return the samples to draw ahead, or None if steps must be taken one at a time."""
        # Pyro calls both between steps, so a user's own is as good as a hook.
        for name in ("sample", "logging"):
            if getattr(getattr(self, name), "__func__", None) is not getattr(CoupledKernel, name):
                return None
        return num_samples_ahead(sys._getframe(2))  # noqa: SLF001

    def cleanup(self) -> None:
        """Drop the chain. The tuned step size, number of steps and mass matrix stay readable."""
        self._chain = None

    def logging(self) -> dict[str, str]:
        """Return the entries that Pyro shows beside its progress bar."""
        if not isinstance(self._chain, Chain):
            return {}
        rate = self._chain.acceptance_rate
        return {"step size": f"{self.step_size:.2e}", "acc. prob": f"{rate:.3f}"}

    def diagnostics(self) -> dict[str, Any]:
        """Return Pyro's diagnostics, with ``"companion met"`` and ``"meeting time"``.

        Those say whether, and after how many draws, a second chain from a fresh start became equal
        to the sampled one. If it did not, the sampled chain may not have forgotten its start.
        """
        return {} if self._chain is None else self._chain.diagnostics()

    def to_arviz(self, mcmc: MCMC, /, *args: Any, **kwargs: Any) -> Any:
        """Return all of ArviZ's groups for a finished `mcmc`, given the model's arguments."""
        if not isinstance(mcmc, MCMC):
            raise TypeError(
                f"to_arviz takes a pyro.infer.MCMC first, but got a {type(mcmc).__name__}. For a "
                "Result, call it on the UnbiasedMCMC."
            )
        recipe = replace(self._recipe, args=args, kwargs=kwargs, seed=draw_seed())
        return groups.of_chains(recipe, mcmc, DEFAULT_DRAW_BYTES)

    @property
    def initial_params(self) -> Any:
        """Where the chain starts, which you may set to an unconstrained point.

        After `setup` it is the chain's latest sample, in the form that `sample` takes.
        """
        return self._recipe.initial_params if self._chain is None else self._chain.sample

    @initial_params.setter
    def initial_params(self, params: Any) -> None:
        is_empty = isinstance(params, dict) and not params
        point = {} if is_empty else optional(checked_point, "initial_params", params)
        self._recipe = replace(self._recipe, initial_params=point)
        self._chain = None

    # Private in Pyro, but its examples and its users read them in hooks.

    @property
    def _potential_energy_last(self) -> Tensor | None:
        if self._chain is None:
            return None
        potential, _ = self._chain.potential_and_gradient()
        return potential

    @property
    def _z_grads_last(self) -> Any:
        if self._chain is None:
            return None
        _, gradient = self._chain.potential_and_gradient()
        return gradient

    @property
    def _z_last(self) -> Any:
        return None if self._chain is None else self._chain.sample

    @property
    def _mean_accept_prob(self) -> float:
        return 0.0 if self._chain is None else self._chain.acceptance_rate

    @property
    def _divergences(self) -> list[int]:
        return self.diagnostics().get("divergences", [])

    @property
    def save_params(self) -> list[str]:
        """The names of the sites to keep.

        They are sorted, because Pyro packs the sites in this order but unpacks them by name.
        """
        if "_save_params" not in vars(self):
            raise AttributeError("save_params")  # which Pyro takes to mean all sites
        return sorted(self._save_params)

    @save_params.setter
    def save_params(self, names: Sequence[str]) -> None:
        self._save_params = list(names)

    @property
    def step_size(self) -> float | None:
        """The step size as tuned for the last chain under `pyro.infer.MCMC`, or else as given."""
        return (self._settings or self._options).step_size

    @property
    def num_steps(self) -> int | None:
        """The number of leapfrog steps as tuned for the last chain, or else as given."""
        return (self._settings or self._options).num_steps

    @property
    def inverse_mass_matrix(self) -> Tensor | None:
        """The inverse mass matrix as tuned for the last chain, or else as given.

        After `setup` it can also be indexed by site names, as Pyro's can. That gives only the
        diagonal, unless `full_mass` asked for those sites.
        """
        given = (self._options.metric or UnitMetric()).inverse_mass_matrix()
        matrix = given if self._settings is None else self._settings.inverse_mass_matrix
        if matrix is None or self._layout is None or self._layout.names is None:
            return matrix
        is_dense = self._options.full_mass or (given is not None and given.ndim == 2)
        blocks = self._dense_blocks or ([self._layout.names] if is_dense else [])
        return InverseMassMatrix.of(matrix, self._layout, blocks)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_chain": None, "potential_fn": self._recipe.potential_fn}
        if not is_spawning():
            return state
        # The new process has no driver to ask.
        state["_driver_transforms"] = transforms_of_driver(self)
        return {"parcel": to_parcel(state)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "parcel" in state:
            state = from_parcel(state["parcel"])
        vars(self).update(_upgraded_state(state))


class CoupledMultinomialHMC(CoupledKernel):
    """The kernel for most work: HMC that picks a point of each trajectory by its weight.

    Two of its chains can be coupled so that they meet exactly (Xu, Fjelde, Sutton and Ge 2021).
    Use it where you would use ``NUTS(model)``. `CoupledKernel` explains the keywords.
    """

    def _move(self, coupling: Any, selection: Any, depth: int, has_length: bool) -> HamiltonianMove:
        if selection not in (None, "far", "multinomial"):
            raise ValueError(f"Unknown selection {selection!r}. Choose 'far' or 'multinomial'.")
        prefers_far = self._adapts if selection is None else selection == "far"
        return Multinomial(_index_coupling(coupling), prefers_far)


class CoupledMetropolisHMC(CoupledKernel):
    """HMC that accepts or rejects the end of each trajectory, coupled as in Heng and Jacob (2019).

    It serves as a baseline. It takes no `coupling`. `CoupledKernel` explains the keywords.
    """

    def _move(self, coupling: Any, selection: Any, depth: int, has_length: bool) -> HamiltonianMove:
        if coupling is not None or selection is not None:
            raise TypeError(
                "CoupledMetropolisHMC takes no coupling or selection, as it chooses no point on "
                "the trajectory. Leave them out, or use CoupledMultinomialHMC."
            )
        return Metropolis()


class CoupledNUTS(CoupledKernel):
    """The no-U-turn sampler, in a form whose chains can be coupled.

    It suits a posterior whose best trajectory length changes from place to place, and is otherwise
    slower than `CoupledMultinomialHMC`. `CoupledKernel` explains the keywords.
    """

    def _move(self, coupling: Any, selection: Any, depth: int, has_length: bool) -> HamiltonianMove:
        if has_length or selection is not None:
            raise TypeError(
                "CoupledNUTS takes no num_steps, trajectory_length or selection, as it has its own "
                "rules for them. Use max_tree_depth, or CoupledMultinomialHMC."
            )
        return NoUTurn(_index_coupling(coupling), depth)


def ingredients_of(kernel: CoupledKernel, **more: Any) -> tuple[Recipe, KernelOptions]:
    """Return the kernel's recipe and options, for the library's own drivers.

    Each keyword in `more` that is not None replaces that field of the recipe.
    """
    given = {name: value for name, value in more.items() if value is not None}
    return replace(kernel._recipe, **given), kernel._options  # noqa: SLF001


def _given_metric(inverse_mass_matrix: Tensor | None) -> Metric | None:
    if inverse_mass_matrix is None:
        return None
    return from_inverse_mass_matrix(inverse_mass_matrix)


def _upgraded_state(pickled: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a kernel that any release pickled, in today's form."""
    state = dict(pickled)
    if "_request" in state:
        state["_options"] = state.pop("_request")
    if "_source" in state:  # the first release held these apart
        state["_options"] = replace(state["_options"], algorithm=state.pop("_algorithm"))
        state["_recipe"] = Recipe(
            **vars(state.pop("_source")),
            jit_compile=state.pop("_jit_compile"),
            initial_params=state.pop("_given_params"),
        )
    return state


def _index_coupling(coupling: Any) -> Coupling:
    if coupling is None:
        coupling = "maximal"
    return option("coupling", coupling, COUPLINGS, method="plan")


def _check_source(model: Any, potential_fn: Any, init_strategy: Any) -> None:
    """Raise unless there is exactly one target, and all that is given is callable."""
    if (model is None) == (potential_fn is None):
        raise ValueError("Give exactly one of model (a Pyro model) and potential_fn.")
    given = {"model": model, "potential_fn": potential_fn, "init_strategy": init_strategy}
    for name, value in given.items():
        if value is not None and not callable(value):
            raise TypeError(f"{name} must be callable, but is a {type(value).__name__}.")
