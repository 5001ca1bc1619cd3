"""Compare the mean, the predictions, the marginals and the evidence with the oracle's."""

from dataclasses import dataclass

import torch

from .oracle import QUADRATURE_ERROR, Moments, NoAnswer, Oracle
from .program import default_dtype
from .verdicts import Report


@dataclass
class Fit:
    """A fitted program. The library is called in the program's dtype, and all else in float64."""

    sampler: object
    result: object
    arguments: dict
    oracle: Oracle
    report: Report

    def ask(self, method, call="run"):
        with default_dtype(self.oracle.program.dtype):
            return getattr(self.sampler, method)(self.result, **self.arguments[call])

    def both_answers(self, exact, method, call="run"):
        """Return the library's answer and that of `exact()`, or None after judging a refusal."""
        try:
            expected, reason = exact(), None
        except NoAnswer as error:
            expected, reason = None, str(error)
        try:
            found = self.ask(method, call)
        except ValueError as error:
            self.report.refusal(error, self.oracle.sites, reason is not None)
            return None
        if self.report.require(reason is None, "refusal", f"none was given ({reason})"):
            return found, expected
        return None

    def has_sites(self, found, names):
        missing = sorted(set(names) - set(found))
        self.report.require(not missing, "sites", f"{missing} are missing")

    def compare_latent(self, name, mean, stderr, moments):
        """Compare a site of the run, leaving out the entries that obs_mask ignores."""
        if name.endswith("_unobserved") and mean.shape == moments.mean.shape:
            mask = self.oracle.meaningful(name)
            mean, stderr, moments = mean[mask], stderr[mask], moments.select(mask)
        self.report.mean(name, mean, stderr, moments)


def compare_mean(fit):
    exact = fit.oracle.moments("run")
    fit.has_sites(fit.result.mean, fit.oracle.coordinates)
    for name, mean in fit.result.mean.items():
        fit.compare_latent(name, mean, fit.result.stderr[name], exact[name])


def compare_prediction(fit, call):
    names = fit.oracle.predicted_names(call)
    if not names:
        return
    answers = fit.both_answers(lambda: fit.oracle.moments(call), "predict", call)
    if answers is None:
        return
    found, exact = answers
    fit.has_sites(found.mean, names)
    for name, mean in found.mean.items():
        if not name.endswith("_unobserved"):
            fit.report.mean(name, mean, found.stderr[name], exact[name])
            fit.report.variance(name, found.variance[name], found.stderr[name], exact[name])


def compare_marginals(fit):
    if not fit.oracle.assignments:
        return
    answers = fit.both_answers(fit.oracle.marginals, "discrete_marginals")
    if answers is None:
        return
    found, exact = answers
    fit.has_sites(found.mean, exact)
    for name, mean in found.mean.items():
        variance = (exact[name] * (1 - exact[name])).clamp(min=0.0)
        moments = Moments(exact[name], variance, None, QUADRATURE_ERROR)
        fit.report.mean(name, mean, found.stderr[name], moments)


def compare_evidence(fit):
    answers = fit.both_answers(fit.oracle.log_evidence, "log_evidence")
    if answers is None:
        return
    found, exact = answers
    rounding = torch.finfo(fit.report.dtype).eps * exact.abs()
    stderr = torch.hypot(found.stderr.double(), rounding)
    # A log evidence has no standard deviation, so one nat stands for it.
    fit.report.estimate("value", found.value, stderr, exact, torch.tensor(1.0), QUADRATURE_ERROR)
