"""What `pyro.infer.MCMC` knows, but does not tell its kernel."""

import inspect
from collections.abc import Mapping
from types import FrameType

from pyro.infer.mcmc import api
from pyro.infer.mcmc.api import AbstractMCMC
from torch.distributions import Transform

# The loop in which every driver of Pyro's asks for samples. It is private, and so may go.
_LOOP = getattr(getattr(api, "_gen_samples", None), "__code__", None)
# Arbitrary. Preparing to draw ahead takes about as long as so many steps, one at a time.
_STEPS_WORTH_DRAWING_AHEAD = 100


def transforms_of_driver(kernel: object) -> Mapping[str, Transform] | None:
    """Return the transforms that the `MCMC` which runs `kernel` will undo on samples, or None."""
    return getattr(_driver_of(kernel), "transforms", None)


def driver_shows_progress(kernel: object) -> bool:
    """Return whether the `MCMC` that runs `kernel` shows a progress bar.

    A chain in another process has no driver there, and keeps quiet.
    """
    sampler = getattr(_driver_of(kernel), "sampler", None)
    is_disabled = getattr(sampler, "disable_progbar", True)
    return not is_disabled


def num_samples_ahead(caller: FrameType) -> int | None:
    """Return the samples that `caller` will ask for, if it is Pyro's loop, long and unhooked."""
    if caller.f_code is not _LOOP:
        return None
    try:
        names = caller.f_locals
        logger = names["hook"]  # which holds the user's hook in its closure
        hook = logger.__closure__[logger.__code__.co_freevars.index("hook")].cell_contents
        is_long = names["warmup_steps"] + names["num_samples"] >= _STEPS_WORTH_DRAWING_AHEAD
        return names["num_samples"] if is_long and hook is None else None
    except (AttributeError, KeyError, TypeError, ValueError):  # another Pyro, or a patched one
        return None


def _driver_of(kernel: object) -> AbstractMCMC | None:
    """Return the `MCMC` on the call stack that is running `kernel`, or None."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "run":
            driver = frame.f_locals.get("self")
            if isinstance(driver, AbstractMCMC) and driver.kernel is kernel:
                return driver
        frame = frame.f_back
    return None
