"""The two data sets. `data/README.md` gives their sources and licences."""

from importlib import resources

import numpy as np
import torch
from torch import Tensor


def german_credit() -> tuple[Tensor, Tensor]:
    """Features ``[1000, 300]`` and labels ``[1000]``, 1 for bad credit.

    The features are the 24 given and their 276 pairwise products, all standardised.
    """
    table = _read("german.data-numeric.txt")
    features = _standardised(table[:, :-1])
    first, second = torch.triu_indices(24, 24, offset=1, device=table.device)
    products = _standardised(features[:, first] * features[:, second])
    return torch.cat([features, products], 1), table[:, -1] - 1


def finnish_pines() -> Tensor:
    """The places ``[126, 2]`` of the saplings, mapped to the unit square."""
    places = _read("finpines.txt", header_rows=1)
    return (places + places.new_tensor([5, 8])) / 10


def _read(name: str, header_rows: int = 0) -> Tensor:
    with (resources.files(__package__) / "data" / name).open() as file:
        return torch.from_numpy(np.loadtxt(file, skiprows=header_rows))


def _standardised(columns: Tensor) -> Tensor:
    return (columns - columns.mean(0)) / columns.std(0)
