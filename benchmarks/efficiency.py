"""Variance times gradients with default tuning, relative to the paper's plain HMC."""

import torch

from torch_coupled_hmc import CoupledMultinomialHMC, CoupledNUTS, UnbiasedMCMC, targets
from torch_coupled_hmc.experiments import inefficiency

from .tools import print_header, print_row

# The summed asymptotic variance of first and second moments, times ten gradients a step.
PLAIN_HMC = {targets.LogisticRegression: 349, targets.CoxProcess: 96_200}
VARIANTS = [
    ("Default", CoupledMultinomialHMC, {}, None),
    ('selection="multinomial"', CoupledMultinomialHMC, {"selection": "multinomial"}, None),
    ('estimator="point"', CoupledMultinomialHMC, {}, "point"),
    ("CoupledNUTS", CoupledNUTS, {}, None),
]


def main(options):
    print_header("Target", "Variant", "k", "m", "Without pilot", "With pilot")
    for build, reference in PLAIN_HMC.items():
        target = build().to(options.device)
        for name, kernel, keywords, estimator in VARIANTS:
            result = UnbiasedMCMC(
                kernel(potential_fn=target, **keywords),
                initial_params=target.origin,
                h=lambda point: torch.cat([point, point.square()]),
                estimator=estimator,
                max_draw_bytes=0,
                seed=0,
                disable_progbar=True,
            ).run()
            cells = [
                "{:.2f} ({:.2f} to {:.2f})".format(*inefficiency(result, reference, cost=cost))
                for cost in ("gradients", "gradients_with_pilot")
            ]
            print_row(build.__name__, name, result.k, result.m, *cells)
