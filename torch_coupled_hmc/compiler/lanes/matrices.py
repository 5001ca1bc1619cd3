"""Which matrices lanes take, and how they hold one of data."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Beyond these numbers of elements, a matrix leaves the cache, and BLAS on the whole batch is
# faster. The exact values are arbitrary.
_MAX_DATA_MATRIX = 2**19
_MAX_VARYING_MATRIX = 2**14
# A data matrix with a side this short may have any size, because the other work on each of its rows
# outweighs the product. The exact value is arbitrary.
_MAX_NARROW_SIDE = 128
# Products with float32 data are in float32 if its shorter side is this long, as in kernels.cpp.
# Below that they are a small part of the work, and keep all digits. The exact value is arbitrary.
_MIN_FLOAT32_SIDE = 24


def is_large(shape: Sequence[int]) -> bool:
    """Return whether matrices of this shape are better factorised or multiplied by BLAS."""
    return math.prod(shape[-2:]) > _MAX_VARYING_MATRIX


def is_wide_product(rows: int, inner: int, columns: int, left_is_data: bool) -> bool:
    """Return whether BLAS is faster at a product of ``[rows, inner]`` and ``[inner, columns]``."""
    if not left_is_data:
        return is_large((rows, inner)) or (columns > 1 and is_large((inner, columns)))
    # Lanes go once along the data's longer side, and many times over what has its shorter one.
    side = min(rows, inner)
    if columns > 1 and is_large((side, columns)):
        return True
    return side > _MAX_NARROW_SIDE and rows * inner > _MAX_DATA_MATRIX


def is_held_transposed(matrix: Tensor) -> bool:
    """Return whether the kernels read the transpose of this data matrix.

    They read one with at least as many rows as columns. So a product and its gradient, which has
    the transposed matrix, go through the same memory side by side.
    """
    rows, columns = matrix.shape
    return rows < columns or (rows == columns and matrix.T.is_contiguous())


def is_multiplied_in_float32(held: Tensor) -> bool:
    """Return whether the products with a data matrix, as it is held, are in float32."""
    return held.dtype is torch.float32 and held.shape[1] >= _MIN_FLOAT32_SIDE
