"""Medians of columns. torch's own also find where they lie, which a GPU does not do repeatably."""

import math

from torch import Tensor


def median(rows: Tensor) -> Tensor:
    """Return the lower median along the first axis, which is NaN for a column that has a NaN."""
    middle = rows.kthvalue((len(rows) + 1) // 2, 0).values
    return middle.masked_fill(rows.isnan().any(0), math.nan) if rows.is_floating_point() else middle


def nanmedian(rows: Tensor) -> Tensor:
    """Return the lower median along the first axis, of the entries that are not NaN."""
    is_missing = rows.isnan()
    # With as many put below the others as above them, the missing ones leave the middle in place.
    num_present = len(rows) - is_missing.sum(0)
    num_below = (len(rows) + 1) // 2 - (num_present + 1) // 2
    filled = rows.masked_fill(is_missing & (is_missing.cumsum(0) <= num_below), -math.inf)
    middle = filled.kthvalue((len(rows) + 1) // 2, 0).values  # to which a NaN is the largest
    return middle.masked_fill(num_present == 0, math.nan)
