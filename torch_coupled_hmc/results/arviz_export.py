"""Hand draws to ArviZ, 0.23 or 1.x."""

import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

UNCORRECTED = (
    "These are ordinary MCMC draws, without the correction that makes the estimates unbiased. "
    "Use them for plots and diagnostics, and take means from the Result."
)
_SAMPLE_DIMENSIONS = ("chain", "draw")
_GROUPS_OF_OBSERVATIONS = ("log_likelihood", "posterior_predictive", "observed_data")
# For each site, the name and size of the plate along an axis of its value.
Plates = Mapping[str, Mapping[int, tuple[str, int]]]


class _Axes(NamedTuple):
    """How ArviZ gets one site: the names of its axes, and the entries kept along the first ones."""

    names: list[str]
    rows: list[Tensor]
    num_merged: int = 1  # the site's leading axes that have become one

    @property
    def is_empty(self) -> bool:
        return any(len(rows) == 0 for rows in self.rows)


class _Group(NamedTuple):
    """One of ArviZ's groups, in the form that `xarray.Dataset` takes."""

    variables: dict[str, tuple[tuple[str, ...], Any]]  # each site's dimensions, and its array
    coordinates: dict[str, Any]  # the numbers of the kept rows, where some are left out


def export(
    groups: Mapping[str, Any],
    plates: Plates,
    is_uncorrected: bool,
    entries: Mapping[str, Tensor] | None = None,
) -> Any:
    """Return the groups as an `InferenceData` for ArviZ 0.x, and as a `DataTree` for ArviZ 1.x.

    All groups but the observed data have chains and draws first.
    `entries` marks, over the leading axes of each observed site, those that are observations.
    """
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'torch_coupled_hmc[arviz]'") from error
    selections = _selections(entries or {}, plates)
    datasets: dict[str, Any] = {}
    for group, sites in groups.items():
        variables, coordinates = _converted(group, sites, plates, selections)
        if not variables:
            continue
        taken = set(_SAMPLE_DIMENSIONS)
        for dimensions, _ in variables.values():
            taken.update(dimensions)
        variables = {
            _unclaimed_name(name, taken, sites): variable for name, variable in variables.items()
        }
        dataset = xarray.Dataset(variables, attrs={"inference_library": "torch_coupled_hmc"})
        numbered = {name: np.arange(size) for name, size in dataset.sizes.items()}
        datasets[group] = dataset.assign_coords(numbered | coordinates)
    if is_uncorrected:
        datasets["posterior"].attrs["note"] = UNCORRECTED
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(_without_slashes(datasets))


def _without_slashes(datasets: dict[str, Any]) -> dict[str, Any]:
    """Return the groups with dots for slashes, which a `DataTree` would take for paths."""
    # Each dimension has a variable too: its coordinate.
    names = dict.fromkeys(name for dataset in datasets.values() for name in dataset.variables)
    new_names: dict[str, str] = {}
    for name in names:
        if "/" in str(name):
            new_name = name.replace("/", ".")
            while new_name in names or new_name in new_names.values():
                new_name += "_"
            new_names[name] = new_name
    if new_names:
        name, new_name = next(iter(new_names.items()))
        message = f"ArviZ 1 allows no slash in a name, so {name!r} is called {new_name!r} there."
        warnings.warn(f"{message} Other names are changed likewise.", stacklevel=5)
    return {
        group: dataset.rename({old: new for old, new in new_names.items() if old in dataset})
        for group, dataset in datasets.items()
    }


def _converted(
    group: str, sites: Mapping[str, Tensor], plates: Plates, selections: Mapping[str, _Axes]
) -> _Group:
    """Return the group's sites as arrays with named dimensions, without their masked entries."""
    leading = () if group == "observed_data" else _SAMPLE_DIMENSIONS
    variables = {}
    coordinates = {}
    for name, values in sites.items():
        site_plates = {} if group == "sample_stats" else plates.get(name, {})
        dimensions = _dimensions(name, values.shape[len(leading) :], site_plates)
        if group in _GROUPS_OF_OBSERVATIONS and name in selections:
            axes = selections[name]
            if axes.is_empty:
                continue
            values = _selected(values, axes, len(leading))
            num_replaced = max(axes.num_merged, len(axes.names))
            dimensions[:num_replaced] = axes.names
            for dimension, rows in zip(axes.names, axes.rows):
                coordinates[dimension] = rows.cpu().numpy()
        variables[str(name)] = ((*leading, *dimensions), values.cpu().numpy())
    return _Group(variables, coordinates)


def _selections(entries: Mapping[str, Tensor], plates: Plates) -> dict[str, _Axes]:
    """Return the axes of each site that has masked entries.

    Sites in one plate share its dimension only if they keep the same rows of it.
    """
    axes_by_site = {
        site: _axes_of(site, is_kept, plates.get(site, {})) for site, is_kept in entries.items()
    }
    row_choices: dict[str, set[tuple[int, ...]]] = {}
    for axes in axes_by_site.values():
        if not axes.is_empty:
            for dimension, rows in zip(axes.names, axes.rows):
                row_choices.setdefault(dimension, set()).add(tuple(rows.tolist()))
    conflicting = {dimension for dimension, choices in row_choices.items() if len(choices) > 1}

    selections = {}
    for site, axes in axes_by_site.items():
        if not entries[site].all():
            names = [f"{site}_{name}" if name in conflicting else name for name in axes.names]
            selections[site] = axes._replace(names=names)
    return selections


def _axes_of(site: str, is_kept: Tensor, plates: Mapping[int, tuple[str, int]]) -> _Axes:
    """Return the site's own axes if its kept entries form a grid, and otherwise one flat axis."""
    kept_indices = is_kept.nonzero(as_tuple=True)[: is_kept.ndim]
    rows = [indices.unique() for indices in kept_indices]
    grid_size = math.prod(map(len, rows))
    if grid_size == int(is_kept.sum()):
        return _Axes(_dimensions(site, is_kept.shape, plates), rows)
    flat_rows = is_kept.flatten().nonzero()[:, 0]
    return _Axes([f"{site}_entry"], [flat_rows], num_merged=is_kept.ndim)


def _selected(values: Tensor, axes: _Axes, first_axis: int) -> Tensor:
    """Return the kept entries of `values`, in which the site's own axes begin at `first_axis`."""
    values = values.flatten(first_axis, first_axis + axes.num_merged - 1)
    for axis, rows in enumerate(axes.rows, first_axis):
        values = values.index_select(axis, rows)
    return values


def _dimensions(
    site: str, shape: tuple[int, ...], plates: Mapping[int, tuple[str, int]]
) -> list[str]:
    """Return a name for each axis: that of its plate, or else one made from the site's name."""
    names = []
    for axis, size in enumerate(shape):
        plate_name, plate_size = plates.get(axis, ("", 0))
        if plate_size != size:
            names.append(f"{site}_dim_{axis}")
        elif plate_name in _SAMPLE_DIMENSIONS:
            names.append(plate_name + "_")
        else:
            names.append(plate_name)
    return names


def _unclaimed_name(name: str, dimensions: set[str], sites: Collection[str]) -> str:
    """Return the site's name, with underscores appended and a warning if a dimension has it.

    ArviZ would take a site named like a dimension for that dimension, and drop the site.
    """
    if name not in dimensions:
        return name
    new_name = name + "_"
    while new_name in dimensions or new_name in sites:
        new_name += "_"
    message = f"Site {name!r} is called {new_name!r} in ArviZ, where a dimension has its name."
    warnings.warn(message, stacklevel=5)
    return new_name
