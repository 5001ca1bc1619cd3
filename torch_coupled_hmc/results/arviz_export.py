"""Hand draws to ArviZ, 0.23 or 1.x."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from torch import Tensor

UNCORRECTED = (
    "These are ordinary MCMC draws, without the correction that makes the estimates unbiased. "
    "Use them for plots and diagnostics, and take means from the Result."
)
_SAMPLE_DIMENSIONS = ("chain", "draw")
# For each site, the name and size of the plate along an axis of its value.
Plates = Mapping[str, Mapping[int, tuple[str, int]]]


def export(groups: Mapping[str, Mapping[str, Tensor]], plates: Plates, is_uncorrected: bool) -> Any:
    """All groups but the observed data have chains and draws first."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'torch_coupled_hmc[arviz]'") from error
    datasets: dict[str, Any] = {}
    for group, sites in groups.items():
        leading = () if group == "observed_data" else _SAMPLE_DIMENSIONS
        known = {} if group == "sample_stats" else plates
        dimensions = {
            name: (*leading, *_dimensions(name, values.shape[len(leading) :], known.get(name, {})))
            for name, values in sites.items()
        }
        taken = {*_SAMPLE_DIMENSIONS, *(each for names in dimensions.values() for each in names)}
        variables = {
            _unclaimed(str(name), taken, sites): (dimensions[name], values.cpu().numpy())
            for name, values in sites.items()
        }
        dataset = xarray.Dataset(variables, attrs={"inference_library": "torch_coupled_hmc"})
        datasets[group] = dataset.assign_coords({x: np.arange(n) for x, n in dataset.sizes.items()})
    if is_uncorrected:
        datasets["posterior"].attrs["note"] = UNCORRECTED
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _dimensions(
    site: str, shape: tuple[int, ...], plates: Mapping[int, tuple[str, int]]
) -> list[str]:
    names = []
    for axis, size in enumerate(shape):
        name, plate_size = plates.get(axis, ("", 0))
        names.append(
            name + "_" * (name in _SAMPLE_DIMENSIONS)
            if plate_size == size
            else f"{site}_dim_{axis}"
        )
    return names


def _unclaimed(name: str, dimensions: set[str], sites: Collection[str]) -> str:
    """ArviZ would take a site named like a dimension for that dimension, and drop it."""
    new = name
    while new in dimensions or (new != name and new in sites):
        new += "_"
    if new != name:
        message = f"Site {name!r} is called {new!r} in ArviZ, where a dimension has its name."
        warnings.warn(message, stacklevel=5)
    return new
