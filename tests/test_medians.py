import math

import pytest
import torch

from torch_coupled_hmc.medians import median, nanmedian


@pytest.mark.parametrize("num_rows", [1, 2, 5, 8])
def test_they_are_torchs_own_whatever_is_missing_or_infinite(num_rows):
    choices = torch.tensor([math.nan, math.nan, math.inf, -math.inf, 0.0, 1.0, 2.0, 3.0])
    rows = choices[torch.randint(len(choices), (num_rows, 40, 25))]
    torch.testing.assert_close(median(rows), rows.median(0).values, equal_nan=True)
    torch.testing.assert_close(nanmedian(rows), rows.nanmedian(0).values, equal_nan=True)
