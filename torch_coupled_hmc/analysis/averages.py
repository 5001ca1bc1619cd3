"""Unbiased predictions and discrete probabilities, from a result's signed measure."""

import functools
import warnings
from typing import Any, NamedTuple

from torch import Tensor

from ..estimation.estimator import RunningSums, standard_error
from ..exceptions import ReliabilityWarning
from ..potentials.conditionals import Conditionals
from ..potentials.layout import Layout
from ..potentials.pyro_sites import UnsupportedModel
from ..results.run_warnings import doubts_about_replicates
from .fitted import Fitted


class Prediction(NamedTuple):
    """Dicts over the sites. `stderr` is that of `mean`, and `variance` the predictive one."""

    mean: dict[str, Tensor]
    stderr: dict[str, Tensor]
    variance: dict[str, Tensor]


class Marginals(NamedTuple):
    """Dicts over the discrete sites, of shape ``[*site shape, K]``."""

    mean: dict[str, Tensor]
    stderr: dict[str, Tensor]


def predict(fitted: Fitted) -> Prediction:
    forward = fitted.forward()
    if not forward.names:
        raise UnsupportedModel(
            "There is nothing to predict: these arguments leave no site unobserved, and the model "
            "has no deterministic one. Leave out the observations, as in predict(result, x_new)."
        )
    doubts = [
        f"Discrete site {name!r} is drawn from its prior, as these arguments observe nothing. If "
        "the run's data bear on it, let the model observe them in this call too."
        for name in forward.uninformed[:1]
    ]
    sums, both = _integrate(fitted, forward.moments, "The prediction")
    layout = Layout(tuple(forward.names), both.shapes[: len(forward.names)])
    means, within = sums.replicates.chunk(2, 1)
    stderr = standard_error(means)
    variance = (
        sums.spreads[:, : layout.size].mean(0) + len(means) * stderr.square() + within.mean(0)
    )
    for doubt in doubts + doubts_about_replicates(means, layout):
        warnings.warn(doubt, ReliabilityWarning, stacklevel=3)
    return Prediction(*(fitted.shaped(layout, part) for part in (means.mean(0), stderr, variance)))


def discrete_marginals(fitted: Fitted) -> Marginals:
    model = fitted.same_model()
    if not model.discrete_names:
        raise UnsupportedModel(
            "The model has no discrete latent site. result.mean holds the continuous ones."
        )
    with fitted.placement.user_code():
        conditionals = Conditionals(model)
    sums, layout = _integrate(
        fitted, lambda point: conditionals.marginals(fitted.named(point)), "The marginals"
    )
    parts = sums.replicates.mean(0), standard_error(sums.replicates)
    return Marginals(*(fitted.shaped(layout, part) for part in parts))


def _integrate(fitted: Fitted, function: Any, name: str) -> tuple[RunningSums, Layout]:
    observable = fitted.observable(function, name)
    evaluate = functools.partial(observable, generator=fitted.generator)
    return fitted.measure.integrate(evaluate, observable.width), observable.layout
