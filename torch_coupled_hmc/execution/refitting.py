"""Fit again from an earlier result, with as much of the earlier work as still holds."""

import logging
from dataclasses import replace

from ..exceptions import ChainsDidNotMeet
from ..global_state import exact_arithmetic
from ..potentials.recipe import Recipe
from ..problem.problem import Problem
from ..problem.reuse import ReusableProblem
from ..progress import Progress
from ..randomness import Stream, derive_seed
from ..results import origin_keys
from ..results.result import Result, contents_of
from ..tuning.options import KernelOptions
from ..tuning.rechecking import Outdated
from .options import SamplerOptions
from .origin import digest_of_arguments
from .run import Run

LOGGER = logging.getLogger("torch_coupled_hmc.refit")


def refit(
    earlier: Result,
    recipe: Recipe,
    kernel: KernelOptions,
    options: SamplerOptions,
    progress: Progress,
    kept: ReusableProblem | None,
) -> tuple[Result, ReusableProblem]:
    """Return the new result and its problem, which is the `kept` one if that could be reused."""
    recipe = replace(recipe, seed=_seed_after(earlier, recipe))
    problem = _problem_for(recipe, kept)
    _check_has_same_sites(earlier, problem)
    with exact_arithmetic(problem.device):
        try:
            return Run(problem, kernel, options, progress, averages=True).refit(earlier), problem
        except Outdated as reason:
            LOGGER.info("Tuning again, because %s.", reason)
        except ChainsDidNotMeet:
            LOGGER.info("Tuning again, because some pair did not meet under the earlier tuning.")
        # The check has drawn from the pilot's stream, and has had a say in what follows.
        recipe = replace(recipe, seed=derive_seed(recipe.seed, Stream.REFIT))
        problem = ReusableProblem(recipe, problem.live.changed)
        return Run(problem, kernel, options, progress, averages=True).estimate(), problem


def _seed_after(earlier: Result, recipe: Recipe) -> int:
    """Return a seed that differs from the earlier one, and between refits to different data."""
    seed = derive_seed(earlier.seed, Stream.REFIT, recipe.seed)
    return derive_seed(seed, Stream.REFIT, int(digest_of_arguments(recipe), base=16))


def _problem_for(recipe: Recipe, kept: ReusableProblem | None) -> ReusableProblem:
    if kept is not None:
        with exact_arithmetic(kept.device):
            if kept.take_on(recipe):
                return kept
    LOGGER.info("Compiling the model again, because more than the values of tensors may differ.")
    return ReusableProblem(recipe, () if kept is None else kept.live.changed)


def _check_has_same_sites(earlier: Result, problem: Problem) -> None:
    """Raise `ValueError` unless the latent sites have the names and shapes that they had."""
    names, shapes = contents_of(earlier).origin[origin_keys.LAYOUT]
    if [names, shapes] != problem.density.layout.to_record():
        before = shapes[0] if names is None else dict(zip(names, map(tuple, shapes)))
        raise ValueError(
            f"refit needs the latent sites to keep their shapes, but they were {before} and are "
            f"now {problem.density.layout}. Call run, which tunes afresh."
        )
