"""Sum terms into their targets by look-ups in tables, with no scatter.

A GPU keeps a scatter's sums in a fixed order only by sorting its index, at every call. An index
that is data can be sorted once.
"""

import numpy as np

# Arbitrary. A table may be this many times as large as its terms and its targets together.
_MAX_PADDING = 3


def summing_tables(targets: np.ndarray, num_targets: int) -> list[np.ndarray]:
    """Return tables that are applied in turn, to give the sum of the terms of each target.

    Each row of a table lists the terms of one sum. The index after the last term stands for zero.
    A few large targets among many small ones are first summed in parts, to keep the tables small.
    """
    tables = []
    while True:
        counts = np.bincount(targets, minlength=num_targets)
        width = max(1, counts.max())
        is_last = width * num_targets <= _MAX_PADDING * (len(targets) + num_targets)
        if is_last:
            rows_by_target = np.ones_like(counts)
        else:
            width = max(2, 2 * len(targets) // num_targets)
            rows_by_target = -(-counts // width)  # rounded up
        order = np.argsort(targets, kind="stable")
        ranks = np.arange(len(targets)) - np.repeat(counts.cumsum() - counts, counts)
        first_rows = rows_by_target.cumsum() - rows_by_target
        table = np.full((rows_by_target.sum(), width), len(targets))
        table[first_rows[targets[order]] + ranks // width, ranks % width] = order
        tables.append(table)
        if is_last:
            return tables
        targets = np.repeat(np.arange(num_targets), rows_by_target)
