"""The driver: many independent pairs of coupled chains, and one unbiased estimate from each."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from . import validation
from .analysis import averages, groups
from .analysis.averages import Marginals, Prediction
from .analysis.evidence import Evidence, log_evidence
from .analysis.provenance import problem_of
from .analysis.sensitivity import Sensitivity, sensitivity
from .compiler import scratch_limited_to
from .derivatives import gradients
from .derivatives.schedule import CheckSchedule
from .execution import capacity
from .execution.checkpoints import stored_origin
from .execution.options import DEFAULT_DRAW_BYTES, SamplerOptions
from .execution.origin import as_in
from .execution.planning import scratch_limit
from .execution.refitting import refit
from .execution.run import Run
from .global_state import exact_arithmetic
from .kernels import CoupledKernel, ingredients_of
from .potentials.layout import Point, checked_point
from .potentials.placement import Placement
from .potentials.recipe import Recipe
from .potentials.starts import Init
from .problem.problem import Problem
from .problem.reuse import ReusableProblem
from .progress import Progress
from .randomness import draw_seed
from .results import origin_keys
from .results.result import Result, contents_of
from .results.storage import FilePath
from .tuning.options import KernelOptions
from .tuning.settings import Settings
from .tuning.thresholds import DEFAULT_NUM_PAIRS
from .validation import integer, optional

# What a sampler keeps only to save time. A pickle does not hold it.
_CACHES = ("_kept", "_schedule")


class UnbiasedMCMC:
    """Estimates posterior means without bias, and gives their standard errors.

    It runs many independent *pairs* of chains. The two chains of a pair share random numbers until
    they *meet* at exactly the same point, and each pair then gives one unbiased estimate. Before
    that, a *pilot* run tunes the kernel, as NUTS's warm-up does. Most runs need no keyword but
    `precision` and `seed`.

    >>> import pyro, pyro.distributions as dist
    >>> from torch_coupled_hmc import CoupledMultinomialHMC
    >>> def model(y):
    ...     mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    ...     pyro.sample("y", dist.Normal(mu, 1.0), obs=y)
    >>> sampler = UnbiasedMCMC(CoupledMultinomialHMC(model), seed=0, disable_progbar=True)
    >>> result = sampler.run(torch.tensor(3.0))
    >>> bool(abs(result.mean["mu"] - 1.5) < 4 * result.stderr["mu"])
    True

    Args:
        kernel: A `CoupledMultinomialHMC`, or another coupled kernel, around your model.
        num_pairs: The number of pairs. By default it is 256, unless there is a `precision`.
        precision: The Monte Carlo standard error that you want, as a fraction of the posterior
            standard deviation. It applies to each parameter's mean and variance, and gives an
            effective sample size of about ``1 / precision**2``. It chooses `num_pairs` and `m`,
            whichever is left out.
        k: The first step of each chain that is averaged. By default the pilot chooses it.
        m: The last such step. By default the pilot chooses it.
        lag: The head start of each pair's first chain, in steps. By default the pilot chooses it.
        init: Where chains start, in the unconstrained space: a distribution, or a function that
            takes n and returns n points. By default they start from the pilot's last draws.
        initial_params: One unconstrained point, around which the pilot starts. A `potential_fn`
            needs this or `init`, to tell the shape of its point.
        h: The function to average. It takes one draw, as a dict of the sites' constrained values,
            and returns a tensor or a dict of tensors. By default the sites themselves are averaged.
        max_steps: The most steps that a pair may take without meeting. By default it is 10,000, or
            30 times the lag if that is more.
        seed: By default one is drawn from torch's global generator, and noted in the result.
        device: By default that of the model, its arguments and `init`.
        dtype: ``torch.float32`` or ``torch.float64``. The default is found like the device.
        disable_progbar: Whether to hide the progress bar.
        executor: A Dask client or a `concurrent.futures.Executor`. It runs the *shards*, which are
            batches of pairs.
        checkpoint_dir: A folder that keeps the tuning and each finished shard. The same call then
            resumes an interrupted run.
        settings: An earlier result's `Settings`, in place of the pilot and of the kernel's tuning
            keywords.
        estimator: ``"trajectory"`` averages h over every point of each trajectory, and ``"point"``
            only over the chosen points. The default is the first, unless h is expensive.
        shard_size: The most pairs in a shard. The random numbers depend on it, as on the seed.
        max_shard_bytes: The working memory of one shard, with that of evaluating the model.
        max_draw_bytes: The memory for stored draws. Quantiles and most later calls need them.
    """

    # The problem of the last fit, for `refit` to reuse.
    _kept: ReusableProblem | None = None

    def __init__(
        self,
        kernel: CoupledKernel,
        num_pairs: int | None = None,
        *,
        precision: float | None = None,
        k: int | None = None,
        m: int | None = None,
        lag: int | None = None,
        init: Init | None = None,
        initial_params: Point | None = None,
        h: Callable[[Any], Any] | None = None,
        max_steps: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        disable_progbar: bool = False,
        executor: Any = None,
        checkpoint_dir: FilePath | None = None,
        settings: Settings | None = None,
        estimator: str | None = None,
        shard_size: int | None = None,
        max_shard_bytes: int = 2**30,
        max_draw_bytes: int = DEFAULT_DRAW_BYTES,
    ) -> None:
        _check_types(kernel, init, h, executor, settings)
        _check_estimator(estimator, kernel)
        self.kernel = kernel
        if num_pairs is None and precision is None:
            num_pairs = DEFAULT_NUM_PAIRS
        self._options = SamplerOptions(
            num_pairs=optional(integer, "num_pairs", num_pairs, 1),
            precision=optional(validation.probability, "precision", precision),
            k=optional(integer, "k", k, 0),
            m=optional(integer, "m", m, 0),
            lag=optional(integer, "lag", lag, 1),
            max_steps=optional(integer, "max_steps", max_steps, 1),
            settings=settings,
            estimator=estimator,
            shard_size=optional(integer, "shard_size", shard_size, 1),
            max_shard_bytes=validation.num_bytes("max_shard_bytes", max_shard_bytes),
            max_draw_bytes=validation.num_bytes("max_draw_bytes", max_draw_bytes),
            executor=executor,
            checkpoint_dir=None if checkpoint_dir is None else Path(checkpoint_dir).expanduser(),
        )
        if k is not None and m is not None and k > m:
            raise ValueError(f"k must not exceed m, but k = {k} and m = {m}. Try m = 10 k.")
        if precision is not None and num_pairs is not None and m is not None:
            raise ValueError("precision chooses num_pairs or m, but both are given. Leave one out.")
        self._init = init
        self._h = h
        self._initial_params = optional(checked_point, "initial_params", initial_params)
        self._seed = optional(integer, "seed", seed, 0)
        self._placement = Placement.requested(device, dtype)
        self._disable_progbar = disable_progbar

    def run(self, *args: Any, **kwargs: Any) -> Result:
        """Tune the kernel, run the pairs of chains, and return their `Result`.

        Args:
            *args: The model's arguments, as for `pyro.infer.MCMC.run`.

        Raises:
            ChainsDidNotMeet: If the two chains of some pair have not met in time.
        """
        self._check_size()
        self._kept = None
        recipe, kernel_options = self._recipe_for(args, kwargs, self._options, self._seed)
        with self._working(self._options) as progress:
            problem = ReusableProblem(recipe)
            with exact_arithmetic(problem.device):
                result = Run(problem, kernel_options, self._options, progress, True).estimate()
                progress.warn(result.warnings)
        self._kept = problem if problem.is_worth_keeping else None
        return result

    def refit(self, result: Result, /, *args: Any, **kwargs: Any) -> Result:
        """Return a new result for other data or parameter values, quicker than `run` would.

        It starts from the tuning and the points of `result`, and tunes again if the posterior has
        moved too far. Where only the values of tensors have changed since this sampler's last fit,
        it also reuses the compiled model. The new estimate is unbiased whatever has changed, and
        its random numbers are independent of those of `result`. It writes no checkpoint.

        Args:
            result: An earlier result, whose latent sites had the same names and shapes.
            *args: The model's new arguments.
        """
        _check_result("refit", result)
        self._check_size()
        options = replace(self._options, settings=None, checkpoint_dir=None)
        recipe, kernel_options = self._recipe_for(args, kwargs, options, self._seed)
        # Taking it away keeps it from another thread, and from a later call if this one fails.
        kept = vars(self).pop("_kept", None)
        with self._working(options) as progress:
            refitted, problem = refit(result, recipe, kernel_options, options, progress, kept)
            progress.warn(refitted.warnings)
        self._kept = problem if problem.is_worth_keeping else None
        return refitted

    def meeting_times(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return the step at which the chains of each pair met, as a tensor ``[num_pairs]``.

        It is ``inf`` for a pair that did not meet within `max_steps`. Nothing is averaged. The
        arguments go to the model, and the lag is 1 unless it was given.
        """
        options = _in_subdirectory(self._options, "meeting-times")
        with self._start(args, kwargs, options, self._seed, averages=False) as run:
            return run.meeting_times()

    def extend(self, result: Result, num_pairs: int, /, *args: Any, **kwargs: Any) -> Result:
        """Return a more precise result, with the pairs of `result` and `num_pairs` more.

        Args:
            result: An earlier result, fresh or loaded. The new pairs use its tuning.
            num_pairs: How many pairs to add. Three times its own number halve the standard error.
            *args: The model's arguments, which must be those of the first run.
        """
        _check_result("extend", result)
        options = replace(self._options, num_pairs=integer("num_pairs", num_pairs, 1))
        options = _in_subdirectory(options, f"extend-{result.num_pairs}-by-{num_pairs}")
        origin = contents_of(result).origin
        with self._start(args, kwargs, options, result.seed, averages=True, origin=origin) as run:
            extended = run.extend(result)
            run.progress.warn(extended.warnings)
        return extended

    def predict(self, result: Result, /, *args: Any, **kwargs: Any) -> Prediction:
        """Return unbiased means and variances of the posterior predictive distribution.

        >>> import pyro, pyro.distributions as dist
        >>> from torch_coupled_hmc import CoupledMultinomialHMC
        >>> def model(x, y=None):
        ...     slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        ...     pyro.sample("y", dist.Normal(slope * x, 1.0).to_event(1), obs=y)
        >>> sampler = UnbiasedMCMC(CoupledMultinomialHMC(model), seed=0, disable_progbar=True)
        >>> result = sampler.run(torch.ones(3), torch.full((3,), 4.0))
        >>> sampler.predict(result, torch.tensor([1.0, 2.0])).mean["y"].round().tolist()
        [3.0, 6.0]

        Args:
            result: A result of this model, fresh or loaded.
            *args: The model's arguments, which may be new. Leave out the observations
                that you want predicted.

        Returns:
            A `Prediction` of the deterministic sites, and of the sites that these arguments leave
            unobserved and that were not latent in the run.
        """
        with self._analysing("predict", result, args, kwargs) as (recipe, _):
            return averages.predict(recipe, result)

    def discrete_marginals(self, result: Result, /, *args: Any, **kwargs: Any) -> Marginals:
        """Return the posterior probability of each value of each discrete latent site, unbiased.

        The remaining arguments go to the model, and must be those of the run.
        """
        with self._analysing("discrete_marginals", result, args, kwargs) as (recipe, _):
            return averages.discrete_marginals(recipe, result)

    def log_evidence(self, result: Result, /, *args: Any, **kwargs: Any) -> Evidence:
        """Return an estimate of the log marginal likelihood, which is consistent but not unbiased.

        The remaining arguments go to the model, and must be those of the run. It uses bridge
        sampling on new pairs of chains, and so takes about as long as a default run.
        """
        with (
            self._analysing("log_evidence", result, args, kwargs) as (recipe, kernel_options),
            Progress(self._disable_progbar) as progress,
        ):
            return log_evidence(problem_of(recipe, result), kernel_options, result, progress)

    def to_arviz(self, result: Result, /, *args: Any, **kwargs: Any) -> Any:
        """Return the draws for ArviZ, with log likelihoods, log priors and predictive draws.

        They are ordinary MCMC draws, thinned to fit in `max_draw_bytes`. The result is an
        `InferenceData` for ArviZ 0.x, and a `DataTree` for ArviZ 1.x.

        The remaining arguments go to the model, and must be those of the run.
        """
        with self._analysing("to_arviz", result, args, kwargs) as (recipe, _):
            return groups.of_result(recipe, result, self._options.max_draw_bytes)

    def differentiable_loss(self, result: Result, /, *args: Any, **kwargs: Any) -> Tensor:
        """Return a scalar whose gradient is unbiased for that of minus the log evidence.

        Its `backward` reaches every tensor that the model uses and that requires a gradient:
        `pyro.param`, module parameters, arguments and closures. For a `potential_fn`, the evidence
        is the integral of ``exp(-potential_fn)``. The scalar's own value is the posterior mean of
        the potential, and not the log evidence.

        Args:
            result: A fit for these very arguments and parameter values. Call `refit` after each
                step of an optimiser.
            *args: The model's arguments.

        Raises:
            ValueError: If the result is out of date, or if some gradient would be wrong.
        """
        with self._analysing("differentiable_loss", result, args, kwargs) as (recipe, _):
            return gradients.differentiable_loss(recipe, result, self._schedule)

    def differentiable_mean(self, result: Result, /, *args: Any, **kwargs: Any) -> Any:
        """Return `result.mean`, with gradients that are unbiased for those of the posterior mean.

        It reaches the same tensors as `differentiable_loss`, and takes the same arguments. Each
        backward pass evaluates the model again, so call it before any of those tensors changes.
        """
        with self._analysing("differentiable_mean", result, args, kwargs) as (recipe, _):
            return gradients.differentiable_mean(recipe, result, self._schedule)

    def sensitivity(self, result: Result, /, *args: Any, **kwargs: Any) -> Sensitivity:
        """Return how far each posterior mean moves if a prior or the likelihood is strengthened.

        The remaining arguments go to the model, and must be those of the run.
        """
        with self._analysing("sensitivity", result, args, kwargs) as (recipe, _):
            return sensitivity(recipe, result)

    @functools.cached_property
    def _schedule(self) -> CheckSchedule:
        return CheckSchedule()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHES}

    def _check_size(self) -> None:
        if self._options.num_pairs == 1:
            raise ValueError("A standard error needs num_pairs of at least 2; 64 or more is wise.")
        capacity.check_precision(self._options.precision, self._options.num_pairs)

    @contextmanager
    def _analysing(
        self, method: str, result: Result, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Iterator[tuple[Recipe, KernelOptions]]:
        """Check the result given to `method`, and yield the ingredients under exact arithmetic."""
        _check_result(method, result)
        with exact_arithmetic(result.meeting_times.device):
            yield self._ingredients(args, kwargs, result.seed)

    def _ingredients(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], seed: int
    ) -> tuple[Recipe, KernelOptions]:
        return ingredients_of(
            self.kernel,
            args=args,
            kwargs=kwargs,
            seed=seed,
            init=self._init,
            initial_params=self._initial_params,
            h=self._h,
            placement=self._placement,
        )

    @contextmanager
    def _start(
        self,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        options: SamplerOptions,
        seed: int | None,
        averages: bool,
        origin: dict[str, Any] | None = None,
    ) -> Iterator[Run]:
        """Yield a run that is ready to go, with its progress bar and under exact arithmetic."""
        recipe, kernel_options = self._recipe_for(args, kwargs, options, seed, origin)
        with self._working(options) as progress:
            problem = Problem(recipe)
            with exact_arithmetic(problem.device):
                yield Run(problem, kernel_options, options, progress, averages)

    def _recipe_for(
        self,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        options: SamplerOptions,
        seed: int | None,
        origin: dict[str, Any] | None = None,
    ) -> tuple[Recipe, KernelOptions]:
        """Return the ingredients of a run.

        `origin` describes the earlier work that the run continues. By default it is the origin of
        the checkpoint, if there is one.
        """
        capacity.check_length(options.k, options.m, options.lag, options.num_pairs)
        if origin is None and options.checkpoint_dir is not None:
            origin = stored_origin(options.checkpoint_dir)
            if origin is not None and seed is None:
                seed = origin[origin_keys.SEED]
        if seed is None:
            seed = draw_seed()
        recipe, kernel_options = self._ingredients(args, kwargs, seed)
        return recipe if origin is None else as_in(origin, recipe), kernel_options

    @contextmanager
    def _working(self, options: SamplerOptions) -> Iterator[Progress]:
        max_scratch_bytes = scratch_limit(options.max_shard_bytes)
        with Progress(self._disable_progbar) as progress, scratch_limited_to(max_scratch_bytes):
            yield progress


