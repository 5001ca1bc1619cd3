"""The definition of a model's density: plain Pyro, at one point, with validation on."""

import math

import pyro

from .batched import is_random_variable


def log_joint(model, arguments, values):
    """Return the log density of the observed sites and of those in `values`.

    It is -inf if validation rejects a value or a parameter.
    """
    conditioned = pyro.poutine.condition(model, data=values)
    with pyro.validation_enabled(True):
        try:
            trace = pyro.poutine.trace(conditioned).get_trace(**arguments)
            trace.compute_log_prob()
        except ValueError as error:
            if "Expected" not in str(error):  # how torch's validation begins its messages
                raise
            return -math.inf
    nodes = [node for node in trace.nodes.values() if is_random_variable(node)]
    return sum(float(node["log_prob_sum"]) for node in nodes if node["is_observed"])
