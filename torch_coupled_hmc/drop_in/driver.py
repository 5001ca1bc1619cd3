"""What `pyro.infer.MCMC` knows, but does not tell its kernel."""

import inspect
from collections.abc import Mapping

from pyro.infer.mcmc.api import AbstractMCMC
from torch.distributions import Transform


def transforms_of_driver(kernel: object) -> Mapping[str, Transform] | None:
    """Those that the `MCMC` which is running `kernel` will undo on the samples that it returns."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "run":
            driver = frame.f_locals.get("self")
            if isinstance(driver, AbstractMCMC) and driver.kernel is kernel:
                return driver.transforms
        frame = frame.f_back
    return None