def _check_result(method: str, result: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"{method} takes a Result first, but got a {type(result).__name__}.")


def _in_subdirectory(options: SamplerOptions, name: str) -> SamplerOptions:
    """Return the options with their checkpoints, if any, moved to a subdirectory."""
    directory = options.checkpoint_dir
    return options if directory is None else replace(options, checkpoint_dir=directory / name)


def _check_types(kernel: Any, init: Any, h: Any, executor: Any, settings: Any) -> None:
    if not isinstance(kernel, CoupledKernel):
        wanted = "a CoupledMultinomialHMC, CoupledMetropolisHMC or CoupledNUTS around the model"
        raise _wrong_type("kernel", kernel, wanted)
    if init is not None and not (isinstance(init, Distribution) or callable(init)):
        wanted = (
            "a distribution or a function from n to n points (for one point use initial_params)"
        )
        raise _wrong_type("init", init, wanted)
    if h is not None and not callable(h):
        raise _wrong_type("h", h, "a function of one point")
    if executor is not None and not hasattr(executor, "submit"):
        raise _wrong_type("executor", executor, "a Dask Client or a concurrent.futures.Executor")
    if settings is not None and not isinstance(settings, Settings):
        raise _wrong_type("settings", settings, "an earlier result's .settings")


def _wrong_type(name: str, value: Any, wanted: str) -> TypeError:
    return TypeError(f"{name} must be {wanted}, but is a {type(value).__name__}.")


def _check_estimator(estimator: Any, kernel: CoupledKernel) -> None:
    if estimator not in (None, "trajectory", "point"):
        raise ValueError(f"Unknown estimator {estimator!r}. Choose 'trajectory' or 'point'.")
    _, kernel_options = ingredients_of(kernel)
    move = kernel_options.algorithm.move
    if estimator == "trajectory" and not move.capabilities.weighs_points:
        raise ValueError(
            f"A {type(move).__name__} trajectory has no weights to average with. Use "
            "estimator='point', or CoupledMultinomialHMC."
        )
