"""Stand-ins for heavy-tailed coordinates of h, by which a run can be sized.

The square of such a coordinate has no variance, so no length of run gives it a precision. Left as
it is, it would ask for the longer a run, the longer it had been measured.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.tails import MIN_DRAWS, SHAPE_FOR_VARIANCE, tail_shapes
from ..medians import median
from ..potentials.layout import Layout
from . import thresholds


class Taming(NamedTuple):
    """Puts some `columns` on a logarithmic scale, beyond a few `widths` from their `medians`."""

    columns: Tensor
    medians: Tensor
    widths: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        scores = (values[:, self.columns] - self.medians) / self.widths
        return values.index_copy(1, self.columns, scores.abs().log1p().copysign(scores))


def taming_for(values: Tensor, layout: Layout) -> Taming | None:
    """Return the taming of each site whose draws ``[n, p]`` have heavy tails, if there is one.

    A pilot has too few draws to judge each element, so a site is judged as a whole. A mistake costs
    little, as a light-tailed coordinate mixes about as fast as its stand-in.
    """
    if len(values) < MIN_DRAWS:
        return None
    medians = median(values)
    widths = median((values - medians).abs())
    is_heavy = torch.zeros_like(medians, dtype=torch.bool)
    for span in filter(len, layout.spans):
        stride = 1 + len(span) // thresholds.TAIL_ELEMENTS_JUDGED
        shapes = tail_shapes(values[:, span.start : span.stop : stride].double())
        is_heavy[span.start : span.stop] = shapes.mean() > SHAPE_FOR_VARIANCE
    columns = (is_heavy & (widths > 0)).nonzero()[:, 0]
    if not len(columns):
        return None
    return Taming(columns, medians[columns], thresholds.TAMED_WIDTHS * widths[columns])
