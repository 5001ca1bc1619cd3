"""Fit one program, make the comparisons, and confirm any suspect with a larger fit."""

import contextlib
import functools
import random
import traceback
import warnings

import torch

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC

from . import comparisons
from .arviz_comparisons import compare_arviz
from .derivative_comparisons import compare_gradients, compare_refit, compare_sensitivity
from .oracle import FINE_LATTICE, LATTICE, Oracle
from .program import default_dtype
from .verdicts import CONFIRMATION, SCREEN, Report, gist

CHECKS = {
    "mean": comparisons.compare_mean,
    **{
        f"predict {call}": functools.partial(comparisons.compare_prediction, call=call)
        for call in ("run", "left_out", "same_size", "other_size")
    },
    "discrete_marginals": comparisons.compare_marginals,
    "log_evidence": comparisons.compare_evidence,
    "to_arviz": compare_arviz,
    "refit": compare_refit,
    "gradients": compare_gradients,
    "sensitivity": compare_sensitivity,
}
# Each of these takes about as long as the fit, so a long run makes it on a fraction of the models.
FRACTION_CHECKED = {"log_evidence": 0.3, "to_arviz": 0.4, "gradients": 0.2}
# The fraction fitted with the default kernel. The rest skip tuning that they do not need.
FRACTION_FULLY_TUNED = 0.1
PLAIN_TUNING = {"mode_jumps": False, "partial_centring": False, "small_steps": False}


def sampled_checks(program):
    """Return the names of the checks that a long run makes on this program."""
    chooser = random.Random(f"checks {program.seed}")
    names = {name for name in CHECKS if chooser.random() < FRACTION_CHECKED.get(name, 1.0)}
    if "nearly_exchangeable" in program.features:  # written for the evidence
        names.add("log_evidence")
    return [name for name in CHECKS if name in names]


@contextlib.contextmanager
def recording(report, call):
    """Count the library's warnings, and report any exception as a finding."""
    report.call = call
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            report.fail(type(error).__name__, f"{error} ({frame.filename}:{frame.lineno})")
    ours = [each for each in caught if each.category.__module__.startswith("torch_coupled_hmc")]
    report.warnings.update(
        {f"{each.category.__name__}: {gist(str(each.message))}" for each in ours}
    )


def run_stage(program, names, stage, make_sampler):
    is_screen = stage is SCREEN
    seed = 2 * program.seed + (not is_screen)
    torch.manual_seed(seed)
    oracle = Oracle(program, LATTICE if is_screen else FINE_LATTICE)
    oracle.audit()
    is_chosen = random.Random(f"tuning {program.seed}").random() < FRACTION_FULLY_TUNED
    options = {} if is_chosen or oracle.has_valley() else PLAIN_TUNING
    report = Report(stage, program.dtype)
    fit = None
    with recording(report, "run"), default_dtype(program.dtype):
        model, arguments = program.load()
        kernel = CoupledMultinomialHMC(model, **options)
        sampler = make_sampler(kernel, precision=stage.precision, seed=seed, disable_progbar=True)
        try:
            result = sampler.run(**arguments["run"])
        except ValueError as error:
            report.refusal(error, oracle.sites, is_allowed=False)
        else:
            fit = comparisons.Fit(sampler, result, arguments, oracle, report)
    for name in names if fit else ():
        with recording(report, name):
            CHECKS[name](fit)
    return report


def check(program, names=tuple(CHECKS), make_sampler=UnbiasedMCMC):
    """Return the Report of the named checks. Its findings are confirmed ones."""
    with default_dtype(torch.float64), torch.random.fork_rng(devices=[]):
        report = run_stage(program, names, SCREEN, make_sampler)
        suspects = {(each.call, each.subject) for each in report.findings if each.is_statistical}
        if not suspects:
            return report
        suspect_names = [name for name in names if name in dict(suspects)]
        second = run_stage(program, suspect_names, CONFIRMATION, make_sampler)
    confirmed = [each for each in second.findings if (each.call, each.subject) in suspects]
    report.num_cleared = len(suspects) - len(confirmed)
    certain = {
        (each.call, each.subject): each
        for each in second.findings + report.findings
        if not each.is_statistical
    }
    report.findings = [*certain.values(), *confirmed]
    return report


def describe(program, report):
    """Return the findings and the program's source, as text that can be pasted into a script."""
    lines = [f"Seed {program.seed}", *"\n".join(map(str, report.findings)).splitlines()]
    return "".join(f"# {line}\n" for line in lines) + program.source
