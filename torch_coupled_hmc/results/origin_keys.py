"""The keys of an *origin*: what a result or a checkpoint stores to recognise its run.

Files hold these keys, so none may change. A checkpoint also has each of the sampler's keywords.
"""

PLACEMENT = "placement"
LAYOUT = "layout"  # of an unconstrained point
DISCRETE_SITES = "discrete_sites"
NARROWED_SITES = "narrowed_sites"
DATA = "data"
STARTS = "starts"
H_LAYOUT = "h_layout"
POTENTIAL = "potential"
H = "h"
KERNEL = "kernel"
# Only results have these.
ARGUMENTS = "arguments"
LIMITS = "limits"
PRECISION = "precision"  # that the run was sized for, if any
ANCHORS = "anchors"  # of the pilot whose tuning a refit inherited
NOTES = ARGUMENTS, LIMITS, PRECISION, ANCHORS  # in which two runs of one problem may differ
# Only checkpoints have these.
SEED = "seed"
KERNEL_OPTIONS = "kernel_options"
EXTENDS = "extends"

_WORDS = {
    PLACEMENT: "dtype or device",
    LAYOUT: "model",
    DISCRETE_SITES: "list of discrete sites",
    NARROWED_SITES: "map of the supports",
    STARTS: "initial distribution",
    H_LAYOUT: "shape of h",
    POTENTIAL: "model or data",
    KERNEL_OPTIONS: "tuning",
}


def in_words(key: str) -> str:
    """Return what a message calls this part of an origin."""
    return _WORDS.get(key, key)
