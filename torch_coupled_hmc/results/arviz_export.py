"""Hand draws to ArviZ, 0.23 or 1.x."""

import warnings
from typing import Any

from torch import Tensor

from ..potentials.layout import Layout

_NOTE = (
    "These are ordinary MCMC draws, without the correction that makes the estimates unbiased. "
    "Use them for plots and diagnostics, and take means from the Result."
)


def export(layout: Layout, draws: Tensor) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'torch_coupled_hmc[arviz]'") from error
    sites = layout.unflatten(draws.cpu())
    sites = {"x": sites} if isinstance(sites, Tensor) else sites
    taken = {"chain", "draw"}
    taken |= {f"{name}_dim_{n}" for name, values in sites.items() for n in range(values.ndim - 2)}
    posterior = {
        _unclaimed(str(name), taken, sites): values.numpy() for name, values in sites.items()
    }
    with warnings.catch_warnings():
        # Many short chains are the point here, not a sign of swapped axes.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(posterior=posterior)
        else:
            data = arviz.from_dict({"posterior": posterior})
    data["posterior"].attrs.update(inference_library="torch_coupled_hmc", note=_NOTE)
    warnings.warn(_NOTE, stacklevel=3)
    return data


def _unclaimed(name: str, dimensions: set[str], sites: dict[str, Tensor]) -> str:
    """ArviZ would take a site named like a dimension for that dimension, and drop it."""
    new = name
    while new in dimensions or (new != name and new in sites):
        new += "_"
    if new != name:
        message = f"Site {name!r} is called {new!r} in ArviZ, where a dimension has its name."
        warnings.warn(message, stacklevel=4)
    return new
