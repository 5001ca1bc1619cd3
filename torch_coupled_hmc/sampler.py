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
    """Estimate a posterior expectation without bias, from `num_pairs` pairs of coupled chains.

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
        num_pairs: By default 256, unless there is a `precision`.
        precision: The Monte Carlo standard error that you want, as a fraction of the posterior
            standard deviation. It applies to each coordinate of h and to its centred square, so to
            means and variances. It chooses `num_pairs` and `m`, whichever is left out. A precision
            of 0.03 gives an effective sample size of about 1,000.
        k, m, lag: Burn-in, horizon and lag. Whichever is left out comes from a pilot.
        init: The initial distribution, in unconstrained space: a distribution or a function from
            n to n points. Left out, it comes from the pilot.
        initial_params: One unconstrained point, around which the pilot starts.
        h: A function of one constrained point, to average. By default the point itself.
        max_steps: The most coupled steps that a pair may take without meeting. By default 10,000,
            or 30 lags if that is more.
        seed: Left out, one is drawn from torch's global generator and noted in the result.
        device, dtype: By default those of the model, its arguments and `init`.
        executor: A Dask client or a `concurrent.futures.Executor`, to run the shards.
        checkpoint_dir: Keeps the tuning and finished shards, and resumes from them.
        settings: The settings of an earlier result, which replace the pilot and the kernel's
            tuning keywords.
        estimator: ``"trajectory"`` averages h over each trajectory, and ``"point"`` is the paper's
            estimator. The default is ``"trajectory"``, unless h costs more than the potential.
        shard_size: The most pairs in a shard. The result depends on it, as on the seed.
        max_shard_bytes: The working memory of one shard, with that of evaluating the model.
        max_draw_bytes: The memory for draws, which quantiles and later expectations need.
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
        """Run the pairs and return their `Result`. The arguments go to the model.

        Raises:
            ChainsDidNotMeet: If any pair has not met in time.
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
            *args, **kwargs: The model's new arguments.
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
        """Return the meeting time of each pair, which is ``inf`` if the pair did not meet.

        The arguments go to the model. The lag is 1 unless it was given.
        """
        options = _in_subdirectory(self._options, "meeting-times")
        with self._start(args, kwargs, options, self._seed, averages=False) as run:
            return run.meeting_times()

    def extend(self, result: Result, num_pairs: int, /, *args: Any, **kwargs: Any) -> Result:
        """Return a new result, with the pairs of `result` and `num_pairs` more, tuned the same.

        The remaining arguments go to the model, and must be those of the first run.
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
        """Return unbiased predictive means and variances, for model arguments that may be new.

        The prediction covers the deterministic sites, and the sites that the arguments leave
        unobserved and that were not latent in the run. Sites that belong to the run keep its
        posterior, and the sites of new rows are drawn afresh.
        """
        with self._analysing("predict", result, args, kwargs) as (recipe, _):
            return averages.predict(recipe, result)

    def discrete_marginals(self, result: Result, /, *args: Any, **kwargs: Any) -> Marginals:
        """Return unbiased probabilities of each value of the summed-out sites.

        The remaining arguments go to the model, and must be those of the run.
        """
        with self._analysing("discrete_marginals", result, args, kwargs) as (recipe, _):
            return averages.discrete_marginals(recipe, result)

    def log_evidence(self, result: Result, /, *args: Any, **kwargs: Any) -> Evidence:
        """Return an estimate of the log marginal likelihood, which is consistent but not unbiased.

        The remaining arguments go to the model, and must be those of the run. This runs fresh pairs
        under the result's tuning, and so takes about as long as a default run.
        """
        with (
            self._analysing("log_evidence", result, args, kwargs) as (recipe, kernel_options),
            Progress(self._disable_progbar) as progress,
        ):
            return log_evidence(problem_of(recipe, result), kernel_options, result, progress)

    def to_arviz(self, result: Result, /, *args: Any, **kwargs: Any) -> Any:
        """Return all of ArviZ's groups, with the draws thinned to fit in `max_draw_bytes`.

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
            *args, **kwargs: The model's arguments.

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
