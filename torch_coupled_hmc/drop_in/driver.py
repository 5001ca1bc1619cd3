"""What `pyro.infer.MCMC` knows, but does not tell its kernel."""

import inspect
from collections.abc import Mapping

from pyro.infer.mcmc.api import AbstractMCMC
from torch.distributions import Transform


def transforms_of_driver(kernel: object) -> Mapping[str, Transform] | None:
    """Those that the `MCMC` which is running `kernel` will undo on the samples that it returns."""
    return getattr(_driver_of(kernel), "transforms", None)


def driver_shows_progress(kernel: object) -> bool:
    """A chain in another process has no driver there, and keeps quiet."""
    return not getattr(getattr(_driver_of(kernel), "sampler", None), "disable_progbar", True)


def _driver_of(kernel: object) -> AbstractMCMC | None:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "run":
            driver = frame.f_locals.get("self")
            if isinstance(driver, AbstractMCMC) and driver.kernel is kernel:
                return driver
        frame = frame.f_back
    return None
