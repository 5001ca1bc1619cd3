"""The log marginal likelihood, by bridge sampling (Meng and Wong 1996).

With p the unnormalised posterior, q a fit to it and Z0 a guess,

    Z = Z0 E_q[p / (p + Z0 q)] / E_posterior[Z0 q / (p + Z0 q)].

Fresh pairs estimate the second mean without bias. The fit and the guess come from other draws.
"""

import math
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.averaging import Averager, Averaging
from ..estimation.estimator import RunLength, standard_error
from ..estimation.pairs import LaggedPairs
from ..execution.options import DEFAULT_MAX_STEPS
from ..problem.problem import Problem
from ..progress import Progress
from ..pyro_model.density import ModelDensity
from ..pyro_model.forward.priors import log_surplus_mass
from ..randomness import Stream
from ..results.result import Result
from ..transitions.jumps import Jump
from ..transitions.mixture import Mixture
from ..tuning.budget import pairs_that_fit
from ..tuning.findings import did_not_meet
from ..tuning.modes import fitting
from ..tuning.options import KernelOptions
from ..tuning.short_runs import short_run

# All of these numbers are arbitrary.
# The bridge runs as many pairs as the result has, within these bounds.
_MIN_PAIRS = 128
_MAX_PAIRS = 512
_MIN_PAIRS_IF_MEMORY_IS_SHORT = 16
# These decide how many draws q is fitted to.
_MIN_FIT_STEPS = 16
_FIT_DRAWS_PER_COORDINATE = 40
_MAX_FIT_ELEMENTS = 2**24
# A mode is fitted again only if it has more draws than this for each coordinate.
_REFIT_DRAWS_PER_COORDINATE = 10
# The weights of q move this far from the modes' observed frequencies towards the jump's weights.
_SHRINKAGE_TO_JUMP_WEIGHTS = 0.2
# These decide how many draws are taken from q, and how many at a time.
_PROPOSALS_PER_DRAW = 2
_MAX_PROPOSALS = 2**16
_PROPOSALS_PER_CHUNK = 2**11
# The guess Z0 is refined this many times.
_GUESS_ITERATIONS = 20
# There is a warning unless the geometric mean of the two means exceeds this. Either mean is 1/2 if
# q is the posterior.
_MIN_OVERLAP = 0.01
# Each mean must also rest on this many terms in effect, or on this fraction of the number of pairs.
_MIN_EFFECTIVE_TERMS = 30
_MIN_EFFECTIVE_FRACTION = 1 / 4


class Evidence(NamedTuple):
    """The log marginal likelihood and its standard error. It is consistent, but not unbiased."""

    value: Tensor
    stderr: Tensor


def log_evidence(
    problem: Problem, options: KernelOptions, result: Result, progress: Progress
) -> Evidence:
    """Return the log marginal likelihood, from fresh pairs under the result's tuning."""
    surplus = 0.0
    if isinstance(problem.density, ModelDensity):
        with problem.density.placement.user_code():
            surplus = log_surplus_mass(problem.density, problem.probes[0])
    if result.settings.is_improper:
        raise ValueError(f"There is no evidence to estimate. {result.settings.warnings[0]}")
    progress.warn(result.settings.warnings)
    evidence = problem.limits.until_it_agrees(
        lambda: _Bridge(problem, options, result, progress).estimate()
    )
    return Evidence(
        value=(evidence.value - surplus).to(problem.probes),
        stderr=evidence.stderr.to(problem.probes),
    )


