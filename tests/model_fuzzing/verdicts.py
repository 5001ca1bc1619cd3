"""Decide when a number is wrong and when a refusal is fair, and keep the record for one fit.

An estimate is judged in two stages, fixed in advance. A cheap fit screens it, and any suspect is
estimated again by a larger, independent fit. Only a failure at both stages is a finding.

A right answer passes for a suspect a few times in a thousand, so 1,000 models give a few hundred
false suspects. With at least 100 pairs, Student's t passes 4.5 with probability 2e-5. So the
family-wise rate of false findings is about 1%, as far as the estimates are normal.

A bias of a fifth of a standard deviation is 4 standard errors at the screen's nominal precision.
It passes the screen's cap with probability 0.95 or more, and is then 10 standard errors.
"""

import collections
import math
import re
from dataclasses import dataclass, field

import torch


@dataclass(frozen=True)
class Stage:
    precision: float  # asked of the sampler
    max_errors: float  # the gap allowed, in standard errors
    max_gap: float  # and in standard deviations, however large the standard error


SCREEN = Stage(precision=0.05, max_errors=4.0, max_gap=0.12)
CONFIRMATION = Stage(precision=0.02, max_errors=4.5, max_gap=math.inf)
# Always allowed: it covers rounding, and events too rare for the oracle's draws to include.
NEGLIGIBLE_GAP = 1e-3
# For quantities with no Monte Carlo error: absolute, and relative to their size.
ROUNDING = {torch.float32: (2e-3, 1e-5), torch.float64: (1e-6, 1e-9)}
# A remedy tells the user to do something.
REMEDY = re.compile(
    r"\b(add|call|change|define|drop|fit|give|implement|keep|leave|make|move|pass|put|refit"
    r"|remove|replace|rewrite|run|state|supply|use|write) ",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Finding:
    call: str
    subject: str
    detail: str
    # Whether chance could explain it, so that it needs confirmation.
    is_statistical: bool = False

    def __str__(self):
        return f"{self.call}, {self.subject}: {self.detail}"


def named_sites(message, names):
    """Return the sites that a message names. Those that obs_mask makes also go by their stem."""
    stems = {re.sub(r"_(un)?observed$", "", name) for name in names}
    return sorted(name for name in {*names, *stems} if re.search(rf"\b{name}\b", message))


def gist(message):
    """Return a message's opening without its names and numbers, to count like with like."""
    plain = re.sub(r"'\w+'|\d[\d.,e+-]*", "_", message.partition("\n")[0])
    return " ".join(plain.split()[:9])


@dataclass
class Report:
    stage: Stage = SCREEN
    dtype: torch.dtype = torch.float64
    call: str = ""  # the one being checked
    findings: list = field(default_factory=list)
    comparisons: collections.Counter = field(default_factory=collections.Counter)
    refusals: collections.Counter = field(default_factory=collections.Counter)
    warnings: collections.Counter = field(default_factory=collections.Counter)
    num_cleared: int = 0  # suspects that the larger fit did not confirm

    def fail(self, subject, detail, is_statistical=False):
        self.findings.append(Finding(self.call, subject, detail, is_statistical))

    def require(self, holds, subject, detail):
        self.comparisons[self.call] += 1
        if not holds:
            self.fail(subject, detail)
        return holds

    def has_shape(self, subject, found, expected):
        detail = f"shape {tuple(found.shape)} for {tuple(expected.shape)}"
        return self.require(found.shape == expected.shape, subject, detail)

    def within(self, subject, found, expected, allowed, is_statistical):
        self.comparisons[self.call] += found.numel()
        excess = ((found - expected).abs() - allowed).nan_to_num(nan=math.inf).flatten()
        for index in (excess > 0).nonzero().flatten().tolist():
            value, truth, bound = (each.flatten()[index] for each in (found, expected, allowed))
            detail = f"{value:.5g} for {truth:.5g}, where {bound:.2g} is allowed"
            self.fail(f"{subject}[{index}]", detail, is_statistical)
            if not is_statistical:
                break

    def exact(self, subject, found, expected):
        if self.has_shape(subject, found, expected):
            absolute, relative = ROUNDING[self.dtype]
            # Where the oracle finds no density, no exported draw should be.
            allowed = absolute + relative * expected.abs().nan_to_num(posinf=0.0)
            self.within(subject, found.double(), expected, allowed, is_statistical=False)

    def estimate(self, subject, found, stderr, expected, sd, oracle_error):
        """Judge a Monte Carlo estimate. The oracle's error is a fraction of `sd`."""
        if not self.has_shape(subject, found, expected):
            return
        error = torch.hypot(stderr.double(), oracle_error * sd)
        allowed = self.stage.max_errors * error
        if math.isfinite(self.stage.max_gap):
            allowed = allowed.minimum(self.stage.max_gap * sd)
        self.within(subject, found.double(), expected, allowed + NEGLIGIBLE_GAP, True)

    def mean(self, subject, found, stderr, moments):
        sd = moments.variance.sqrt()
        self.estimate(f"mean of {subject}", found, stderr, moments.mean, sd, moments.relative_error)

    def variance(self, subject, found, mean_stderr, moments):
        """Judge a variance, which comes with no standard error.

        It is taken to be as precise as the mean, or as was asked, whichever is worse.
        """
        if found.shape != moments.variance.shape:
            return  # reported for the mean
        # A fair coin's squared distance from its mean is constant, but its estimate has an error.
        sd = moments.square_sd.maximum(moments.variance)
        achieved = (mean_stderr / moments.variance.sqrt()).nan_to_num(0.0, posinf=0.0)
        stderr = sd * achieved.clamp(min=self.stage.precision)
        subject = f"variance of {subject}"
        self.estimate(subject, found, stderr, moments.variance, sd, moments.relative_error)

    def refusal(self, error, names, is_allowed):
        message = str(error)
        self.refusals[f"{self.call}: {gist(message)}"] += 1
        self.require(is_allowed, "refusal", f"the docs promise an answer: {message}")
        if is_allowed:
            self.require(named_sites(message, names), "refusal", f"names no site: {message}")
            self.require(REMEDY.search(message), "refusal", f"gives no remedy: {message}")