class _Bridge:
    """One estimate of the evidence. Building it fits q and the guess Z0."""

    def __init__(
        self, problem: Problem, options: KernelOptions, result: Result, progress: Progress
    ) -> None:
        self._problem = problem
        self._options = options
        self._progress = progress
        settings = result.settings.moved_like(problem.probes)
        self._settings = settings
        self._run_length = RunLength(result.k, result.m, result.lag)
        self._burn_in = max(result.k, math.ceil((result.meeting_times - result.lag).mean()))
        self._generator = problem.generator(Stream.ANALYSIS)
        chart = settings.chart_of(problem)
        self._auditor = chart.new_auditor()
        self._potential = chart.potential
        self._jump = settings.jump
        self._relabelling = None if settings.jump is None else settings.jump.relabelling

        wanted_pairs = min(max(result.num_pairs, _MIN_PAIRS), _MAX_PAIRS)
        points_held = options.algorithm.move.points_held(settings.num_steps)
        self._num_pairs = pairs_that_fit(
            wanted_pairs, points_held, problem.probes, _MIN_PAIRS_IF_MEMORY_IS_SHORT
        )

        draws = self._draws_to_fit()
        self._mixture = self._fit(draws)
        posterior_log_ratios = self._log_ratios(draws)
        proposal_log_ratios = self._proposal_log_ratios(len(draws))
        self._log_guess = _balanced_log_guess(posterior_log_ratios, proposal_log_ratios)

    def estimate(self) -> Evidence:
        """Return the log evidence, with a standard error by the delta method."""
        denominator = self._denominator_terms()
        numerator = self._numerator_terms()
        value = self._log_guess + numerator.mean().log() - denominator.mean().log()
        stderr = torch.hypot(_relative_error(numerator), _relative_error(denominator))

        overlap = (numerator.mean() * denominator.mean()).sqrt()
        num_effective = min(_effective_count(numerator), _effective_count(denominator))
        num_needed = min(_MIN_EFFECTIVE_TERMS, _MIN_EFFECTIVE_FRACTION * self._num_pairs)
        if not (overlap > _MIN_OVERLAP and num_effective > num_needed):  # NaN must warn too
            doubt = (
                f"The proposal has too little overlap with the posterior ({float(overlap):.1g}, "
                "where 0.5 is best), so the evidence and its error bar may both be wrong. "
                "Reparameterise to make the posterior more Gaussian, or compare with arviz.loo."
            )
            self._progress.warn([doubt])
        return Evidence(value, stderr)

    def _numerator_terms(self) -> Tensor:
        """Return p / (p + Z0 q) at fresh draws from q."""
        num_draws = self._num_pairs * self._run_length.num_averaged
        count = min(_PROPOSALS_PER_DRAW * num_draws, _MAX_PROPOSALS)
        log_ratios = self._proposal_log_ratios(max(count, _PROPOSALS_PER_CHUNK))
        return (log_ratios - self._log_guess).sigmoid()

    def _denominator_terms(self) -> Tensor:
        """Run fresh pairs, and return each pair's estimate of the mean of Z0 q / (p + Z0 q)."""

        def integrand(points: Tensor) -> Tensor:
            return (self._log_guess - self._log_ratios(points)).sigmoid()[:, None]

        averager = Averager(Averaging(self._run_length), self._num_pairs, integrand)
        pairs = self._pairs(lag=self._run_length.lag, horizon=self._run_length.m)
        self._progress.phase("Evidence: sampling", self._run_length.m, is_predictable=True)
        for moment in pairs:
            averager.add(moment)
            self._progress.show(moment.time)
        self._auditor.check()
        if pairs.meeting_times.isinf().any():
            raise did_not_meet(
                pairs.meeting_times,
                self._settings,
                self._options,
                num_steps=DEFAULT_MAX_STEPS,
                num_gradients=self._problem.num_gradients,
                replicates=averager.sums.replicates,
            )
        return averager.sums.replicates[:, 0]

    def _pairs(self, lag: int, horizon: int) -> LaggedPairs:
        return short_run(
            self._problem,
            self._options.algorithm,
            self._settings,
            self._auditor,
            self._generator,
            num_pairs=self._num_pairs,
            lag=lag,
            horizon=horizon,
            max_steps=DEFAULT_MAX_STEPS,
        )

    def _draws_to_fit(self) -> Tensor:
        """Return draws ``[n, d]`` of uncoupled chains, after a burn-in."""
        dimension = self._problem.probes.shape[1]
        burn_in = self._burn_in
        wanted = min(_FIT_DRAWS_PER_COORDINATE * dimension, _MAX_FIT_ELEMENTS // dimension)
        end = burn_in + max(_MIN_FIT_STEPS, wanted // self._num_pairs)
        self._progress.phase("Evidence: fitting the bridge", 1)
        # With so long a lag, the second chain of each pair never starts.
        pairs = self._pairs(lag=end, horizon=0)
        return torch.cat([moment.position for moment in islice(pairs, burn_in, end)])

    def _fit(self, draws: Tensor) -> Mixture:
        """Return q, with one component for each mode that the pilot found."""
        if self._jump is None:
            return self._fit_one_mode(draws[None])
        return self._refit_modes(self._jump, draws)

    def _fit_one_mode(self, draws: Tensor) -> Mixture:
        """Return a mixture of one component, fitted to draws ``[1, n, d]``."""
        mode = fitting.mode_of(self._potential, draws, self._settings.metric, 1)
        return fitting.even_mixture([mode])

    def _refit_modes(self, jump: Jump, draws: Tensor) -> Mixture:
        """Return the jump's mixture, refitted. A mode with too few draws keeps its shape."""
        is_member = jump.membership(draws).bool()
        draws = jump.aligned(draws)
        means = jump.mixture.means.clone()
        factors = jump.mixture.factors.clone()
        has_enough_draws = is_member.sum(0) > _REFIT_DRAWS_PER_COORDINATE * draws.shape[1]
        for mode in has_enough_draws.nonzero()[:, 0].tolist():
            component = self._fit_one_mode(draws[None, is_member[:, mode]])
            means[mode] = component.means[0]
            factors[mode] = component.factors[0]
        frequencies = is_member.to(draws).mean(0)
        weights = frequencies.lerp(jump.mixture.weights, _SHRINKAGE_TO_JUMP_WEIGHTS)
        return Mixture.of(weights, means, factors)

    def _log_ratios(self, points: Tensor) -> Tensor:
        """Return log(p / q) at the points, or -inf where that is not finite.

        If labels can be exchanged, q is divided evenly among their orders.
        """
        relabelling = self._relabelling
        if relabelling is None:
            aligned = points
            log_orders = 0.0
        else:
            aligned = relabelling.aligned(points)
            log_orders = math.log(relabelling.num_orders)
        log_fit = self._mixture.log_prob(aligned).double()
        log_ratios = log_orders - self._potential.in_float64(points) - log_fit
        return log_ratios.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _proposal_log_ratios(self, count: int) -> Tensor:
        """Return log(p / q) at `count` fresh draws from q, rounded up to whole chunks."""
        relabelling = self._relabelling
        chunks = []
        for _ in range(math.ceil(count / _PROPOSALS_PER_CHUNK)):
            points = self._mixture.sample(_PROPOSALS_PER_CHUNK, self._generator)
            if relabelling is None:
                log_ratios = self._log_ratios(points)
            else:
                # Each point gets an order of its own, since the orders may differ a little in mass.
                orders = relabelling.draw_orders(_PROPOSALS_PER_CHUNK, self._generator)
                log_ratios = self._log_ratios(relabelling.permuted(points, orders))
                log_ratios = log_ratios.where(relabelling.is_aligned(points), -torch.inf)
            chunks.append(log_ratios)
        return torch.cat(chunks)


def _balanced_log_guess(posterior_log_ratios: Tensor, proposal_log_ratios: Tensor) -> Tensor:
    """Return the log Z0 that a bridge between these two sets of draws would itself return."""
    log_size_ratio = math.log(len(posterior_log_ratios) / len(proposal_log_ratios))
    log_guess = posterior_log_ratios.median()
    for _ in range(_GUESS_ITERATIONS):
        log_numerator = torch.nn.functional.logsigmoid(proposal_log_ratios - log_guess)
        log_denominator = torch.nn.functional.logsigmoid(log_guess - posterior_log_ratios)
        change = log_numerator.logsumexp(0) - log_denominator.logsumexp(0) + log_size_ratio
        log_guess = log_guess + change.nan_to_num(0, 0, 0) / 2
    return log_guess


def _relative_error(terms: Tensor) -> Tensor:
    """Return the standard error of the terms' mean, as a fraction of that mean."""
    return standard_error(terms) / terms.mean()


def _effective_count(terms: Tensor) -> float:
    """Return Kish's count of the terms that matter to their sum."""
    return float(terms.sum().square() / terms.square().sum())
